"""Prices or load at an even spacing, with gaps, as every reader returns them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Seconds = NDArray[np.int64]


@dataclass(frozen=True)
class Series:
    """Starts are UTC seconds, sorted and unique. Values are finite: a gap is an absent row."""

    starts: Seconds
    values: Floats
    step_seconds: int

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + self.step_seconds

    def resampled(self, first: int, end: int, step_seconds: int) -> Floats:
        """One value for each interval from `first` up to `end`: the mean of what covers it, NaN where nothing does.

        A coarser series holds its value through its own interval only.
        """
        piece = int(np.gcd.reduce([self.step_seconds, step_seconds, *np.unique((self.starts - first) % step_seconds)]))
        pieces = self.step_seconds // piece
        index = (self.starts[:, None] + np.arange(pieces) * piece - first).ravel() // step_seconds
        values = np.repeat(self.values, pieces)
        count = (end - first) // step_seconds
        inside = (index >= 0) & (index < count)
        covered = np.bincount(index[inside], minlength=count)
        total = np.bincount(index[inside], values[inside], minlength=count)
        means = np.full(count, np.nan)
        np.divide(total, covered, out=means, where=covered > 0)
        return means
