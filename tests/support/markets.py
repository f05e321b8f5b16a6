"""Made-up markets for testing the adaptive policy, and what it saves on them."""

from dataclasses import replace

import numpy as np

from controller.billing import Flows, bill
from controller.hindsight import hindsight
from controller.slot import Price
from tests.support.sites import decide, make_history

DAY = 288


def like_days(days):
    """-$40 from 10:00 to 14:00, $80 from 17:00 to 21:00, and $30 otherwise."""
    return np.tile(np.repeat([30.0] * 10 + [-40.0] * 4 + [30.0] * 3 + [80.0] * 4 + [30.0] * 3, 12), days)


def spiky(days, seed=1, day_ahead=True, slot_minutes=5, load_kw=2000.0):
    """A daily shape whose size changes from day to day, noise that lingers, and spikes that favour the evening."""
    random, hours = np.random.default_rng(seed), np.arange(days * DAY) / 12 % 24
    evening, noon = np.exp(-(((hours - 19) / 2) ** 2)), np.exp(-(((hours - 12) / 3) ** 2))
    expected = 35 + (45 * evening - 30 * noon) * random.uniform(0.5, 1.5, days).repeat(DAY)
    noise = np.convolve(random.normal(0, 2.5, len(hours)), 0.85 ** np.arange(30))[: len(hours)]
    sparks = (random.random(len(hours)) < 0.002 + 0.02 * evening) * random.uniform(100, 800, len(hours))
    prices = expected + noise + np.convolve(sparks, [1, 1, 0.7])[: len(hours)]
    prices = prices.repeat(5) if slot_minutes == 1 else prices.reshape(-1, slot_minutes // 5).mean(1)
    history = make_history(prices, load_kw, slot_seconds=slot_minutes * 60)
    hourly = enumerate(expected.reshape(-1, 12).mean(1).tolist() if day_ahead else [])
    return replace(history, day_ahead=tuple(Price(int(history.starts[0]) + 3600 * n, usd) for n, usd in hourly))


def with_prices(history, prices):
    return replace(history, price_usd_per_mwh=np.asarray(prices, float))


def saved_usd(site, history, decisions=None):
    flows = Flows.from_decisions(decisions or decide(site, history))
    return _baseline_usd(site, history) - bill(site, history, flows).total_usd


def share_of_hindsight(site, history, decisions=None):
    return saved_usd(site, history, decisions) / (_baseline_usd(site, history) - hindsight(site, history).total_usd)


def _baseline_usd(site, history):
    return bill(site, history, Flows.baseline(site, history)).total_usd
