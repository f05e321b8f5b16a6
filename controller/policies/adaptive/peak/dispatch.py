"""Turns a plan and a price-only wish into one slot's proposal."""

from itertools import accumulate
from math import inf

import numpy as np

from controller.peaks import DemandMeter, Exposure, Standing
from controller.policies.adaptive.peak.choice import choose, weigh
from controller.policies.adaptive.peak.journal import HOUR, QUARTER
from controller.policies.adaptive.peak.plan import Plan
from controller.policies.adaptive.peak.reasons import explain
from controller.policies.adaptive.peak.recursion import DRIFTS, ENERGIES
from controller.policy import Proposal, View
from controller.site import Site

NEGLIGIBLE_KW = 1e-3
# Where the peak adds less than this to the worth of energy, the price policy knows best.
NEGLIGIBLE_USD_PER_KWH = 0.002
ALPHA = 1.0
MONO = 1
TRACE = None


def hold_ceiling(view: View, wish: Proposal) -> Proposal:
    """With no plan yet, only a peak that is already known and within the battery's power is held."""
    work_kw = max(view.deferrable_kw, view.least_work_kw)
    over_kw = view.urgent_kw + work_kw - view.ceiling_kw
    if view.ceiling_kw > 0 and max(-wish.battery_kw, 0.0) < over_kw <= view.can_discharge_kw:
        return Proposal(-over_kw, "discharge: holding the month's peak", work_kw)
    return wish


