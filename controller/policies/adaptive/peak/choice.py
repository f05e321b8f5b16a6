"""Reads a plan in one slot: the peak to hold to, and what energy in store is worth under it."""

from math import inf

import numpy as np
from numba import njit
from numpy.typing import NDArray

from controller.series import Floats

QUARTER_HOURS = 0.25


@njit(cache=True)
def choose(
    costs_usd: Floats,
    hour: int,
    peaks_kw: Floats,
    store: Floats,
    reached_kw: Floats,
    applies: NDArray[np.bool_],
    drift: float,
    kwh: float,
    quarter_kw: float,
    least_quarter_kw: float,
    later_kw: float,
    later_hours: float,
    price: float,
    later_price: float,
    worths: Floats,
) -> tuple[float, int]:
    """The cap on this quarter hour's mean draw, and the charge that sets it (-1 for none).

    `quarter_kw` is that mean if the store rests, and `later_kw` the load for the rest of the hour. `worths` receives
    the $/kWh of each step of energy under the caps (row 0), and with no cap (row 1).
    """
    size_kwh, charge_kw, charge_efficiency, discharge_efficiency, wear = store[0], store[1], store[3], store[4], store[5]
    charges, peaks = peaks_kw.shape
    energies = costs_usd.shape[-1]
    step_kwh = size_kwh / (energies - 1)
    out_kwh = kwh * discharge_efficiency
    both_kw = (quarter_kw * QUARTER_HOURS + later_kw * later_hours - out_kwh) / (QUARTER_HOURS + later_hours)
    least_kw = max(least_quarter_kw, quarter_kw - out_kwh / QUARTER_HOURS, min(both_kw, quarter_kw))
    lowest_kw, binding = inf, -1
    worths[:] = -inf
    for charge in range(charges):
        table, levels_kw = costs_usd[hour, charge], peaks_kw[charge]
        best_kw = reached_kw[charge]
        if applies[charge]:
            best_kw = cap_kw = max(best_kw, least_kw)
            best_usd, above = inf, 0
            while True:
                over_now = max(quarter_kw - cap_kw, 0.0) * QUARTER_HOURS
                over_later = max(later_kw - cap_kw, 0.0) * later_hours
                room_now = min(max(cap_kw - quarter_kw, 0.0), charge_kw) * QUARTER_HOURS
                room_later = min(max(cap_kw - later_kw, 0.0), charge_kw) * later_hours
                left_kwh = max(kwh - (over_now + over_later) / discharge_efficiency, 0.0)
                peak = _place(levels_kw, cap_kw)
                usd = _cost(table, drift, peak, left_kwh / step_kwh)
                worth = (usd - _cost(table, drift, peak, left_kwh / step_kwh + 0.01)) / (0.01 * step_kwh)
                bought_now = room_now if price < worth * charge_efficiency else 0.0
                bought = bought_now + (room_later if later_price < worth * charge_efficiency else 0.0)
                if bought > 0:
                    paid = (price * bought_now + later_price * (bought - bought_now)) / bought
                    bought = min(bought, (size_kwh - left_kwh) / charge_efficiency)
                    filled = (left_kwh + bought * charge_efficiency) / step_kwh
                    usd = min(usd, _cost(table, drift, peak, filled) + paid * bought)
                usd -= (price - wear) * over_now + (later_price - wear) * over_later
                if usd < best_usd - 1e-6:
                    best_usd, best_kw = usd, cap_kw
                elif usd > best_usd + 1.0:
                    break
                while above < peaks and levels_kw[above] <= cap_kw:
                    above += 1
                if above == peaks:
                    break
                cap_kw = quarter_kw if cap_kw < quarter_kw < levels_kw[above] else levels_kw[above]
            if best_kw < lowest_kw:
                lowest_kw, binding = best_kw, charge
        _raise_worths(table, drift, min(_place(levels_kw, best_kw), peaks - 1), step_kwh, worths[0])
    _raise_worths(costs_usd[hour, 0], drift, peaks - 1, step_kwh, worths[1])
    return lowest_kw, binding


@njit(cache=True, inline="always")
def _place(levels_kw: Floats, kw: float) -> float:
    """The fractional index of a level. Past the last it goes on in the last step."""
    index = 0
    while index < len(levels_kw) - 2 and levels_kw[index + 1] <= kw:
        index += 1
    return max(index + (kw - levels_kw[index]) / (levels_kw[index + 1] - levels_kw[index]), 0.0)


@njit(cache=True, inline="always")
def _cost(table: Floats, drift: float, peak: float, energy: float) -> float:
    drifts, peaks, energies = table.shape
    d, p, e = min(int(drift), drifts - 2), min(int(peak), peaks - 2), min(int(energy), energies - 2)
    total = 0.0
    for i in range(2):
        for j in range(2):
            weight = (drift - d if i else d + 1 - drift) * (peak - p if j else p + 1 - peak)
            low = table[d + i, p + j, e]
            total += weight * (low + (energy - e) * (table[d + i, p + j, e + 1] - low))
    return total


@njit(cache=True, inline="always")
def _raise_worths(table: Floats, drift: float, peak: float, step_kwh: float, worths: Floats) -> None:
    above = _cost(table, drift, peak, 0.0)
    for energy in range(len(worths)):
        below, above = above, _cost(table, drift, peak, energy + 1.0)
        worths[energy] = max(worths[energy], (below - above) / step_kwh)


@njit(cache=True, inline="always")
def _worth_at(worths: Floats, full: float) -> float:
    place = min(max(full * len(worths) - 0.5, 0.0), len(worths) - 1.0)
    index = min(int(place), len(worths) - 2)
    worth: float = worths[index] + (place - index) * (worths[index + 1] - worths[index])
    return worth


@njit(cache=True, inline="always")
def _full_at(worths: Floats, worth: float) -> float:
    """How full the store is where its worth has fallen to `worth`."""
    if worths[0] < worth:
        return -inf
    for index in range(1, len(worths)):
        if worths[index] < worth:
            return (index - 0.5 + (worths[index - 1] - worth) / (worths[index - 1] - worths[index])) / len(worths)
    return inf


@njit(cache=True)
def weigh(
    worths: Floats, full: float, wished_full: float, price_only_worth: float, alpha: float, buy: float, sell: float, price: float
) -> tuple[float, float, float, float, float]:
    """What energy is worth, the most that the peak adds to that up to where the wish leads, and three levels.

    Levels are shares of the store: where the battery stops charging, where it stops discharging, and where work is as
    well done as put off. The price policy knows the next hours better than the plan does, and the battery heeds it.
    """
    worth, free_worth = _worth_at(worths[0], full), _worth_at(worths[1], full)
    premium = max(worth - free_worth, _worth_at(worths[0], wished_full) - _worth_at(worths[1], wished_full))
    news = alpha * (price_only_worth - free_worth)
    fill, keep = _full_at(worths[0], buy - news), _full_at(worths[0], sell - news)
    return worth + news, premium, fill, keep, _full_at(worths[0], price - 1e-9)
