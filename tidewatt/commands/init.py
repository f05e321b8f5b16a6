import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.errors import InputError

# By key: the question, and the answer where none is given.
QUESTIONS: dict[str, tuple[str, Any]] = {
    "name": ("A name for the site", "site-1"),
    "timezone": ("Its time zone", "America/Los_Angeles"),
    "node": ("The CAISO node whose price it pays", "DLAP_PGAE-APND"),
    "settlement": ("How energy is billed: 5min, 15min, hourly, day-ahead or tariff", "5min"),
    "demand_usd_per_kw": ("The demand charge in $ for each kW a month, or 0", 0.0),
    "load_kw": ("The typical load in kW", 2000.0),
    "grid_limit_kw": ("The most it may draw from the grid, in kW", lambda known: 2 * known["load_kw"]),
    "capacity_kwh": ("The battery's capacity in kWh", 1100.0),
    # Ten minutes of load, so that an unanswered question errs toward the outage.
    "reserve_kwh": (
        "The kWh kept for outages",
        lambda known: min(round(known["load_kw"] / 6, 0), known["capacity_kwh"]),
    ),
    "power_kw": ("The battery's power in kW", lambda known: known["load_kw"] / 2),
    "deferrable_share": ("The share of the load that can wait, from 0 to 1", 0.0),
}


def _flag(key: str) -> Any:
    return typer.Option(help=f"{QUESTIONS[key][0]}.")


def init(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path("site.toml"),
    name: Annotated[str | None, _flag("name")] = None,
    timezone: Annotated[str | None, _flag("timezone")] = None,
    node: Annotated[str | None, _flag("node")] = None,
    settlement: Annotated[str | None, _flag("settlement")] = None,
    demand_usd_per_kw: Annotated[float | None, _flag("demand_usd_per_kw")] = None,
    load_kw: Annotated[float | None, _flag("load_kw")] = None,
    grid_limit_kw: Annotated[float | None, _flag("grid_limit_kw")] = None,
    capacity_kwh: Annotated[float | None, _flag("capacity_kwh")] = None,
    reserve_kwh: Annotated[float | None, _flag("reserve_kwh")] = None,
    power_kw: Annotated[float | None, _flag("power_kw")] = None,
    deferrable_share: Annotated[float | None, _flag("deferrable_share")] = None,
) -> None:
    """Write a commented site file from a few answers or flags."""
    from jinja2 import Environment, PackageLoader

    from connectors.site_file import parse_site

    if file.exists():
        raise InputError(f"{file} exists, and is left as it is: name another file")
    answers = _answers({key: context.params[key] for key in QUESTIONS})
    answers |= {key: int(value) for key, value in answers.items() if isinstance(value, float) and value.is_integer()}
    environment = Environment(loader=PackageLoader("tidewatt", "."), trim_blocks=True, keep_trailing_newline=True)
    template, needs_rates = environment.get_template("site_template.toml.jinja"), answers["settlement"] == "tariff"
    # No rate is made up, so a tariff's file is not whole yet. Its other answers are checked as if it had a market.
    parse_site(template.render(answers | ({"settlement": "5min"} if needs_rates else {})), file.parent)
    try:
        file.write_text(template.render(answers), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{file}: cannot write the site file: {error.strerror}") from error
    first, flag = ("Write your tariff's rates in it", "--load") if needs_rates else ("Check it", "--prices")
    print(f"Wrote {file}. {first}, then:\n  tidewatt backtest --site {shlex.quote(str(file))} {flag} FILE")


def _answers(flags: dict[str, Any]) -> dict[str, Any]:
    """Asks for what the flags leave open, unless a script is giving them."""
    asking = sys.stdin.isatty() or all(value is None for value in flags.values())
    known: dict[str, Any] = {}
    for key, (question, default) in QUESTIONS.items():
        known[key] = flags[key]
        if known[key] is not None:
            continue
        known[key] = default(known) if callable(default) else default
        if asking:
            try:
                known[key] = typer.prompt(question, default=known[key], err=True)
                continue
            except typer.Abort:
                if sys.stdin.isatty():
                    raise
                asking = False
        print(f"assumed --{key.replace('_', '-')} {known[key]}", file=sys.stderr)
    return known
