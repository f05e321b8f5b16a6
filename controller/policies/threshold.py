"""A baseline: one price parts cheap from dear, whatever the battery's level."""

from controller.guard import NEGLIGIBLE_KW
from controller.policies.price_band import BandTracker, Watch, Week
from controller.policies.wording import NO_PRICE, usd
from controller.policy import Memory, Policy, Proposal, View
from controller.site import Site

NEGLIGIBLE_USD_PER_MWH = 1e-6


class Threshold(Policy):
    """Full power on either side of the threshold, with a gap around it that just pays for losses and wear."""

    recent_type = Watch
    learned_type = Week

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._tracker = BandTracker(site)

    def start(self) -> Memory:
        return Memory(Watch(), ())

    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        watch, week = self._tracker.update(memory.recent, memory.learned, view)
        memory, price = Memory(watch, week), view.price_usd_per_mwh
        if price is None or watch.band is None:
            return memory, NO_PRICE
        battery_kw, reason = self._battery(view, price, watch.band.middle)
        if not view.backlog.kwh:
            return memory, Proposal(battery_kw, reason)
        if price > watch.band.middle + NEGLIGIBLE_USD_PER_MWH:
            reason += f"; work that is not due waits for {usd(watch.band.middle)}/MWh"
            return memory, Proposal(battery_kw, reason, view.least_work_kw)
        return memory, Proposal(battery_kw, f"{reason}; deferrable work runs", view.most_work_kw)

    def _battery(self, view: View, price: float, threshold: float) -> tuple[float, str]:
        battery, said = self.site.battery, f"{usd(price)}/MWh"
        if not battery.usable_kwh:
            return 0.0, f"rest: there is no battery to use at {said}"
        # A MWh stored at `low` and delivered at `high` breaks even, and the threshold lies midway.
        round_trip = battery.charge_efficiency * battery.discharge_efficiency
        low = (2 * threshold - battery.wear_usd_per_mwh) * round_trip / (1 + round_trip)
        low = min(low, threshold)
        high = 2 * threshold - low
        mwh_per_kw = self.site.slot_hours / 1000
        if price < low - NEGLIGIBLE_USD_PER_MWH:
            if view.can_charge_kw <= NEGLIGIBLE_KW:
                return 0.0, f"rest: {said} is cheap, but the battery is full"
            if (low - price) * view.can_charge_kw * mwh_per_kw <= battery.charge_cost_usd:
                return 0.0, f"rest: {said} is cheap, but a charge would not pay its fixed cost"
            return view.can_charge_kw, f"charge: {said} is below the {usd(low)}/MWh threshold"
        if price > high + NEGLIGIBLE_USD_PER_MWH:
            discharge_kw = min(view.can_discharge_kw, view.urgent_kw + view.least_work_kw)
            if discharge_kw <= NEGLIGIBLE_KW:
                return 0.0, f"rest: {said} is dear, but there is nothing to discharge"
            if (price - high) * discharge_kw * mwh_per_kw <= battery.discharge_cost_usd:
                return 0.0, f"rest: {said} is dear, but a discharge would not pay its fixed cost"
            return -discharge_kw, f"discharge: {said} is above the {usd(high)}/MWh threshold"
        return 0.0, f"rest: {said} is between the thresholds of {usd(low)} and {usd(high)}/MWh"
