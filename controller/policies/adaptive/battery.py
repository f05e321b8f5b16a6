"""The battery's power: charge while the price is below what stored energy is worth, discharge while it is above."""

import numpy as np

from controller.policies.adaptive.curves import Place, best_level, worth_gained
from controller.policies.adaptive.recursion import Halves
from controller.policies.adaptive.search import LEAST_GAIN_USD_PER_MWH, best_of, powers_to_try
from controller.policy import View
from controller.series import Floats
from controller.site import Site

# A battery is not commanded for less than this share of what it could take or give.
LEAST_POWER_SHARE = 0.02
NEGLIGIBLE_KW = 1e-6


class BatteryTrader:
    def __init__(self, site: Site) -> None:
        battery = self._battery = site.battery
        self._hours = site.slot_hours
        self._limit_kw = site.grid.limit_kw
        self._surcharge = site.market.surcharge
        self._usable_kwh = battery.usable_kwh
        self._whole_kw = battery.usable_kwh / site.slot_hours
        self._fixed_costs = bool(battery.charge_cost_usd or battery.discharge_cost_usd)

    def choose(
        self, view: View, table: Halves, place: Place, base: float, price: float, load_kw: float
    ) -> tuple[float, float]:
        """The power, positive to charge, and the worth of a MWh at the present level."""
        battery, surcharge = self._battery, self._surcharge
        level = (view.stored_kwh - battery.reserve_kwh) / self._usable_kwh
        buy = (price + LEAST_GAIN_USD_PER_MWH) / battery.charge_efficiency
        sell = (price - LEAST_GAIN_USD_PER_MWH - battery.wear_usd_per_mwh) * battery.discharge_efficiency
        target, worth = best_level(table, *place, level, buy - base, sell - base)
        if target == level and surcharge is None:
            return 0.0, base + worth

        most_kw = max(min(view.can_charge_kw, self._limit_kw - load_kw), 0.0)
        least_kw = -min(view.can_discharge_kw, load_kw)
        if surcharge:
            powers = powers_to_try(surcharge, least_kw, most_kw, 0.0, load_kw)
            kw = best_of(powers, self._gains(table, place, base, price, level, powers), surcharge, load_kw)
        else:
            stored_kw = (target - level) * self._whole_kw
            kw = stored_kw / battery.charge_efficiency if stored_kw > 0 else stored_kw * battery.discharge_efficiency
            kw = min(max(kw, least_kw), most_kw)
            if kw and self._fixed_costs and self._gains(table, place, base, price, level, np.array([kw]))[0] <= 0:
                kw = 0.0
        too_small = LEAST_POWER_SHARE * least_kw < kw < LEAST_POWER_SHARE * most_kw or abs(kw) <= NEGLIGIBLE_KW
        return (0.0 if too_small else kw), base + worth

    def _gains(self, table: Halves, place: Place, base: float, price: float, level: float, powers: Floats) -> Floats:
        """What each power gains after losses, wear and fixed costs, in $/MWh × kW."""
        battery, charging = self._battery, powers > 0
        stored_kw = powers * np.where(charging, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        gains = worth_gained(table, *place, level, level + stored_kw / self._whole_kw) * self._whole_kw
        gains += base * stored_kw - price * powers - LEAST_GAIN_USD_PER_MWH * abs(powers)
        gains += battery.wear_usd_per_mwh * np.minimum(powers, 0.0)
        if self._fixed_costs:
            fixed_usd = battery.charge_cost_usd * charging + battery.discharge_cost_usd * (powers < 0)
            gains -= fixed_usd * 1000 / self._hours
        return gains

    def explain(self, view: View, battery_kw: float, quote: str, price: float, worth: float, load_kw: float) -> str:
        """Worth is quoted at the meter, after losses and wear, so that it compares with the price."""
        battery = self._battery
        if self._surcharge:
            extra = self._surcharge.marginal_usd_per_mwh(load_kw)
            quote, price = f"{quote} plus a surcharge of ${extra:,.0f}", price + extra
        low, high = worth * battery.charge_efficiency, worth / battery.discharge_efficiency + battery.wear_usd_per_mwh
        if battery_kw > 0 and price < low:
            return f"charge: {quote} is below the ${low:z,.0f}/MWh that stored energy is worth"
        if battery_kw < 0 and price > high:
            return f"discharge: {quote} is above the ${high:z,.0f}/MWh that stored energy is worth"
        if battery_kw:
            return f"{'charge' if battery_kw > 0 else 'discharge'}: at {quote}, this draw costs least"
        if low <= price <= high:
            return f"rest: {quote} is between ${low:z,.0f} (worth charging) and ${high:z,.0f} (worth discharging)"
        if price < low and view.can_charge_kw <= NEGLIGIBLE_KW:
            return f"rest: {quote} is low, but the battery can take no more"
        if price > high and view.can_discharge_kw <= NEGLIGIBLE_KW:
            return f"rest: {quote} is high, but the battery is at its reserve"
        return f"rest: at {quote}, no trade within the site's limits gains enough"
