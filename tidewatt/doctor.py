"""Checks a site file and each of its connections, side by side, so that a slow or failing one hides no other."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from connectors.equipment.background import in_background
from connectors.equipment.diagnosis import Finding, inspect_actuator, inspect_endpoint, judge_reading
from connectors.equipment.outputs import Outputs
from connectors.equipment.reading import Reading
from connectors.equipment.sensors import Sensors
from connectors.equipment.settings import Kafka, SunSpecActuator, is_live
from connectors.equipment.sunspec.device import Devices
from connectors.site_file import SiteFile, load_site
from controller.errors import InputError, ServiceError, TidewattError
from controller.step import Controller
from streams.bus import chosen_broker
from streams.live.sites import cautions

VERSION = 1
PATIENCE_SECONDS = 12.0
MARKETS = {"5min": "5min", "15min": "15min", "hourly": "5min", "day-ahead": "day-ahead"}
SHOWN = ("load_kw", "charge_percent", "battery_kw", "deferrable_kw", "backlog_kwh", "on_mains", "mode")

Check = Callable[[], Finding]


@dataclass
class Diagnosis:
    site: str | None = None
    findings: dict[str, Finding] = field(default_factory=dict)
    reading: Reading | None = None
    bad_input: bool = False

    @property
    def exit_status(self) -> int:
        return 2 if self.bad_input else 1 if any(finding.errors for finding in self.findings.values()) else 0

    def as_json(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "site": self.site,
            "ok": not self.exit_status,
            "telemetry": {name: getattr(self.reading, name, None) for name in SHOWN},
            "checks": [
                {"name": name, "status": finding.status, **finding._asdict()} for name, finding in self.findings.items()
            ],
        }


def diagnose(
    path: Path, broker: str | None, clock: Callable[[], float] = time.time, patience_seconds: float = PATIENCE_SECONDS
) -> Diagnosis:
    try:
        site = load_site(path)
    except InputError as error:
        return Diagnosis(findings={"site": _failure(error)}, bad_input=True)
    return _Doctor(site, chosen_broker(broker), clock).examine(patience_seconds)


def _failure(error: Exception) -> Finding:
    return Finding("", errors=(str(error) if isinstance(error, TidewattError) else f"the check broke: {error!r}",))


class _Doctor:
    """Each check is made in two steps. The first imports and reads settings; only the second waits for a network."""

    def __init__(self, site: SiteFile, broker: str | None, clock: Callable[[], float]) -> None:
        self._site, self._broker, self._clock = site, broker, clock
        self._devices = Devices()
        self._diagnosis = Diagnosis(site.name)

    def examine(self, patience_seconds: float) -> Diagnosis:
        diagnosis, checks = self._diagnosis, {}
        for name, prepare in (
            ("site", self._settings),
            ("telemetry", self._telemetry),
            ("actuator", self._actuator),
            ("scheduler", self._scheduler),
            ("oasis", self._oasis),
            ("broker", self._kafka),
            ("influxdb", self._influx),
        ):
            try:
                if check := prepare():
                    checks[name], diagnosis.findings[name] = check, Finding("")
            except TidewattError as error:
                diagnosis.findings[name] = _failure(error)
                diagnosis.bad_input |= isinstance(error, InputError)
        deadline = time.monotonic() + patience_seconds
        running: dict[str, Future[Finding]] = {name: in_background(check) for name, check in checks.items()}
        for name, future in running.items():
            try:
                diagnosis.findings[name] = future.result(max(deadline - time.monotonic(), 0))
            except TimeoutError:
                why = f"no answer within {patience_seconds:g} s: check the address, and any firewall or proxy"
                diagnosis.findings[name] = _failure(ServiceError(why))
            except Exception as error:
                diagnosis.findings[name] = _failure(error)
        in_background(self._devices.close)
        return diagnosis

    def _settings(self) -> Check:
        site, battery = self._site, self._site.battery
        Controller(site)
        detail = f"{site.name}: {site.policy.name} policy, "
        detail += (
            f"{battery.capacity_kwh:,g} kWh with {battery.reserve_kwh:,g} in reserve"
            if battery.capacity_kwh
            else "no battery"
        )
        warnings = cautions(site)
        if site.market.node is None and site.market.settlement != "tariff":
            warnings.append("live prices need market.node")
        return lambda: Finding(detail, tuple(warnings))

    def _telemetry(self) -> Check:
        site = self._site
        if site.telemetry is None and not is_live(site.actuator):
            if site.load.typical_kw is None:
                return lambda: Finding("none is set", ("`tidewatt run` needs [telemetry] or load.typical_kw",))
            return lambda: Finding(f"none is set, so the load is taken to be {site.load.typical_kw:,g} kW")
        sensors = Sensors(site, site.telemetry, site.actuator, self._clock)
        self._devices = sensors.devices
        fetch = self._topic_reader(sensors) if isinstance(site.telemetry, Kafka) else None

        def check() -> Finding:
            if fetch:
                fetch()
            reading = self._diagnosis.reading = sensors.read()
            return judge_reading(site, reading)

        return check

    def _topic_reader(self, sensors: Sensors) -> Callable[[], None]:
        if not self._broker:
            raise ServiceError('telemetry of kind "kafka" needs a broker: give --broker or set TIDEWATT_BROKER')
        from streams.kafka.bus import KafkaBus
        from streams.messages import Telemetry
        from streams.telemetry import raw_reading
        from streams.topics import Topic

        broker, name = self._broker, self._site.name

        def fetch() -> None:
            with KafkaBus(broker) as bus:
                newest = bus.latest(Topic.TELEMETRY)
            for key, record in newest.items():
                try:
                    message = record.read(Telemetry)
                except InputError as error:
                    if key == name:
                        raise ServiceError(f"the site's newest message is malformed: {error}") from None
                    continue
                if message.site == name:
                    sensors.observe(raw_reading(message))

        return fetch

    def _actuator(self) -> Check:
        site = self._site
        outputs = Outputs(site, site.actuator, self._clock, self._devices)
        return lambda: inspect_actuator(site, site.actuator, outputs)

    def _scheduler(self) -> Check | None:
        actuator = self._site.actuator
        if isinstance(actuator, SunSpecActuator) and (endpoint := actuator.scheduler):
            return lambda: inspect_endpoint(endpoint)
        return None

    def _oasis(self) -> Check | None:
        node, market = self._site.market.node, MARKETS.get(self._site.market.settlement)
        if node is None or market is None:
            return None
        from connectors.oasis import Oasis

        oasis = Oasis(now=self._clock)

        def check() -> Finding:
            now = int(self._clock())
            series = oasis.poll([node], market, now - 3600, now).get(node)
            if series is None:
                raise ServiceError(f"OASIS has no {market} price for {node} in the last hour: check market.node")
            began = time.strftime("%Y-%m-%dT%H:%MZ", time.gmtime(series.starts[-1]))
            return Finding(f"{node}, {market}: ${series.values[-1]:,.2f}/MWh from {began}")

        return check

    def _kafka(self) -> Check | None:
        if not self._broker:
            return None
        import asyncio

        from streams.kafka.admin import probe
        from streams.kafka.settings import Settings

        settings = Settings.from_environment(self._broker, None)

        def check() -> Finding:
            asyncio.run(probe(settings))
            return Finding(f"{settings.place} accepts us")

        return check

    def _influx(self) -> Check | None:
        if not os.environ.get("TIDEWATT_INFLUX_URL"):
            return None
        from connectors.influx import Influx

        influx = Influx.from_environment()

        def check() -> Finding:
            influx.check()
            return Finding(f"InfluxDB at {influx.url} takes writes to {influx.database}")

        return check
