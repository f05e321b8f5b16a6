"""Reads a plan in one slot: the peak to hold to, and what energy in store is worth under it."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.compiled import compiled
from controller.policies.adaptive.peak.recursion import DRIFTS, ENERGIES, PEAKS
from controller.series import Floats

QUARTER_HOURS = 0.25
STEPS = ENERGIES - 1
# Costs are convex in the peak but for rounding, so the search ends once they have risen by this much.
CLEAR_RISE_USD = 1.0
# A span is part of an hour: its length in hours, its load in kW and its price in $/kWh.
Span = tuple[float, float, float]


@compiled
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
    price: float,
    later_hours: float,
    later_kw: float,
    later_price: float,
    worths: Floats,
) -> tuple[float, int]:
    """The cap on this quarter hour's mean draw, and the charge that sets it. Infinite where no charge applies.

    `quarter_kw` is that mean if the store rests, and "later" is the rest of the hour. `store` holds the fields of a
    `Store`. `worths` receives the $/kWh of each step of energy, under the caps (row 0) and with no cap (row 1).
    """
    now, later = (QUARTER_HOURS, quarter_kw, price), (later_hours, later_kw, later_price)
    step_kwh, out_kwh = store[0] / STEPS, kwh * store[4]
    all_hour_kw = (quarter_kw * QUARTER_HOURS + later_kw * later_hours - out_kwh) / (QUARTER_HOURS + later_hours)
    least_kw = max(least_quarter_kw, quarter_kw - out_kwh / QUARTER_HOURS, min(all_hour_kw, quarter_kw))
    lowest_kw, binding = inf, 0
    worths.fill(-inf)
    for charge in range(len(peaks_kw)):
        table, levels_kw, cap_kw = costs_usd[hour, charge], peaks_kw[charge], reached_kw[charge]
        if applies[charge]:
            cap_kw = _best_cap_kw(table, drift, levels_kw, max(cap_kw, least_kw), store, kwh, now, later)
            if cap_kw < lowest_kw:
                lowest_kw, binding = cap_kw, charge
        _raise_worths(table, drift, min(_place(levels_kw, cap_kw), PEAKS - 1.0), step_kwh, worths[0])
    _raise_worths(costs_usd[hour, 0], drift, PEAKS - 1.0, step_kwh, worths[1])
    return lowest_kw, binding


@compiled
def weigh(
    worths: Floats, full: float, wished_full: float, price_only_worth: float, buy: float, sell: float, price: float
) -> tuple[float, float, float, float, float]:
    """What energy is worth, the most that the peak adds to that up to where the wish leads, and three levels.

    Levels are shares of the store: where the battery stops charging, where it stops discharging, and where work is as
    well done as put off. The price policy knows the next hours better than the plan does, so the battery heeds the
    difference between the two.
    """
    capped, free = worths[0], worths[1]
    worth, free_worth = _worth_at(capped, full), _worth_at(free, full)
    premium = max(worth - free_worth, _worth_at(capped, wished_full) - _worth_at(free, wished_full))
    news = price_only_worth - free_worth
    return worth + news, premium, _full_at(capped, buy - news), _full_at(capped, sell - news), _full_at(capped, price)


@compiled
def _best_cap_kw(
    table: Floats, drift: float, levels_kw: Floats, cap_kw: float, store: Floats, kwh: float, now: Span, later: Span
) -> float:
    """Tries `cap_kw`, then each level above it and the load itself. A tie keeps the lower."""
    best_usd, best_kw, above = inf, cap_kw, 0
    while True:
        usd = _cost_under(table, drift, _place(levels_kw, cap_kw), cap_kw, store, kwh, now, later)
        if usd < best_usd - 1e-6:
            best_usd, best_kw = usd, cap_kw
        while above < PEAKS and levels_kw[above] <= cap_kw:
            above += 1
        if above == PEAKS or not usd < best_usd + CLEAR_RISE_USD:
            return best_kw
        cap_kw = now[1] if cap_kw < now[1] < levels_kw[above] else levels_kw[above]


@compiled
def _cost_under(
    table: Floats, drift: float, peak: float, cap_kw: float, store: Floats, kwh: float, now: Span, later: Span
) -> float:
    """The cost to come if the rest of the hour is held to a cap, and the room under it is used where that pays."""
    size_kwh, charge_kw, efficiency_in, efficiency_out, wear = store[0], store[1], store[3], store[4], store[5]
    step_kwh, earned_usd = size_kwh / STEPS, 0.0
    for hours, load_kw, price in (now, later):
        over_kwh = max(load_kw - cap_kw, 0.0) * hours
        kwh = max(kwh - over_kwh / efficiency_out, 0.0)
        earned_usd += (price - wear) * over_kwh
    usd = _cost(table, drift, peak, kwh / step_kwh)
    for hours, load_kw, price in (now, later):
        bought_kwh = min(min(cap_kw - load_kw, charge_kw) * hours, (size_kwh - kwh) / efficiency_in)
        if bought_kwh > 0:
            fuller_usd = _cost(table, drift, peak, (kwh + bought_kwh * efficiency_in) / step_kwh)
            if fuller_usd + price * bought_kwh < usd:
                usd, kwh, earned_usd = fuller_usd, kwh + bought_kwh * efficiency_in, earned_usd - price * bought_kwh
    return float(usd - earned_usd)


@compiled
def _place(levels_kw: Floats, kw: float) -> float:
    """The fractional index of a level. Past the last it goes on in the last step."""
    index = 0
    while index < PEAKS - 2 and levels_kw[index + 1] <= kw:
        index += 1
    return float(max(index + (kw - levels_kw[index]) / (levels_kw[index + 1] - levels_kw[index]), 0.0))


@compiled
def _cost(table: Floats, drift: float, peak: float, energy: float) -> float:
    d, p, e = _below(drift, DRIFTS), _below(peak, PEAKS), _below(energy, ENERGIES)
    usd = 0.0
    for i in range(2):
        for j in range(2):
            weight = (drift - d if i else d + 1 - drift) * (peak - p if j else p + 1 - peak)
            low_usd = table[d + i, p + j, e]
            usd += weight * (low_usd + (energy - e) * (table[d + i, p + j, e + 1] - low_usd))
    return usd


@compiled
def _below(place: float, count: int) -> int:
    """The index to interpolate from. It is in range whatever `place` is, because compiled code checks no bounds."""
    return int(min(place, count - 2)) if place > 0 else 0


@compiled
def _raise_worths(table: Floats, drift: float, peak: float, step_kwh: float, worths: Floats) -> None:
    fuller_usd = _cost(table, drift, peak, 0.0)
    for step in range(STEPS):
        emptier_usd, fuller_usd = fuller_usd, _cost(table, drift, peak, step + 1.0)
        worths[step] = max(worths[step], (emptier_usd - fuller_usd) / step_kwh)


@compiled
def _worth_at(worths: Floats, full: float) -> float:
    place = min(max(full * STEPS - 0.5, 0.0), STEPS - 1.0)
    step = _below(place, STEPS)
    return float(worths[step] + (place - step) * (worths[step + 1] - worths[step]))


@compiled
def _full_at(worths: Floats, worth: float) -> float:
    """How full the store is where its worth has fallen to `worth`. Infinite where it never does."""
    if worths[0] < worth:
        return -inf
    for step in range(1, STEPS):
        if worths[step] < worth:
            return float(step - 0.5 + (worths[step - 1] - worth) / (worths[step - 1] - worths[step])) / STEPS
    return inf
