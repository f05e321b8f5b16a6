import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from tidewatt.file_options import DateOrder, Duplicates, Node, Stamps, Timezone, Unit
from tidewatt.options import InputFlags, check_writable
from tidewatt.progress import working

Prices = Annotated[
    list[Path] | None,
    typer.Option("--prices", metavar="FILE", help="Prices for Table II. Without them, a synthetic market."),
]
Days = Annotated[
    int, typer.Option("--days", metavar="N", min=1, max=3660, help="The days of Table II. Figure 9 takes at most 28.")
]
Report = Annotated[Path, typer.Option("--report", metavar="FILE", help="Where to draw the curves, as one HTML file.")]


def paper(
    prices: Prices = None,
    days: Days = 181,
    report: Report = Path("tidewatt-paper.html"),
    node: Node = None,
    timezone: Timezone = None,
    unit: Unit = None,
    date_order: DateOrder = None,
    stamps: Stamps = None,
    duplicates: Duplicates = None,
) -> None:
    """Rerun the experiments of Urgaonkar et al. 2011, beside the paper's figures."""
    from connectors.files import read_prices
    from tidewatt.paper import examples
    from tidewatt.paper.findings import Findings
    from tidewatt.paper.page import write_paper_report
    from tidewatt.paper.table_two import market_history, synthetic_prices, table_two
    from tidewatt.terminal import show

    check_writable(InputFlags(site=Path(), prices=prices), report)
    if prices:
        reading = read_prices(
            prices, node=node, timezone=timezone, unit=unit, date_order=date_order, stamps=stamps, duplicates=duplicates
        )
        print(reading.understood, file=sys.stderr)
        series, source = reading.series, ", ".join(path.name for path in prices)
    else:
        series, source = synthetic_prices(days), "a synthetic market"
    history = market_history(series, days, source)

    found: list[Findings] = []
    experiments: dict[str, Callable[[], Findings]] = {
        "Table I": examples.table_one,
        "the random example": examples.independent_inputs,
        "Figure 9": lambda: examples.daily_cycle(days),
        f"Table II, on {len(history.starts):,} slots for each figure": lambda: table_two(history, source),
    }
    for name, experiment in experiments.items():
        print(f"Running {name} ({len(found) + 1} of {len(experiments)})...", file=sys.stderr)
        with working(""):
            found.append(findings := experiment())
        show(findings.title, findings.table, f"{findings.note}\n")
    write_paper_report(report, found)
    print(f"The curves are in {report}", file=sys.stderr)
