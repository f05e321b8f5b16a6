"""One slot's wish, from its price and the plan's curves: first for deferrable work, then for the battery."""

from controller.policies.adaptive.battery import BatteryTrader
from controller.policies.adaptive.curves import Place
from controller.policies.adaptive.planning import Plan
from controller.policies.adaptive.work import WorkTrader, explain_work
from controller.policy import Proposal, View
from controller.site import Site


class Trader:
    def __init__(self, site: Site) -> None:
        self._battery = BatteryTrader(site)
        self._work = WorkTrader(site)

    def wish(
        self, view: View, plan: Plan, place: Place, price: float, sure: bool, wary: bool
    ) -> tuple[Proposal, float]:
        """Also what a stored MWh is worth. A `wary` site pays for nothing to store."""
        quote = f"${price:z,.0f}/MWh" if sure else f"an expected ${price:z,.0f}/MWh"
        base, worth, work_kw, on_work = plan.base[place[0]], price, None, ""
        if plan.work is not None:
            work_kw, worth = self._work.choose(view, plan.work, place, base, price)
            on_work = explain_work(view, work_kw, quote, worth)
        if plan.battery is None:
            battery_kw, reason = 0.0, on_work or f"rest: no battery to use and no work to move at {quote}"
        else:
            load_kw = view.urgent_kw + (view.deferrable_kw if work_kw is None else work_kw)
            battery_kw, worth = self._battery.choose(view, plan.battery, place, base, price, load_kw)
            if wary and battery_kw > 0 and price > 0:
                battery_kw, reason = 0.0, f"rest: too few prices seen yet to tell whether {quote} is low"
            else:
                reason = self._battery.explain(view, battery_kw, quote, price, worth, load_kw)
            if on_work:
                reason = f"{reason}; {on_work}"
        return Proposal(battery_kw, reason.replace("$-", "-$"), work_kw), worth
