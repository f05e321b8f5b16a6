"""What the site has drawn and paid in each quarter hour of the last weeks, by the local clock."""

import struct
from dataclasses import dataclass
from math import nan

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from controller.durations import DAY
from controller.series import Floats

QUARTER = 900
QUARTERS_PER_DAY = DAY // QUARTER
DAYS_KEPT = 35
HALF_LIFE_DAYS = 14
# 1 January 1970, day 0, was a Thursday.
FIRST_WEEKDAY = 3
# An entry is a quarter hour's mean load in kW and market price in $/MWh. NaN marks what is not known.
ENTRY = struct.Struct("<2f")
GAP = ENTRY.pack(nan, nan)


class Page(Struct, frozen=True, array_like=True, gc=False):
    """The entries that are not yet in the journal, and the sums of the quarter hour that follows them."""

    quarter: int | None = None
    entries: bytes = b""
    loads: int = 0
    load_sum_kw: float = 0.0
    prices: int = 0
    price_sum_usd_per_mwh: float = 0.0

    def turned_to(self, quarter: int, filled: int = 1) -> "Page":
        """Closes all before `quarter`. The sums stand for `filled` quarter hours, and the rest are gaps."""
        if self.quarter is None:
            return Page(quarter)
        entry = ENTRY.pack(
            self.load_sum_kw / self.loads if self.loads else nan,
            self.price_sum_usd_per_mwh / self.prices if self.prices else nan,
        )
        return Page(quarter, shifted(self.entries + entry * filled, quarter - self.quarter - filled))

    def noting(self, load_kw: float | None, price_usd_per_mwh: float | None) -> "Page":
        return Page(
            self.quarter,
            self.entries,
            self.loads + (load_kw is not None),
            self.load_sum_kw + (load_kw or 0.0),
            self.prices + (price_usd_per_mwh is not None),
            self.price_sum_usd_per_mwh + (price_usd_per_mwh or 0.0),
        )


def shifted(entries: bytes, quarters: int) -> bytes:
    """The entries worth keeping once the clock has jumped by some quarter hours, either way."""
    kept = DAYS_KEPT * QUARTERS_PER_DAY
    moved = entries + GAP * min(quarters, kept) if quarters >= 0 else entries[: quarters * ENTRY.size]
    return moved[-kept * ENTRY.size :]


def seconds_in(entries: bytes) -> int:
    return len(entries) // ENTRY.size * QUARTER


def is_weekend(days: NDArray[np.int64]) -> NDArray[np.int64]:
    return ((days + FIRST_WEEKDAY) % 7 >= 5).astype(np.int64)


@dataclass(frozen=True)
class Days:
    """The journal by day, hour and quarter, oldest first."""

    load_kw: Floats
    price_usd_per_mwh: Floats
    weekend: NDArray[np.int64]
    weight: Floats

    @classmethod
    def read(cls, entries: bytes, end: int) -> "Days":
        """`end` is the local quarter hour that follows the last entry."""
        count, after = len(entries) // ENTRY.size, -end % QUARTERS_PER_DAY
        padded = GAP * (-(count + after) % QUARTERS_PER_DAY) + entries + GAP * after
        values = np.frombuffer(padded, "<f4").astype(np.float64).reshape(-1, 24, 4, 2)
        age_days = np.arange(len(values))[::-1]
        weekend = is_weekend((end - 1) // QUARTERS_PER_DAY - age_days)
        return cls(values[..., 0], values[..., 1], weekend, 0.5 ** (age_days / HALF_LIFE_DAYS))

    @property
    def seen(self) -> float:
        """The days' worth of load that is known."""
        return int(np.count_nonzero(~np.isnan(self.load_kw))) / QUARTERS_PER_DAY
