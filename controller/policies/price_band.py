"""The range and the mean of prices: as the site file gives them, or else from the trailing week."""

from itertools import groupby
from math import fsum

from msgspec import Struct

from controller.durations import DAY, HOUR
from controller.policy import View
from controller.quotes import interval_price, interval_seconds
from controller.rates import EnergyRates
from controller.site import Site
from controller.slot import Price

WEEK = 7 * DAY
TAIL_SHARE = 0.1
SAMPLE_SECONDS = 300
# New samples join the stored week this often, so that a slot saves about 1 kB and not the whole week.
REFRESH_SECONDS = 6 * HOUR

Week = tuple[Price, ...]


class Band(Struct, frozen=True, array_like=True, gc=False):
    """In $/MWh, as billed: the paper's C_min and C_max, and the price that parts cheap from dear."""

    floor: float
    ceiling: float
    middle: float


class Watch(Struct, frozen=True, gc=False):
    band: Band | None = None
    fresh: tuple[Price, ...] = ()
    """Samples that have not yet joined the week."""


class BandTracker:
    def __init__(self, site: Site) -> None:
        self._settlement = site.market.settlement
        self._rates = EnergyRates(site)
        self._floor = floor = site.policy.price_floor_usd_per_mwh
        self._ceiling = ceiling = site.policy.price_ceiling_usd_per_mwh
        self._step = max(site.slot_seconds, SAMPLE_SECONDS)
        self._interval = max(interval_seconds(site), self._step)
        self.fixed = None if floor is None or ceiling is None else Band(floor, ceiling, (floor + ceiling) / 2)

    def update(self, watch: Watch, week: Week, view: View) -> tuple[Watch, Week]:
        """The band is set whenever the view has a price."""
        if self.fixed:
            return (watch if watch.band == self.fixed else Watch(self.fixed)), ()
        start, price, band, fresh = view.slot.start, view.price_usd_per_mwh, watch.band, watch.fresh
        last = fresh[-1].start if fresh else week[-1].start if week else 0
        if start - last < self._step:
            return (watch if band else Watch(self._band(week + fresh), fresh)), week
        if start - last > self._step:
            fresh += self._missed(view, max(last + self._step, start - WEEK))
        if price is not None:
            fresh += (Price(start, price),)
        if not fresh:
            return watch, week
        stale = bool(week) and fresh[-1].start - week[-1].start > REFRESH_SECONDS
        if stale or fresh[-1].start - fresh[0].start >= REFRESH_SECONDS:
            week = tuple(sample for sample in week + fresh if sample.start > fresh[-1].start - WEEK)
            return Watch(self._band(week)), week
        first_day = (len(week) + len(fresh)) * self._step <= DAY
        if band is None or first_day:
            band = self._band(week + fresh)
        return Watch(band, fresh), week

    def _missed(self, view: View, first: int) -> tuple[Price, ...]:
        """The past that was not sampled: a tariff's rates, or the prices that a first live slot carries."""
        slot, step, span, rate = view.slot, self._step, self._interval, self._rates.usd_per_mwh
        if self._settlement == "tariff":
            return tuple(Price(at, rate(at)) for at in range(first, slot.start, step))
        prices = slot.day_ahead if self._settlement == "day-ahead" else slot.prices
        samples: list[Price] = []
        for start, group in groupby(prices, lambda price: price.start // span * span):
            market = interval_price([price.usd_per_mwh for price in group])
            times = range(max(start, first), min(start + span, slot.start), step)
            samples += (Price(at, market + rate(at)) for at in times)
        return tuple(samples)

    def _band(self, samples: Week) -> Band:
        prices = sorted(sample.usd_per_mwh for sample in samples)
        # A tariff has no spikes to leave out, and its peak hours may be less than a tenth of the week.
        tail = 0 if self._settlement == "tariff" else int(TAIL_SHARE * len(prices))
        floor, ceiling = prices[tail], prices[-1 - tail]
        if self._floor is not None:
            floor, ceiling = self._floor, max(ceiling, self._floor)
        if self._ceiling is not None:
            floor, ceiling = min(floor, self._ceiling), self._ceiling
        return Band(floor, ceiling, fsum(prices) / len(prices))
