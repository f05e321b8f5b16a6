"""Asks OASIS for each node once, however many sites share it. Long downloads have a thread of their own."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import inf
from threading import Event

from prometheus_client import Gauge

from connectors.oasis import Oasis
from connectors.oasis.client import NODES_A_REQUEST
from controller.durations import DAY
from controller.errors import InputError, ServiceError
from controller.series import Series
from controller.site import Site
from controller.trading_days import trading_day
from streams.live.clock import Clock
from streams.live.crew import Trouble
from streams.live.feed import DAY_AHEAD, Feed, markets
from streams.live.outbox import Outbox
from streams.monitoring import monitor

log = logging.getLogger(__name__)

JOB = "prices"
POLL_SECONDS = 15
LONGEST_POLL_SECONDS = DAY
# OASIS may answer for the last hour and time out on weeks. Then starting cold is better than not starting.
HISTORY_FAILURES = 3
SILENT_SECONDS = 1800
LAG = Gauge(
    "tidewatt_price_lag_seconds",
    "From an interval's start to the poll that found its price. The median of the last 12.",
    ["node", "market"],
    registry=monitor.registry,
)


class PricePoller:
    """A node that is far behind belongs to `fill`, and any other to `poll`, so no feed is in two threads at once."""

    def __init__(self, sites: Sequence[Site], priced_until: Mapping[str, int], clock: Clock, outbox: Outbox) -> None:
        self._clock, self._outbox = clock, outbox
        groups: defaultdict[tuple[str, str], list[Site]] = defaultdict(list)
        for site in sites:
            for market in markets(site):
                groups[site.market.node or "", market].append(site)
        feeds = {key: Feed(*key, members, priced_until, clock.now()) for key, members in groups.items()}
        self._oasis = Oasis(now=clock.now)
        self._own = {site.name: feeds[site.market.node or "", market] for site in sites for market in markets(site)}
        self._nodes: defaultdict[str, list[Feed]] = defaultdict(list)
        for feed in sorted(feeds.values(), key=lambda feed: feed.market != DAY_AHEAD):
            self._nodes[feed.node].append(feed)
        self._behind = {node for node in self._nodes if self._is_behind(node)}
        self._tried = dict.fromkeys(self._nodes, -inf)
        self._failures: Counter[str] = Counter()
        self._outage = Trouble("OASIS answers again.")
        self._silences = {node: Trouble("Prices come again.", node=node) for node in self._nodes}
        self._too_late: set[str] = set()

    def feed(self, site: str) -> Feed | None:
        """That of the site's own market. A site on a tariff has none."""
        return self._own.get(site)

    def fault(self, site: str) -> str:
        feed = self.feed(site)
        return (self._outage.fault or self._silences[feed.node].fault) if feed else ""

    def tried_since(self, site: str, time: float) -> bool:
        feed = self.feed(site)
        return feed is None or self._tried[feed.node] > time - 1

    def poll(self, stop: Event) -> None:
        while not stop.is_set():
            monitor.beat(JOB, 180)
            nodes = [node for node in self._nodes if node not in self._behind]
            far_behind = {node for node in nodes if self._is_behind(node)}
            self._behind.update(far_behind)
            self._poll([node for node in nodes if node not in far_behind], stop)
            self._clock.sleep(stop, POLL_SECONDS)

    def fill(self, stop: Event) -> None:
        while not stop.is_set():
            for node in sorted(self._behind.copy()):
                if not (stop.is_set() or self._outbox.stuck):
                    self._fill(node)
            self._clock.sleep(stop, POLL_SECONDS)

    def _is_behind(self, node: str) -> bool:
        now = self._clock.now()
        return any(feed.first_wanted(now) < now - LONGEST_POLL_SECONDS for feed in self._nodes[node])

    def _poll(self, nodes: list[str], stop: Event) -> None:
        feeds = [feed for node in nodes for feed in self._nodes[node]]
        answers = []
        # Day-ahead prices go first, so that the slot which a real-time price closes can plan on them.
        for market in sorted({feed.market for feed in feeds}, reverse=True):
            due = [feed for feed in feeds if feed.market == market and feed.is_due(self._clock.now())]
            for first in range(0, len(due), NODES_A_REQUEST):
                if not stop.is_set():
                    answers.append(self._ask(due[first : first + NODES_A_REQUEST]))
        now = self._clock.now()
        if answers:
            self._note_outage(next(filter(None, answers), ""))
        if not self._outbox.stuck:
            self._outbox.put(message for feed in feeds for message in feed.reminders(now))
            self._tried |= dict.fromkeys(nodes, now)
        for node in nodes:
            self._note_silence(node, now)

    def _ask(self, feeds: list[Feed]) -> str:
        """Why OASIS gave no answer, if it gave none."""
        monitor.beat(JOB, 180)
        now, found, fault = self._clock.now(), None, ""
        if not self._outbox.stuck:
            first, end = min(feed.first_wanted(now) for feed in feeds), feeds[0].end_wanted(now)
            try:
                found = self._oasis.poll([feed.node for feed in feeds], feeds[0].market, first, end)
            except (ServiceError, InputError) as error:
                fault = str(error)
        for feed in feeds:
            if found is None:
                feed.lost_sight()
                continue
            self._outbox.put(feed.take(found.get(feed.node), self._clock.now()))
            self._note_lag(feed)
        return fault

    def _fill(self, node: str) -> None:
        """All of a node's markets go out together, since a policy learns its past from the first slot that has any."""
        feeds, now = self._nodes[node], self._clock.now()
        try:
            answers = [self._history(feed, now) for feed in feeds]
        except ServiceError as error:
            self._history_failed(node, error)
        else:
            self._note_outage("")
            now = self._clock.now()
            for feed in feeds:
                feed.lost_sight()
            self._outbox.put([each for feed, got in zip(feeds, answers, strict=True) for each in feed.take(got, now)])
            for feed in feeds:
                if feed.first_wanted(now) < now - LONGEST_POLL_SECONDS:
                    feed.skip_history(now)
            self._note_silence(node, now)
            self._behind.discard(node)
        self._tried[node] = self._clock.now()

    def _history(self, feed: Feed, now: float) -> Series | None:
        first, last = trading_day(feed.first_wanted(now)), trading_day(feed.end_wanted(now) - 1)
        with suppress(InputError):  # OASIS has nothing, which the polls go on to report
            return self._oasis.history(feed.node, feed.market, first, last).series
        return None

    def _history_failed(self, node: str, error: ServiceError) -> None:
        feeds, now = self._nodes[node], self._clock.now()
        try:
            self._oasis.poll([node], feeds[-1].market, int(now), int(now) + 1)
        except (ServiceError, InputError) as outage:
            self._note_outage(str(outage))
            return
        self._failures[node] += 1
        if self._failures[node] >= HISTORY_FAILURES:
            log.warning("Going on without past prices: %s", error, extra={"node": node})
            for feed in feeds:
                feed.skip_history(now)
            self._behind.discard(node)

    def _note_outage(self, fault: str) -> None:
        if not fault:
            self._outage.clear()
            monitor.ready(JOB)
        elif not self._outage.fault:
            self._outage.report(f"{fault}. Batteries rest while they have no fresh price, and polls go on.")
            monitor.not_ready(JOB, fault)

    def _note_silence(self, node: str, now: float) -> None:
        feed, silence = self._nodes[node][-1], self._silences[node]
        if feed.until is not None and feed.until > now - SILENT_SECONDS:
            silence.clear()
        elif not self._outage.fault:
            mend = "check market.node" if feed.until is None else "polls go on"
            silence.report(f"OASIS has no recent {feed.market} price for {node}: {mend}")

    def _note_lag(self, feed: Feed) -> None:
        if (lag_seconds := feed.lag_seconds) is None:
            return
        LAG.labels(feed.node, feed.market).set(lag_seconds)
        for site in feed.sites:
            slots = site.market.price_lag_slots or 0
            if feed.is_too_late_for(site) and site.name not in self._too_late:
                self._too_late.add(site.name)
                log.warning(
                    "Prices come %.0f s late, and market.price_lag_slots = %d refuses such prices: "
                    "raise it, and backtest with the same value.",
                    *(lag_seconds, slots),
                    extra={"site": site.name},
                )
