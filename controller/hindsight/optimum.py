"""Choose the method, and turn its answer into a bill."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from controller.billing import Bill, bill, terms
from controller.hindsight.problem import Ending, Plan, Problem, pose
from controller.history import History
from controller.site import Site

BOUND = "hindsight bound"
NEGLIGIBLE_USD = 0.005
SOLVER_TOLERANCE = 1e-6


def hindsight(site: Site, history: History) -> Bill:
    """No policy's bill is lower. Where no schedule may quite reach this one, a note says so."""
    battery, notes = site.battery, []
    if battery.charge_cost_usd or battery.discharge_cost_usd:
        site = structs.replace(site, battery=structs.replace(battery, charge_cost_usd=0.0, discharge_cost_usd=0.0))
        notes.append("Hindsight leaves out the fixed costs of charging and discharging.")
    problem = pose(site, history)
    plan, billed = min((_solve(problem, history, ending) for ending in problem.endings()), key=lambda s: s[0].least_usd)

    least_usd = plan.least_usd + billed.items_usd.get(terms.FIXED, 0.0)
    if site.tariff.minimum_usd_per_year and problem.mean_usd_per_kwh >= 0:
        least_usd = max(least_usd, terms.yearly_minimum_usd(site, problem.layout.days))
    gap_usd = least_usd - billed.total_usd
    exact = abs(gap_usd) <= NEGLIGIBLE_USD + SOLVER_TOLERANCE * abs(least_usd)
    billed = _with_more(problem, billed, terms.ENERGY if exact else BOUND, gap_usd)
    if not exact:
        notes.append(
            f"Hindsight is a bound: no policy can do better. It is ${abs(gap_usd):,.2f} from the schedule that was "
            f"found (the line '{BOUND}'), because tiers, ratchets, surcharges and the joins between the months of a "
            "long period are not solved exactly."
        )
    if both := int((np.minimum(plan.flows.charge_kw, plan.flows.discharge_kw) > battery.charge_kw / 100).sum()):
        notes.append(f"Hindsight charges and discharges at once in {both:,} of its slots, which no policy may do.")
    return replace(billed, notes=(*billed.notes, *notes))


def _solve(problem: Problem, history: History, ending: Ending) -> tuple[Plan, Bill]:
    """Each method is imported only when it is needed: numba and scipy are both slow to load."""
    site = problem.site
    if not (problem.charges or site.market.surcharge):
        from controller.hindsight.recursion import by_recursion

        if plan := by_recursion(problem, ending):
            billed = bill(site, history, plan.flows)
            if not billed.items_usd.get(terms.MINIMUM):
                return plan, billed
    from controller.hindsight.program import by_program

    plan = by_program(problem, ending)
    return plan, bill(site, history, plan.flows)


def _with_more(problem: Problem, billed: Bill, item: str, gap_usd: float) -> Bill:
    slot_usd = gap_usd / len(problem.starts)
    months = []
    for month, slots in zip(billed.months, problem.layout.months.values(), strict=True):
        usd = month.items_usd.get(item, 0.0) + slot_usd * (slots.stop - slots.start)
        months.append(replace(month, items_usd=month.items_usd | {item: usd}))
    return replace(billed, months=tuple(months), slot_usd=billed.slot_usd + slot_usd)
