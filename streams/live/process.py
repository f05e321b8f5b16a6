"""One `tidewatt run`: its roles start, run until told to stop or until one dies, and release the equipment."""

import logging
import os
import time
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from threading import Event, Thread

from connectors.equipment.sensors import Sensors
from connectors.equipment.settings import Gauge, Kafka, SunSpecActuator, is_live
from connectors.equipment.supervisor import Supervisor
from connectors.site_file import SiteFile
from controller.errors import InputError, ServiceError
from streams.bus import STAGES, Bus, chosen_broker, open_bus
from streams.embedded import store_path
from streams.fleet import Member
from streams.live.actuator import ActuatorRole
from streams.live.clock import Clock
from streams.live.crew import Crew, join
from streams.live.feed import markets
from streams.live.locks import equipment, equipment_locked, store_locked
from streams.live.notices import Presence, read_notices
from streams.live.orders import keep_repeating_orders, repeat_orders
from streams.live.outbox import Outbox
from streams.live.prices import PricePoller
from streams.live.sites import cautions, load_sites
from streams.live.station import Station
from streams.live.ticker import Ticker
from streams.monitoring import monitor
from streams.sink import Sink
from streams.telemetry import relay
from streams.topics import Topic

log = logging.getLogger(__name__)

ROLES = ("connectors", "merge", "control", "actuator", "sink")
STAGE_READS = dict(zip(STAGES, (Topic.INPUTS, Topic.SLOTS), strict=True))
LAG_EVERY_SECONDS = 15
RELEASE_SECONDS, FLUSH_SECONDS, DRAIN_SECONDS = 25, 5, 20


