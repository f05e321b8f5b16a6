"""How each site stands, from the newest message of each topic. It needs no running process and no site file."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

from msgspec import Struct

from connectors.equipment.command import Outcome
from controller.errors import InputError
from controller.modes import Mode
from streams.bus import Bus
from streams.live.notices import Presence, read_notices
from streams.live.orders import read_order
from streams.messages import Achieved, Basis, DeadLetter, Dispatch, Message, Pause, Result, at, seconds
from streams.records import Record
from streams.topics import Topic

M = TypeVar("M", bound=Message)
State = Literal["running", "starting", "silent", "stopped", "failed", "never-run"]
# A slot may wait 30 s for its inputs, and a first one for past prices and the planner's compilation.
GRACE_SECONDS = 90


class LastDecision(Struct, frozen=True):
    start: datetime
    age_seconds: int
    mode: Mode
    battery_kw: float
    work_kw: float | None
    stored_kwh: float
    price_usd_per_mwh: float | None
    reason: str


class Status(Struct, frozen=True, kw_only=True):
    site: str
    state: State
    detail: str = ""
    """Why it is not running."""
    control: Literal["shadow", "live"] | None = None
    mode: Mode | None = None
    """The last decision's, or `paused` from the moment of a pause."""
    paused_since: datetime | None = None
    pause_note: str = ""
    decision: LastDecision | None = None
    equipment: Outcome | None = None
    """What the actuator last did, unless that has run out. It may have released the battery since the decision."""
    month_savings_usd: float | None = None
    savings_basis: Basis | None = None
    price_lag_seconds: float | None = None
    price_fault: str = ""


def known_sites(bus: Bus) -> set[str]:
    """Those that have run here, or have been paused here."""
    return {*_presences(bus), *bus.latest(Topic.OPERATOR)}


def statuses(bus: Bus, names: Collection[str], now: float) -> list[Status]:
    presences, orders = _presences(bus), bus.latest(Topic.OPERATOR)
    live = [name for name in names if name in presences and presences[name][1].live]
    commands, results = bus.latest(Topic.DISPATCH, names), bus.latest(Topic.RESULTS, names)
    achieved = bus.latest(Topic.ACHIEVED, live)
    letters = bus.latest(Topic.DEAD_LETTERS, names)
    found = []
    for name in names:
        presence = presences[name][1] if name in presences else None
        command, report = _read(commands, name, Dispatch), _read(achieved, name, Achieved)
        in_force = command and report and report.id == command.id and now < seconds(command.expires)
        if report and report.outcome.status == "applied" and not in_force:
            report = None
        letter = _read(letters, name, DeadLetter)
        if name in commands and name in letters and letters[name].written < commands[name].written:
            letter = None
        state, detail = _state(presences.get(name), command, letter, now)
        order = read_order(orders[name]) if name in orders else None
        pause = order if isinstance(order, Pause) else None
        savings_usd, basis = _savings(_read(results, name, Result), presence, now)
        found.append(
            Status(
                site=name,
                state=state,
                detail=detail,
                control=None if presence is None else "live" if presence.live else "shadow",
                mode=Mode.PAUSED if pause else command.mode if command else None,
                paused_since=pause.time if pause else None,
                pause_note=pause.note if pause else "",
                decision=_last_decision(command, now) if command else None,
                equipment=report.outcome if report else None,
                month_savings_usd=savings_usd,
                savings_basis=basis,
                price_lag_seconds=presence.price_lag_seconds if presence else None,
                price_fault=presence.price_fault if presence and presence.running else "",
            )
        )
    return found


def _presences(bus: Bus) -> dict[str, tuple[Record, Presence]]:
    return {each.site: (record, each) for record, each in read_notices(bus.latest(Topic.STATUS).values(), Presence)}


def _read(records: Mapping[str, Record], name: str, kind: type[M]) -> M | None:
    with suppress(InputError, KeyError):
        return records[name].read(kind)
    return None


def _state(
    presence: tuple[Record, Presence] | None, command: Dispatch | None, letter: DeadLetter | None, now: float
) -> tuple[State, str]:
    if letter and letter.stopped:
        return "failed", letter.why
    if presence and not presence[1].running:
        return "stopped", f"`tidewatt run` was stopped at {at(int(presence[0].written)):%Y-%m-%d %H:%M} UTC"
    if command and now < seconds(command.start) - GRACE_SECONDS:
        return "silent", "its last decision lies in the future: check the clocks"
    if command and now < seconds(command.expires) + GRACE_SECONDS:
        return "running", ""
    if presence and now < presence[1].started + GRACE_SECONDS:
        return "starting", "no slot has been decided since the start"
    if presence or command:
        return "silent", "a decision is overdue: check that `tidewatt run` is up, with all its roles"
    return "never-run", "it has not run here: check --broker, TIDEWATT_BROKER and TIDEWATT_STATE_DIR"


def _last_decision(command: Dispatch, now: float) -> LastDecision:
    return LastDecision(
        command.start,
        max(int(now) - seconds(command.start), 0),
        command.mode,
        command.battery_kw,
        command.work_kw,
        command.stored_kwh,
        command.price_usd_per_mwh,
        command.reason,
    )


def _savings(result: Result | None, presence: Presence | None, now: float) -> tuple[float | None, Basis | None]:
    """Last month's total is not shown as this month's."""
    if result is None:
        return None, None
    zone = ZoneInfo(presence.timezone if presence else "UTC")
    months = {f"{time.astimezone(zone):%Y-%m}" for time in (result.start, at(int(now)))}
    return (result.month_savings_usd, result.month_basis) if len(months) == 1 else (None, None)
