"""The flags that settle what a price or load file leaves open. Every command that reads files shares them."""

from typing import Annotated

import typer

Node = Annotated[
    str | None,
    typer.Option("--node", metavar="NAME", help="The node or price column to read, where there are several."),
]
DayAheadNode = Annotated[
    str | None, typer.Option("--day-ahead-node", metavar="NAME", help="Like --node, for the day-ahead file.")
]
Timezone = Annotated[
    str | None,
    typer.Option("--timezone", metavar="ZONE", help="The zone of times that name none, such as America/Los_Angeles."),
]
Unit = Annotated[
    str | None, typer.Option("--unit", metavar="usd_per_mwh|usd_per_kwh|cents_per_kwh", help="The unit of the prices.")
]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="day-first|month-first", help="How to read a date like 01/02/2024."),
]
Stamps = Annotated[
    str | None,
    typer.Option("--stamps", metavar="start|end", help="Which end of its interval a price's time names, if unsaid."),
]
LoadColumn = Annotated[
    str | None, typer.Option("--load-column", metavar="NAME", help="The load column or meter, where there are several.")
]
LoadUnit = Annotated[
    str | None, typer.Option("--load-unit", metavar="w|kw|mw|wh|kwh|mwh", help="The unit of the load file.")
]
LoadTimezone = Annotated[
    str | None,
    typer.Option("--load-timezone", metavar="ZONE", help="For the load file, if it differs from --timezone."),
]
LoadStamps = Annotated[
    str | None, typer.Option("--load-stamps", metavar="start|end", help="Like --stamps, for the load file.")
]
Duplicates = Annotated[
    str | None, typer.Option("--duplicates", metavar="first|last", help="Which to keep of two values for one time.")
]
