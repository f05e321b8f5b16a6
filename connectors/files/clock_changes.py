"""Local times to UTC, through the hour that spring skips and the hour that autumn repeats."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from connectors.files import names
from connectors.files.request import Request
from connectors.files.stamps import NO_OFFSET
from connectors.files.table import Table
from connectors.files.times import Times, written
from controller.durations import DAY, HOUR
from controller.errors import InputError
from controller.series import Floats, Seconds

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Change:
    instant: int
    before: int
    after: int
    """Offsets from UTC, in seconds."""

    @property
    def low(self) -> int:
        """Where the skipped or repeated clock times begin."""
        return self.instant + min(self.before, self.after)

    @property
    def high(self) -> int:
        return self.instant + max(self.before, self.after)

    @property
    def day(self) -> int:
        return self.low - self.low % DAY


class Localiser:
    """Rows are taken in the file's order, which is often all that tells the two autumn hours apart."""

    def __init__(self, table: Table, times: Times, values: Floats, request: Request) -> None:
        self._table, self._times, self._values, self._request = table, times, values, request
        self._days, self._seconds = times.stamps.days, times.stamps.seconds
        self._clock = self._days + self._seconds
        self._offsets = times.stamps.offsets.copy()
        self._open = self._offsets == NO_OFFSET
        self._labels_follow_clock = any(names.words(table.names[column]) == "opr hr" for column in times.columns)
        self.real = np.ones(len(values), bool)
        """False for an empty row at a time that does not exist."""
        self.notes: list[str] = []

    def instants(self) -> Seconds:
        past_midnight = self._seconds > DAY - (self._times.edge == "start")
        if (zone := self._times.zone) and self._open.any():
            first = int(self._clock.min()) - 2 * DAY
            changes = list(_changes(zone, np.unique(self._days)))
            known = np.array([_offset(zone, first), *(change.after for change in changes)])
            self._offsets[self._open] = known[
                np.searchsorted([c.high for c in changes], self._clock[self._open], "right")
            ]
            for change in sorted(changes, key=lambda change: change.after < change.before):
                if change.after > change.before:
                    self._spring(change)
                else:
                    self._autumn(change)
                    past_midnight &= self._days != change.day
        if self._times.numbered and (past_midnight := past_midnight & ~np.isnan(self._values)).any():
            raise self._error(
                int(past_midnight.argmax()), "is past the end of its day, and the clocks do not go back then"
            )
        return self._clock - self._offsets

    def _spring(self, change: Change) -> None:
        filled = self._open & ~np.isnan(self._values)
        # The interval that ends as the clocks change may be stamped 02:00 or 03:00.
        skipped = self._open & (self._clock >= change.low + (self._times.edge == "end")) & (self._clock < change.high)
        today = self._days == change.day
        if self._times.numbered and (filled & today).any():
            clock = self._clock[filled & today]
            counted_through = (filled & skipped).any() or (
                change.low in clock and change.high in clock and self._times.edge == "end"
            )
            if counted_through and clock.max() - change.day <= DAY - HOUR - (self._times.edge == "start"):
                self._offsets[today & self._open] = change.before
                self.real &= ~(today & (self._seconds > DAY - HOUR))
                return
            self._labels_follow_clock = True
        if (filled & skipped).any():
            raise self._error(
                int((filled & skipped).argmax()),
                f"does not exist in {self._times.zone}, where the clocks go forward then; if the file keeps standard "
                f"time all year, pass {self._request.role.zone_flag} UTC{change.before / HOUR:+g}",
            )
        self.real &= ~skipped

    def _autumn(self, change: Change) -> None:
        ends = self._times.edge == "end"
        today = self._open & (self._days == change.day)
        extra = np.flatnonzero(today & (self._seconds > DAY - (not ends)) & ~np.isnan(self._values))
        if self._times.numbered and len(extra):
            self._hour_25(change, today, extra)
            return
        rows = np.flatnonzero(self._open & (self._clock >= change.low) & (self._clock < change.high + ends))
        if not len(rows):
            return
        marks = self._times.repeated
        if marks is not None and marks[rows].any() and not marks[today & (self._clock < change.low)].any():
            second = rows[marks[rows]]
        else:
            second = self._second_pass(rows)
        self._offsets[rows] = change.before
        self._offsets[second] = change.after
        if not len(second):
            self.notes.append(f"the repeated hour of {_date(change.day)} is there once, and is taken as the first")

    def _hour_25(self, change: Change, today: NDArray[np.bool_], extra: Rows) -> None:
        """CAISO calls the repeated hour 25. Others count the day's hours from 1 to 25."""
        rows = np.flatnonzero(today)
        in_the_midst = rows[0] < extra[0] and extra[-1] < rows[-1]
        if in_the_midst or self._labels_follow_clock:
            self._offsets[today & (self._clock <= change.high - (self._times.edge == "start"))] = change.before
            self._clock[extra] += change.low - change.day - DAY
            self._offsets[extra] = change.after
            self.notes.append(f"hour 25 of {_date(change.day)} is the repeated hour")
        else:
            self._offsets[today] = change.before
            self.notes.append(f"hour 25 of {_date(change.day)} is taken as that day's last hour")

    def _second_pass(self, rows: Rows) -> Rows:
        together = rows[-1] - rows[0] == len(rows) - 1
        nearby = np.sign(np.diff(self._clock[max(rows[0] - 2, 0) : rows[-1] + 3]))
        if nearby.sum() < 0:
            rows = rows[::-1]
        back = np.flatnonzero(np.diff(self._clock[rows]) <= 0)
        if together and len(back) <= 1:
            return rows[back[0] + 1 :] if len(back) else rows[:0]
        first_at: dict[int, int] = {}
        second = []
        for row in rows.tolist():
            first = first_at.setdefault(int(self._clock[row]), row)
            if first != row:
                if self._values[first] != self._values[row] and not self._request.duplicates:
                    raise self._error(
                        row,
                        "comes twice as the clocks go back, and the order of the rows does not show which is which; "
                        "export the file in true time order or with UTC offsets, or pass --duplicates first or last",
                    )
                if self._values[first] == self._values[row]:
                    second.append(row)
        return np.array(second, np.intp)

    def _error(self, row: int, why: str) -> InputError:
        return InputError(f"{self._table.place(row)}: {written(self._table, self._times, row)} {why}")


def _offset(zone: tzinfo, instant: int) -> int:
    offset = datetime.fromtimestamp(instant, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _changes(zone: tzinfo, days: Seconds) -> Iterator[Change]:
    for low in range(int(days[0]) - 2 * DAY, int(days[-1]) + 3 * DAY, DAY):
        before, after = _offset(zone, low), _offset(zone, low + DAY)
        if before != after:
            instant = next(t for t in range(low, low + DAY + 1, 900) if _offset(zone, t) == after)
            yield Change(instant, before, after)


def _date(day: int) -> str:
    return str(np.datetime64(day, "s").astype("datetime64[D]"))
