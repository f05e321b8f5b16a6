"""The clock as messages: a tick at each slot's start and at its deadline, each with the site's presence."""

from collections.abc import Callable, Mapping, Sequence
from threading import Event

from connectors.equipment.settings import is_live
from connectors.site_file import SiteFile
from streams.live.clock import Clock
from streams.live.crew import Trouble
from streams.live.notices import Presence
from streams.live.outbox import Outbox
from streams.live.prices import PricePoller
from streams.merge import BELIEVED_JUMP_SLOTS, deadline_seconds
from streams.messages import Tick, at
from streams.monitoring import monitor

JOB = "clock"
LONGEST_HOLD_SECONDS = 60


class Ticker:
    def __init__(
        self,
        sites: Sequence[SiteFile],
        prices: PricePoller,
        earlier: Mapping[str, Presence],
        equipment_ready: Callable[[str], bool],
        clock: Clock,
        outbox: Outbox,
    ) -> None:
        """`earlier` is what an earlier run last said of each site."""
        self._sites, self._prices, self._earlier, self._equipment_ready = sites, prices, earlier, equipment_ready
        self._clock, self._outbox = clock, outbox
        self._started = int(clock.now())
        self._ticked: dict[str, int] = {}
        self._held_since = dict.fromkeys((site.name for site in sites), float("-inf"))
        self._held_until = dict.fromkeys(self._held_since, clock.now() + LONGEST_HOLD_SECONDS)

    def run(self, stop: Event) -> None:
        monitor.ready(JOB)
        trouble = Trouble("Slots are decided again.")
        self._announce(self._sites, running=True)
        while not stop.is_set():
            monitor.beat(JOB)
            if self._outbox.stuck:
                trouble.report("No slot is decided, because nothing can be published. The safety watch goes on.")
            else:
                trouble.clear()
                now = int(self._clock.now())
                due = [(site, times) for site in self._sites if (times := self._times(site, now))]
                self._outbox.put(Tick(site=site.name, time=at(time)) for site, times in due for time in times)
                self._announce([site for site, _ in due], running=True)
            self._clock.sleep(stop, 1)
        self._announce(self._sites, running=False)

    def _times(self, site: SiteFile, now: int) -> list[int]:
        name, last = site.name, self._ticked.get(site.name)
        if last is not None and abs(now - last) <= BELIEVED_JUMP_SLOTS * site.slot_seconds:
            start = now - now % site.slot_seconds
            if not (last < start or last < start + deadline_seconds(site) <= now):
                return []
            self._ticked[name] = now
            return [now]
        # After a gap the missed slots wait a little for their prices, and the present one for a reading.
        if name not in self._held_until:
            self._held_since[name], self._held_until[name] = now, now + LONGEST_HOLD_SECONDS
        ready = self._prices.tried_since(name, self._held_since[name]) and self._equipment_ready(name)
        if not ready and 0 < self._held_until[name] - now <= LONGEST_HOLD_SECONDS + 1:
            return []
        del self._held_until[name]
        self._ticked[name] = now
        return [now - 1, now]  # the merge believes a jump once a second tick confirms it

    def _announce(self, sites: Sequence[SiteFile], running: bool) -> None:
        self._outbox.put_records([self._presence(site, running).record() for site in sites])

    def _presence(self, site: SiteFile, running: bool) -> Presence:
        feed = self._prices.feed(site.name)
        earlier = self._earlier.get(site.name) or Presence(site=site.name)
        return Presence(
            site=site.name,
            running=running,
            started=self._started,
            live=is_live(site.actuator),
            timezone=site.timezone,
            priced_until=(feed.until if feed else None) or earlier.priced_until,
            price_lag_seconds=feed.lag_seconds if feed else None,
            price_fault=self._prices.fault(site.name),
        )
