"""The actuator role: commands, pauses and outside telemetry go from their topics to each site's station."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from threading import Thread
from zoneinfo import ZoneInfo

from connectors.equipment.settings import Kafka, is_live
from connectors.site_file import SiteFile
from controller.errors import InputError
from streams.bus import Bus, Consumer
from streams.embedded import EmbeddedBus
from streams.live.claims import Claims
from streams.live.clock import Clock
from streams.live.crew import Crew, Trouble, despite_outage
from streams.live.orders import read_order
from streams.live.outbox import Outbox
from streams.live.station import Station
from streams.messages import Dispatch, Pause, Telemetry, seconds
from streams.records import Record
from streams.telemetry import raw_reading
from streams.topics import Topic

log = logging.getLogger(__name__)


class ActuatorRole:
    """Every actuator reads every command and keeps no offset, since an old command is of no use to it."""

    def __init__(self, sites: Sequence[SiteFile], clock: Clock, outbox: Outbox) -> None:
        self._sites, self._clock = {site.name: site for site in sites}, clock
        self.stations = {site.name: Station(site, clock, outbox) for site in sites if is_live(site.actuator)}
        self.claims = Claims(self.stations, outbox)
        self._logged: dict[str, str] = {}

    def start(self, bus: Bus, crew: Crew) -> list[Thread]:
        """The stations are the caller's to start, now that each knows whether it is paused or stands by."""
        handlers: dict[Topic, Callable[[list[Record]], None]] = {Topic.DISPATCH: self._on_commands}
        if self.stations:
            handlers[Topic.OPERATOR] = self._on_orders
            if not isinstance(bus, EmbeddedBus):
                handlers[Topic.STATUS] = self.claims.hear
        if any(isinstance(station.site.telemetry, Kafka) for station in self.stations.values()):
            handlers[Topic.TELEMETRY] = self._on_telemetry
        consumers = {topic: bus.consumer(topic, from_end=True) for topic in handlers}
        if Topic.OPERATOR in handlers:
            self._on_orders(bus.latest(Topic.OPERATOR).values())
        if Topic.STATUS in handlers:
            self.claims.look_back(bus)
        return [
            crew.start(topic, partial(_follow, topic, consumer, handlers[topic], crew))
            for topic, consumer in consumers.items()
        ]

    def _on_commands(self, records: list[Record]) -> None:
        expired = 0
        for record in records:
            if record.key not in self._sites:
                continue
            try:
                dispatch = record.read(Dispatch)
            except InputError as error:
                log.warning("A command was ignored: %s", error, extra={"site": record.key})
                continue
            if seconds(dispatch.expires) <= self._clock.now():
                expired += 1
                continue
            station = self.stations.get(record.key)
            if self._logged.get(record.key) != dispatch.id:
                self._logged[record.key] = dispatch.id
                self._log(dispatch, self._sites[record.key], live=station is not None)
            if station:
                station.apply(dispatch.command())
        if expired:
            log.info("Slots that had already ended are accounted for, and not acted on.", extra={"count": expired})

    def _log(self, dispatch: Dispatch, site: SiteFile, live: bool) -> None:
        kw = dispatch.battery_kw
        powers = [f"battery {kw:+,.0f} kW"] if kw else []
        if dispatch.work_kw is not None:
            powers.append(f"work {dispatch.work_kw:,.0f} kW")
        facts = ", ".join([*powers, "live" if live else "shadow: nothing is sent"])
        start = f"{dispatch.start.astimezone(ZoneInfo(site.timezone)):%H:%M}"
        fields = {"site": site.name, "mode": dispatch.mode.value, "command": dispatch.id}
        log.info("%s %s [%s]", start, dispatch.reason, facts, extra=fields)

    def _on_orders(self, records: Iterable[Record]) -> None:
        for record in records:
            if station := self.stations.get(record.key):
                paused = isinstance(read_order(record), Pause)
                if paused != station.paused:
                    log.info("Paused." if paused else "Resumed.", extra={"site": record.key})
                station.paused = paused

    def _on_telemetry(self, records: list[Record]) -> None:
        for record in records:
            with suppress(InputError):  # the relay sets it aside
                message = record.read(Telemetry)
                if station := self.stations.get(message.site):
                    station.observe(raw_reading(message))


def _follow(topic: Topic, consumer: Consumer, handle: Callable[[list[Record]], None], crew: Crew) -> None:
    trouble = Trouble(f"The {topic} topic can be read again.")
    with consumer:
        while not crew.stop.is_set():
            with despite_outage(f"actuator-{topic}", trouble, crew.stop):
                handle(consumer.poll())
