"""Stored energy is worth what prices have lately been: more when the battery is empty, less when it is full."""

from controller.policy import Memory, Policy, Proposal, View

MEMORY_HOURS = 24


class Adaptive(Policy):
    recent_type = float | None

    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        price, battery, hours = view.price_usd_per_mwh, self.site.battery, self.site.slot_hours
        if price is None:
            return memory, Proposal(0.0, "rest: no fresh price")
        usual = price if memory.recent is None else memory.recent
        usual += (price - usual) * hours / MEMORY_HOURS
        full = (view.stored_kwh - battery.reserve_kwh) / battery.usable_kwh if battery.usable_kwh else 0.0
        worth = usual + abs(usual) * 0.5 * (1 - 2 * full) ** 3
        work_kw = view.most_work_kw if price <= usual else view.least_work_kw
        load_kw = view.urgent_kw + work_kw
        if (price - battery.wear_usd_per_mwh) * battery.discharge_efficiency > worth and view.can_discharge_kw:
            battery_kw, words = -min(view.can_discharge_kw, load_kw), "discharge: ${:,.0f}/MWh is above"
        elif price < min(worth, usual * 0.9) * battery.charge_efficiency and view.can_charge_kw:
            room_kw = max(self.site.grid.limit_kw - load_kw, 0.0)
            battery_kw, words = min(view.can_charge_kw, room_kw), "charge: ${:,.0f}/MWh is below"
        else:
            battery_kw, words = 0.0, "rest: ${:,.0f}/MWh gains nothing on"
        reason = f"{words.format(price)} the ${worth:,.0f}/MWh that stored energy is worth"
        return Memory(usual), Proposal(battery_kw, reason, work_kw)
