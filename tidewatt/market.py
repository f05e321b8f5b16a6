"""A made-up market and site for the first look. Its shape is California's, and none of its numbers are."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.durations import HOUR
from controller.history import History
from controller.series import Floats, Series
from controller.site import Battery, Deferral, Grid, Load, Site
from controller.trading_days import PACIFIC
from tidewatt.period import align

DEMO_SITE = Site(
    name="demo",
    grid=Grid(limit_kw=4000.0),
    load=Load(typical_kw=2000.0, max_kw=3000.0),
    battery=Battery(
        capacity_kwh=1100.0, reserve_kwh=100.0, charge_kw=1000.0, discharge_kw=1000.0, wear_usd_per_mwh=10.0
    ),
    deferral=Deferral(deadline_hours=6.0, share=0.2),
)
FIRST_DAY = int(datetime(2025, 4, 7, tzinfo=PACIFIC).timestamp())
STEP_SECONDS = 300
SEED = 2011


def synthetic_history(site: Site, days: int, first: int = FIRST_DAY) -> History:
    """Cheap solar at midday, a dear evening, and short spikes. `first` is on the hour. The same each time."""
    random = np.random.default_rng(SEED)
    per_hour = HOUR // STEP_SECONDS
    starts = first + STEP_SECONDS * np.arange(days * 24 * per_hour)
    zone = ZoneInfo(site.timezone)
    hour = np.repeat([datetime.fromtimestamp(start, zone).hour for start in starts[::per_hour].tolist()], per_hour)
    hour = hour + starts % HOUR / HOUR

    sun, evening = _bump(hour, 12.5, 2.6), _bump(hour, 19.0, 1.6)
    sunshine, scarcity = (np.interp(starts, starts[:: 24 * per_hour], random.uniform(0.5, 1.4, days)) for _ in range(2))
    expected = 36 - 44 * sun * sunshine + 38 * evening * scarcity + 10 * _bump(hour, 6.5, 1.2)
    spike_starts = (random.random(len(starts)) < 0.001 + 0.012 * evening) * random.lognormal(5.4, 0.8, len(starts))
    spikes = np.convolve(spike_starts, [1.0, 0.8, 0.3])[: len(starts)]
    price = np.minimum(expected + 7 * _wander(random, len(starts), 12) + spikes, 1200).round(2)
    day_ahead = (expected.reshape(-1, per_hour).mean(axis=1) + 4).round(2)

    typical_kw = site.load.typical_kw or site.max_load_kw / 2
    load = typical_kw * (0.95 + 0.12 * _bump(hour, 15.0, 4.0) + 0.015 * _wander(random, len(starts), 24))
    return align(
        site,
        Series(starts, price, STEP_SECONDS),
        Series(starts[::per_hour], day_ahead, HOUR),
        Series(starts, np.minimum(load, site.max_load_kw).round(), STEP_SECONDS),
    )


def _bump(hour: Floats, centre: float, width: float) -> Floats:
    return np.exp(-(((hour - centre) / width) ** 2) / 2)


def _wander(random: np.random.Generator, count: int, memory_slots: int) -> Floats:
    """Noise of unit variance that forgets over about `memory_slots`."""
    kernel = np.exp(-np.arange(5 * memory_slots) / memory_slots)
    return np.convolve(random.standard_normal(count), kernel / np.linalg.norm(kernel))[:count]
