"""A level below which no policy can hold a month's peak. Ratchets and falling tiers are bounded from it."""

import numpy as np

from controller.hindsight.problem import Problem, quarter_means
from controller.rates import Charge

CANDIDATES = 32
ROUNDS = 4


def least_peak_kw(problem: Problem, charge: Charge, slots: slice) -> float:
    """Battery and backlog count as one store that starts full."""
    site, battery, quarter = problem.site, problem.site.battery, problem.quarters(slots)
    watched = np.bincount(quarter, charge.watches[problem.layout.cells[slots]]) > 0
    if not watched.any():
        return 0.0
    load_kw = quarter_means(quarter, problem.urgent_kw[slots] + problem.arriving_kw[slots])
    most_kw = quarter_means(quarter, problem.most_grid_kw[slots])
    hours = np.bincount(quarter, problem.hours[slots])
    spare_kwh = (battery.capacity_kwh - problem.least_stored_kwh[slots.start]) * battery.discharge_efficiency
    spare_kwh += problem.most_backlog_kwh[slots].max()
    round_trip = 1.0 if site.deferral else battery.charge_efficiency * battery.discharge_efficiency

    low, high = quarter_means(quarter, problem.least_grid_kw[slots])[watched].max(), load_kw[watched].max()
    for _ in range(ROUNDS):
        peak_kw = np.linspace(low, high, CANDIDATES)
        short_kw = load_kw - np.where(watched, np.minimum(most_kw, peak_kw[:, None]), most_kw)
        used_kwh = np.cumsum(np.where(short_kw > 0, short_kw, short_kw * round_trip) * hours, axis=1)
        deepest_kwh = (used_kwh - np.minimum.accumulate(np.minimum(used_kwh, 0.0), axis=1)).max(axis=1)
        too_low = int((deepest_kwh > spare_kwh + 1e-6).sum())
        low, high = peak_kw[max(too_low - 1, 0)], peak_kw[min(too_low, CANDIDATES - 1)]
    return float(low)
