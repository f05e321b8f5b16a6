"""The price at which each slot of a history is billed."""

from itertools import pairwise

import numpy as np

from controller.errors import InputError
from controller.history import History
from controller.quotes import interval_price, interval_seconds
from controller.rates import EnergyRates
from controller.series import Floats, Seconds
from controller.site import Site
from controller.tariff import Mask


def billed_prices(site: Site, history: History) -> Floats:
    """$/MWh with the adder and any tariff rate. NaN where a slot's settlement interval never got a price."""
    market, own = _market_prices(site, history)
    return np.where(own, market + EnergyRates(site).over(history.starts), np.nan)


def filled_prices(site: Site, history: History) -> Floats:
    """`billed_prices`, with each gap at the last price known. Before the first price, that one stands in."""
    market, _ = _market_prices(site, history)
    if np.isnan(market[0]):
        kind = "day-ahead" if site.market.settlement == "day-ahead" else "real-time"
        raise InputError(f"market.settlement = {site.market.settlement!r} needs {kind} prices, and the period has none")
    return market + EnergyRates(site).over(history.starts)


def _market_prices(site: Site, history: History) -> tuple[Floats, Mask]:
    """Each slot's market price, and whether that is its own."""
    count, span = len(history.starts), interval_seconds(site)
    if site.market.settlement == "tariff":
        return np.zeros(count), np.ones(count, bool)
    starts, prices = _published(site, history)
    if not len(starts):
        return np.full(count, np.nan), np.zeros(count, bool)
    intervals, first = np.unique(starts // span, return_index=True)
    if len(intervals) < len(starts):
        listed = prices.tolist()
        prices = np.array([interval_price(listed[a:b]) for a, b in pairwise([*first.tolist(), len(listed)])])
    wanted = history.starts // span
    last_known = np.maximum(np.searchsorted(intervals, wanted, "right") - 1, 0)
    return prices[last_known] + 0.0, intervals[last_known] == wanted  # adding zero makes -0.0 plain, as a sum does


def _published(site: Site, history: History) -> tuple[Seconds, Floats]:
    if site.market.settlement == "day-ahead":
        hours = history.day_ahead
        return np.array([p.start for p in hours], np.int64), np.array([p.usd_per_mwh for p in hours], float)
    known = ~np.isnan(history.price_usd_per_mwh)
    starts, prices = history.starts[known], history.price_usd_per_mwh[known]
    if opening := history.opening_price:
        return np.append(opening.start, starts), np.append(opening.usd_per_mwh, prices)
    return starts, prices
