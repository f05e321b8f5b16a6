"""One table, read: its times in UTC, its values, and what was understood on the way."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from connectors.files import names, units
from connectors.files.clock_changes import Localiser
from connectors.files.columns import Choice, choose
from connectors.files.layout import one_row_for_each_time, with_a_date_in_each_row
from connectors.files.limits import MAX_SPAN_YEARS
from connectors.files.numbers import Numbers, read_numbers
from connectors.files.request import LOAD, Request
from connectors.files.spacing import snapped, step_of
from connectors.files.table import NoValuesError, Table
from connectors.files.text import counted, quoted
from connectors.files.times import Times, read_times, written
from controller.durations import DAY
from controller.errors import InputError
from controller.series import Floats, Seconds

FEWEST_RISING_READINGS = 24
MOST_RESETS = 0.05
"""The share of a running total's readings that may fall, as where an hourly one starts again each day."""


@dataclass(frozen=True)
class Part:
    table: Table
    times: Times
    labels: dict[str, str]
    instants: Seconds
    """Starts or ends, as `times.edge` says."""
    lengths: Seconds | None
    """None where a lone row does not show it."""
    values: Floats
    """Prices in $/MWh. Load stays in `unit` until its intervals' lengths are certain."""
    unit: str
    deferrable: tuple[Floats, str] | None
    understood: list[str]
    notes: list[str]

    def describe(self, row: int) -> str:
        return f"{self.table.place(row)}: {written(self.table, self.times, row)}"


def read_part(table: Table, request: Request) -> Part:
    choice = choose(one_row_for_each_time(with_a_date_in_each_row(table)), request)
    table, name = choice.table, choice.table.names[choice.column]
    numbers = _numbers(table, choice.column, request)
    if np.isnan(numbers.values).all():
        raise NoValuesError(f"{table.source} has no {request.role.noun} in any row of column {quoted(name)}")
    times = read_times(table, choice.column, request)

    def describe(row: int) -> str:
        return f"{table.place(row)}: {written(table, times, row)}"

    localiser = Localiser(table, times, numbers.values, request)
    exact = localiser.instants()
    check_span(exact, describe)
    instants, real = snapped(exact, times.edge == "end"), np.flatnonzero(localiser.real)
    lengths = times.lengths
    if lengths is None and (step := step_of(instants[real], lambda row: describe(real[row]))):
        lengths = np.full(len(instants), step)

    said = [numbers.unit, choice.labels.get("unit", ""), name, "$/MWh" if choice.is_oasis else _units_in(table.titles)]
    if request.role is LOAD:
        unit, unit_name = units.load_unit(said, request, table.source)
        _check_load(choice, numbers.values[np.argsort(instants)], numbers.values, unit)
        values, deferrable = numbers.values, _deferrable(choice, unit, request)
    else:
        values, unit_name = units.in_usd_per_mwh(numbers.values, said, request, table.source, table.place)
        unit, deferrable = "", None

    understood = [
        f"column {quoted(name)}" if name else f"column {choice.column + 1}",
        *(f"{kind} {quoted(label)}" for kind, label in choice.labels.items() if kind != "unit"),
        unit_name,
        f"interval {times.edge}s in {times.zone or ('the offsets given' if times.stamps.offsets.any() else 'UTC')}",
    ]
    rounded = "times are rounded to the minute" if (instants != exact).any() else ""
    order = f"dates are {times.stamps.date_order}" if times.stamps.date_order else ""
    empty = int(np.isnan(values[real]).sum())
    blank = f"no {request.role.noun} in {counted(empty, 'row')}" if empty else ""
    notes = [note for note in (order, numbers.note, blank, rounded, *localiser.notes, *table.notes) if note]
    return Part(table, times, choice.labels, instants, lengths, values, unit, deferrable, understood, notes)


def check_span(instants: Seconds, describe: Callable[[int], str]) -> None:
    if np.ptp(instants) > MAX_SPAN_YEARS * 365.25 * DAY:
        farthest = int(np.abs(instants - np.median(instants)).argmax())
        raise InputError(f"{describe(farthest)} makes the time span longer than the limit of {MAX_SPAN_YEARS} years")


def _units_in(titles: str) -> str:
    """Neither 'a 3 MW site' nor 'W Main Street' says what unit the columns are in."""
    return re.sub(r"(?i)\d ?[km]?wh?\b|(?<![(\[])\bw\b(?=.)", "", titles)


def _numbers(table: Table, column: int, request: Request) -> Numbers:
    small = request.role is not LOAD or (request.unit or units.load_unit_in(table.names[column])) in ("mw", "mwh")
    return read_numbers(table.columns[column], table.place, table.separator, small)


def _check_load(choice: Choice, in_time_order: Floats, values: Floats, unit: str) -> None:
    table, name = choice.table, choice.table.names[choice.column]
    _check_not_negative(table, values)
    rises = np.diff(in_time_order[~np.isnan(in_time_order)])
    rising = len(rises) >= FEWEST_RISING_READINGS and (rises < 0).mean() <= MOST_RESETS and np.median(rises) > 0
    if units.is_energy(unit) and (rising or name in names.CUMULATIVE):
        raise InputError(
            f"{table.source}: {quoted(name)} looks like a running total; give the energy of each interval, or kW"
        )


def _check_not_negative(table: Table, values: Floats) -> None:
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise InputError(
            f"{table.place(row)}: the load is negative ({values[row]:g}); give what the site draws, or empty the cell "
            "to leave a gap"
        )


def _deferrable(choice: Choice, load_unit: str, request: Request) -> tuple[Floats, str] | None:
    table = choice.table
    for column, name in enumerate(table.names):
        if name in names.DEFERRABLE and column != choice.column and name not in names.NOT_POWER:
            numbers = _numbers(table, column, request)
            _check_not_negative(table, numbers.values)
            own = units.load_unit_in(numbers.unit) or units.load_unit_in(name)
            return numbers.values, own if own and own != units.load_unit_in(table.names[choice.column]) else load_unit
    return None
