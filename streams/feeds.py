"""The merge's two buffers. What each gives a slot follows from its own source's order, and from no other's."""

from bisect import bisect_right
from collections.abc import Iterable
from datetime import datetime
from operator import attrgetter
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from connectors.equipment.reading import Reading
from controller.durations import DAY, HOUR
from controller.errors import InputError
from controller.modes import Mode
from controller.site import Site
from controller.slot import Metered, Price
from streams.messages import MAX_PRICES, Prices, seconds
from streams.stage import Output, Refusal

MAX_OFFERS = 600
MAX_OPEN_SLOTS = 48
REAL_TIME_AHEAD_SECONDS = 2 * HOUR
DAY_AHEAD_AHEAD_SECONDS = 3 * DAY
# A station publishes a reading in the middle of each such span.
SAMPLE_SECONDS = 10
# A slot's first readings may be older than its command, so fewer say little of what the command did.
LEAST_READINGS_TO_METER = 3
MAX_NOTE_LENGTH = 1000
_START = attrgetter("start")


class Offer(Struct, frozen=True, array_like=True, gc=False):
    """What is left of one message of prices. Each kind is sorted."""

    known: int
    """The slot in which it became known."""
    real_time: tuple[Price, ...]
    day_ahead: tuple[Price, ...]


class PriceFeed(Struct, frozen=True, gc=False):
    offers: tuple[Offer, ...] = ()
    newest_start: int = 0
    """Of the real-time prices passed on."""
    hours: tuple[int, ...] = ()
    """The newest day-ahead hour passed on, after the others that have not ended."""

    def add(self, message: Prices, site: Site, outputs: list[Output]) -> Self:
        time = seconds(message.time)
        real_time = _checked(message.real_time, site.slot_seconds, time + REAL_TIME_AHEAD_SECONDS, outputs)
        day_ahead = _checked(message.day_ahead, HOUR, time + DAY_AHEAD_AHEAD_SECONDS, outputs)
        offer = Offer(time - time % site.slot_seconds, real_time, day_ahead)
        if not (real_time or day_ahead) or offer in self.offers:
            return self
        offers = [*self.offers, offer]
        while len(offers) > MAX_OFFERS or sum(len(o.real_time) + len(o.day_ahead) for o in offers) > MAX_PRICES:
            offers.remove(max(reversed(offers), key=attrgetter("known")))
            outputs.append(Refusal("too many prices wait for the clock: those with the latest time were dropped"))
        return replace(self, offers=tuple(offers))

    def until(self, time: int, outputs: list[Output]) -> Self:
        if all(offer.known <= time for offer in self.offers):
            return self
        outputs.append(Refusal("prices with a time far ahead of this tick were dropped"))
        return replace(self, offers=tuple(offer for offer in self.offers if offer.known <= time))

    def reached(self, start: int, site: Site) -> bool:
        return any(self._reaches(offer, start, site) for offer in self.offers)

    def take(
        self, start: int, site: Site, missed: bool
    ) -> tuple["PriceFeed", tuple[Price, ...], tuple[Price, ...], tuple[Price, ...]]:
        """The feed after this slot, and the slot's new, late and day-ahead prices.

        A missed slot commands nothing, so it may have its own price from whenever that became known.
        """
        real_time: dict[int, Price] = {}
        day_ahead: dict[int, Price] = {}
        left, reached = [], False
        for offer in self.offers:
            if not missed and (reached or offer.known > start):
                left.append(offer)
                continue
            reached = self._reaches(offer, start, site)
            due = bisect_right(offer.real_time, start, key=_START)
            real_time |= {price.start: price for price in offer.real_time[:due]}
            day_ahead |= {price.start: price for price in offer.day_ahead}
            if due < len(offer.real_time):
                left.append(Offer(offer.known, offer.real_time[due:], ()))
        prices = tuple(sorted(real_time.values(), key=_START))
        late = bisect_right(prices, self.newest_start, key=_START)
        hours, new_hours = self.hours, []
        if day_ahead:
            newest_hour = hours[-1] if hours else 0
            new_hours = sorted(h for h in day_ahead if h > newest_hour or (h + HOUR > start and h not in hours))
            *earlier, newest_hour = sorted({newest_hour, *hours, *new_hours})
            hours = (*(hour for hour in earlier if hour + HOUR > start), newest_hour)
        feed = PriceFeed(tuple(left), prices[-1].start if late < len(prices) else self.newest_start, hours)
        return feed, prices[late:], prices[:late], tuple(day_ahead[hour] for hour in new_hours)

    def _reaches(self, offer: Offer, start: int, site: Site) -> bool:
        """It has the slot's own price, or this slot's news from a late feed, fresh enough to act on."""
        due = bisect_right(offer.real_time, start, key=_START)
        if not due or offer.known > start:
            return False
        newest = offer.real_time[due - 1].start
        oldest = start - (site.market.price_lag_slots or 1) * site.slot_seconds
        return newest == start or (offer.known == start and newest > self.newest_start and newest >= oldest)


