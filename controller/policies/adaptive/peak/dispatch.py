"""Turns a plan and a price-only wish into one slot's proposal."""

from itertools import accumulate

import numpy as np

from controller.durations import HOUR
from controller.peaks import DemandMeter, Exposure, Standing
from controller.policies.adaptive.peak.choice import STEPS, choose, weigh
from controller.policies.adaptive.peak.journal import QUARTER
from controller.policies.adaptive.peak.plan import Plan
from controller.policies.adaptive.peak.reasons import Cap, explain
from controller.policies.adaptive.peak.recursion import DRIFTS
from controller.policy import Proposal, View
from controller.site import Site

NEGLIGIBLE_KW = 1e-3
# Where the peak adds less than this to the worth of energy, the price policy knows best.
NEGLIGIBLE_USD_PER_KWH = 0.002


def hold_ceiling(view: View, wish: Proposal) -> Proposal:
    """With no plan yet, only a peak that is already known is held. The guard keeps charging below it."""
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
        self._battery_kwh = plan.store.kwh - plan.deferral_kwh
        self._worths = np.empty((2, STEPS))
        self._top_drift = float(plan.load.drifts[-1])
        # The hourly filter of the load model, spread over the hour's slots.
        hourly_keep = plan.load.persistence * (1 - plan.load.gain)
        self._keep: float = hourly_keep**site.slot_hours
        self._gain: float = (1 - self._keep) * plan.load.persistence * plan.load.gain / (1 - hourly_keep)
        self._standing: Standing | None = None
        self._applying: tuple[Exposure, ...] | None = None

    def is_beyond_plan(self, drift: float) -> bool:
        return drift > self._top_drift + 0.5

    def drift_after(self, drift: float | None, start: int, load_kw: float) -> float:
        plan = self._plan
        quarter = (start - plan.first_hour) // QUARTER
        departure = (load_kw - plan.usual_kw[quarter]) / plan.scale_kw[quarter // 4]
        return self._keep * (plan.load.drift if drift is None else drift) + self._gain * departure

    def fit(self, view: View, drift: float, wish: Proposal, worth_usd_per_mwh: float) -> Proposal:
        plan, price = self._plan, view.price_usd_per_mwh
        self._follow_peaks(view)
        spare_kwh = min(max(view.stored_kwh - self._battery.reserve_kwh, 0.0), self._battery_kwh)
        least_work_kw, may_defer = self._deferral(view) if plan.deferral_kwh else (view.least_work_kw, 1.0)
        kwh = spare_kwh + may_defer * plan.deferral_kwh
        most_kw, cap_kw, binding = self._allowance(view, drift, kwh, least_work_kw)

        wished_work_kw = view.deferrable_kw if wish.work_kw is None else wish.work_kw
        battery_kw, work_kw, worth, premium = 0.0, view.deferrable_kw, 0.0, 0.0
        if price is not None:
            battery_kw, work_kw, worth, premium = self._trade(
                view, kwh, wish.battery_kw, wished_work_kw, price / 1000, worth_usd_per_mwh / 1000
            )
        work_kw = min(max(work_kw, least_work_kw), view.most_work_kw)
        grid_kw = view.urgent_kw + work_kw + battery_kw
        unchanged = battery_kw == wish.battery_kw and work_kw == wished_work_kw and premium < NEGLIGIBLE_USD_PER_KWH
        if unchanged and grid_kw <= view.ceiling_kw and grid_kw <= most_kw:
            return wish

        over_kw, traded_kw = grid_kw - min(most_kw, self._limit_kw), battery_kw
        if over_kw > 0:
            battery_is_emptier = spare_kwh < may_defer * self._battery_kwh
            battery_kw, work_kw = _shed(view, over_kw, battery_kw, work_kw, least_work_kw, battery_is_emptier)
        cap = None
        if grid_kw > most_kw - NEGLIGIBLE_KW or (grid_kw > view.ceiling_kw and cap_kw > self._reached_kw[binding]):
            cap = Cap(plan.charges[binding].keys, float(self._reached_kw[binding]), cap_kw)
        defending = battery_kw < min(traded_kw, 0.0) - NEGLIGIBLE_KW
        reason = explain(view, battery_kw, work_kw, defending, worth * 1000, premium * 1000, cap)
        return Proposal(battery_kw, reason, work_kw, pays_for_peak=True)

    def _follow_peaks(self, view: View) -> None:
        standing, applying = self._meter.standing(view.peaks), self._meter.exposures(view.peaks, view.slot.start)
        if standing is not self._standing or applying is not self._applying:
            self._standing, self._applying = standing, applying
            reached_kw, keys = {e.key: e.reached_kw for e in standing.exposures.values()}, {e.key for e in applying}
            charges = self._plan.charges
            self._reached_kw = np.array([min(reached_kw[key] for key in charge.keys) for charge in charges], float)
            self._applies = np.array([not keys.isdisjoint(charge.keys) for charge in charges])
            self._lowest_reached_kw = min(reached_kw.values())

    def _deferral(self, view: View) -> tuple[float, float]:
        """The least work to do now, and the share of the room to defer that is unused.

        Work falls due as unevenly as it came. A burst is started early enough to be finished under the peak.
        """
        arrivals_kwh, hours = view.backlog.arrivals_kwh, self._hours
        waiting_kwh = view.backlog.kwh - view.deferrable_kw * hours
        if waiting_kwh <= 0:
            return view.least_work_kw, 1.0
        may_wait_kwh = sum(arrivals_kwh)
        pace_kwh = max((self._lowest_reached_kw - view.urgent_kw) * hours, may_wait_kwh / len(arrivals_kwh))
        if max(arrivals_kwh) > pace_kwh:
            ahead_kwh = min(accumulate([kwh - pace_kwh for kwh in arrivals_kwh], initial=0.0))
            may_wait_kwh = min(may_wait_kwh, self._deadline_slots * pace_kwh + ahead_kwh)
        due_kw = min(view.backlog.kwh - may_wait_kwh, pace_kwh) / hours
        unused = max(1 - waiting_kwh / may_wait_kwh, 0.0) if may_wait_kwh > 0 else 0.0
        return min(max(view.least_work_kw, due_kw), view.most_work_kw), unused

    def _allowance(self, view: View, drift: float, kwh: float, least_work_kw: float) -> tuple[float, float, int]:
        """The most to draw in this slot, the cap on the quarter hour behind that, and the charge that sets it."""
        plan, load_kw = self._plan, view.urgent_kw + view.deferrable_kw
        quarter, seconds = divmod(view.slot.start - plan.first_hour, QUARTER)
        hour = quarter // 4
        later_kw = load_kw
        if self._slot_seconds <= QUARTER:
            drift_kw = plan.scale_kw[hour] * drift
            surprise_kw = load_kw - plan.usual_kw[quarter] - drift_kw
            later_kw = plan.usual_kw[quarter + 1] + drift_kw + plan.load.carry * surprise_kw
        drawn_kw, slots_left = sum(view.peaks.quarter_kw), (QUARTER - seconds) // self._slot_seconds or 1
        slots = len(view.peaks.quarter_kw) + slots_left
        least_kw = view.urgent_kw + least_work_kw - view.can_discharge_kw
        usual_price = plan.usd_per_kwh[hour]
        cap_kw, binding = choose(
            plan.costs_usd, hour, plan.peaks_kw, self._store, self._reached_kw, self._applies,
            (min(max(drift / self._top_drift, -1.0), 1.0) + 1) * (DRIFTS - 1) / 2, kwh,
            (drawn_kw + slots_left * load_kw) / slots, (drawn_kw + slots_left * least_kw) / slots,
            usual_price if view.price_usd_per_mwh is None else view.price_usd_per_mwh / 1000,
            (3 - quarter % 4) * QUARTER / HOUR, float(later_kw), usual_price, self._worths,
        )  # fmt: skip
        # What is left of the quarter hour's allowance is shared evenly among its slots.
        return (cap_kw * slots - drawn_kw) / slots_left, cap_kw, binding

    def _trade(
        self, view: View, kwh: float, wished_kw: float, wished_work_kw: float, price: float, price_only_worth: float
    ) -> tuple[float, float, float, float]:
        """Power for the battery and for work as the price calls for, energy's worth, and the peak's part in that."""
        battery, size_kwh = self._battery, self._plan.store.kwh
        full, size_kw = kwh / size_kwh, size_kwh / self._hours
        buy = price / battery.charge_efficiency
        sell = (price - battery.wear_usd_per_mwh / 1000) * battery.discharge_efficiency
        wished_full = full + (wished_kw + wished_work_kw - view.deferrable_kw) / size_kw
        worth, premium, fill, keep, level = weigh(self._worths, full, wished_full, price_only_worth, buy, sell, price)
        if premium < NEGLIGIBLE_USD_PER_KWH:
            return wished_kw, wished_work_kw, worth, premium
        battery_kw = 0.0
        if fill > full:
            kw = min((fill - full) * size_kw / battery.charge_efficiency, view.can_charge_kw)
            if (worth - buy) * kw * battery.charge_efficiency * self._hours > battery.charge_cost_usd:
                battery_kw = kw
        elif keep < full:
            kw = min((full - keep) * size_kw * battery.discharge_efficiency, view.can_discharge_kw)
            if (sell - worth) * kw / battery.discharge_efficiency * self._hours > battery.discharge_cost_usd:
                battery_kw = -kw
        # A peak to defend only makes energy worth more, so the wish is the least to keep.
        work_kw = max(view.deferrable_kw + (level - full) * size_kw, wished_work_kw)
        return max(battery_kw, wished_kw), work_kw, worth, premium


def _shed(
    view: View, over_kw: float, battery_kw: float, work_kw: float, least_work_kw: float, battery_is_emptier: bool
) -> tuple[float, float]:
    """Draw less. The emptier of battery and backlog keeps its room longest, and discharging comes last."""
    charge_kw, spare_work_kw = max(battery_kw, 0.0), max(work_kw - least_work_kw, 0.0)
    less_work_kw = min(over_kw if battery_is_emptier else max(over_kw - charge_kw, 0.0), spare_work_kw)
    battery_kw = max(battery_kw - (over_kw - less_work_kw), -view.can_discharge_kw)
    return (battery_kw if abs(battery_kw) > NEGLIGIBLE_KW else 0.0), work_kw - less_work_kw
