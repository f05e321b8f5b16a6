import csv
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import InputError
from tidewatt.options import InputFlags, Json, PolicyName, ReportPath, check_writable, with_input_flags

if TYPE_CHECKING:
    from tidewatt.analysis.sizing import Sizing


@with_input_flags
def size(
    flags: InputFlags,
    usd_per_kwh: Annotated[float, typer.Option(help="The installed cost of each usable kWh.")] = 300,
    usd_per_kw: Annotated[float, typer.Option(help="The installed cost of each kW.")] = 200,
    years: Annotated[float, typer.Option(help="The battery's lifetime.")] = 10,
    discount_rate: Annotated[float, typer.Option(help="As a fraction.")] = 0.08,
    usable_kwh: Annotated[str, typer.Option(metavar="N,N,...", help="Capacities to try, above the reserve.")] = "",
    power_kw: Annotated[str, typer.Option(metavar="N,N,...", help="Powers to try, the same in and out.")] = "",
    policy: PolicyName = None,
    as_json: Json = False,
    csv_path: Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write the table as CSV.")] = None,
    report: ReportPath = None,
) -> None:
    """What size of battery pays?"""
    from rich.console import Console
    from rich.progress import Progress

    from tidewatt.analysis import caveats, sizing_summary
    from tidewatt.analysis.sizing import Costs, sweep
    from tidewatt.inputs import read_inputs
    from tidewatt.terminal import show

    costs = Costs(usd_per_kwh, usd_per_kw, years, discount_rate)
    capacities, powers = _numbers("--usable-kwh", usable_kwh), _numbers("--power-kw", power_kw)
    check_writable(flags, csv_path, report)
    site, history = read_inputs(flags, policy)
    # No refresh thread, since the sweep forks.
    with Progress(console=Console(stderr=True), auto_refresh=False) as bar:
        task = bar.add_task("Trying sizes")
        sizing = sweep(
            site,
            history,
            costs,
            capacities,
            powers,
            on_progress=lambda done, total: bar.update(task, completed=done, total=total, refresh=True),
        )
    if csv_path:
        _write_csv(csv_path, sizing)
    if report:
        from tidewatt.report.size import write_size_report

        write_size_report(report, sizing)
    assumptions, notes, best = sizing_summary.assumptions(sizing), sizing_summary.notes(sizing), sizing.best
    if as_json:
        answer = {"site": site.name, "policy": site.policy.name, "best": best._asdict() if best.npv_usd > 0 else None}
        sizes = [each._asdict() for each in sizing.sizes]
        print(json.dumps(answer | {"sizes": sizes, "assumptions": assumptions, "notes": notes}, indent=2))
    else:
        show(
            f"{site.name}, {caveats.period(site, history)}. {sizing_summary.verdict(sizing)} in net present value.",
            [f"{topic}: {text}." for topic, text in assumptions.items()],
            sizing_summary.size_table(sizing),
            notes,
        )


def _numbers(flag: str, text: str) -> list[float]:
    parts = text.replace(",", " ").split()
    # "1,000" would be read as 1 and 0.
    if not all(re.fullmatch(r"(?!0\d)\d+(\.\d+)?", part) for part in parts):
        raise InputError(f"{flag} {text!r} must be plain numbers between commas, such as 250,500,1000")
    return [float(part) for part in parts]


def _write_csv(path: Path, sizing: "Sizing") -> None:
    try:
        with path.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([sizing.best._fields, *sizing.sizes])
    except OSError as error:
        raise InputError(f"{path}: cannot write the table: {error.strerror}") from error
