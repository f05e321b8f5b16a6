"""Join the parts into one series, with one value for each time."""

from datetime import UTC, datetime

import numpy as np

from connectors.files.columns import text_columns
from connectors.files.limits import MAX_ROWS
from connectors.files.part import Part, check_span
from connectors.files.request import Request
from connectors.files.text import counted, duration, quoted
from controller.errors import InputError
from controller.series import Floats, Seconds, Series

LONE_ROW_SECONDS = 300


class Joined:
    """The rows of all parts, end to end."""

    def __init__(self, parts: list[Part], request: Request) -> None:
        self._parts, self._request = parts, request
        self._firsts = np.cumsum([0, *(len(part.instants) for part in parts)])
        self.notes: list[str] = []
        self.lengths = [self._lengths_of(part) for part in parts]
        self._lengths = np.concatenate(self.lengths)
        self._starts = np.concatenate(
            [part.instants - own * (part.times.edge == "end") for part, own in zip(parts, self.lengths, strict=True)]
        )
        check_span(self._starts, self.describe)
        self._step = int(np.gcd.reduce(self._lengths))
        if (self._lengths // self._step).sum() > MAX_ROWS:
            raise InputError(
                f"{parts[0].table.source}: the files come to more than the limit of {MAX_ROWS:,} intervals"
            )
        if (self._lengths != self._step).any():
            self.notes.append("longer intervals are split")

    def describe(self, row: int) -> str:
        part, own_row = self._locate(row)
        return part.describe(own_row)

    def series(self, values: Floats) -> Series:
        rows = np.flatnonzero(~np.isnan(values))
        pieces = self._lengths[rows] // self._step
        rows = np.repeat(rows, pieces)
        starts = self._starts[rows] + (np.arange(len(rows)) - np.repeat(pieces.cumsum() - pieces, pieces)) * self._step
        order = np.argsort(starts, kind="stable")
        rows, starts = rows[order], starts[order]
        steps = np.diff(starts)
        if (overlap := (steps > 0) & (steps < self._step)).any():
            raise InputError(f"{self.describe(rows[overlap.argmax() + 1])} begins inside the interval before it")
        again = steps == 0
        differs = again & (values[rows[1:]] != values[rows[:-1]])
        if differs.any() and not self._request.duplicates:
            at = int(differs.argmax())
            raise self._two_values(rows[at], rows[at + 1], int(starts[at]), values)
        if differs.any():
            self.notes.append(f"the {self._request.duplicates} of two values is kept {counted(differs.sum(), 'time')}")
        elif again.any():
            self.notes.append(f"{counted(again.sum(), 'repeated row')} dropped")
        kept = np.append(~again, True) if self._request.duplicates == "last" else np.append(True, ~again)
        return Series(starts[kept], values[rows[kept]], self._step)

    def _lengths_of(self, part: Part) -> Seconds:
        if part.lengths is not None:
            return part.lengths
        known = [int(other.lengths.min()) for other in self._parts if other.lengths is not None]
        if not known and (part.times.edge == "end" or part.unit.endswith("h")):
            raise InputError(f"{part.describe(0)} is the only time, so the length of its interval is unknown")
        if not known:
            self.notes.append(f"a lone row is taken to cover {duration(LONE_ROW_SECONDS)}")
        return np.full(len(part.instants), min(known, default=LONE_ROW_SECONDS))

    def _locate(self, row: int) -> tuple[Part, int]:
        index = int(np.searchsorted(self._firsts, row, "right")) - 1
        return self._parts[index], int(row - self._firsts[index])

    def _two_values(self, earlier: int, later: int, start: int, values: Floats) -> InputError:
        (other, other_row), (part, row) = self._locate(earlier), self._locate(later)
        table, role = part.table, self._request.role
        where = f"{table.line_word} {table.lines[other_row]}" if other is part else other.table.place(other_row)
        advice = "remove one, or pass --duplicates first or --duplicates last"
        labels = [(table.columns[c][other_row], table.columns[c][row]) for c in text_columns(table) if other is part]
        for one, another in labels or [(other.table.sheet or table.sheet, table.sheet or other.table.sheet)]:
            if one != another:
                advice = f"choose {quoted(one)} or {quoted(another)} with {role.pick_flag}, or {advice}"
                break
        local = f"{datetime.fromtimestamp(start, part.times.zone):%Y-%m-%d %H:%M} local, " if part.times.zone else ""
        return InputError(
            f"{part.describe(row)} appears twice, with two {role.noun}s for one time "
            f"({local}{datetime.fromtimestamp(start, UTC):%Y-%m-%dT%H:%M:%SZ}): "
            f"{values[later]} here and {values[earlier]} at {where}; {advice}"
        )