class Process:
    """Building it reads and checks the site files, and touches nothing."""

    def __init__(self, paths: Sequence[Path], broker: str | None, roles: Collection[str], clock: Clock) -> None:
        if unknown := [role for role in roles if role not in ROLES]:
            raise InputError(f"--role {unknown[0]!r} must be one of {', '.join(ROLES)}")
        self._roles = [role for role in ROLES if role in roles or not roles]
        self._sink_asked_for = "sink" in roles
        self._broker, self._clock = chosen_broker(broker), clock
        self._sites, faults = load_sites(paths, self._check, equipment if "actuator" in self._roles else None)
        for fault in faults:
            log.error("This site does not run: %s", fault)
        self._fleet = {site.name: Member(site, site.telemetry, is_live(site.actuator)) for site in self._sites}
        self.outbox = Outbox()
        self._actuator = ActuatorRole(self._sites, clock, self.outbox) if "actuator" in self._roles else None
        self._stations = dict(self._actuator.stations) if self._actuator else {}
        self._watches: list[Thread] = []
        self._publishers: list[Thread] = []
        self._workers: list[Thread] = []

    def run(self, stop: Event) -> None:
        """Until `stop` is set. The failure of a role is raised here, once the equipment is released."""
        crew, published = Crew(stop), Event()
        monitor.now = self._clock.now
        monitor.not_ready("run", "starting")
        with ExitStack() as stack:
            if not self._broker:
                stack.enter_context(store_locked(store_path(None), self._roles))
            stack.enter_context(equipment_locked([station.site for station in self._stations.values()]))
            try:
                stack.enter_context(monitor.serve())
                bus = stack.enter_context(open_bus(self._broker))
                self._workers += self._actuator.start(bus, crew) if self._actuator else []
            except Exception:
                self._clear_leftovers(crew)
                raise
            crew.start("publish", partial(self.outbox.run, bus, published))
            try:
                self._start(bus, crew)
                # A signal handler sets `stop`, and could deadlock with this thread waiting on it.
                while not stop.is_set():
                    time.sleep(0.1)
            finally:
                self._drain(stop, published)
            # Here, since a thread that is still stuck on a service fails again once the bus is closed.
            if crew.failure:
                raise crew.failure
        log.info("Stopped.")

    def _check(self, site: SiteFile) -> None:
        """Each role asks only for what it needs, so that a worker needs no equipment's secret."""
        if "connectors" in self._roles:
            self._check_node(site)
            if not is_live(site.actuator):
                Sensors(site, site.telemetry, site.actuator, self._clock.now)
            if isinstance(site.telemetry, Kafka) and not self._broker:
                log.warning('Telemetry of kind "kafka" needs a broker: give --broker.', extra={"site": site.name})
        if "actuator" in self._roles and is_live(site.actuator):
            Supervisor(site, site.telemetry, site.actuator, self._clock.now)
            self._check_gauge(site)
        if "control" in self._roles:
            from controller.step import Controller

            Controller(site)

    def _check_gauge(self, site: SiteFile) -> None:
        actuator = site.actuator
        only_gauge = isinstance(actuator, Gauge) or (isinstance(actuator, SunSpecActuator) and not actuator.scheduler)
        if site.deferral and only_gauge and not os.environ.get("TIDEWATT_MONITOR"):
            why = "No scheduler can learn what work may run: there is no webhook, and the gauge needs TIDEWATT_MONITOR."
            log.warning(why, extra={"site": site.name})

    def _check_node(self, site: SiteFile) -> None:
        node, example = site.market.node, 'such as "DLAP_PGAE-APND"'
        if site.market.settlement == "tariff":
            return
        if node is None and not self._broker:
            raise InputError(f"live prices need market.node, {example}")
        if node is None:
            log.warning("With no market.node, prices must come from another feed.", extra={"site": site.name})
        elif "," in node or node != node.strip() or not node.isprintable():
            raise InputError(f"market.node = {node!r} must name one node, {example}")

    def _start(self, bus: Bus, crew: Crew) -> None:
        self._start_watches(list(self._stations.values()), crew)
        if "sink" in self._roles:
            self._start_sink(bus, crew)
        if "connectors" in self._roles:
            self._start_connectors(bus, crew)
        if stages := [stage for stage in STAGES if stage in self._roles]:
            self._workers.append(crew.keep(" and ".join(stages), partial(self._work, bus, stages, crew.stop)))
            crew.start("lag", partial(_report_lag, bus, stages, crew.stop))
        monitor.ready("run")
        live = sum(member.live for member in self._fleet.values())
        place = f"Kafka at {self._broker}" if self._broker else store_path(None)
        counts = f"{live} live, {len(self._fleet) - live} in shadow mode"
        log.info("Running %s on %s. Sites: %s.", ", ".join(self._roles), place, counts)
        for site in self._sites:
            for note in cautions(site):
                log.warning("%s", note, extra={"site": site.name})

    def _start_watches(self, stations: list[Station], crew: Crew) -> None:
        self._stations |= {station.site.name: station for station in stations}
        self._watches += [crew.start(each.site.name, partial(each.run, crew.stop)) for each in stations]

    def _start_sink(self, bus: Bus, crew: Crew) -> None:
        alone = self._roles == ["sink"]
        if sink := Sink.configured(bus, must_answer=alone):
            self._workers.append(crew.keep("sink", partial(sink.run, crew.stop)))
        elif alone:
            raise InputError("--role sink needs TIDEWATT_INFLUX_URL")
        else:
            self._roles.remove("sink")
            if self._sink_asked_for:
                log.warning("The sink does not run, because TIDEWATT_INFLUX_URL is not set.")

    def _start_connectors(self, bus: Bus, crew: Crew) -> None:
        sites, clock, outbox = self._sites, self._clock, self.outbox
        outside = [site for site in sites if isinstance(site.telemetry, Kafka)]
        polled = [site for site in sites if site.telemetry and not isinstance(site.telemetry, Kafka)]
        # A live site's equipment is read by its actuator, since some devices accept one connection.
        self._start_watches([Station(site, clock, outbox) for site in polled if not is_live(site.actuator)], crew)
        if outside:
            self._workers.append(crew.keep("relay", partial(relay, bus, self._fleet, crew.stop, clock.now)))
        repeat_orders(bus, self._fleet)
        crew.start("orders", partial(keep_repeating_orders, bus, self._fleet, crew.stop))
        earlier = {each.site: each for _, each in read_notices(bus.latest(Topic.STATUS).values(), Presence)}
        prices = PricePoller(sites, {name: each.priced_until or 0 for name, each in earlier.items()}, clock, outbox)
        if any(map(markets, sites)):
            crew.start("history", partial(prices.fill, crew.stop))
            crew.start("prices", partial(prices.poll, crew.stop))
        ticker = Ticker(sites, prices, earlier, self._has_reported, clock, outbox)
        self._publishers.append(crew.start("clock", partial(ticker.run, crew.stop)))

    def _has_reported(self, site: str) -> bool:
        return site not in self._stations or self._stations[site].reported

    def _work(self, bus: Bus, stages: list[str], stop: Event) -> None:
        for stage in stages:
            monitor.not_ready(stage, "starting")
            monitor.beat(stage, 180)
        bus.work(self._fleet, stop, stages)

    def _clear_leftovers(self, crew: Crew) -> None:
        """A process that cannot start still releases what a killed one left in force."""
        join([crew.start(name, each.clear_leftovers) for name, each in self._stations.items()], RELEASE_SECONDS)

    def _drain(self, stop: Event, published: Event) -> None:
        stop.set()
        join(self._watches + self._publishers, RELEASE_SECONDS)
        for watch in self._watches:
            if watch.is_alive() and self._stations[watch.name].live:
                log.error("The equipment did not confirm its release in time.", extra={"site": watch.name})
        if self._actuator and self._broker:
            self._actuator.claims.announce(held=False)
        flushed = self.outbox.flush(FLUSH_SECONDS)
        published.set()
        join(self._workers, DRAIN_SECONDS if flushed else 0)


def _report_lag(bus: Bus, stages: list[str], stop: Event) -> None:
    while not stop.wait(LAG_EVERY_SECONDS):
        for stage in stages:
            with suppress(ServiceError):
                monitor.lag(stage, STAGE_READS[stage].value, bus.lag(STAGE_READS[stage], stage))
