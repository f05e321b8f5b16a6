"""The optimum as a linear program, where a peak, a surcharge, a minimum or a limit ties things together.

A long period is solved a month at a time, together with a coarse copy of the next. The dual prices at the month's
end say what a kWh in store or in waiting is worth there. The month sells what it leaves at those prices, and the next
buys what it likes at the same. Whatever the prices, the sum is a (Lagrangian) bound on the whole period.
"""

from typing import NamedTuple

import numpy as np

from controller.billing import Flows, terms
from controller.billing_calendar import Indexes
from controller.hindsight.envelopes import lower_envelope, surcharge_envelope
from controller.hindsight.least_peak import least_peak_kw
from controller.hindsight.linear import Program, Term
from controller.hindsight.problem import Ending, Plan, Problem, quarter_means
from controller.series import Floats

SLOTS_SOLVED_WHOLE = 18_500


class Stretch(NamedTuple):
    """The variables of a month, and the rows that join them to what came before."""

    grid: Indexes
    charge: Indexes
    discharge: Indexes
    last_levels: Indexes
    first_balances: Indexes


def by_program(problem: Problem, ending: Ending) -> Plan:
    months = list(problem.layout.months)
    blocks = [months] if len(problem.starts) <= SLOTS_SOLVED_WHOLE else [[month] for month in months]
    least_kw = [
        {month: least_peak_kw(problem, charge, slots) for month, slots in problem.layout.months.items()}
        for charge in problem.charges
    ]
    builder, coarse = Builder(problem, least_kw), Builder(problem.by_quarter_hour(), least_kw)
    usd, powers, worth = ending.usd, [], np.zeros(2)
    for block in blocks:
        program, stretches = Program(), []
        levels = builder.opening(program, block[0], worth)
        for month in block:
            stretches.append(builder.stretch(program, month, levels))
            levels = stretches[-1].last_levels
        if block[-1] == months[-1]:
            builder.close(program, levels, ending)
            values, _ = program.solve()
            usd += float(program.cost @ values)
        else:
            own, ahead = len(program.cost), coarse.stretch(program, block[-1] + 1, levels)
            coarse.close(program, ahead.last_levels, ending)
            values, duals = program.solve()
            worth = -duals[ahead.first_balances]
            usd += float(program.cost[:own] @ values[:own] - worth @ values[levels])
        powers += [values[np.array([s.grid, s.charge, s.discharge])] for s in stretches]
    grid_kw, charge_kw, discharge_kw = np.hstack(powers)
    return Plan(Flows(grid_kw, charge_kw, discharge_kw, *values[levels].tolist()), usd)


