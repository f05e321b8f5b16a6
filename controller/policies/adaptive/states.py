"""The market's state: how far the price is from its base, and on which side it has lately been.

A distance is measured in scales, the market's own usual distance, so that the same bins fit any market.
"""

from math import asinh, isnan, sinh

import numpy as np

from controller.compiled import compilable, compiled
from controller.series import Floats

BIN_EDGES = np.array([-12, -5, -2.5, -1.3, -0.6, 0, 0.6, 1.3, 2.5, 4.5, 8, 15, 28, 50, 90])
BIN_MIDDLES = np.array([1.6 * BIN_EDGES[0], *(BIN_EDGES[:-1] + BIN_EDGES[1:]) / 2, 1.4 * BIN_EDGES[-1]])
TREND_EDGES = np.array([-1.2, -0.3, 0.4, 1.6])
TREND_MIDDLES = np.array([1.8 * TREND_EDGES[0], *(TREND_EDGES[:-1] + TREND_EDGES[1:]) / 2, 1.8 * TREND_EDGES[-1]])
BINS, TRENDS = len(BIN_MIDDLES), len(TREND_MIDDLES)
STATES = BINS * TRENDS

FAST_HOURS, SLOW_HOURS, SLOW_SHARE = 1.0, 8.0, 0.3
# Through the rest of an averaged interval, the newest distance fades at this rate toward a share of the fast average.
FADING, FAST_SHARE = 0.88, 0.8

Track = tuple[int, float, float, float, float, int]
"""The newest price's step; the distance; its fast and slow averages; the sum and count of the interval's distances."""
NO_TRACK: Track = (-1, 0.0, 0.0, 0.0, 0.0, 0)


@compilable
def advance(track: Track, step: int, distance: float, averaged_steps: int, steps_per_hour: int) -> Track:
    """Take in one more price. Where prices are averaged, the distance kept is a first guess at the interval's."""
    last_step, _, fast, slow, total, count = track
    # A spike counts for a little more than a high price, and not for a hundred of them.
    softened = asinh(distance)
    fast += (softened - fast) / max(FAST_HOURS * steps_per_hour, 2.0)
    slow += (softened - slow) / (SLOW_HOURS * steps_per_hour)
    if averaged_steps > 1:
        if step // averaged_steps != last_step // averaged_steps:
            total, count = 0.0, 0
        total, count, to_come = total + distance, count + 1, averaged_steps - 1 - step % averaged_steps
        lasting = FADING * (1 - FADING**to_come) / (1 - FADING)
        distance = (total + lasting * distance + (to_come - lasting) * FAST_SHARE * sinh(fast)) / (count + to_come)
    return step, distance, fast, slow, total, count


@compilable
def trend(track: Track) -> float:
    return (1 - SLOW_SHARE) * track[2] + SLOW_SHARE * track[3]


@compiled
def follow(
    track: Track, first_step: int, distances: Floats, averaged_steps: int, steps_per_hour: int, path: Floats
) -> Track:
    """Fill `path` with the distance and trend of the step before `first_step` and of each after it. Gaps stay NaN."""
    for index in range(len(distances) + 1):
        step = first_step + index - 1
        if index and not isnan(distances[index - 1]):
            track = advance(track, step, distances[index - 1], averaged_steps, steps_per_hour)
        path[0, index] = track[1] if track[0] == step else np.nan
        path[1, index] = trend(track)
    return track
