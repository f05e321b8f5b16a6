import sys
from datetime import datetime
from typing import Annotated

import typer

from tidewatt.progress import working

DAY = ["%Y-%m-%d"]


def fetch(
    node: Annotated[str, typer.Option("--node", metavar="NAME", help="A CAISO node, such as DLAP_PGAE-APND.")],
    start: Annotated[datetime, typer.Option(formats=DAY, metavar="YYYY-MM-DD", help="The first Pacific trading day.")],
    end: Annotated[datetime, typer.Option(formats=DAY, metavar="YYYY-MM-DD", help="The last day, which is included.")],
    market: Annotated[str, typer.Option(metavar="5min|15min|day-ahead", help="Which prices.")] = "5min",
) -> None:
    """Print prices from CAISO's OASIS as clean CSV."""
    from connectors.files.clean import clean_prices
    from connectors.oasis import Oasis

    with working("Asking OASIS"):
        reading = Oasis().history(node, market, start.date(), end.date(), progress=True)
    print(reading.understood, file=sys.stderr)
    sys.stdout.write(clean_prices(reading.series))
