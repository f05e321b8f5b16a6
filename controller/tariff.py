"""The `[tariff]` section of a site file."""

import re
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from controller.settings import Fraction, NonNegative, Positive, Section, Signed

# A tariff cuts the year into cells: a month, then weekday or weekend, then a quarter hour of the local day.
CELLS = (12, 2, 96)
Mask = NDArray[np.bool_]
DAY_KINDS = {"all": [0, 1], "weekdays": [0], "weekends": [1]}
CLOCK_SPAN = re.compile(r"\s*(\d{1,2})(?::(00|15|30|45))?\s*[-–]\s*(\d{1,2})(?::(00|15|30|45))?\s*")

Months = Annotated[tuple[Annotated[int, Meta(ge=1, le=12)], ...], Meta(min_length=1, max_length=12)]
Label = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]{1,80}\Z", description="one line of 1 to 80 characters")]
ALL_YEAR = tuple(range(1, 13))


def _quarters(hours: str) -> list[int]:
    """The quarter hours of a day that '08:30-12:00, 22:00-06:00' covers."""
    quarters: list[int] = []
    for span in hours.split(","):
        match = CLOCK_SPAN.fullmatch(span)
        first, end = (int(match[i]) * 4 + int(match[i + 1] or 0) // 15 for i in (1, 3)) if match else (0, 0)
        if first == end or first >= 96 or end > 96:
            raise ValueError(
                f"hours = {hours!r} must be spans of the local clock on quarter hours, "
                "such as '16:00-21:00' or '08:30-12:00, 18:00-21:30'"
            )
        quarters += (quarter % 96 for quarter in range(first, end if end > first else end + 96))
    return quarters


def _must_rise(key: str, bounds: list[float]) -> None:
    if any(low >= high for low, high in pairwise(bounds)):
        raise ValueError(f"tiers must be in rising order of {key}, not {', '.join(f'{b:g}' for b in bounds)}")


class Window(Section, frozen=True, kw_only=True, omit_defaults=True):
    months: Months = ALL_YEAR
    days: Literal["all", "weekdays", "weekends"] = "all"
    hours: Annotated[str, Meta(max_length=1000)] = "00:00-24:00"

    def __post_init__(self) -> None:
        _quarters(self.hours)

    def mask(self) -> Mask:
        mask = np.zeros(CELLS, bool)
        mask[np.ix_([month - 1 for month in self.months], DAY_KINDS[self.days], _quarters(self.hours))] = True
        return mask


class Period(Window, frozen=True, kw_only=True):
    name: Label | None = None
    also: Annotated[tuple[Window, ...], Meta(max_length=24)] = ()

    def mask(self) -> Mask:
        mask = Window.mask(self)
        for window in self.also:
            mask |= window.mask()
        return mask


class EnergyTier(Section, frozen=True, omit_defaults=True):
    usd_per_kwh: Signed
    above_kwh: Positive | None = None
    above_kwh_per_day: Positive | None = None

    def __post_init__(self) -> None:
        if (self.above_kwh is None) == (self.above_kwh_per_day is None):
            raise ValueError("a tier needs either above_kwh or above_kwh_per_day")

    def from_kwh(self, days_in_month: int) -> float:
        return self.above_kwh or (self.above_kwh_per_day or 0.0) * days_in_month


class EnergyRate(Period, frozen=True, kw_only=True):
    usd_per_kwh: Signed
    tiers: Annotated[tuple[EnergyTier, ...], Meta(max_length=20)] = ()

    def __post_init__(self) -> None:
        Window.__post_init__(self)
        for days in (28, 31):
            _must_rise("above_kwh", [tier.from_kwh(days) for tier in self.tiers])


class DemandTier(Section, frozen=True):
    above_kw: Positive
    usd_per_kw_month: NonNegative


class Ratchet(Section, frozen=True):
    """The billed peak is at least `share` of the highest in the `lookback_months` before, of those among `months`."""

    share: Fraction
    lookback_months: Annotated[int, Meta(ge=1, le=36)] = 11
    months: Months = ALL_YEAR


class DemandCharge(Period, frozen=True, kw_only=True):
    usd_per_kw_month: NonNegative
    tiers: Annotated[tuple[DemandTier, ...], Meta(max_length=20)] = ()
    ratchet: Ratchet | None = None

    def __post_init__(self) -> None:
        Window.__post_init__(self)
        _must_rise("above_kw", [tier.above_kw for tier in self.tiers])


class KnownPeak(Section, frozen=True):
    """A peak that was set before tidewatt could see it."""

    month: Annotated[str, Meta(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])\Z", description="a month, such as '2024-06'")]
    kw: NonNegative
    charge: Label | None = None
    """The demand charge that it counts for. By default, each one that applies around the clock."""


class Tariff(Section, frozen=True, omit_defaults=True):
    energy: Annotated[tuple[EnergyRate, ...], Meta(max_length=100)] = ()
    demand: Annotated[tuple[DemandCharge, ...], Meta(max_length=50)] = ()
    peak: Annotated[tuple[KnownPeak, ...], Meta(max_length=1000)] = ()
    holidays: Annotated[tuple[date, ...], Meta(max_length=1000)] = ()
    fixed_usd_per_day: NonNegative = 0.0
    fixed_usd_per_month: NonNegative = 0.0
    minimum_usd_per_day: NonNegative = 0.0
    minimum_usd_per_month: NonNegative = 0.0
    minimum_usd_per_year: NonNegative = 0.0
    notes: tuple[str, ...] = ()
    """Shown with every bill. Reading a URDB file adds one for each field that is left out."""

    def __post_init__(self) -> None:
        names = self.demand_names()
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two demand charges are named {repeated[0]!r}: each needs a name of its own")
        for peak in self.peak:
            if not self.counts_for(peak):
                choice = f"one of {', '.join(map(repr, names))}" if names else "a demand charge, and there is none"
                raise ValueError(f"the peak of {peak.month} has charge = {peak.charge!r}, which must name {choice}")
        if self.energy and (hidden := set(range(len(self.energy))) - set(self.energy_by_cell().tolist())):
            raise ValueError(
                f"energy rate {min(hidden) + 1} never applies: the first rate that matches a time is used, "
                "so put the narrower ones first"
            )

    def demand_names(self) -> list[str]:
        if len(self.demand) == 1:
            return [self.demand[0].name or "demand"]
        return [charge.name or f"demand {number}" for number, charge in enumerate(self.demand, 1)]

    def counts_for(self, peak: KnownPeak) -> list[str]:
        """The names of the demand charges that a peak entered by hand counts for."""
        names = self.demand_names()
        if peak.charge is not None:
            return [name for name in names if name == peak.charge]
        return [name for name, charge in zip(names, self.demand, strict=True) if charge.mask().all((1, 2)).any()]

    def energy_by_cell(self) -> NDArray[np.int64]:
        """The index of the first energy rate that matches each cell, or -1."""
        index = np.full(CELLS, -1)
        for number, rate in reversed(list(enumerate(self.energy))):
            index[rate.mask()] = number
        return index.ravel()

    def check_prices_all_hours(self) -> None:
        """With no market price, a time without a rate would be free."""
        if not self.energy:
            raise ValueError("market.settlement = 'tariff' needs [[tariff.energy]] rates, or [tariff] urdb")
        for month, weekend, quarter in np.argwhere(self.energy_by_cell().reshape(CELLS) < 0)[:1]:
            raise ValueError(
                f"tariff.energy has no rate for {'weekends' if weekend else 'weekdays'} at "
                f"{quarter // 4:02}:{quarter % 4 * 15:02} in month {month + 1}: "
                "end the list with a rate that has no months, days or hours"
            )
