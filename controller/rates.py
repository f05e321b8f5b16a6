"""A tariff's rates as sums of money: energy by time of use and tier, and each demand charge."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from controller.billing_calendar import Calendar, days_in, month_number
from controller.series import Floats, Seconds
from controller.site import Site
from controller.tariff import DemandCharge, EnergyRate

HOURS_IN_A_MONTH = 730


class Tiers(NamedTuple):
    """Each rate applies to the part of an amount above its bound. The first bound is zero."""

    bounds: tuple[float, ...]
    rates: tuple[float, ...]

    def usd(self, amount: float) -> float:
        usd, upper = 0.0, amount
        for bound, rate in zip(self.bounds[::-1], self.rates[::-1], strict=True):
            if upper > bound:
                usd, upper = usd + (upper - bound) * rate, bound
        return usd

    def rate_at(self, amount: float) -> float:
        return self.rates[bisect_right(self.bounds, amount) - 1]


def _energy_tiers(rate: EnergyRate, days: int) -> Tiers:
    bounds = (0.0, *(tier.from_kwh(days) for tier in rate.tiers))
    return Tiers(bounds, (rate.usd_per_kwh, *(tier.usd_per_kwh for tier in rate.tiers)))


class EnergyRates:
    """What a MWh costs on top of any market price: the adder and the tariff's rate. It is known for all time ahead.

    With tiers, a slot is priced in the tier where a month at the site's typical load ends, as one more kWh would be.
    `tier_usd` is what the month's real total adds to that.
    """

    def __init__(self, site: Site) -> None:
        tariff = site.tariff
        self._calendar = Calendar(site)
        self._adder = site.market.adder_usd_per_mwh
        self._tiers = {days: [_energy_tiers(rate, days) for rate in tariff.energy] for days in range(28, 32)}
        typical_kwh = (site.load.typical_kw or site.max_load_kw) * HOURS_IN_A_MONTH
        self._usd_per_kwh = [tiers.rate_at(typical_kwh) for tiers in self._tiers[30]]
        self.timed = bool(tariff.energy)
        self.tiered = any(rate.tiers for rate in tariff.energy)
        self.period_by_cell = tariff.energy_by_cell()
        self._by_cell = np.array([*self._usd_per_kwh, 0.0])[self.period_by_cell] * 1000 + self._adder
        self._listed: list[float] = self._by_cell.tolist()

    def usd_per_mwh(self, start: int) -> float:
        return self._listed[self._calendar.cell(start)] if self.timed else self._adder

    def over(self, starts: Seconds) -> Floats:
        """`usd_per_mwh` for each of some sorted times."""
        return self._by_cell[self._calendar.layout(starts).cells] if self.timed else np.full(len(starts), self._adder)

    def tier_bounds_kwh(self, month: int) -> list[float]:
        return sorted({bound for tiers in self._tiers[days_in(month)] for bound in tiers.bounds})

    def tier_usd_per_kwh(self, month: int, total_kwh: float) -> list[float]:
        """For each period, how far its mean rate lies above its slots' price, in a month that uses `total_kwh`."""
        return [
            (tiers.usd(total_kwh) / total_kwh if total_kwh > 0 else tiers.rates[0]) - priced
            for tiers, priced in zip(self._tiers[days_in(month)], self._usd_per_kwh, strict=True)
        ]

    def tier_usd(self, month: int, total_kwh: float, period_kwh: Sequence[float]) -> float:
        """Tiers count the month's whole use, and each period has its share of each tier."""
        return sum(kwh * rate for kwh, rate in zip(period_kwh, self.tier_usd_per_kwh(month, total_kwh), strict=False))


class Charge:
    """One demand charge."""

    def __init__(self, name: str, settings: DemandCharge, entered_kw: dict[int, float]) -> None:
        self.name = name
        self.ratchet = settings.ratchet
        self.tiers = Tiers(
            (0.0, *(tier.above_kw for tier in settings.tiers)),
            (settings.usd_per_kw_month, *(tier.usd_per_kw_month for tier in settings.tiers)),
        )
        self.free_kw = next((kw for kw, rate in zip(*self.tiers, strict=True) if rate), inf)
        self._entered_kw = entered_kw
        mask = settings.mask()
        self._seasons = [bool(month.any()) for month in mask]
        self.applies = mask.flatten()
        # A ratchet also looks back at the same hours of months in which the charge is not billed.
        mask[~mask.any((1, 2))] = mask.any(0) if self.ratchet else False
        self.watches = mask.ravel()

    def in_season(self, month: int) -> bool:
        return self._seasons[month % 12]

    def looks_back_at(self, month: int) -> list[int]:
        ratchet = self.ratchet
        return (
            [m for m in range(month - ratchet.lookback_months, month) if m % 12 + 1 in ratchet.months]
            if ratchet
            else []
        )

    def billed_kw(self, month: int, peaks_kw: Mapping[int, float]) -> float:
        """From the peak in the watched hours of each month, those entered by hand, and the ratchet."""
        own_kw, *earlier_kw = (
            max(peaks_kw.get(m, 0.0), self._entered_kw.get(m, 0.0)) for m in (month, *self.looks_back_at(month))
        )
        return max(own_kw, self.ratchet.share * max(earlier_kw, default=0.0)) if self.ratchet else own_kw


def demand_charges(site: Site) -> list[Charge]:
    """Those that can cost anything."""
    tariff = site.tariff
    entered_kw: dict[str, dict[int, float]] = {name: {} for name in tariff.demand_names()}
    for peak in sorted(tariff.peak, key=lambda peak: peak.kw):
        for name in tariff.counts_for(peak):
            entered_kw[name][month_number(peak.month)] = peak.kw
    charges = (Charge(name, s, kw) for (name, kw), s in zip(entered_kw.items(), tariff.demand, strict=True))
    return [charge for charge in charges if charge.free_kw < inf]
