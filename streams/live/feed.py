"""One node's prices in one market: what is still wanted, how late it comes, and what its sites are told. No I/O."""

from collections import deque
from collections.abc import Mapping
from math import isnan
from statistics import median

import numpy as np

from connectors.oasis.markets import market_named
from controller.durations import DAY, HOUR
from controller.series import Series
from controller.site import Site
from controller.slot import Price
from controller.trading_days import ONE_DAY, day_ahead_published, midnight, trading_day
from streams.merge import deadline_seconds
from streams.messages import MAX_PRICES, Points, Prices, at, price_points

DAY_AHEAD = "day-ahead"
WARM_DAYS = 28
# The merge holds MAX_PRICES for a site, day-ahead hours included.
WARM_SLOTS = MAX_PRICES - 2000
DAY_AHEAD_EVERY_SECONDS = 300
LAGS_KEPT = 12


def markets(site: Site) -> tuple[str, ...]:
    """Its own market comes last. Day-ahead prices serve every market site's plan."""
    settlement = site.market.settlement
    if settlement == "tariff" or site.market.node is None:
        return ()
    if settlement == DAY_AHEAD:
        return (DAY_AHEAD,)
    return DAY_AHEAD, "15min" if settlement == "15min" else "5min"


class Feed:
    def __init__(self, node: str, market: str, sites: list[Site], priced_until: Mapping[str, int], now: float) -> None:
        """`priced_until` says how far earlier runs got. Other sites start with some weeks of history."""
        self.node, self.market, self.sites = node, market, sites
        self._step = market_named(market).step_seconds
        self._firsts = {site.name: _first_wanted(site, priced_until.get(site.name), now) for site in sites}
        self._prices: dict[int, float] = {}
        self._lags: deque[float] = deque(maxlen=LAGS_KEPT)
        self._asked = -float("inf")
        self._watching = False
        self._newest: dict[int, Points] = {}
        """By slot length, the newest price sent."""
        self._offered: dict[int, int] = {}
        """By slot length, the last slot in which prices were sent."""
        self._since = min(self._firsts.values())
        self.until: int | None = None
        """The end of the newest price that has come."""

    @property
    def lag_seconds(self) -> float | None:
        """From an interval's start to the poll that found its price: the median of the last few."""
        return median(self._lags) if self._lags else None

    def first_wanted(self, now: float) -> int:
        """The last hour is asked for again, because a price that was skipped may yet settle its slot."""
        first = int(max(min(self.until or self._since, now - HOUR), now - WARM_DAYS * DAY))
        return first - first % HOUR

    def end_wanted(self, now: float) -> int:
        if self.market != DAY_AHEAD:
            return int(now - now % self._step) + self._step
        tomorrow = trading_day(now) + ONE_DAY
        return midnight(tomorrow + ONE_DAY if now >= day_ahead_published(midnight(tomorrow)) else tomorrow)

    def is_due(self, now: float) -> bool:
        if self.market == DAY_AHEAD and self._asked // DAY_AHEAD_EVERY_SECONDS == now // DAY_AHEAD_EVERY_SECONDS:
            return False
        return (self.until or 0) < self.end_wanted(now)

    def is_too_late_for(self, site: Site) -> bool:
        """Whether some of the site's slots will find no price that is fresh enough."""
        allowed_seconds = (site.market.price_lag_slots or 0) * site.slot_seconds + deadline_seconds(site)
        # A long slot's price is whole only with its last interval.
        waited_seconds = max(site.slot_seconds - self._step, 0)
        return len(self._lags) == LAGS_KEPT and median(self._lags) + waited_seconds >= allowed_seconds

    def skip_history(self, now: float) -> None:
        self._since, self.until = int(now), None

    def lost_sight(self) -> None:
        """What comes next may have been there for long, and says nothing of the lag."""
        self._watching = False

    def take(self, series: Series | None, now: float) -> list[Prices]:
        """An answer from OASIS, as each site's message of what is new."""
        first, end = self.first_wanted(now), self.end_wanted(now)
        answer = zip(series.starts.tolist(), series.values.tolist(), strict=True) if series else ()
        new = {start: price for start, price in answer if first <= start < end and start not in self._prices}
        watching, self._watching, self._asked = self._watching, True, now
        if not new:
            return []
        before = self.until or 0
        self._prices |= new
        self.until = until = max(before, max(new) + self._step)
        if watching and before and until > before and self.market != DAY_AHEAD:
            self._lags.append(now - max(new))
        lengths = {self._length(site) for site in self.sites}
        by_length = {length: self._whole_slots(length, set(new), before, until, now) for length in lengths}
        kept_from = self.first_wanted(now) - HOUR
        self._prices = {start: price for start, price in self._prices.items() if start >= kept_from}
        messages = []
        for site in self.sites:
            points, since = by_length[self._length(site)], at(self._firsts[site.name])
            if points and points[0][0] < since:
                points = tuple(point for point in points if point[0] >= since)
            if points:
                messages.append(self._message(site, points[-WARM_SLOTS:], now))
        return messages

    def reminders(self, now: float) -> list[Prices]:
        """Where no newer price is expected in time, repeating the newest tells the merge not to wait for one."""
        if self.until is None or self.lag_seconds is None:
            return []
        messages, offered = [], dict(self._offered)
        for site in self.sites:
            length = site.slot_seconds
            start = int(now - now % length)
            hopeless = now < start + deadline_seconds(site) <= self.until + self.lag_seconds
            if hopeless and offered.get(length) != start and length in self._newest:
                self._offered[length] = start
                messages.append(self._message(site, self._newest[length], now))
        return messages

    def _length(self, site: Site) -> int:
        return HOUR if self.market == DAY_AHEAD else site.slot_seconds

    def _whole_slots(self, length: int, new: set[int], before: int, until: int, now: float) -> Points:
        """A slot longer than the market's interval gets its mean price once the feed has passed its end."""
        starts = sorted(self._prices)
        first, end = starts[0] - starts[0] % length, until - until % length
        if end <= first:
            return ()
        known = Series(np.array(starts), np.array([self._prices[start] for start in starts]), self._step)
        changed = {slot - slot % length for start in new for slot in range(start, start + self._step, length)}
        means = zip(range(first, end, length), known.resampled(first, end, length).tolist(), strict=True)
        points = price_points(
            Price(start, mean)
            for start, mean in means
            if not isnan(mean) and (start in changed or start + length > before)
        )
        if points and until > before:
            self._newest[length], self._offered[length] = points[-1:], int(now - now % length)
        return points

    def _message(self, site: Site, points: Points, now: float) -> Prices:
        if self.market == DAY_AHEAD:
            return Prices(site=site.name, time=at(int(now)), day_ahead=points)
        return Prices(site=site.name, time=at(int(now)), real_time=points)


def _first_wanted(site: Site, priced_until: int | None, now: float) -> int:
    first = int(max(min(priced_until or 0, now), now - WARM_DAYS * DAY, now - WARM_SLOTS * site.slot_seconds))
    return first - first % HOUR - HOUR