class Builder:
    """Levels come in pairs: the battery's, then the backlog's."""

    def __init__(self, problem: Problem, least_kw: list[dict[int, float]]) -> None:
        """`least_kw` has the lowest peak that each charge can have in each month."""
        self._problem = problem
        self._least_kw = least_kw
        surcharge = problem.site.market.surcharge
        self._surcharge = surcharge and surcharge_envelope(surcharge, float(problem.most_grid_kw.max()) + 1.0)

    def opening(self, program: Program, month: int, worth: Floats) -> Indexes:
        problem, battery = self._problem, self._problem.site.battery
        before = problem.layout.months[month].start - 1
        if before < 0:
            return program.variables(0.0, [battery.start_kwh, 0.0], [battery.start_kwh, 0.0])
        low, high = [problem.least_stored_kwh[before], 0.0], [battery.capacity_kwh, problem.most_backlog_kwh[before]]
        return program.variables(worth, low, high)

    def close(self, program: Program, levels: Indexes, ending: Ending) -> None:
        program.cost[levels[1]] += self._problem.mean_usd_per_kwh
        if ending.usd_per_kwh < 0:
            program.cost[levels[0]] -= ending.usd_per_kwh
            program.constant(ending.usd_per_kwh * ending.kwh)
        else:
            short = program.variables(ending.usd_per_kwh, 0.0, np.inf)
            program.at_most.add(-ending.kwh, Term(-1.0, levels[:1]), Term(-1.0, short))

    def stretch(self, program: Program, month: int, before: Indexes) -> Stretch:
        problem, slots = self._problem, self._problem.layout.months[month]
        battery, hours = problem.site.battery, problem.hours[slots]
        charge = program.variables(0.0, 0.0, problem.most_charge_kw[slots])
        discharge = program.variables(battery.wear_usd_per_mwh / 1000 * hours, 0.0, problem.most_discharge_kw[slots])
        work = program.variables(0.0, 0.0, problem.most_work_kw[slots])
        stored = program.variables(0.0, problem.least_stored_kwh[slots], battery.capacity_kwh)
        backlog = program.variables(0.0, 0.0, problem.most_backlog_kwh[slots])
        first_billed = len(program.cost)
        least_kw, most_kw = problem.least_grid_kw[slots], problem.most_grid_kw[slots]
        grid = program.variables(problem.usd_per_kwh[slots] * hours, least_kw, most_kw)
        program.constant(problem.tier_usd[month])
        program.equal.add(
            problem.urgent_kw[slots], Term(1.0, grid), Term(-1.0, work), Term(-1.0, charge), Term(1.0, discharge)
        )
        battery_rows = program.equal.add(
            np.zeros(len(grid)),
            Term(1.0, stored),
            Term(-1.0, np.append(before[0], stored[:-1])),
            Term(-battery.charge_efficiency * hours, charge),
            Term(hours / battery.discharge_efficiency, discharge),
        )
        backlog_rows = program.equal.add(
            problem.arriving_kw[slots] * hours,
            Term(1.0, backlog),
            Term(-1.0, np.append(before[1], backlog[:-1])),
            Term(hours, work),
        )
        self._add_surcharge(program, slots, grid)
        self._add_demand(program, month, slots, grid)
        self._add_minimum(program, month, np.arange(first_billed, len(program.cost)))
        last_levels, first_balances = np.array([stored[-1], backlog[-1]]), np.array([battery_rows[0], backlog_rows[0]])
        return Stretch(grid, charge, discharge, last_levels, first_balances)

    def _add_surcharge(self, program: Program, slots: slice, grid: Indexes) -> None:
        if not self._surcharge:
            return
        problem, (usd, edges, slopes) = self._problem, self._surcharge
        hours, least_kw, most_kw = problem.hours[slots], problem.least_grid_kw[slots], problem.most_grid_kw[slots]
        reach_kw = np.diff(np.clip(edges, least_kw[:, None], most_kw[:, None]))
        slot, piece = np.nonzero(reach_kw)
        pieces = program.variables(slopes[piece] * hours[slot], 0.0, reach_kw[slot, piece])
        at_edges = usd + np.append(0.0, np.cumsum(np.diff(edges) * slopes))
        program.constant(float(np.interp(least_kw, edges, at_edges) @ hours))
        program.equal.add(least_kw, Term(1.0, grid), Term(-1.0, pieces, slot))

    def _add_demand(self, program: Program, month: int, slots: slice, grid: Indexes) -> None:
        problem, quarter = self._problem, self._problem.quarters(slots)
        weight, reach_kw = (
            1 / np.bincount(quarter)[quarter],
            quarter_means(quarter, problem.most_grid_kw[slots])[quarter],
        )
        for charge, least_kw in zip(problem.charges, self._least_kw, strict=True):
            if not charge.in_season(month):
                continue
            floor_kw = charge.billed_kw(month, least_kw)
            at_risk = charge.applies[problem.layout.cells[slots]] & (reach_kw > floor_kw)
            top_kw = float(reach_kw[at_risk].max(initial=floor_kw))
            usd, edges, slopes = lower_envelope(charge.tiers.usd, charge.tiers.bounds, floor_kw, top_kw)
            program.constant(usd)
            if at_risk.any():
                peak = program.variables(0.0, floor_kw, top_kw)
                pieces = program.variables(slopes, 0.0, np.diff(edges))
                program.equal.add(floor_kw, Term(1.0, peak), Term(-1.0, pieces, 0))
                quarters, row = np.unique(quarter[at_risk], return_inverse=True)
                mean = Term(weight[at_risk], grid[at_risk], row)
                program.at_most.add(np.zeros(len(quarters)), mean, Term(-1.0, np.repeat(peak, len(quarters))))

    def _add_minimum(self, program: Program, month: int, billed: Indexes) -> None:
        site, days, cost = self._problem.site, self._problem.layout.days[month], program.cost[billed]
        minimum_usd = terms.minimum_usd(site, month, days)
        least_usd = minimum_usd - terms.fixed_usd(site, month, days)
        if minimum_usd and np.minimum(cost * program.low[billed], cost * program.high[billed]).sum() < least_usd:
            top_up = program.variables(1.0, 0.0, np.inf)
            program.at_most.add(-least_usd, Term(-cost, billed, 0), Term(-1.0, top_up))
