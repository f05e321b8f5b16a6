"""The rest of the month, planned from what was known at one moment."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from controller.durations import DAY, HOUR
from controller.peaks import DemandMeter, Peaks
from controller.policies.adaptive.peak.journal import QUARTER, Days, is_weekend
from controller.policies.adaptive.peak.load_model import DRIFT_SHARES, SURPRISE_SHARES, LoadModel, fit_load
from controller.policies.adaptive.peak.price_model import PRICE_SHARES, fit_prices
from controller.policies.adaptive.peak.recursion import DRIFTS, ENERGIES, PEAKS, Chances, Hours, Store, recurse
from controller.rates import EnergyRates
from controller.series import Floats, Seconds
from controller.site import Site

KEPT_HOURS = 26
# Energy is still needed after the month ends, so a plan looks at least this far ahead.
WEEK_HOURS, MONTH_HOURS = 7 * 24, 30 * 24
# Weeks of data understate how long a change of level lasts, so a plan lets the drift fade at half the fitted pace.
FADING_PACE = 0.5
# The chance that a peak raised early was not needed has a part that falls with the days seen, and one that stays.
FIRST_DOUBT_DAYS, DOUBT_PER_MONTH = 1.0, 0.3


class Basis(Struct, frozen=True):
    """All that a plan follows from, besides the site file."""

    start: int
    utc_offset_seconds: int
    journal: bytes
    """Up to the quarter hour of `start`."""
    peaks: Peaks
    deferrable_kw: float
    day_ahead: dict[int, float]
    """Only where the site settles at these prices."""


@dataclass(frozen=True)
class Charge:
    """Demand charges with the same hours and the same peak so far, which rise as one."""

    keys: tuple[str, ...]
    reached_kw: float
    usd_per_kw: float
    applies: NDArray[np.bool_]


@dataclass(frozen=True)
class Plan:
    first_hour: int
    load: LoadModel
    store: Store
    deferral_kwh: float
    """The part of the store that is room to defer work."""
    usual_kw: list[float]
    """For each quarter hour from `first_hour`. The next two are for each hour."""
    scale_kw: list[float]
    usd_per_kwh: list[float]
    charges: list[Charge]
    peaks_kw: Floats
    """By charge, the peaks for which costs are known."""
    costs_usd: Floats
    """By hour, charge, drift, peak and energy, as the hour ends."""


class Planner:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._meter = DemandMeter(site)
        self._rates = EnergyRates(site)

    def plan(self, basis: Basis) -> Plan | None:
        """None while no demand charge is in season, no load is known, or the site can move no energy."""
        exposures = self._meter.month_exposures(basis.peaks)
        days = Days.read(basis.journal, (basis.start + basis.utc_offset_seconds) // QUARTER)
        if not exposures or not days.seen:
            return None
        load = fit_load(days, self._site.load.typical_kw)
        store, deferral_kwh = self._store(float(load.usual_kw.mean()), basis.deferrable_kw)
        if store.kwh < 1e-3 or store.discharge_kw <= 0:
            return None

        first_hour, month_end = basis.start - (basis.start + basis.utc_offset_seconds) % HOUR, exposures[0].month_end
        in_month = max(-((first_hour - month_end) // HOUR), 1)
        starts = first_hour + HOUR * np.arange(max(in_month, WEEK_HOURS))
        local = starts + basis.utc_offset_seconds
        when = is_weekend(local // DAY), local % DAY // HOUR
        usual_kw, scale_kw = load.usual_kw[when], load.scale_kw[when]
        prices = self._prices(basis, fit_prices(days)[when], starts)
        chances = Chances(load.drifts, load.persistence**FADING_PACE, load.surprises, SURPRISE_SHARES, PRICE_SHARES)
        rent = _rent(days.seen, len(starts))
        # The next month's first days are taken to be billed like this month's last.
        charges = self._charges(basis.peaks, np.where(starts < month_end, starts, starts - WEEK_HOURS * HOUR))

        ranked_kw = -np.sort(-usual_kw)
        limit_kw, excess = np.full(len(starts), self._site.grid.limit_kw, float), np.zeros(len(starts))
        peaks_kw = np.empty((len(charges), PEAKS))
        costs_usd = np.zeros((len(charges), min(KEPT_HOURS, in_month), DRIFTS, PEAKS, ENERGIES))
        for charge, levels_kw, kept in zip(charges, peaks_kw, costs_usd, strict=True):
            hours = Hours(ranked_kw, scale_kw, prices, charge.applies, limit_kw, excess, rent * charge.usd_per_kw)
            levels_kw[:] = _peak_levels_kw(charge, hours, in_month, chances, store)
            opening_usd = _solve(charge, hours, in_month, chances, store, levels_kw, kept)
            if charge is not charges[-1]:
                likely_kw = _likely_peak_kw(charge, levels_kw, opening_usd[DRIFTS // 2, :, -1])
                limit_kw = np.where(charge.applies, np.minimum(limit_kw, likely_kw), limit_kw)
                # One day's shortfall of energy sets the peak, spread over the hours of that day that press on it.
                pressed_hours = max(_hours_above(hours, in_month, chances, likely_kw) / max(in_month / 24, 1), 1.0)
                excess = excess + charge.applies * charge.usd_per_kw / pressed_hours
        return Plan(
            first_hour,
            load,
            store,
            deferral_kwh,
            usual_kw[: KEPT_HOURS + 1].ravel().tolist(),
            scale_kw[:KEPT_HOURS].tolist(),
            (prices[:KEPT_HOURS] @ PRICE_SHARES).tolist(),
            charges,
            peaks_kw,
            np.ascontiguousarray(costs_usd.swapaxes(0, 1)),
        )

    def _store(self, mean_load_kw: float, deferrable_kw: float) -> tuple[Store, float]:
        site, battery = self._site, self._site.battery
        battery_kwh = battery.usable_kwh if battery.discharge_kw else 0.0
        deferral_kwh = deferrable_kw * site.deadline_slots * site.slot_hours
        share = battery_kwh / (battery_kwh + deferral_kwh) if battery_kwh else 0.0
        catch_up_kw = max(site.max_load_kw - mean_load_kw, 0.0) if deferral_kwh else 0.0
        store = Store(
            float(battery_kwh + deferral_kwh),
            float((battery.charge_kw if battery_kwh else 0.0) + catch_up_kw),
            float((battery.discharge_kw if battery_kwh else 0.0) + deferrable_kw),
            1 - share * (1 - battery.charge_efficiency),
            1 - share * (1 - battery.discharge_efficiency),
            share * battery.wear_usd_per_mwh / 1000,
        )
        return store, deferral_kwh

    def _prices(self, basis: Basis, market_usd_per_mwh: Floats, starts: Seconds) -> Floats:
        """$/kWh by hour and band."""
        for start, price in basis.day_ahead.items():
            market_usd_per_mwh[starts // HOUR == start // HOUR] = price
        prices: Floats = (market_usd_per_mwh + self._rates.over(starts + HOUR // 2)[:, None]) / 1000
        return prices

    def _charges(self, peaks: Peaks, starts: Seconds) -> list[Charge]:
        """Those that pay most for each hour come first, and each later one plans around the peaks chosen before it."""
        at = self._meter.exposures
        applying = [{e.key for e in at(peaks, start) + at(peaks, start + HOUR - QUARTER)} for start in starts.tolist()]
        charges: dict[tuple[bytes, float], Charge] = {}
        for exposure in self._meter.month_exposures(peaks):
            applies = np.array([exposure.key in keys for keys in applying])
            kind = applies.tobytes(), exposure.reached_kw
            same = charges.get(kind, Charge((), exposure.reached_kw, 0.0, applies))
            keys, usd_per_kw = (*same.keys, exposure.key), same.usd_per_kw + exposure.usd_per_kw
            charges[kind] = Charge(keys, exposure.reached_kw, usd_per_kw, applies)
        return sorted(charges.values(), key=lambda charge: -charge.usd_per_kw / max(charge.applies.sum(), 1))


def _rent(seen_days: float, hours: int) -> Floats:
    """The share of the rate that is lost in each hour at a peak raised early.

    A plan trusts its own forecast, so it would go at once to the level that it expects the month to reach. But a
    peak cannot be lowered, and tomorrow's forecast may be lower.
    """
    days = seen_days + 1 + np.arange(hours + 1) / 24
    rent: Floats = -np.diff(FIRST_DOUBT_DAYS / days) + DOUBT_PER_MONTH / MONTH_HOURS
    return rent


def _peak_levels_kw(charge: Charge, hours: Hours, in_month: int, chances: Chances, store: Store) -> Floats:
    """From below any peak that could be held, in ever wider steps, to one that would never bind."""
    applies = hours.applies if hours.applies.any() else ~hours.applies
    spread_kw = hours.scale_kw[applies].mean()
    worst = chances.drifts[-1] + chances.surprises.max()
    highest_kw = (hours.usual_kw[:, 0] + hours.scale_kw * worst)[applies].max()
    week_kw = (hours.usual_kw.mean(axis=1) * applies)[:WEEK_HOURS]
    held_kw = _held_kw(week_kw, store)
    if applies.all():  # with no free hours to recharge in, one store must last the month
        held_kw = max(held_kw, hours.usual_kw[:in_month].mean() - store.kwh / in_month)
    lowest_kw = max(charge.reached_kw, held_kw + chances.drifts[DRIFTS // 4] * spread_kw)
    span_kw = max(highest_kw - lowest_kw, 0.0) + store.charge_kw + 1.0
    first_kw = min(max(spread_kw / 5, highest_kw / 1000, (highest_kw - lowest_kw) / 25), span_kw / PEAKS)
    steps_kw = first_kw * np.linspace(1, 2, 201)[:, None] ** np.arange(PEAKS - 1)
    levels_kw: Floats = lowest_kw + np.r_[0.0, steps_kw[np.abs(steps_kw.sum(axis=1) - span_kw).argmin()].cumsum()]
    return levels_kw


def _held_kw(week_kw: Floats, store: Store) -> float:
    """No lower level can be held through a usual week, even with a full store each day."""
    ranked_kw = -np.sort(-week_kw.reshape(7, 24))
    levels_kw = (ranked_kw.cumsum(axis=1) - store.kwh) / np.arange(1, 25)
    return float(max(levels_kw.max(), week_kw.max() - store.discharge_kw))


def _solve(
    charge: Charge, hours: Hours, in_month: int, chances: Chances, store: Store, peaks_kw: Floats, kept: Floats
) -> Floats:
    billed_usd = charge.usd_per_kw * (peaks_kw - peaks_kw[0])[:, None]
    price = (hours.usd_per_kwh @ chances.price_shares).mean()
    left_usd = np.tile(-price * np.linspace(0, store.kwh, ENERGIES), (DRIFTS, 1, 1))
    if later_hours := len(hours.scale_kw) - in_month:
        next_month = hours.part(slice(in_month, None))
        final_usd = left_usd + billed_usd * later_hours / MONTH_HOURS
        left_usd = recurse(final_usd, next_month, chances, store, peaks_kw, kept[:0])[:, :1]
    this_month = hours.part(slice(in_month))
    opening_usd: Floats = recurse(left_usd + billed_usd, this_month, chances, store, peaks_kw, kept)
    return opening_usd


def _likely_peak_kw(charge: Charge, peaks_kw: Floats, costs_usd: Floats) -> float:
    """A higher peak costs nothing where the month will reach it anyway, and the whole rate where it will not."""
    usd_per_kw = np.maximum.accumulate(np.r_[0.0, np.diff(costs_usd) / np.diff(peaks_kw)])
    between_kw = np.r_[peaks_kw[0], (peaks_kw[1:] + peaks_kw[:-1]) / 2]
    return float(np.interp(charge.usd_per_kw / 2, usd_per_kw, between_kw))


def _hours_above(hours: Hours, in_month: int, chances: Chances, level_kw: float) -> float:
    """In how many of a charge's hours the load is expected to pass a level."""
    applies = np.flatnonzero(hours.applies[:in_month])
    departures = (chances.drifts[:, None] + chances.surprises[:, 0]).ravel()
    load_kw = hours.usual_kw[applies, :1] + hours.scale_kw[applies, None] * departures
    return float(((load_kw > level_kw) @ np.outer(DRIFT_SHARES, chances.surprise_shares).ravel()).sum())
