"""What the commands of the pipeline share. It imports little, so that `--help` stays quick."""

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


def printable(text: str) -> str:
    """A device's words and an operator's note must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
