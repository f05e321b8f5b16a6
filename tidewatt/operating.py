"""What `status`, `pause` and `resume` share: finding the sites meant, and saying how they stand."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path

from controller.errors import InputError
from streams.bus import Bus, chosen_broker, open_bus
from streams.embedded import store_path
from streams.live.notices import Presence, read_notices
from streams.live.sites import load_sites
from streams.live.status import Status, known_sites
from streams.messages import Pause, Resume, at
from streams.topics import Topic
from tidewatt.live_options import printable

LABEL_WIDTH = 12


def place(broker: str | None) -> str:
    return f"Kafka at {address}" if (address := chosen_broker(broker)) else str(store_path(None))


def named_sites(bus: Bus, given: Sequence[Path]) -> tuple[list[str], list[str]]:
    """The names, and why each other file gave none. A name serves too, since a site's file may be broken or away."""
    known = known_sites(bus)
    names = [str(path) for path in given if str(path) in known]
    paths = [path for path in given if str(path) not in known]
    if not paths:
        return list(dict.fromkeys(names)), []
    hint = f" (a site can also be given by its name: {', '.join(sorted(known)[:10])})" if known else ""
    try:
        sites, faults = load_sites(paths)
    except InputError as error:
        if not names:
            raise InputError(f"{error}{hint}") from error
        sites, faults = [], [str(error)]
    return list(dict.fromkeys([*names, *(site.name for site in sites)])), [fault + hint for fault in faults]


def give_order(
    given: Sequence[Path], broker: str | None, order: Callable[[str, datetime], Pause | Resume], done: str
) -> None:
    """A bad file in a folder keeps the order from no other site."""
    with open_bus(broker) as bus:
        names, faults = named_sites(bus, given)
        bus.publish([order(name, at(int(time.time()))) for name in names])
        running = {each.site for _, each in read_notices(bus.latest(Topic.STATUS).values(), Presence) if each.running}
    for name in names:
        print(f"{name} {done}")
        if name not in running:
            where = f"{name} is not running on {place(broker)}. The order holds for its next start there"
            print(f"warning: {where}; if it runs elsewhere, check --broker and TIDEWATT_STATE_DIR", file=sys.stderr)
    if faults:
        raise InputError("; ".join(faults))


def describe(status: Status) -> str:
    head = ", ".join(
        filter(None, [status.state.replace("-", " "), status.control, status.mode and f"mode {status.mode}"])
    )
    lines = [f"{status.site}: {head}", *(f"  {label:<{LABEL_WIDTH}}{text}" for label, text in _facts(status))]
    return "\n".join(map(printable, lines))


def _facts(status: Status) -> Iterator[tuple[str, str]]:
    if status.detail:
        yield "why", status.detail
    if status.paused_since:
        yield (
            "paused",
            f"since {status.paused_since:%Y-%m-%d %H:%M} UTC" + (status.pause_note and f": {status.pause_note}"),
        )
    if decision := status.decision:
        powers = f"battery {decision.battery_kw:+,.0f} kW" if decision.battery_kw else "battery at rest"
        if decision.work_kw is not None:
            powers += f", work up to {decision.work_kw:,.0f} kW"
        yield "decision", f"{powers}, for {decision.start:%Y-%m-%d %H:%M} UTC, {_span(decision.age_seconds)} ago"
        yield "reason", decision.reason
    if outcome := status.equipment:
        detail = f"{outcome.battery_kw:+,.0f} kW" if outcome.status == "applied" else outcome.detail
        measured = "" if outcome.measured_kw is None else f", measured {outcome.measured_kw:+,.0f} kW"
        yield "equipment", f"{outcome.status}: {detail}{measured}"
    if status.price_fault:
        yield "prices", status.price_fault
    elif status.price_lag_seconds is not None:
        yield "prices", f"come {status.price_lag_seconds:,.0f} s after their interval starts"
    if (usd := status.month_savings_usd) is not None:
        yield "this month", f"{'lost' if round(usd, 2) < 0 else 'saved'} ${abs(usd):,.2f} ({status.savings_basis})"
    elif status.state != "never-run":
        yield "this month", "no slot is settled yet"


def _span(seconds: int) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"
