"""From the topics into InfluxDB. It is a consumer of its own, so a slow database never delays a command."""

import logging
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from math import inf
from threading import Event
from typing import TYPE_CHECKING, NamedTuple, Self

from msgspec.structs import asdict

from controller.errors import InputError, ServiceError
from controller.modes import Mode
from controller.step import NEGLIGIBLE_KWH
from streams.bus import Bus, Consumer
from streams.messages import Dispatch, Result, seconds
from streams.monitoring import monitor
from streams.records import Record
from streams.topics import Topic

if TYPE_CHECKING:
    from connectors.influx import Field, Influx

ROLE = "sink"
POINT_VERSION = 1
# No replay can have this name. Every point has the same tags, as InfluxDB 3 wants.
LIVE_TAG = "(live)"
NOT_FIELDS = frozenset({"site", "replay", "start", "expires", "id"})
BATCH_POINTS = 5000
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.25, 15.0
REPLAY_PATIENCE_SECONDS = 20.0
LAG_EVERY_SECONDS = 15.0

log = logging.getLogger(__name__)


class Feed(NamedTuple):
    topic: Topic
    group: str
    kind: type[Result] | type[Dispatch]
    measurement: str


FEEDS = (
    Feed(Topic.RESULTS, "sink", Result, "results"),
    # A result waits for its price, up to an hour. A command does not, so alerts read these.
    Feed(Topic.DISPATCH, "sink-commands", Dispatch, "commands"),
)


class Sink:
    """It commits only what InfluxDB has stored. A point is named by site, replay and slot, so a repeat is harmless."""

    def __init__(self, bus: Bus, influx: "Influx") -> None:
        self._bus, self._influx = bus, influx
        self._checked = False
        self._fault = ""
        self._refusals = 0
        self._last_refusal = ""

    @classmethod
    def configured(cls, bus: Bus, *, must_answer: bool = True) -> Self | None:
        """None where no InfluxDB is set. Without `must_answer`, one that is down is logged and waited for."""
        if not os.environ.get("TIDEWATT_INFLUX_URL"):
            return None
        from connectors.influx import Influx

        sink = cls(bus, Influx.from_environment())
        if must_answer:
            sink._check()
        return sink

    def run(self, stop: Event) -> None:
        """Until `stop` is set. While InfluxDB is down or refuses our login, messages wait in their topics."""
        monitor.not_ready(ROLE, "starting")
        if not self._store([], stop, inf):
            return
        with ExitStack() as stack:
            consumers = {feed: stack.enter_context(self._bus.consumer(feed.topic, feed.group)) for feed in FEEDS}
            busy, lag_due = False, 0.0
            while not stop.is_set():
                moved = [self._move(*each, 0.0 if busy else 0.25, stop, inf) for each in consumers.items()]
                busy = any(moved)
                monitor.beat(ROLE)
                if time.monotonic() >= lag_due:
                    lag_due = time.monotonic() + LAG_EVERY_SECONDS
                    self._report_lag()

    def drain(self) -> None:
        """Returns once every message so far is in InfluxDB, and raises where that cannot be."""
        for feed in FEEDS:
            waiting = partial(self._bus.lag, feed.topic, feed.group)
            if waiting():
                with self._bus.consumer(feed.topic, feed.group) as consumer:
                    while self._move(feed, consumer, 0.1, Event(), REPLAY_PATIENCE_SECONDS) or waiting():
                        pass
        if self._refusals:
            raise ServiceError(
                f"InfluxDB refused {self._refusals:,} of the points, now dead letters. {self._last_refusal}"
            )

    def _move(self, feed: Feed, consumer: Consumer, wait_seconds: float, stop: Event, patience_seconds: float) -> bool:
        """One poll's records, from the topic to the database. False where there were none, or `stop` came first."""
        records = consumer.poll(wait_seconds)
        for first in range(0, len(records), BATCH_POINTS):
            if not self._store(self._points(feed, records[first : first + BATCH_POINTS]), stop, patience_seconds):
                return False
        if records:
            consumer.commit()
        return bool(records)

    def _points(self, feed: Feed, records: Sequence[Record]) -> list[tuple[Record, str]]:
        from connectors.influx import line

        points, malformed = [], []
        for record in records:
            try:
                message: Result | Dispatch = record.read(feed.kind)
            except InputError as error:
                malformed.append((record, str(error)))
                continue
            tags = {"site": message.site, "replay": self._bus.replay or message.replay or LIVE_TAG}
            points.append((record, line(feed.measurement, tags, _fields(message), seconds(message.start))))
        self._set_aside(malformed)
        return points

    def _store(self, points: Sequence[tuple[Record, str]], stop: Event, patience_seconds: float) -> bool:
        from connectors.influx import WriteError

        pause_seconds, deadline = FIRST_RETRY_SECONDS, time.monotonic() + patience_seconds
        while True:
            try:
                self._check()
                refused = self._influx.write([line for _, line in points])
                break
            except WriteError as error:
                if time.monotonic() >= deadline:
                    raise ServiceError(f"{error}. Nothing is lost: run the replay again by its name") from None
                if str(error) != self._fault and patience_seconds == inf:
                    log.warning("%s. Results wait in their topic until it is back.", error)
                self._fault = str(error)
                monitor.not_ready(ROLE, self._fault)
                self._report_lag()
                wait_seconds = max(pause_seconds, min(error.retry_after_seconds, patience_seconds, 3600))
            monitor.beat(ROLE, wait_seconds + 60)
            if stop.wait(wait_seconds):
                return False
            pause_seconds = min(2 * pause_seconds, LONGEST_RETRY_SECONDS)
        if self._fault:
            log.info("InfluxDB takes points again.")
            self._fault = ""
        monitor.ready(ROLE)
        monitor.beat(ROLE)
        self._refusals += len(refused)
        self._last_refusal = next(iter(refused.values()), self._last_refusal)
        self._set_aside([(points[index][0], why) for index, why in refused.items()])
        return True

    def _check(self) -> None:
        if not self._checked:
            self._influx.check()
            self._checked = True

    def _set_aside(self, faults: Sequence[tuple[Record, str]]) -> None:
        if not faults:
            return
        self._bus.publish(record.dead_letter(why) for record, why in faults)
        for record, _ in faults:
            monitor.dead_letter(record.topic.value)
        record, why = faults[0]
        log.warning("Set aside as dead letters: %s", why, extra={"topic": record.topic.value, "count": len(faults)})

    def _report_lag(self) -> None:
        for feed in FEEDS:
            try:
                monitor.lag(feed.group, feed.topic.value, self._bus.lag(feed.topic, feed.group))
            except ServiceError as error:
                log.debug("The lag is unknown: %s", error)


def _fields(message: Result | Dispatch) -> "dict[str, Field]":
    fields = {name: value for name, value in asdict(message).items() if name not in NOT_FIELDS}
    fields |= {"version": POINT_VERSION, "mode": message.mode.value}
    if isinstance(message, Dispatch):  # alerts need these, and InfluxQL cannot work them out
        # The level is the one planned for the slot's end, which a refill may bring up to the reserve.
        low = message.mode is Mode.REFILL or message.stored_kwh < message.reserve_kwh - NEGLIGIBLE_KWH
        fields["below_reserve"] = int(low)
        fields["price_missing"] = int(message.price_usd_per_mwh is None)
        fields["slot_seconds"] = seconds(message.expires) - seconds(message.start)
    return fields
