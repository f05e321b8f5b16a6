"""The flags that `run`, `status`, `pause` and `resume` share."""

from pathlib import Path
from typing import Annotated

import typer

Broker = Annotated[
    str | None,
    typer.Option("--broker", metavar="HOST:PORT", help="Kafka. Default: TIDEWATT_BROKER, or else embedded on SQLite."),
]
Sites = Annotated[
    list[Path], typer.Option("--site", metavar="FILE", help="A site file, or a folder of them. Repeat it for more.")
]
_NAMED = typer.Option("--site", metavar="FILE", help="A site file, a folder of them, or a site's name. Repeatable.")
NamedSites = Annotated[list[Path], _NAMED]
SomeSites = Annotated[list[Path] | None, _NAMED]
