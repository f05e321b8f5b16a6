"""Convex costs that never exceed a tariff's tiers or a surcharge, and equal them wherever they can."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.billing_calendar import Indexes
from controller.rates import EnergyRates
from controller.series import Floats
from controller.unit_cost import Surcharge

SURCHARGE_PIECES = 32


class Envelope(NamedTuple):
    """A cost of `usd` at the first edge, which rises at each slope in turn up to the next edge."""

    usd: float
    edges: Floats
    slopes: Floats


def lower_envelope(usd: Callable[[float], float], corners: Iterable[float], low: float, high: float) -> Envelope:
    """For a cost that is straight between its corners."""
    hull: list[tuple[float, float]] = []
    for x in sorted({low, high, *(corner for corner in corners if low < corner < high)}):
        point = x, usd(x)
        while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
            hull.pop()
        hull.append(point)
    return Envelope(hull[0][1], np.array([x for x, _ in hull]), np.array([_slope(a, b) for a, b in pairwise(hull)]))


def _slope(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])


def surcharge_envelope(surcharge: Surcharge, most_kw: float) -> Envelope:
    """In $ an hour, by the kW drawn."""
    lines = [(line.usd_per_mwh / 1000, line.usd_per_hour) for line in surcharge.lower_lines(most_kw, SURCHARGE_PIECES)]
    # Each line touches the true cost, so it is the highest somewhere, and only neighbours cross at a corner.
    corners = [(a[1] - b[1]) / (b[0] - a[0]) for a, b in pairwise(lines) if b[0] > a[0]]
    return lower_envelope(lambda kw: max(slope * kw + usd for slope, usd in lines), corners, 0.0, most_kw)


def energy_tier_line(
    rates: EnergyRates, month: int, periods: Indexes, kwh: Floats, less_kwh: float, more_kwh: float
) -> tuple[Floats, float]:
    """A rate for each slot and a sum, together at most `rates.tier_usd` while the month's use moves only so far.

    Each period's mean rate is split into what the load's own mix of periods pays, a cost of the total alone, and the
    rest. The first is bounded by a tangent at the load's own total, and the second by its least value.
    """
    total_kwh, bounds = float(kwh.sum()), rates.tier_bounds_kwh(month)
    low, high = max(total_kwh - less_kwh, 0.0), total_kwh + more_kwh + 1.0

    def by_period(month_kwh: float) -> Floats:
        return np.array([*rates.tier_usd_per_kwh(month, month_kwh), 0.0])  # the last is for slots with no rate

    mix = np.bincount(periods % len(by_period(low)), kwh, len(by_period(low))) / max(total_kwh, 1e-9)
    usd, edges, slopes = lower_envelope(lambda x: x * float(mix @ by_period(x)), bounds, low, high)
    piece = int(np.searchsorted(edges, total_kwh, "right")) - 1
    intercept = usd + float(np.diff(edges)[:piece] @ slopes[:piece] - slopes[piece] * edges[piece])
    corners = [low, high, *(bound for bound in bounds if low < bound < high)]
    rest = np.min([by_period(x) - mix @ by_period(x) for x in corners], axis=0)
    return slopes[piece] + rest[periods], intercept
