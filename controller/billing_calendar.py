"""Where a moment falls in the local months and clock by which a tariff bills."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from controller.durations import DAY
from controller.series import Seconds
from controller.site import Site

QUARTER_SECONDS = 900
Indexes = NDArray[np.int64]


def month_name(month: int) -> str:
    """Months are counted from January of year 0, so that they can be subtracted."""
    return f"{month // 12:04}-{month % 12 + 1:02}"


def month_number(name: str) -> int:
    return int(name[:4]) * 12 + int(name[5:]) - 1


def days_in(month: int) -> int:
    return monthrange(month // 12, month % 12 + 1)[1]


class Day(NamedTuple):
    start: int
    end: int
    month: int
    first_cell: int


@dataclass(frozen=True)
class Layout:
    """A run of slots, laid over the calendar."""

    cells: Indexes
    months: dict[int, slice]
    days: dict[int, float]
    """How many of each month's local days the slots cover."""


class Calendar:
    def __init__(self, site: Site) -> None:
        self._zone = ZoneInfo(site.timezone)
        self._holidays = frozenset(site.tariff.holidays)
        self._slot_seconds = site.slot_seconds
        self._last_day = Day(0, 0, 0, 0)

    def day(self, start: int) -> Day:
        day = self._last_day
        if not day.start <= start < day.end:
            day = self._last_day = self._day(datetime.fromtimestamp(start, self._zone).date())
        return day

    def cell(self, start: int) -> int:
        """The index into a tariff's flattened `CELLS`."""
        day = self.day(start)
        if day.end - day.start == DAY:
            return day.first_cell + (start - day.start) // QUARTER_SECONDS
        local = datetime.fromtimestamp(start, self._zone)
        return day.first_cell + local.hour * 4 + local.minute // 15

    def month_end(self, month: int) -> int:
        return self._midnight(date((month + 1) // 12, (month + 1) % 12 + 1, 1))

    def layout(self, starts: Seconds) -> Layout:
        """`starts` are sorted."""
        days = [self.day(int(starts[0]))]
        while days[-1].end <= starts[-1]:
            days.append(self.day(days[-1].end))
        table = np.array(days)
        day_start, day_end, month, first_cell = table[np.searchsorted(table[:, 1], starts, "right")].T
        cells = first_cell + (starts - day_start) // QUARTER_SECONDS
        clocks_change = day_end - day_start != DAY
        cells[clocks_change] = [self.cell(start) for start in starts[clocks_change].tolist()]
        edges = [0, *(np.flatnonzero(np.diff(month)) + 1).tolist(), len(starts)]
        months = {int(month[first]): slice(first, end) for first, end in pairwise(edges)}
        day_share = self._slot_seconds / (day_end - day_start)
        return Layout(cells, months, {month: float(day_share[slots].sum()) for month, slots in months.items()})

    def _day(self, day: date) -> Day:
        weekend = day.weekday() >= 5 or day in self._holidays
        start, end = self._midnight(day), self._midnight(day + timedelta(days=1))
        return Day(start, end, day.year * 12 + day.month - 1, ((day.month - 1) * 2 + weekend) * 96)

    def _midnight(self, day: date) -> int:
        return int(datetime.combine(day, time(), self._zone).timestamp())
