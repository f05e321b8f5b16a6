"""Reading a plan between its bins, trends and levels. A level is the share of a store that is full."""

import numpy as np

from controller.compiled import compiled
from controller.policies.adaptive.arrays import Singles
from controller.policies.adaptive.recursion import Halves
from controller.policies.adaptive.states import BINS, TREND_MIDDLES, TRENDS
from controller.series import Floats

Place = tuple[int, float, float]
"""The plan's row, and the state's place among bins and among trends."""


@compiled
def locate(
    distances: Floats, expected: Singles, row: int, distance: float, trend: float, lasting: float
) -> tuple[float, float, float]:
    """The state's place among bins and trends, and the billed distance to expect.

    Of whatever lies beyond the outermost bins' means, the share `lasting` is expected to remain.
    """
    bin_place, trend_place = _place(distances, distance), _place(TREND_MIDDLES, trend)
    mean = lasting * (distance - min(max(distance, distances[0]), distances[-1]))
    for state, weight in _corners(bin_place, trend_place):
        mean += weight * expected[row, state]
    return bin_place, trend_place, mean


@compiled
def best_level(
    worth: Halves, row: int, bin_place: float, trend_place: float, level: float, buy: float, sell: float
) -> tuple[float, float]:
    """The level to head for where a stored MWh costs `buy` and earns `sell`, and the worth at the present level."""
    curve = _curve(worth, row, bin_place, trend_place)
    here = _worth_at(curve, level)
    if here > buy:
        return max(_level_where(curve, buy), level), here
    if here < sell:
        return min(_level_where(curve, sell), level), here
    return level, here


@compiled
def worth_gained(worth: Halves, row: int, bin_place: float, trend_place: float, level: float, ends: Floats) -> Floats:
    """The area under the curve of worth, from `level` to each of `ends`."""
    curve, gained = _curve(worth, row, bin_place, trend_place), np.zeros(len(ends))
    for index, end in enumerate(ends):
        pieces = int(abs(end - level) * len(curve) * 2) + 1
        width = (end - level) / pieces
        for piece in range(pieces):
            gained[index] += width * _worth_at(curve, level + (piece + 0.5) * width)
    return gained


@compiled
def _place(nodes: Floats, value: float) -> float:
    for index in range(1, len(nodes)):
        if value < nodes[index]:
            return float(index - 1 + max(value - nodes[index - 1], 0.0) / (nodes[index] - nodes[index - 1]))
    return len(nodes) - 1.0


@compiled
def _corners(bin_place: float, trend_place: float) -> tuple[tuple[int, float], ...]:
    """The four nearest states, with their weights."""
    low_bin, low_trend = min(int(bin_place), BINS - 2), min(int(trend_place), TRENDS - 2)
    state, right, up = low_trend * BINS + low_bin, bin_place - low_bin, trend_place - low_trend
    return (
        (state, (1 - right) * (1 - up)),
        (state + 1, right * (1 - up)),
        (state + BINS, (1 - right) * up),
        (state + BINS + 1, right * up),
    )


@compiled
def _curve(worth: Halves, row: int, bin_place: float, trend_place: float) -> Floats:
    """The worth in the middle of each level. With certain prices there is one state, at the place (0, 0)."""
    curve = np.zeros(worth.shape[1])
    for state, weight in _corners(bin_place, trend_place):
        if weight > 0:
            for level in range(len(curve)):
                curve[level] += weight * np.uint32(np.uint32(worth[row, level, state]) << 16).view(np.float32)
    return curve


@compiled
def _worth_at(curve: Floats, level: float) -> float:
    place = min(max(level * len(curve) - 0.5, 0.0), len(curve) - 1.0)
    low = min(int(place), len(curve) - 2)
    return float(curve[low] + (place - low) * (curve[low + 1] - curve[low]))


@compiled
def _level_where(curve: Floats, worth: float) -> float:
    """The curve falls as the store fills."""
    for index in range(len(curve)):
        if curve[index] <= worth:
            if index == 0:
                return 0.0
            return float(index - 0.5 + (curve[index - 1] - worth) / (curve[index - 1] - curve[index])) / len(curve)
    return 1.0
