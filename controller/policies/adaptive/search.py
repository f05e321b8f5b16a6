"""Trying powers one by one, for the costs that are not in proportion to energy. Gains are in $/MWh × kW."""

import numpy as np

from controller.series import Floats
from controller.unit_cost import Surcharge

# A trade must gain this much. It is more than rounding can, so that equal prices cause none.
LEAST_GAIN_USD_PER_MWH = 0.05
SHARES_TRIED = np.linspace(0, 1, 33)


def powers_to_try(surcharge: Surcharge, least_kw: float, most_kw: float, idle_kw: float, other_kw: float) -> Floats:
    """Doing nothing comes first, so that it wins a tie. The power that reaches each step's edge is tried exactly."""
    exact = [idle_kw, *(step.above_kw - other_kw for step in surcharge.steps)]
    powers: Floats = np.concatenate((exact, least_kw + (most_kw - least_kw) * SHARES_TRIED))
    return powers.clip(least_kw, most_kw)


def best_of(powers: Floats, gains: Floats, surcharge: Surcharge | None, other_kw: float) -> float:
    if surcharge:
        gains = gains - 1000 * surcharge.usd_per_hour(other_kw + powers)
    return float(powers[gains.argmax()])
