"""The spread of prices in each hour of the day. It is coarse, because it only has to price room under the peak."""

import numpy as np

from controller.policies.adaptive.peak.bands import band_means
from controller.policies.adaptive.peak.journal import Days
from controller.series import Floats

PRICE_EDGES = np.array([0.0, 0.1, 0.4, 0.8, 0.96, 0.99, 1.0])
PRICE_SHARES = np.diff(PRICE_EDGES)
POOLED_HOURS = np.arange(-2, 3)


def fit_prices(days: Days) -> Floats:
    """The mean $/MWh by weekday or weekend, hour and band."""
    prices = days.price_usd_per_mwh
    overall = _medians(prices.reshape(1, -1), np.zeros(1))
    pooled = _medians(_by_hour(prices), overall)
    usual = np.array([_medians(_by_hour(prices[days.weekend == kind]), pooled) for kind in (0, 1)])
    departures = _by_hour(prices - usual[days.weekend][..., None])
    pools = np.sort(departures[(np.arange(24)[:, None] + POOLED_HOURS) % 24].reshape(24, -1))
    bands: Floats = usual[..., None] + np.array([band_means(pool[~np.isnan(pool)], PRICE_EDGES) for pool in pools])
    return bands


def _by_hour(values: Floats) -> Floats:
    return values.transpose(1, 0, 2).reshape(24, 4 * len(values))


def _medians(rows: Floats, otherwise: Floats) -> Floats:
    """Of what is known in each row. `numpy.nanmedian` is many times slower, and warns of an empty row."""
    ranked = np.sort(np.column_stack([rows, np.full(len(rows), np.nan)]))
    counts = (~np.isnan(ranked)).sum(axis=1)
    return np.where(counts > 0, ranked[np.arange(len(rows)), counts // 2], otherwise)
