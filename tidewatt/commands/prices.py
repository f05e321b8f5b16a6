import sys
from pathlib import Path
from typing import Annotated

import typer

from tidewatt import file_options


def prices(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, xlsx or OASIS XML; may be zip or gzip.")],
    node: file_options.Node = None,
    timezone: file_options.Timezone = None,
    unit: file_options.Unit = None,
    date_order: file_options.DateOrder = None,
    stamps: file_options.Stamps = None,
    duplicates: file_options.Duplicates = None,
) -> None:
    """Print any price file as clean CSV, and say how it was read."""
    from connectors.files import read_prices
    from connectors.files.clean import clean_prices

    reading = read_prices(
        files, node=node, timezone=timezone, unit=unit, date_order=date_order, stamps=stamps, duplicates=duplicates
    )
    print(reading.understood, file=sys.stderr)
    sys.stdout.write(clean_prices(reading.series))
