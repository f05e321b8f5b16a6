"""Keeps two machines from driving one site. The older process drives, and the younger stands by until it is gone."""

import logging
import socket
import time
from collections.abc import Iterable, Mapping

from streams.bus import Bus
from streams.live.notices import Claim, read_notices
from streams.live.outbox import Outbox
from streams.live.station import Station
from streams.records import Record
from streams.topics import Topic

log = logging.getLogger(__name__)

RENEW_SECONDS = 10
LAPSE_SECONDS = 40


class Claims:
    def __init__(self, stations: Mapping[str, Station], outbox: Outbox) -> None:
        self._stations, self._outbox = stations, outbox
        self._host, self._since = socket.gethostname(), time.time()
        self._rivals: dict[str, tuple[str, float]] = {}
        """The host that drives a site, and when its claim lapses."""
        self._renewed = -float("inf")

    def look_back(self, bus: Bus) -> None:
        """A claim left on this machine is a dead process's, since we hold the equipment's lock."""
        found = read_notices(bus.latest(Topic.STATUS).values(), Claim)
        for record, claim in found:
            if claim.host != self._host:
                self._note(claim, min(record.written - time.time(), 0) + LAPSE_SECONDS)
        self._settle()

    def hear(self, records: Iterable[Record]) -> None:
        for _, claim in read_notices(records, Claim):
            if (claim.since, claim.host) < (self._since, self._host):
                self._note(claim, LAPSE_SECONDS)
        self._settle()
        if time.monotonic() >= self._renewed + RENEW_SECONDS and not self._outbox.stuck:
            self._renewed = time.monotonic()
            self.announce(held=True)

    def announce(self, held: bool) -> None:
        ours = [name for name, station in self._stations.items() if not station.standing_by]
        claims = [Claim(site=name, host=self._host, since=self._since, held=held) for name in ours]
        self._outbox.put_records([claim.record() for claim in claims])

    def _note(self, claim: Claim, seconds_left: float) -> None:
        if claim.site in self._stations:
            self._rivals[claim.site] = claim.host, time.monotonic() + (seconds_left if claim.held else 0)

    def _settle(self) -> None:
        for name, (host, lapses) in list(self._rivals.items()):
            station, taken = self._stations[name], time.monotonic() < lapses
            if taken and not station.standing_by:
                log.warning("A process on %s drives this site, so this one stands by.", host, extra={"site": name})
            elif station.standing_by and not taken:
                log.warning("The process on %s is gone, so this one takes over.", host, extra={"site": name})
            station.standing_by = taken
            if not taken:
                del self._rivals[name]
