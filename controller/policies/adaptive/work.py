"""The power for deferrable work: work waits as long as it is likely to cost less before its deadline."""

from math import inf

import numpy as np

from controller.policies.adaptive.curves import Place, best_level, worth_gained
from controller.policies.adaptive.recursion import Halves
from controller.policies.adaptive.search import LEAST_GAIN_USD_PER_MWH, best_of, powers_to_try
from controller.policy import View
from controller.site import Site

NEGLIGIBLE_KW = 1e-3


class WorkTrader:
    def __init__(self, site: Site) -> None:
        self._hours = site.slot_hours
        self._limit_kw = site.grid.limit_kw
        self._deadline_slots = site.deadline_slots
        self._surcharge = site.market.surcharge

    def choose(self, view: View, table: Halves, place: Place, base: float, price: float) -> tuple[float, float]:
        """The power, and what a MWh of work is likely to cost if it waits."""
        least_kw, arriving_kw, arrivals = view.least_work_kw, view.deferrable_kw, view.backlog.arrivals_kwh
        most_kw = max(min(view.most_work_kw, self._limit_kw - view.urgent_kw), least_kw)
        waiting_kw = view.backlog.kwh / self._hours
        whole_kw = sum(arrivals) / len(arrivals) * self._deadline_slots / self._hours
        if not whole_kw:
            return most_kw, price
        level = 1 - (waiting_kw - arriving_kw) / whole_kw
        later = base + best_level(table, *place, level, inf, -inf)[1]
        if self._surcharge:
            powers = powers_to_try(self._surcharge, least_kw, most_kw, arriving_kw, view.urgent_kw)
            more_kw = powers - arriving_kw
            gains = worth_gained(table, *place, level, level + more_kw / whole_kw) * whole_kw + (base - price) * more_kw
            gains += LEAST_GAIN_USD_PER_MWH * np.minimum(more_kw, 0.0)
            return best_of(powers, gains, self._surcharge, view.urgent_kw), later

        # The level to head for is read as an age, so that work that came in a burst is judged by its own deadline.
        cost = price - base - LEAST_GAIN_USD_PER_MWH
        age_slots = (1 - best_level(table, *place, 0.0, cost, cost)[0]) * self._deadline_slots
        younger = int(age_slots)
        may_wait_kwh = sum(arrivals[:younger]) + (age_slots - younger) * sum(arrivals[younger : younger + 1])
        return min(max(waiting_kw - may_wait_kwh / self._hours, least_kw), most_kw), later


def explain_work(view: View, work_kw: float, quote: str, later: float) -> str:
    """Empty where work is served as it arrives."""
    if work_kw < view.deferrable_kw - NEGLIGIBLE_KW:
        return f"defer work: {quote} now, about ${later:z,.0f}/MWh later"
    if work_kw > max(view.deferrable_kw, view.least_work_kw) + NEGLIGIBLE_KW:
        return f"catch up on work: {quote} now, about ${later:z,.0f}/MWh later"
    if work_kw > view.deferrable_kw + NEGLIGIBLE_KW:
        return "catch up on work: its deadline is near"
    return ""
