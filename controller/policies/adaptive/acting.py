"""One slot's wish, from its price and the plan's curves: first for deferrable work, then for the battery."""

import numpy as np

from controller.policies.adaptive.curves import best_level, worth_gained
from controller.policies.adaptive.planning import Plan
from controller.policies.adaptive.recursion import Halves
from controller.policy import Proposal, View
from controller.series import Floats
from controller.site import Site

# A trade must gain this much. It is more than rounding can, so that equal prices cause none.
LEAST_GAIN_USD_PER_MWH = 0.05
# A battery is not commanded for less than this share of its power, unless that is all it has left to give or take.
LEAST_POWER_SHARE = 0.02
POWERS_TRIED = np.linspace(0, 1, 33)

Place = tuple[int, float, float]
"""The plan's row, and the state's place among bins and trends."""


class Trader:
    def __init__(self, site: Site) -> None:
        battery = self._battery = site.battery
        self._hours = site.slot_hours
        self._limit_kw = site.grid.limit_kw
        self._deadline_slots = site.deadline_slots
        self._usable_kwh = battery.usable_kwh
        self._surcharge = site.market.surcharge
        self._steps_kw = np.array([step.above_kw for step in self._surcharge.steps] if self._surcharge else [])
        self._fixed_costs = bool(battery.charge_cost_usd or battery.discharge_cost_usd)
        self._level_per_kw = self._hours / battery.usable_kwh if battery.usable_kwh else 0.0

    def wish(
        self, view: View, plan: Plan, place: Place, price: float, sure: bool, wary: bool
    ) -> tuple[Proposal, float]:
        """Also what a MWh in the battery is worth. A `wary` site buys nothing to store."""
        quote = f"${price:z,.0f}/MWh" if sure else f"an expected ${price:z,.0f}/MWh"
        base, worth = plan.base[place[0]], price
        work_kw, load_kw = None, view.urgent_kw + view.deferrable_kw
        if plan.work is not None:
            work_kw, worth = self._work(view, plan.work, place, base, price)
            load_kw, later = view.urgent_kw + work_kw, worth
        if plan.battery is None:
            battery_kw, reason = 0.0, "rest: the site has no battery to use"
        else:
            battery_kw, worth = self._battery_kw(view, plan.battery, place, base, price, load_kw)
            if wary and battery_kw > 0 and price > 0:
                battery_kw, reason = 0.0, f"rest: too few prices seen yet to tell whether {quote} is low"
            else:
                reason = self._explain_battery(view, battery_kw, quote, price, worth)
        if work_kw is not None and (words := self._explain_work(view, work_kw, quote, later)):
            reason = words if plan.battery is None else f"{reason}; {words}"
        return Proposal(battery_kw, reason.replace("$-", "-$"), work_kw), worth

    def _work(self, view: View, table: Halves, place: Place, base: float, price: float) -> tuple[float, float]:
        """The power for deferrable work, and what a MWh of it is likely to cost if it waits."""
        least_kw, backlog = view.least_work_kw, view.backlog
        most_kw = max(min(view.most_work_kw, self._limit_kw - view.urgent_kw), least_kw)
        if self._surcharge:
            return self._work_with_surcharge(view, table, place, base, price, most_kw)
        # The level says how long work may wait. Seen from empty, it is the same whatever waits now. A tie serves.
        cost = price - base - LEAST_GAIN_USD_PER_MWH
        level, _ = best_level(table, *place, 0.0, cost, cost)
        slots, share = divmod((1 - level) * self._deadline_slots, 1)
        arrivals, whole = backlog.arrivals_kwh, int(slots)
        may_wait_kwh = sum(arrivals[:whole]) + (share * arrivals[whole] if whole < len(arrivals) else 0.0)
        work_kw = min(max((backlog.kwh - may_wait_kwh) / self._hours, least_kw), most_kw)
        return work_kw, base + best_level(table, *place, self._work_level(view), np.inf, -np.inf)[1]

    def _work_level(self, view: View) -> float:
        """Before this slot's arrivals."""
        room_kwh = self._work_room_kwh(view)
        return 1 - (view.backlog.kwh - view.deferrable_kw * self._hours) / room_kwh if room_kwh else 1.0

    def _work_room_kwh(self, view: View) -> float:
        arrivals = view.backlog.arrivals_kwh
        return sum(arrivals) * self._deadline_slots / len(arrivals)

    def _work_with_surcharge(
        self, view: View, table: Halves, place: Place, base: float, price: float, most_kw: float
    ) -> tuple[float, float]:
        level, room_kwh = self._work_level(view), self._work_room_kwh(view)
        later = base + best_level(table, *place, level, np.inf, -np.inf)[1]
        if not room_kwh:
            return most_kw, later
        powers = self._powers_to_try(view.least_work_kw, most_kw, view.deferrable_kw, view.urgent_kw)
        more_kw = powers - view.deferrable_kw
        gained = worth_gained(table, *place, level, level + more_kw * self._hours / room_kwh) * room_kwh / self._hours
        gained += (base - price) * more_kw + LEAST_GAIN_USD_PER_MWH * np.minimum(more_kw, 0.0)
        return float(powers[np.argmax(gained - self._surcharge_on(view.urgent_kw + powers))]), later

    def _battery_kw(
        self, view: View, table: Halves, place: Place, base: float, price: float, load_kw: float
    ) -> tuple[float, float]:
        battery = self._battery
        level = (view.stored_kwh - battery.reserve_kwh) / self._usable_kwh
        buy = (price + LEAST_GAIN_USD_PER_MWH) / battery.charge_efficiency
        sell = (price - LEAST_GAIN_USD_PER_MWH - battery.wear_usd_per_mwh) * battery.discharge_efficiency
        target, worth = best_level(table, *place, level, buy - base, sell - base)
        if target == level and not self._surcharge:
            return 0.0, base + worth
        most_kw = max(min(view.can_charge_kw, self._limit_kw - load_kw), 0.0)
        least_kw = -min(view.can_discharge_kw, load_kw)
        if self._surcharge:
            kw = self._best_power(
                table, place, base, price, level, load_kw, self._powers_to_try(least_kw, most_kw, 0.0, load_kw)
            )
        elif target > level:
            kw = (
                most_kw
                if target == 1
                else min((target - level) / self._level_per_kw / battery.charge_efficiency, most_kw)
            )
        else:
            kw = (
                least_kw
                if target == 0
                else max((target - level) / self._level_per_kw * battery.discharge_efficiency, least_kw)
            )
        if kw and self._fixed_costs:
            kw = self._best_power(table, place, base, price, level, load_kw, np.array([0.0, kw]))
        return (0.0 if LEAST_POWER_SHARE * least_kw < kw < LEAST_POWER_SHARE * most_kw else kw), base + worth

    def _best_power(
        self, table: Halves, place: Place, base: float, price: float, level: float, load_kw: float, powers: Floats
    ) -> float:
        """Of the battery powers given, the one that gains most after every cost. Gains are in $/MWh × kW."""
        battery = self._battery
        charging = powers > 0
        stored_kw = powers * np.where(charging, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        gained = worth_gained(table, *place, level, level + stored_kw * self._level_per_kw) / self._level_per_kw
        gained += base * stored_kw - price * powers - LEAST_GAIN_USD_PER_MWH * abs(powers)
        gained += battery.wear_usd_per_mwh * np.minimum(powers, 0.0) - self._surcharge_on(load_kw + powers)
        if self._fixed_costs:
            gained -= (
                (battery.charge_cost_usd * charging + battery.discharge_cost_usd * (powers < 0)) * 1000 / self._hours
            )
        return float(powers[np.argmax(gained)])

    def _powers_to_try(self, least_kw: float, most_kw: float, idle_kw: float, other_load_kw: float) -> Floats:
        """Doing nothing comes first, so that it wins a tie. Each step of the surcharge is tried exactly."""
        powers = [idle_kw], least_kw + (most_kw - least_kw) * POWERS_TRIED, self._steps_kw - other_load_kw
        return np.minimum(np.maximum(np.concatenate(powers), least_kw), most_kw)

    def _surcharge_on(self, grid_kw: Floats) -> Floats | float:
        return self._surcharge.usd_per_hour(grid_kw) * 1000 if self._surcharge else 0.0

    def _explain_battery(self, view: View, battery_kw: float, quote: str, price: float, worth: float) -> str:
        """Worth is quoted at the meter, after losses and wear, so that it compares with the price."""
        battery = self._battery
        if self._surcharge:
            extra = self._surcharge.marginal_usd_per_mwh(view.urgent_kw + view.deferrable_kw)
            quote, price = f"{quote} with a surcharge of ${extra:,.0f}", price + extra
        low, high = worth * battery.charge_efficiency, worth / battery.discharge_efficiency + battery.wear_usd_per_mwh
        if battery_kw > 0 and price < low:
            return f"charge: {quote} is below the ${low:z,.0f}/MWh that stored energy is worth"
        if battery_kw < 0 and price > high:
            return f"discharge: {quote} is above the ${high:z,.0f}/MWh that stored energy is worth"
        if battery_kw:
            return f"{'charge' if battery_kw > 0 else 'discharge'}: at {quote}, this draw costs least"
        if price < low and view.can_charge_kw < 1e-6:
            return f"rest: {quote} is low, but the battery is full"
        if price > high and view.can_discharge_kw < 1e-6:
            return f"rest: {quote} is high, but the battery is at its reserve"
        if low <= price <= high:
            return f"rest: {quote} is between ${low:z,.0f} (worth charging) and ${high:z,.0f} (worth discharging)"
        return f"rest: at {quote}, the trade that the limits allow would gain too little"

    def _explain_work(self, view: View, work_kw: float, quote: str, later: float) -> str:
        if work_kw < view.deferrable_kw - 1e-3:
            return f"defer work: {quote} now, about ${later:z,.0f}/MWh later"
        if work_kw > max(view.deferrable_kw, view.least_work_kw) + 1e-3:
            return f"catch up on work: {quote} now, about ${later:z,.0f}/MWh later"
        if work_kw > view.deferrable_kw + 1e-3:
            return "catch up on work: its deadline is near"
        return ""
