"""The exact optimum with no solver, where only prices link the slots.

The least cost of holding each level is convex, so it is a list of offers sorted by marginal cost. A slot first drains
the store as far as it can, then offers to put energy back. What the floor needs is bought from the cheapest offers,
and the dearest are dropped where they would overflow.
"""

import numpy as np

from controller.billing import Flows
from controller.compiled import compiled
from controller.hindsight.problem import Ending, Plan, Problem
from controller.series import Floats

NEGLIGIBLE_KW = 1e-7


@compiled
def _buy(
    drain: Floats, sizes: Floats, costs: Floats, floor: Floats, top: float, level: float, target: float, worth: float
) -> Floats:
    """How much of each slot's offers to take. A kWh at the end is worth `worth` below `target`, and nothing above."""
    slots, kinds = sizes.shape
    left, cost, bought = sizes.copy().ravel(), costs.copy().ravel(), np.zeros(slots * kinds)
    offers, first, end, offered = np.empty(2 * slots * kinds + 1, np.int64), slots * kinds, slots * kinds, 0.0
    for slot in range(slots):
        level -= drain[slot]
        for offer in range(slot * kinds, (slot + 1) * kinds):
            if left[offer] <= 0:
                continue
            offered += left[offer]
            # A slot's first offer undoes its drain, so it wins ties: of two plans that cost alike, the one that rests.
            rank = cost[offer] - (1e-12 if offer % kinds == 0 else 0.0)
            if first < end and rank < cost[offers[(first + end) // 2]]:
                first -= 1
                place = first
                while cost[offers[place + 1]] <= rank:
                    offers[place] = offers[place + 1]
                    place += 1
            else:
                place = end
                end += 1
                while place > first and cost[offers[place - 1]] > rank:
                    offers[place] = offers[place - 1]
                    place -= 1
            offers[place] = offer
        while first < end and level < floor[slot]:
            offer = offers[first]
            kwh = min(left[offer], floor[slot] - level)
            bought[offer], left[offer], offered = bought[offer] + kwh, left[offer] - kwh, offered - kwh
            if left[offer] > 0:
                level = floor[slot]
            else:
                level, first = level + kwh, first + 1
        while first < end and level + offered > top:
            offer = offers[end - 1]
            kwh = min(left[offer], level + offered - top)
            left[offer], offered = left[offer] - kwh, offered - kwh
            if left[offer] > 0:
                break
            end -= 1
    for offer in offers[first:end]:
        below = min(left[offer], max(target - level, 0.0))
        kwh = (below if cost[offer] <= worth else 0.0) + (left[offer] - below if cost[offer] < min(worth, 0.0) else 0.0)
        bought[offer] += kwh
        level += kwh
    return bought.reshape(slots, kinds)


def by_recursion(problem: Problem, ending: Ending) -> Plan | None:
    """Battery and backlog each on its own. None where together they would export, or pass the grid limit."""
    battery, hours = problem.site.battery, problem.site.slot_hours
    charge_kw, discharge_kw = _battery_kw(problem, ending)
    work_kw = _work_kw(problem) if problem.site.deferral else problem.arriving_kw
    grid_kw = problem.urgent_kw + work_kw + charge_kw - discharge_kw
    if (grid_kw < -1e-6).any() or (grid_kw > problem.most_grid_kw + 1e-6).any():
        return None
    gained_kw = charge_kw.sum() * battery.charge_efficiency - discharge_kw.sum() / battery.discharge_efficiency
    stored_kwh = battery.start_kwh + float(gained_kw) * hours
    backlog_kwh = float((problem.arriving_kw - work_kw).sum()) * hours
    usd = float((problem.usd_per_kwh * grid_kw).sum() + battery.wear_usd_per_mwh / 1000 * discharge_kw.sum()) * hours
    usd += sum(problem.tier_usd.values()) + backlog_kwh * problem.mean_usd_per_kwh
    usd += max(ending.kwh - stored_kwh, 0.0) * ending.usd_per_kwh + ending.usd
    return Plan(Flows(grid_kw, charge_kw, discharge_kw, stored_kwh, backlog_kwh), usd)


def _battery_kw(problem: Problem, ending: Ending) -> tuple[Floats, Floats]:
    battery, hours, price = problem.site.battery, problem.site.slot_hours, problem.usd_per_kwh
    in_kwh_per_kw, out_kwh_per_kw = battery.charge_efficiency * hours, hours / battery.discharge_efficiency
    drain_kwh = problem.most_discharge_kw * out_kwh_per_kw
    sizes_kwh = np.column_stack([drain_kwh, problem.most_charge_kw * in_kwh_per_kw])
    forgone = (price - battery.wear_usd_per_mwh / 1000) * battery.discharge_efficiency
    costs = np.column_stack([forgone, price / battery.charge_efficiency])
    levels = float(battery.capacity_kwh), float(battery.start_kwh), float(ending.kwh)
    kept_kwh, charged_kwh = _buy(drain_kwh, sizes_kwh, costs, problem.least_stored_kwh, *levels, ending.usd_per_kwh).T
    return _tidy(charged_kwh / in_kwh_per_kw), _tidy((drain_kwh - kept_kwh) / out_kwh_per_kw)


def _work_kw(problem: Problem) -> Floats:
    """The backlog is a lossless store that is full, at zero, when nothing waits."""
    hours = problem.site.slot_hours
    sizes_kwh, costs = problem.most_work_kw[:, None] * hours, problem.usd_per_kwh[:, None].copy()
    floor_kwh = -problem.most_backlog_kwh
    served_kwh = _buy(problem.arriving_kw * hours, sizes_kwh, costs, floor_kwh, 0.0, 0.0, 0.0, problem.mean_usd_per_kwh)
    return _tidy(served_kwh[:, 0] / hours)


def _tidy(kw: Floats) -> Floats:
    return np.where(kw > NEGLIGIBLE_KW, kw, 0.0)