def _checked(
    points: Iterable[tuple[datetime, float]], spacing: int, latest: int, outputs: list[Output]
) -> tuple[Price, ...]:
    prices = {seconds(time): usd_per_mwh for time, usd_per_mwh in points}
    sound = [start for start in prices if start % spacing == 0 and 0 < start <= latest]
    if len(sound) < len(prices):
        why = f"are too far ahead, or do not start on a multiple of {spacing // 60} minutes"
        outputs.append(Refusal(f"{len(prices) - len(sound)} of its prices {why}"))
    return tuple(Price(start, prices[start]) for start in sorted(sound))


class Readings(Struct, frozen=True, array_like=True, gc=False):
    """Those of one slot."""

    start: int
    first: Reading
    last: Reading
    count: int = 0
    """Of those that gave the power. Each holds until the next, and the first from the slot's start."""
    time: int = 0
    """Of the newest of them."""
    newest: Metered | None = None
    mean: Metered | None = None
    """Over the whole slot, if the newest holds to its end."""

    def add(self, reading: Reading, site: Site) -> Self:
        load_kw, battery_kw = reading.load_kw, reading.battery_kw
        # The ledger knows of an outage only by the slot's mode, and would count carrying the load as a saving.
        new_outage = reading.mode is Mode.OUTAGE and self.first.mode is not Mode.OUTAGE
        if (battery_kw is None and reading.released) or new_outage or not site.battery.capacity_kwh:
            battery_kw = 0.0
        if load_kw is None and (reading.released or reading.battery_kw is not None):
            load_kw = self.newest.load_kw if self.newest else self.first.load_kw
        if load_kw is None or battery_kw is None:
            return replace(self, last=reading)
        mean = newest = Metered(load_kw, battery_kw)
        if self.mean and self.newest:
            since = reading.time - min(reading.time - self.time, SAMPLE_SECONDS) / 2
            share = 1 - (since - self.start) / site.slot_seconds
            mean = Metered(
                max(self.mean.load_kw + share * (load_kw - self.newest.load_kw), 0.0),
                round(self.mean.battery_kw + share * (battery_kw - self.newest.battery_kw), 9),
            )
        return replace(self, last=reading, count=self.count + 1, time=reading.time, newest=newest, mean=mean)

    @property
    def metered(self) -> Metered | None:
        """After a release, however few the readings, the command says even less."""
        return self.mean if self.count >= LEAST_READINGS_TO_METER or self.last.released else None


class ReadingFeed(Struct, frozen=True, gc=False):
    slots: tuple[Readings, ...] = ()
    """Oldest first."""
    closed_start: int = 0
    used_time: int = 0
    """A reading serves one slot, so that a source that repeats itself goes stale."""

    def add(self, reading: Reading, site: Site, outputs: list[Output]) -> Self:
        _check(reading)
        start = reading.time - reading.time % site.slot_seconds
        known = next((readings for readings in self.slots if readings.start == start), None)
        repeated = known and (reading.time, reading.released) <= (known.last.time, known.last.released)
        if start < self.closed_start or repeated:
            return self
        reading = replace(reading, note=reading.note[:MAX_NOTE_LENGTH], warnings=())
        new = (known or Readings(start, reading, reading)).add(reading, site)
        slots = sorted([*(readings for readings in self.slots if readings is not known), new], key=_START)
        if len(slots) > MAX_OPEN_SLOTS:
            outputs.append(Refusal("too many readings wait for the clock: those with the latest time were dropped"))
        return replace(self, slots=tuple(slots[:MAX_OPEN_SLOTS]))

    def until(self, time: int, outputs: list[Output]) -> Self:
        if not self.slots or self.slots[-1].start <= time:
            return self
        outputs.append(Refusal("readings with a time far ahead of this tick were dropped"))
        return replace(self, slots=tuple(readings for readings in self.slots if readings.start <= time))

    def reached(self, start: int) -> bool:
        return any(readings.start == start for readings in self.slots)

    def take(
        self, start: int, site: Site, max_age_seconds: float
    ) -> tuple["ReadingFeed", Reading | None, Metered | None]:
        """The feed after this slot, the reading to decide on, and the mean power of the slot before."""
        by_start = {readings.start: readings for readings in self.slots}
        own, before = by_start.get(start), by_start.get(start - site.slot_seconds)
        reading, metered = own.first if own else None, None
        if before:
            if not own and before.last.time > self.used_time and start - before.last.time <= max_age_seconds:
                reading = before.last
            metered = before.metered
        left = tuple(readings for readings in self.slots if readings.start >= start)
        return ReadingFeed(left, start, reading.time if reading else self.used_time), reading, metered


def _check(reading: Reading) -> None:
    """The normaliser sends no such reading, but the topic cannot promise who wrote it."""
    amounts = (reading.load_kw, reading.demand_kw, reading.deferrable_kw, reading.stored_kwh, reading.backlog_kwh)
    if not all(0 <= (amount or 0) <= 1e9 for amount in (*amounts, abs(reading.battery_kw or 0))):
        raise InputError("the reading holds a negative or impossibly large amount")
    if reading.time > 2**40:
        raise InputError("the reading's time is impossible")