class Dispatcher:
    def __init__(self, site: Site, meter: DemandMeter, plan: Plan) -> None:
        self._battery = site.battery
        self._hours, self._slot_seconds = site.slot_hours, site.slot_seconds
        self._deadline_slots = site.deadline_slots
        self._limit_kw = site.grid.limit_kw
        self._meter, self._plan = meter, plan
        self._store = np.array(plan.store)
        self._worths = np.empty((2, ENERGIES - 1))
        self._top_drift = float(plan.load.drifts[-1])
        # The hourly filter of the load model, spread over the hour's slots.
        hourly_keep = plan.load.persistence * (1 - plan.load.gain)
        self._keep = hourly_keep**site.slot_hours
        self._gain = (1 - self._keep) * plan.load.persistence * plan.load.gain / (1 - hourly_keep)
        self._standing: Standing | None = None
        self._applying: tuple[Exposure, ...] | None = None

    def is_beyond_plan(self, drift: float) -> bool:
        return drift > self._top_drift + 0.5

    def fit(
        self, view: View, load_kw: float, drift: float | None, wish: Proposal, worth_usd_per_mwh: float
    ) -> tuple[float, Proposal]:
        """The load's new drift, and the proposal."""
        plan, battery, hours = self._plan, self._battery, self._hours
        self._follow_peaks(view)
        hour, seconds = divmod(view.slot.start - plan.first_hour, HOUR)
        quarter, scale_kw = 4 * hour + seconds // QUARTER, plan.scale_kw[hour]
        departure = (load_kw - plan.usual_kw[quarter]) / scale_kw
        drift = self._keep * (plan.load.drift if drift is None else drift) + self._gain * departure
        later_kw = plan.usual_kw[quarter + 1] + scale_kw * (drift + plan.load.carry * (departure - drift))
        if self._slot_seconds > QUARTER:
            later_kw = load_kw

        battery_kwh = plan.store.kwh - plan.deferral_kwh
        spare_kwh = min(max(view.stored_kwh - battery.reserve_kwh, 0.0), battery_kwh)
        least_work_kw, may_defer = self._deferral(view)
        kwh = spare_kwh + may_defer * plan.deferral_kwh
        drawn_kw, slots_left = sum(view.peaks.quarter_kw), max((QUARTER - seconds % QUARTER) // self._slot_seconds, 1)
        slots = len(view.peaks.quarter_kw) + slots_left
        least_kw = view.urgent_kw + least_work_kw - view.can_discharge_kw
        later_price = plan.usd_per_kwh[hour]
        price = later_price if view.price_usd_per_mwh is None else view.price_usd_per_mwh / 1000
        cap_kw, binding = choose(
            plan.costs_usd, hour, plan.peaks_kw, self._store, self._reached_kw, self._applies,
            (min(max(drift / self._top_drift, -1.0), 1.0) + 1) * (DRIFTS - 1) / 2, kwh,
            (drawn_kw + slots_left * load_kw) / slots, (drawn_kw + slots_left * least_kw) / slots,
            later_kw, (3 - seconds // QUARTER) / 4, price, later_price, self._worths,
        )  # fmt: skip
        # What is left of the quarter hour's allowance is shared evenly among its slots.
        room_kw = (cap_kw * slots - drawn_kw) / slots_left - view.urgent_kw

        wished_work_kw = view.deferrable_kw if wish.work_kw is None else wish.work_kw
        full, store_kw = kwh / plan.store.kwh, plan.store.kwh / hours
        buy = price / battery.charge_efficiency
        sell = (price - battery.wear_usd_per_mwh / 1000) * battery.discharge_efficiency
        wished_full = full + (wish.battery_kw + wished_work_kw - view.deferrable_kw) / store_kw
        worth, premium, fill, keep, level = weigh(
            self._worths, full, wished_full, worth_usd_per_mwh / 1000, ALPHA, buy, sell, price
        )
        if TRACE is not None:
            TRACE.append((cap_kw, worth * 1000, (worth - premium) * 1000, worth_usd_per_mwh, drift, self._reached_kw[-1]))
        follows = premium < NEGLIGIBLE_USD_PER_KWH
        if view.price_usd_per_mwh is None:
            battery_kw, work_kw = 0.0, view.deferrable_kw
        elif follows:
            battery_kw, work_kw = wish.battery_kw, wished_work_kw
        else:
            battery_kw = self._battery_kw(view, (fill - full) * store_kw, (full - keep) * store_kw, worth, buy, sell)
            work_kw = view.deferrable_kw + (level - full) * store_kw
            if MONO:
                # A peak to defend only makes energy in store worth more.
                battery_kw, work_kw = max(battery_kw, wish.battery_kw), max(work_kw, wished_work_kw)
        work_kw = min(max(work_kw, least_work_kw), view.most_work_kw)
        battery_kw = max(battery_kw, -view.urgent_kw - work_kw)

        over_kw = battery_kw + work_kw - room_kw
        if follows and over_kw <= 0 and wish.battery_kw == battery_kw and wished_work_kw == work_kw:
            if view.urgent_kw + work_kw + battery_kw <= view.ceiling_kw:
                return drift, wish
        over_kw = max(over_kw, view.urgent_kw + work_kw + battery_kw - self._limit_kw)
        wanted_kw = battery_kw
        if over_kw > 0:
            battery_is_emptier = spare_kwh < may_defer * battery_kwh
            battery_kw, work_kw = _shed(view, over_kw, battery_kw, work_kw, least_work_kw, battery_is_emptier)
        held = battery_kw + work_kw > room_kw - NEGLIGIBLE_KW
        reason = explain(
            view, battery_kw, work_kw, battery_kw < min(wanted_kw, 0.0) - NEGLIGIBLE_KW, worth * 1000, premium * 1000,
            (plan.charges[binding].keys, float(self._reached_kw[binding]), cap_kw) if held else None,
        )  # fmt: skip
        return drift, Proposal(battery_kw, reason, work_kw if view.most_work_kw else None, pays_for_peak=True)

    def _follow_peaks(self, view: View) -> None:
        standing, applying = self._meter.standing(view.peaks), self._meter.exposures(view.peaks, view.slot.start)
        if standing is not self._standing or applying is not self._applying:
            self._standing, self._applying = standing, applying
            reached_kw, keys = {e.key: e.reached_kw for e in standing.exposures.values()}, {e.key for e in applying}
            charges = self._plan.charges
            self._reached_kw = np.array([min(reached_kw[key] for key in charge.keys) for charge in charges], float)
            self._applies = np.array([not keys.isdisjoint(charge.keys) for charge in charges])
            self._lowest_reached_kw = min(reached_kw.values(), default=inf)

    def _deferral(self, view: View) -> tuple[float, float]:
        """The least work to do now, and the share of the room to defer that is unused.

        Work falls due as unevenly as it came. A burst is started early enough to be finished under the peak.
        """
        arrivals_kwh, hours = view.backlog.arrivals_kwh, self._hours
        waiting_kwh = view.backlog.kwh - view.deferrable_kw * hours
        if waiting_kwh <= 0 or not arrivals_kwh:
            return view.least_work_kw, 1.0
        may_wait_kwh = sum(arrivals_kwh)
        pace_kwh = max((self._lowest_reached_kw - view.urgent_kw) * hours, may_wait_kwh / len(arrivals_kwh))
        if max(arrivals_kwh) > pace_kwh:
            ahead_kwh = min(accumulate([kwh - pace_kwh for kwh in arrivals_kwh], initial=0.0))
            may_wait_kwh = min(may_wait_kwh, self._deadline_slots * pace_kwh + ahead_kwh)
        due_kw = min(view.backlog.kwh - may_wait_kwh, pace_kwh) / hours
        unused = max(1 - waiting_kwh / may_wait_kwh, 0.0) if may_wait_kwh > 0 else 0.0
        return min(max(view.least_work_kw, due_kw), view.most_work_kw), unused

    def _battery_kw(self, view: View, short_kw: float, surplus_kw: float, worth: float, buy: float, sell: float) -> float:
        """Toward the level that the price calls for, if the gain covers the fixed cost of a slot's use."""
        battery = self._battery
        if short_kw > 0:
            kw = min(short_kw / battery.charge_efficiency, view.can_charge_kw)
            gain_usd = (worth - buy) * kw * battery.charge_efficiency * self._hours
            return kw if gain_usd > battery.charge_cost_usd else 0.0
        kw = min(max(surplus_kw, 0.0) * battery.discharge_efficiency, view.can_discharge_kw)
        gain_usd = (sell - worth) * kw / battery.discharge_efficiency * self._hours
        return -kw if kw and gain_usd > battery.discharge_cost_usd else 0.0


def _shed(
    view: View, over_kw: float, battery_kw: float, work_kw: float, least_work_kw: float, battery_is_emptier: bool
) -> tuple[float, float]:
    """Draw less. The emptier of battery and backlog keeps its room longest, and discharging comes last."""
    charge_kw, spare_work_kw = max(battery_kw, 0.0), max(work_kw - least_work_kw, 0.0)
    less_work_kw = min(over_kw if battery_is_emptier else max(over_kw - charge_kw, 0.0), spare_work_kw)
    battery_kw = max(battery_kw - (over_kw - less_work_kw), -view.can_discharge_kw)
    return (battery_kw if abs(battery_kw) > NEGLIGIBLE_KW else 0.0), work_kw - less_work_kw
