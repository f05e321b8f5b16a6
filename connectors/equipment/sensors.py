"""All of a site's sources, read at once and joined into one reading."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from threading import Lock
from time import monotonic
from typing import Protocol

from msgspec.structs import replace

from connectors.equipment.background import in_background
from connectors.equipment.normalise import normalise
from connectors.equipment.nut import NutSource
from connectors.equipment.prometheus import PrometheusSource
from connectors.equipment.reading import Raw, Reading
from connectors.equipment.settings import (
    Actuator,
    Kafka,
    Nut,
    Polled,
    Prometheus,
    SunSpec,
    SunSpecActuator,
    Telemetry,
    is_live,
)
from connectors.equipment.sunspec.device import Devices
from connectors.equipment.sunspec.source import SunSpecSource
from controller.errors import InputError, ServiceError, TidewattError
from controller.site import Site

log = logging.getLogger(__name__)

# A source's timeout holds for each request, and one read may take several.
TIMEOUTS_FOR_A_READ = 2


class Reader(Protocol):
    name: str

    def read(self, now: float, with_load: bool) -> tuple[Raw, object]: ...


class _Inbox:
    """The newest message of an outside producer."""

    name = "the telemetry topic"

    def __init__(self) -> None:
        self.raw: Raw | None = None

    def read(self, now: float, with_load: bool) -> tuple[Raw, object]:
        if self.raw is None:
            raise ServiceError("nothing has come on the telemetry topic")
        return self.raw, None


class _Feed:
    """One source, which can neither hang its caller nor pass a frozen load off as fresh."""

    def __init__(self, settings: Telemetry, reader: Reader, with_load: bool) -> None:
        self.settings, self._reader, self._with_load = settings, reader, with_load
        polled = settings if isinstance(settings, Polled) else Polled(frozen_after_seconds=0)
        self._seconds = TIMEOUTS_FOR_A_READ * polled.timeout_seconds
        self._frozen_after = polled.frozen_after_seconds if with_load else 0
        self._pending: Future[tuple[Raw, object]] | None = None
        self._said: object = None
        self._changed = 0.0

    def ask(self, now: float) -> Callable[[], Raw]:
        """Starts a read, and returns the call that waits for it."""
        if self._pending and not self._pending.done():
            return lambda: self._unanswered(now)
        future = self._pending = in_background(lambda: self._reader.read(now, self._with_load))
        deadline = monotonic() + self._seconds

        def answer() -> Raw:
            try:
                return self._unless_frozen(*future.result(max(deadline - monotonic(), 0)), now)
            except TimeoutError:
                return self._unanswered(now)
            except TidewattError as error:
                return Raw(time=now, problems=(str(error),))
            except Exception as error:
                log.exception("reading %s failed", self._reader.name)
                return Raw(
                    time=now, problems=(f"{self._reader.name} gave an answer that was not understood: {error!r}",)
                )

        return answer

    def _unanswered(self, now: float) -> Raw:
        return Raw(time=now, problems=(f"{self._reader.name} did not answer within {self._seconds:g} s",))

    def _unless_frozen(self, raw: Raw, said: object, now: float) -> Raw:
        # In an outage a grid meter rightly stands still, and the falling charge must still be seen.
        if said != self._said or raw.load is None or raw.on_mains is False:
            self._said, self._changed = said, now
        if not self._frozen_after or now - self._changed < self._frozen_after:
            return raw
        problem = (
            f"{self._reader.name} looks frozen: no value has changed for {self._frozen_after:g} s "
            "(if that is normal here, raise frozen_after_seconds)"
        )
        return Raw(time=now, on_mains=raw.on_mains, alarm=raw.alarm, problems=(problem,))


class Sensors:
    """The charge is that of the battery which is commanded, unless `charge_from` says otherwise."""

    def __init__(
        self, site: Site, telemetry: Telemetry | None, actuator: Actuator | None, clock: Callable[[], float]
    ) -> None:
        self._site, self._clock, self._live = site, clock, is_live(actuator)
        self._needs_battery_power = isinstance(actuator, SunSpecActuator)
        self.devices = Devices()
        self._inbox = _Inbox()
        self._lock = Lock()
        self._feeds: list[_Feed] = []
        if telemetry is None:
            if self._live or site.load.typical_kw is None:
                needs = "live control needs" if self._live else "with no load.typical_kw, the site needs"
                raise InputError(f"{needs} a [telemetry] table")
            return
        if isinstance(telemetry, Prometheus) and not telemetry.load_query:
            raise InputError('telemetry of kind "prometheus" needs a load_query')
        self._charge = self._work = self._add(telemetry)
        if isinstance(actuator, SunSpecActuator):
            self._charge = self._add_device(telemetry, actuator)
        if isinstance(telemetry, Polled):
            if telemetry.charge_from:
                self._charge = self._add(telemetry.charge_from)
            if telemetry.work_from:
                self._work = self._add(telemetry.work_from)
            if telemetry.status_from:
                self._add(telemetry.status_from)

    def _add(self, settings: Telemetry) -> _Feed:
        reader: Reader
        match settings:
            case Nut():
                reader = NutSource(settings)
            case SunSpec():
                reader = SunSpecSource(settings, self.devices)
            case Prometheus():
                reader = PrometheusSource(settings)
            case Kafka():
                reader = self._inbox
        self._feeds.append(_Feed(settings, reader, with_load=not self._feeds))
        return self._feeds[-1]

    def _add_device(self, telemetry: Telemetry, actuator: SunSpecActuator) -> _Feed:
        host, port, unit_id, sign = actuator.host, actuator.port, actuator.unit_id, actuator.charging_sign
        if isinstance(telemetry, SunSpec) and (telemetry.host, telemetry.port, telemetry.unit_id) == (
            host,
            port,
            unit_id,
        ):
            if telemetry.charging_sign != sign:
                raise InputError("telemetry and actuator name one device, so give both the same charging_sign")
            return self._feeds[0]
        timeout = actuator.timeout_seconds
        return self._add(SunSpec(host=host, port=port, unit_id=unit_id, charging_sign=sign, timeout_seconds=timeout))

    def observe(self, raw: Raw) -> None:
        """Takes an outside producer's message. One that is dated ahead does not shut out those that follow."""
        newest = self._inbox.raw
        if newest is None or raw.time >= newest.time or newest.time > self._clock():
            self._inbox.raw = raw

    def read(self) -> Reading:
        """Never raises: a source that fails gives a stale reading that says why."""
        if not self._feeds:
            load_kw = self._site.load.typical_kw
            return Reading(time=int(self._clock()), load_kw=load_kw, demand_kw=load_kw)
        with self._lock:
            now = self._clock()
            answers = [feed.ask(now) for feed in self._feeds]
            raws = {feed: answer() for feed, answer in zip(self._feeds, answers, strict=True)}
        main = self._feeds[0]
        # Taking the battery off a grid meter works best with values that were sampled together.
        order = (main, self._charge) if main.settings.measures == "grid" else (self._charge, main)
        battery = next((feed for feed in order if raws[feed].battery is not None), main)
        work, mains = raws[self._work], [raw.on_mains for raw in raws.values() if raw.on_mains is not None]
        problems = tuple(problem for raw in raws.values() for problem in raw.problems)
        if self._needs_battery_power and raws[battery].battery is None and not problems:
            problems = ("no source gives the battery's measured power, which SunSpec control needs",)
        joined = replace(
            raws[main],
            time=min(raws[feed].time for feed in (main, battery)),
            battery=raws[battery].battery,
            charge=raws[self._charge].charge,
            on_mains=all(mains) if mains else None,
            alarm=", ".join(dict.fromkeys(raw.alarm for raw in raws.values() if raw.alarm)),
            work=work.work,
            deferrable=work.deferrable,
            backlog_kwh=work.backlog_kwh,
            problems=problems,
        )
        return normalise(
            joined,
            self._site,
            main.settings,
            live=self._live,
            now=now,
            battery_source=battery.settings,
            charge_source=self._charge.settings,
            work_source=self._work.settings,
        )

    def close(self) -> None:
        self.devices.close()
