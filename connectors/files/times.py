"""Choose the columns that say when, and learn their zone and which end of an interval they name."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from connectors.files import names
from connectors.files.request import Request
from connectors.files.stamps import NO_OFFSET, Stamps, is_clock, is_date, is_numeric_date, is_range, read_stamps
from connectors.files.table import NothingHereError, Table
from connectors.files.text import listed, quoted
from connectors.files.zones import with_zone, zone_in
from controller.durations import DAY, HOUR
from controller.errors import InputError
from controller.series import Seconds

EDGES = ("start", None, "end")


@dataclass(frozen=True)
class Times:
    """Times as the file gives them, before a zone is applied."""

    stamps: Stamps
    columns: list[int]
    edge: str | None
    """'start' or 'end', where something says which."""
    numbered: bool = False
    """Hours or periods are counted, so a day on which the clocks change may run to 23 or 25."""
    lengths: Seconds | None = None
    """Of each interval, where the file gives them."""
    zone: tzinfo | None = None
    repeated: NDArray[np.bool_] | None = None
    """Rows that the file marks as the second pass of the autumn hour."""


def read_times(table: Table, value_column: int, request: Request) -> Times:
    dated = sorted(
        (c for c in range(len(table.names)) if c != value_column and _holds_dates(table, c)),
        key=lambda column: _rank(table, column),
    )
    if dated:
        stamps = read_stamps(table.columns[dated[0]], table.place, request.date_order)
        times = Times(stamps, dated[:1], _edge(table, dated[0]))
    else:
        times = _from_year_month_day(table)
    if not times.stamps.seconds.any():
        times = _with_time_of_day(table, times, request)
    if len(times.columns) == 1 and times.edge != "end":
        times = _with_lengths(table, times, dated[1:], request)
    times = replace(times, edge=times.edge or _edge_from_context(table, times, request))
    return _with_zone(table, times, request)


def written(table: Table, times: Times, row: int) -> str:
    return quoted(" ".join(table.columns[column][row].strip() for column in times.columns))


def _holds_dates(table: Table, column: int) -> bool:
    name, sample = table.names[column], table.sample(column)
    dates = [cell for cell in sample if is_date(cell) or is_numeric_date(cell)]
    if any(cell.startswith("1899-12-3") for cell in dates):
        return False
    if name in names.TIME:
        return bool(dates) and not (name in names.HOUR and not any(map(is_date, dates)))
    spelt = [cell for cell in dates if not re.fullmatch(r"[\d\s]+([.,]\d*)?", cell) or (not name and is_date(cell))]
    return 2 * len(spelt) >= max(len(sample), 1)


class _Rank(NamedTuple):
    """Lowest is best: a time of the interval itself, with a time of day and a zone, that names the start."""

    bookkeeping: bool
    no_time_of_day: bool
    no_zone: bool
    edge: int


def _rank(table: Table, column: int) -> _Rank:
    name = table.names[column]
    try:
        some = read_stamps([c for c in table.sample(column) if is_date(c) or is_numeric_date(c)], str, "day-first")
        timed, zoned = bool(some.seconds.any()), bool(some.offsets[0] != NO_OFFSET)
    except InputError:
        timed, zoned = True, False
    zoned = zoned or str(zone_in(name)) == "UTC"
    # A query's own start and stop, as InfluxDB gives them, are the same in every row.
    constant = (timed or zoned) and len(table.lines) > 1 and len(set(table.columns[column])) == 1
    return _Rank(constant or name in names.BOOKKEEPING, not timed, not zoned, EDGES.index(_edge(table, column)))


def _edge(table: Table, column: int) -> str | None:
    name = table.names[column]
    if name in names.START or is_range(_as_clock(table.columns[column][0])):
        return "start"
    return "end" if name in names.END else None


def _named(table: Table, meaning: names.Meaning) -> list[int]:
    return [column for column, name in enumerate(table.names) if name in meaning and table.sample(column)]


def _from_year_month_day(table: Table) -> Times:
    spelt = [names.words(name) for name in table.names]
    if not {"year", "month", "day"} <= set(spelt):
        for column in _named(table, names.TIME)[:1]:
            read_stamps(table.columns[column], table.place, None)
        raise NothingHereError(f"{table.source} has no column of dates among {listed(table.names)}")
    columns = [spelt.index(part) for part in ("year", "month", "day")]
    cells = ["-".join(map(_whole, parts)) for parts in zip(*(table.columns[c] for c in columns), strict=True)]
    return Times(read_stamps(cells, table.place, None), columns, None)


def _with_time_of_day(table: Table, dates: Times, request: Request) -> Times:
    free = [c for c in range(len(table.names)) if c not in dates.columns and table.names[c] not in names.ZONE]
    clocks = [c for c in free if _holds_clock_times(table, c)]
    hours, periods = ([c for c in _named(table, meaning) if c in free] for meaning in (names.HOUR, names.PERIOD))
    hours = [
        column for column in hours if any(names.HOUR_OF_DAY.fullmatch(cell.strip()) for cell in table.sample(column))
    ]
    periods = [column for column in periods if any(_whole(cell).isdigit() for cell in table.sample(column))]
    offsets, letters = np.full(len(table.lines), NO_OFFSET), frozenset[str]()
    if clocks:
        columns = [min(clocks, key=lambda column: EDGES.index(_edge(table, column)))]
        clock = read_stamps([*map(_as_clock, table.columns[columns[0]])], table.place, None, dated=False)
        seconds, offsets, letters = clock.seconds, clock.offsets, clock.letters
        edge = _edge(table, columns[0]) or dates.edge
    elif hours:
        columns = [hours[0], *(_named(table, names.MINUTE) or periods)[:1]]
        seconds, edge = _from_hours(table, columns, request)
    elif periods:
        columns, counts = periods[:1], _counts(table, periods[0], 300)
        length = next((DAY // n for n in (24, 48, 96, 288) if abs(counts.max() - n) <= n // 24), 0)
        if not length:
            raise InputError(f"{table.source}: {quoted(table.names[periods[0]])} does not count through a whole day")
        seconds, edge = (counts + (counts.min() == 0)) * length, "end"
    elif (
        len(table.lines) > 1
        and ":" not in table.columns[dates.columns[0]][0]
        and np.ptp(dates.stamps.days) < len(table.lines) * DAY / 2
    ):
        raise InputError(f"{table.source} has dates, but no time of day or hour among {listed(table.names)}")
    else:
        return dates
    stamps = replace(dates.stamps, seconds=seconds, offsets=offsets, letters=letters)
    return Times(stamps, dates.columns + columns, edge, not clocks or edge == "end")


def _holds_clock_times(table: Table, column: int) -> bool:
    name, sample = table.names[column], table.sample(column)
    if "duration" in names.words(name):
        return False
    if name not in names.TIME or any(name in meaning for meaning in (names.PERIOD, names.PRICE, names.LOAD)):
        return any(map(is_clock, sample))
    if all(map(str.isdecimal, sample)):
        is_time = (names.words(name).endswith("time") and "real" not in names.words(name)) or name in names.HOUR
        return is_time and any(len(cell) in (3, 4) for cell in sample)
    return any(is_clock(_as_clock(cell)) for cell in sample if not cell.strip().isdecimal())


def _as_clock(cell: str) -> str:
    """Rewrite 0130, the range 01 - 02, and a spreadsheet's time on its day zero."""
    if cell.isdecimal() and len(cell) <= 4:
        return f"{int(cell) // 100}:{int(cell) % 100:02}"
    return re.sub(r"^(\d\d?) ?- ?(\d\d?)$", r"\1:00-\2:00", re.sub(r"^1899-12-3[01][ T]", "", cell))


