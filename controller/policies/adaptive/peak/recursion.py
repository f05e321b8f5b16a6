"""The expected bill to come, by hour, drift of the load, peak reached and energy in store.

The loops index whole arrays, because a slice costs more in compiled code than the work done on it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.compiled import compiled
from controller.series import Floats

# The sizes are constants so that the compiler can unroll and vectorise the loops.
DRIFTS, PEAKS, ENERGIES = 9, 16, 16


class Store(NamedTuple):
    """The battery and the room to defer work, as one store of energy."""

    kwh: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_usd_per_kwh: float


class Hours(NamedTuple):
    """Each array has one row for each hour."""

    usual_kw: Floats
    """The four quarters, highest first."""
    scale_kw: Floats
    usd_per_kwh: Floats
    """One price for each band."""
    applies: NDArray[np.bool_]
    limit_kw: Floats
    """What the grid limit and the other demand charges allow."""
    excess_usd_per_kwh: Floats
    """The cost of energy above that limit."""
    rent_usd_per_kw: Floats
    """What an hour at a higher peak costs, for the chance to learn that it was not needed."""

    def part(self, rows: slice) -> "Hours":
        return Hours._make(column[rows] for column in self)


class Chances(NamedTuple):
    """How load and price vary around their usual values. See `LoadModel`."""

    drifts: Floats
    persistence: float
    surprises: Floats
    surprise_shares: Floats
    price_shares: Floats


@compiled
def recurse(final: Floats, hours: Hours, chances: Chances, store: Store, peaks_kw: Floats, kept: Floats) -> Floats:
    """Works back from the `final` costs, by drift, peak and energy, and returns those before the first hour.

    `kept` receives the costs at the end of each of the first hours.
    """
    after, before, traded = np.empty(final.shape), np.empty(final.shape), np.empty(final.shape)
    _copy(final, after)
    caps_kw = np.empty(PEAKS)
    load_kw = np.empty((DRIFTS, len(chances.surprises), 4))
    for hour in range(len(hours.scale_kw) - 1, -1, -1):
        if hour < len(kept):
            _copy(after, kept[hour])
        for drift in range(DRIFTS):
            for band in range(len(chances.surprises)):
                for quarter in range(4):
                    departure = chances.drifts[drift] + chances.surprises[band, quarter]
                    kw = hours.usual_kw[hour, quarter] + hours.scale_kw[hour] * departure
                    load_kw[drift, band, quarter] = max(kw, 0.0)
        prices, applies = hours.usd_per_kwh[hour], hours.applies[hour]
        for peak in range(PEAKS):
            caps_kw[peak] = min(peaks_kw[peak] if applies else np.inf, hours.limit_kw[hour])
        price = 0.0
        for band in range(len(prices)):
            price += prices[band] * chances.price_shares[band]
        _trade(after, load_kw, caps_kw, prices, chances, store, traded)
        _hold(
            traded, load_kw, caps_kw, peaks_kw, applies, price, hours.excess_usd_per_kwh[hour], chances, store, before
        )
        if applies:
            for drift in range(DRIFTS):
                for peak in range(PEAKS):
                    for energy in range(ENERGIES):
                        before[drift, peak, energy] += hours.rent_usd_per_kw[hour] * (peaks_kw[peak] - peaks_kw[0])
        _wander(before, chances.persistence, after)
    return after


@compiled
def _copy(cost: Floats, out: Floats) -> None:
    """Assigning to a slice would take seconds to compile."""
    for drift in range(DRIFTS):
        for peak in range(PEAKS):
            for energy in range(ENERGIES):
                out[drift, peak, energy] = cost[drift, peak, energy]


@compiled
def _trade(
    cost: Floats, load_kw: Floats, caps_kw: Floats, prices: Floats, chances: Chances, store: Store, out: Floats
) -> None:
    """The expected cost where the store buys under the cap, and sells, as each price warrants.

    Cost is convex in energy, so each step of energy within reach is bought or sold if it gains, whatever the others do.
    """
    last, step_kwh = ENERGIES - 1, store.kwh / (ENERGIES - 1)
    worth = np.empty((last, PEAKS))
    buying, selling = np.zeros((ENERGIES + 1, PEAKS)), np.zeros((ENERGIES + 1, PEAKS))
    up, down = np.empty(PEAKS), np.empty(PEAKS)
    for drift in range(DRIFTS):
        up[:], down[:] = 0.0, 0.0
        for band in range(len(chances.surprises)):
            share = chances.surprise_shares[band] / 4 / step_kwh
            for quarter in range(4):
                kw = load_kw[drift, band, quarter]
                for peak in range(PEAKS):
                    up[peak] += share * min(max(caps_kw[peak] - kw, 0.0), store.charge_kw)
                    down[peak] += share * max(min(store.discharge_kw, kw) - max(kw - caps_kw[peak], 0.0), 0.0)
        for peak in range(PEAKS):
            for energy in range(last):
                worth[energy, peak] = cost[drift, peak, energy] - cost[drift, peak, energy + 1]
        buying[:], selling[:] = 0.0, 0.0
        for band in range(len(prices)):
            buy = prices[band] / store.charge_efficiency * step_kwh
            sell = min((prices[band] - store.wear_usd_per_kwh) * store.discharge_efficiency * step_kwh, buy)
            share = chances.price_shares[band]
            for energy in range(last):
                for peak in range(PEAKS):
                    buying[energy + 1, peak] += share * max(worth[energy, peak] - buy, 0.0)
                    selling[energy + 1, peak] += share * max(sell - worth[energy, peak], 0.0)
        for energy in range(ENERGIES):
            for peak in range(PEAKS):
                buying[energy + 1, peak] += buying[energy, peak]
                selling[energy + 1, peak] += selling[energy, peak]
        for peak in range(PEAKS):
            rise, fall = up[peak] * store.charge_efficiency, down[peak] / store.discharge_efficiency
            for energy in range(ENERGIES):
                high, low = min(energy + rise, last), max(energy - fall, 0.0)
                i, j = np.uint32(high), np.uint32(low)
                bought = buying[i, peak] + (high - i) * (buying[i + 1, peak] - buying[i, peak]) - buying[energy, peak]
                sold = selling[energy, peak] - selling[j, peak] - (low - j) * (selling[j + 1, peak] - selling[j, peak])
                out[drift, peak, energy] = cost[drift, peak, energy] - bought - sold


@compiled
def _hold(
    cost: Floats,
    load_kw: Floats,
    caps_kw: Floats,
    peaks_kw: Floats,
    applies: bool,
    price: float,
    excess_usd_per_kwh: float,
    chances: Chances,
    store: Store,
    out: Floats,
) -> None:
    """The expected cost where the store first holds the load to the cap, or the peak rises if that is cheaper."""
    step_kwh = store.kwh / (ENERGIES - 1) * store.discharge_efficiency
    earned, excess = (price - store.wear_usd_per_kwh) * step_kwh, excess_usd_per_kwh * step_kwh
    calm, held, least_kw = np.empty((PEAKS, ENERGIES)), np.empty(ENERGIES), np.empty(ENERGIES)
    calm_share = np.empty(PEAKS)
    for drift in range(DRIFTS):
        held[:] = np.inf
        for peak in range(PEAKS - 1, -1, -1):
            calm_share[peak] = 1.0
            for energy in range(ENERGIES):
                held[energy] = min(held[energy], cost[drift, peak, energy]) if applies else cost[drift, peak, energy]
                calm[peak, energy], out[drift, peak, energy] = held[energy], 0.0
        for band in range(len(chances.surprises)):
            share, floor_kw = chances.surprise_shares[band], load_kw[drift, band, 0] - store.discharge_kw
            quarters = (
                load_kw[drift, band, 0],
                load_kw[drift, band, 1],
                load_kw[drift, band, 2],
                load_kw[drift, band, 3],
            )
            pressed = 0
            while pressed < PEAKS and caps_kw[pressed] < quarters[0]:
                pressed += 1
            if not pressed:
                continue
            for energy in range(ENERGIES):
                held[energy] = calm[pressed, energy] if pressed < PEAKS else np.inf
                least_kw[energy] = max(_least_peak_kw(quarters, energy * step_kwh), floor_kw) if applies else 0.0
            for peak in range(pressed - 1, -1, -1):
                calm_share[peak] -= share
                spent = _above_kwh(quarters, max(caps_kw[peak], floor_kw)) / step_kwh
                lower = min(peak, PEAKS - 2)
                for energy in range(ENERGIES):
                    if least_kw[energy] <= peaks_kw[peak]:
                        used = min(spent, energy)
                        usd = _between(cost, drift, peak, energy - used) - earned * used + excess * (spent - used)
                    elif peak < PEAKS - 1 and least_kw[energy] >= peaks_kw[peak + 1]:
                        usd = np.inf
                    else:
                        # The store cannot hold this peak, and the least that it can hold lies short of the next.
                        way = (least_kw[energy] - peaks_kw[lower]) / (peaks_kw[lower + 1] - peaks_kw[lower])
                        needed = _above_kwh(quarters, max(min(least_kw[energy], caps_kw[-1]), floor_kw)) / step_kwh
                        used = min(needed, energy)
                        usd = (1 - way) * _between(cost, drift, lower, energy - used)
                        usd += way * _between(cost, drift, lower + 1, energy - used)
                        usd += excess * (needed - used) - earned * used
                    held[energy] = min(held[energy], usd) if applies else usd
                    out[drift, peak, energy] += share * held[energy]
        for peak in range(PEAKS):
            for energy in range(ENERGIES):
                out[drift, peak, energy] += calm_share[peak] * calm[peak, energy]


@compiled
def _between(cost: Floats, drift: int, peak: int, energy: float) -> float:
    below = np.uint32(min(energy, ENERGIES - 2))
    usd: float = cost[drift, peak, below] + (energy - below) * (cost[drift, peak, below + 1] - cost[drift, peak, below])
    return usd


@compiled
def _above_kwh(quarters_kw: tuple[float, float, float, float], level_kw: float) -> float:
    a, b, c, d = quarters_kw
    return (max(a - level_kw, 0.0) + max(b - level_kw, 0.0) + max(c - level_kw, 0.0) + max(d - level_kw, 0.0)) / 4


@compiled
def _least_peak_kw(quarters_kw: tuple[float, float, float, float], kwh: float) -> float:
    """The lowest level to which this much energy can hold an hour's load."""
    a, b, c, d = quarters_kw
    a -= 4 * kwh
    return max(a, (a + b) / 2, (a + b + c) / 3, (a + b + c + d) / 4)


@compiled
def _wander(cost: Floats, persistence: float, out: Floats) -> None:
    """The expectation over one hour's change in drift. An Ehrenfest chain has the right spread and persistence."""
    last = DRIFTS - 1
    for drift in range(DRIFTS):
        rise, fall = (1 - persistence) * (last - drift) / 2, (1 - persistence) * drift / 2
        higher, lower = min(drift + 1, last), max(drift - 1, 0)
        for peak in range(PEAKS):
            for energy in range(ENERGIES):
                out[drift, peak, energy] = (
                    (1 - rise - fall) * cost[drift, peak, energy]
                    + rise * cost[higher, peak, energy]
                    + fall * cost[lower, peak, energy]
                )
