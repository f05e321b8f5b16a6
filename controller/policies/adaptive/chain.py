"""How the market moves from state to state: counts that fade, and the probabilities that they give."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct

from controller.policies.adaptive.arrays import Indices, pack, unpack
from controller.policies.adaptive.states import BIN_EDGES, BIN_MIDDLES, BINS, TREND_EDGES, TRENDS
from controller.series import Floats

HALF_LIFE_DAYS = 45
MOST_PHASES = 12
# Each estimate leans on a coarser one, with the weight of this many observations.
PRIOR_WEIGHT, POOLED_WEIGHT, HOUR_WEIGHT, TREND_WEIGHT, MEAN_WEIGHT = 3, 10, 3, 2, 5


def _normalised(weights: Floats) -> Floats:
    shares: Floats = weights / weights.sum(-1, keepdims=True)
    return shares


def _bell(apart: Indices, width: float) -> Floats:
    return np.exp(-0.5 * (apart / width) ** 2)


_BINS_APART = abs(np.arange(BINS)[:, None] - np.arange(BINS))
_NEAR_HOURS = _bell((np.arange(24)[:, None] - np.arange(24) + 12) % 24 - 12, 1.2)
_NEAR_ORIGINS, _NEAR_DESTINATIONS = _bell(_BINS_APART, 1.0), _bell(_BINS_APART, 0.6)
# Before anything is seen: a price tends to stay where it is, else to return to its base, and now and then it jumps.
_PRIOR = _normalised(np.exp(-1.2 * _BINS_APART) + 0.08 * np.exp(-abs(BIN_MIDDLES) / 1.5) + 0.001)
_MEAN_BOUNDS = np.append(-np.inf, BIN_EDGES + 0.01), np.append(BIN_EDGES - 0.01, np.inf)
_PULL = np.sign(np.searchsorted(TREND_EDGES, np.arcsinh(BIN_MIDDLES)) - np.arange(TRENDS)[:, None])
_TREND_PRIOR = 0.85 * np.eye(TRENDS)[:, None] + 0.15 * np.eye(TRENDS)[np.arange(TRENDS)[:, None] + _PULL]


class Counts(Struct, frozen=True, array_like=True):
    """Each field is an array of the shape that `SHAPES` gives."""

    moves: bytes
    """From one price interval into the next."""
    by_hour: bytes
    departures: bytes
    within: bytes
    """From step to step inside an interval whose prices are averaged."""
    trends: bytes
    distances: bytes
    """For each bin, how many distances fell in it, and their sum."""


SHAPES = (
    (TRENDS, BINS, BINS),
    (24, BINS, BINS),
    (24, TRENDS, BINS),
    (MOST_PHASES, BINS, BINS),
    (TRENDS, BINS, TRENDS),
    (2, BINS),
)
NO_COUNTS = Counts(*(pack(np.zeros(shape)) for shape in SHAPES))


class Chain(NamedTuple):
    """Probabilities. The last axis is where the market goes."""

    moves: Floats
    """By hour of the day, trend and bin."""
    within: Floats
    """By phase and bin."""
    trends: Floats
    """By trend, and the bin just reached."""
    distances: Floats
    """Each bin's mean."""


def _arrays(counts: Counts) -> list[Floats]:
    return [unpack(getattr(counts, name), *shape) for name, shape in zip(counts.__struct_fields__, SHAPES, strict=True)]


def counted(counts: Counts, path: Floats, hours: Indices, phases: Indices, days: float, scale_growth: float) -> Counts:
    """The counts, `days` older, with the moves along a path from `states.follow`.

    Each step has its hour of the day, and its phase: its place in its price interval.
    """
    arrays = _arrays(counts)
    for array in arrays:
        array *= 0.5 ** (days / HALF_LIFE_DAYS)
    moves, by_hour, departures, within, trends, distances = arrays
    # The outermost bins hold a market's price caps, which stay where they are when its scale changes.
    distances[1, [0, -1]] /= scale_growth
    bins, sides = np.searchsorted(BIN_EDGES, path[0]), np.searchsorted(TREND_EDGES, path[1])
    seen = ~np.isnan(path[0, :-1] + path[0, 1:])

    at = np.flatnonzero(seen & (phases == 0))
    hour, side, origin, destination = hours[at], sides[at], bins[at], bins[at + 1]
    np.add.at(moves, (side, origin, destination), 1)
    np.add.at(by_hour, (hour, origin, destination), 1)
    np.add.at(departures, (hour, side, origin), 1)
    at = np.flatnonzero(seen & (phases > 0))
    np.add.at(within, (phases[at], bins[at], bins[at + 1]), 1)
    at = np.flatnonzero(seen)
    np.add.at(trends, (sides[at], bins[at + 1], sides[at + 1]), 1)
    distances += np.bincount(bins[at + 1], minlength=BINS), np.bincount(bins[at + 1], path[0, at + 1], BINS)
    return Counts(*map(pack, arrays))


def estimate(counts: Counts) -> Chain:
    """All hours together say how prices move. An hour only tilts that, which takes far fewer spikes."""
    moves, by_hour, departures, within, trends, (visits, totals) = _arrays(counts)
    pooled = _normalised(moves + POOLED_WEIGHT * _normalised(moves.sum(0) + PRIOR_WEIGHT * _PRIOR))
    expected = (departures.transpose(2, 0, 1) @ pooled.swapaxes(0, 1)).swapaxes(0, 1)
    tilts = (_blurred(by_hour) + HOUR_WEIGHT) / (_blurred(expected) + HOUR_WEIGHT)
    return Chain(
        _normalised(pooled * tilts[:, None]),
        _normalised(within + PRIOR_WEIGHT * _normalised(within.sum(0) + PRIOR_WEIGHT * np.eye(BINS))),
        _normalised(trends + TREND_WEIGHT * _TREND_PRIOR),
        ((totals + MEAN_WEIGHT * BIN_MIDDLES) / (visits + MEAN_WEIGHT)).clip(*_MEAN_BOUNDS),
    )


def _blurred(by_hour: Floats) -> Floats:
    """Each move also counts, in part, for nearby hours and for moves like it."""
    near_in_time = (_NEAR_HOURS @ by_hour.reshape(24, -1)).reshape(by_hour.shape)
    return _NEAR_ORIGINS @ near_in_time @ _NEAR_DESTINATIONS