def _from_hours(table: Table, columns: list[int], request: Request) -> tuple[Seconds, str]:
    hours = _counts(table, columns[0], 25)
    edge = _edge(table, columns[0])
    if (hours.min() == 0) != (hours.max() >= 24):
        edge = edge or ("start" if hours.min() == 0 else "end")
    edge = edge or request.stamps
    if edge is None:
        raise InputError(
            f"{table.source}: {quoted(table.names[columns[0]])} could count hours from 0 or from 1; "
            f"pass {request.role.stamps_flag} start (hour beginning) or end (hour ending)"
        )
    if len(columns) == 1:
        return hours * HOUR, edge
    hour_starts, parts = (hours - (edge == "end")) * HOUR, _counts(table, columns[1], 60)
    if table.names[columns[1]] in names.MINUTE:
        return hour_starts + parts * 60, "end" if parts.max() == 60 else "start"
    if not parts.any():
        return hours * HOUR, edge
    if parts.min() < 1 or parts.max() not in ((1, 2, 4, 6, 12) if np.ptp(hours) else (4, 12)):
        raise InputError(f"{table.source}: {quoted(table.names[columns[1]])} does not count through a whole hour")
    return hour_starts + parts * (HOUR // int(parts.max())), "end"


def _whole(cell: str) -> str:
    """pandas writes 7.0 for 7 in a column that has an empty cell."""
    return cell.strip().removesuffix(".0")


def _counts(table: Table, column: int, most: int) -> Seconds:
    cells, counts = table.columns[column], {}
    for cell in dict.fromkeys(cells):
        text = _whole(cell)
        match = names.HOUR_OF_DAY.fullmatch(text) or re.fullmatch(r"(\d{3})", text)
        if not match or int(match[1]) > most:
            where, name = table.place(cells.index(cell)), quoted(table.names[column])
            raise InputError(f"{where}: {name} is {quoted(cell)}, not a whole number up to {most}")
        counts[cell] = int(match[1])
    return np.array([counts[cell] for cell in cells])


def _with_lengths(table: Table, times: Times, others: list[int], request: Request) -> Times:
    """An end column gives each row its own length. Only times with offsets are safe to subtract."""
    ends = [
        c for c in others if _edge(table, c) == "end" and not (rank := _rank(table, c)).no_zone and not rank.bookkeeping
    ]
    if not ends or _rank(table, times.columns[0]).no_zone:
        return times
    end = read_stamps(table.columns[ends[0]], table.place, request.date_order)
    lengths = _instants(end) - _instants(times.stamps)
    if (wrong := (lengths <= 0) | (lengths > DAY)).any():
        raise InputError(f"{table.place(int(wrong.argmax()))}: the interval must end after it starts, and within a day")
    # Some exports end an interval at 00:14 or 00:14:59.
    lengths = np.where(lengths % 300 >= 240, lengths + -lengths % 300, lengths)
    return replace(times, lengths=lengths, edge="start")


def _instants(stamps: Stamps) -> Seconds:
    offsets: Seconds = np.where(stamps.offsets == NO_OFFSET, 0, stamps.offsets)
    return stamps.days + stamps.seconds - offsets


def _edge_from_context(table: Table, times: Times, request: Request) -> str:
    if request.stamps:
        return request.stamps
    seconds = times.stamps.seconds
    if re.search(r"(interval|hour|period)s?\W*end", table.titles, re.IGNORECASE) or (seconds >= DAY).any():
        return "end"
    if _matches_hour_ending(table, times):
        return "end"
    clock = np.unique(times.stamps.days + seconds)
    if len(clock) > 2 and clock[-1] % DAY == 0 and clock[0] % DAY == clock[1] - clock[0] and clock[0] % DAY <= HOUR:
        raise InputError(
            f"{table.source}: the times run from just after midnight up to midnight, so they may be interval ends; "
            f"pass {request.role.stamps_flag} end or {request.role.stamps_flag} start"
        )
    return "start"


def _matches_hour_ending(table: Table, times: Times) -> bool:
    """A time of 14:00 beside hour ending 14 is an end. A start would stand beside 15."""
    rows = np.flatnonzero(times.stamps.seconds % HOUR == 0)[:48].tolist()
    hours = [str(times.stamps.seconds[row] // HOUR or 24) for row in rows]
    return bool(rows) and any(
        [_whole(table.columns[column][row]).lstrip("0") for row in rows] == hours
        for column in _named(table, names.HOUR)
        if table.names[column] in names.END
    )


def _with_zone(table: Table, times: Times, request: Request) -> Times:
    stamps, zone = with_zone(table, times.stamps, times.columns, request)
    if zone is None and (naive := stamps.offsets == NO_OFFSET).any():
        row = int(naive.argmax())
        flag = "--timezone" + ("" if request.role.zone_flag == "--timezone" else f" or {request.role.zone_flag}")
        raise InputError(
            f"{table.place(row)}: {written(table, times, row)} names no time zone; "
            f"pass {flag}, for example America/Los_Angeles or UTC"
        )
    for column in _named(table, names.REPEATED_HOUR)[:1]:
        marks = np.array([cell.strip().lower() in ("y", "yes", "true", "1") for cell in table.columns[column]])
        times = replace(times, repeated=marks)
    return replace(times, stamps=stamps, zone=zone)
