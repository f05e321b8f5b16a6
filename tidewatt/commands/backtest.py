import json
from typing import Annotated

import typer

from tidewatt.options import InputFlags, Json, ReportPath, TracePath, check_writable, with_input_flags
from tidewatt.progress import working

Policies = Annotated[
    str | None,
    typer.Option(
        "--policy", metavar="NAME", help="adaptive, lyapunov, threshold, none, your own module:Class, or all of ours."
    ),
]


@with_input_flags
def backtest(
    flags: InputFlags,
    policy: Policies = None,
    as_json: Json = False,
    trace: TracePath = None,
    report: ReportPath = None,
) -> None:
    """What would this site have saved?"""
    from connectors.trace import write_trace
    from controller.billing import billed_prices
    from controller.policies import BUILT_IN
    from tidewatt.analysis.backtest import study
    from tidewatt.analysis.summary import summarise
    from tidewatt.inputs import read_inputs

    check_writable(flags, trace, report)
    site, history = read_inputs(flags, None if policy == "all" else policy)
    with working(f"Running {site.policy.name} and hindsight on {len(history.starts):,} slots"):
        result = study(site, history)
    if policy == "all" or report:
        with working("Running the other policies"):
            result = result.beside(BUILT_IN)
    summary = summarise(result)
    if trace:
        write_trace(trace, result.decisions, map(float, billed_prices(site, history)))
    if report:
        from tidewatt.report.backtest import write_backtest_report

        with working("Writing the report"):
            write_backtest_report(report, result)
    if as_json:
        print(json.dumps(summary, indent=2))
        return

    from tidewatt.analysis import caveats, tables
    from tidewatt.terminal import show

    show(
        f"{site.name} {tables.headline(summary)} of a {tables.dollars(summary['baseline_usd'])} bill, "
        f"{caveats.period(site, history)}.",
        [f"{topic}: {text}." for topic, text in summary["assumptions"].items()],
        tables.policy_table(summary),
        tables.month_table(summary),
        tables.item_table("The bill by item", summary["months"]),
        [guarantee["text"] for guarantee in summary["guarantees"]],
        summary["notes"],
    )
