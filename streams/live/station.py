"""One site's equipment, in a thread of its own, so that neither Kafka nor another site can hold up its watch."""

import logging
from math import inf
from threading import Event

from msgspec.structs import replace

from connectors.equipment.background import in_background
from connectors.equipment.command import Command, Outcome
from connectors.equipment.reading import Raw, Reading
from connectors.equipment.settings import is_live
from connectors.equipment.supervisor import Supervisor
from connectors.site_file import SiteFile
from controller.errors import TidewattError
from controller.modes import Mode
from streams.feeds import SAMPLE_SECONDS
from streams.live.clock import Clock
from streams.live.crew import Trouble
from streams.live.outbox import Outbox
from streams.messages import Achieved, Measured, at
from streams.monitoring import monitor

log = logging.getLogger(__name__)

WATCH_SECONDS = 1
SHADOW_READ_SECONDS = 5
RETRY_SECONDS = 10


class Station:
    def __init__(self, site: SiteFile, clock: Clock, outbox: Outbox) -> None:
        self.site, self._clock, self._outbox = site, clock, outbox
        self.live = is_live(site.actuator)
        self.paused = False
        self.standing_by = False
        """Another process drives the equipment, and this one leaves it alone."""
        self.reported = False
        self._supervisor: Supervisor | None = None
        self._raw: Raw | None = None
        self._fit = self._broken = False
        self._tried = -inf
        self._published: tuple[int, Mode, bool, float] | None = None
        self._unfit = Trouble("The equipment is now under control.", logging.ERROR, site=site.name)
        self._failing = Trouble("The watch works again.", logging.ERROR, site=site.name)

    def run(self, stop: Event) -> None:
        """No command outlives it, however it ends."""
        try:
            while not stop.is_set():
                try:
                    self._watch()
                    self._failing.clear()
                except Exception as error:  # one site's fault must not end the watch of the others
                    self._failing.report(f"The watch failed, and starts again: {error!r}")
                    self._let_go()
                self.reported = True
                self._clock.sleep(stop, WATCH_SECONDS if self.live else SHADOW_READ_SECONDS)
        finally:
            driving = self.live and self._supervisor is not None
            self._let_go()
            if driving:  # or the rest of the slot would be booked as if its command still ran
                self._publish(Reading(time=0, mode=Mode.STALE, note="the actuator has stopped", released=True))

    def apply(self, command: Command) -> None:
        """Returns at once."""
        if (supervisor := self._supervisor) and self._fit:
            in_background(lambda: self._apply(supervisor, command))

    def observe(self, raw: Raw) -> None:
        self._raw = raw
        if supervisor := self._supervisor:
            supervisor.observe(raw)

    def clear_leftovers(self) -> None:
        self._take_hold()
        self._let_go()

    def _watch(self) -> None:
        if self.standing_by or self._broken:
            self._broken = False
            self._let_go()
            monitor.forget(self.site.name)
            return
        supervisor = self._take_hold()
        was_released, reading = supervisor.released, supervisor.check()
        if supervisor.released:  # power that was measured just before the release no longer holds
            reading = replace(reading, released=True, battery_kw=reading.battery_kw if was_released else None)
        if not self._fit and reading.mode is Mode.NORMAL:
            reading = replace(reading, mode=Mode.ALARM, note=self._unfit.fault)
        self._publish(reading)

    def _take_hold(self) -> Supervisor:
        """Clears what an earlier run left in force. Equipment that is unfit or silent is watched, and not driven."""
        site, supervisor = self.site, self._supervisor
        if supervisor is None:
            supervisor = Supervisor(site, site.telemetry, site.actuator, self._clock.now, self._on_outcome)
            self._supervisor, self._fit, self._tried = supervisor, False, -inf
            if self._raw:
                supervisor.observe(self._raw)
        supervisor.pause(self.paused)
        if not self._fit and not 0 <= self._clock.now() - self._tried < RETRY_SECONDS:
            self._tried = self._clock.now()
            try:
                supervisor.start()
                self._fit = True
                self._unfit.clear()
            except TidewattError as error:
                self._unfit.report(f"live control cannot start: {error}")
        return supervisor

    def _let_go(self) -> None:
        self._fit = False
        supervisor, self._supervisor = self._supervisor, None
        if supervisor:
            supervisor.close()

    def _apply(self, supervisor: Supervisor, command: Command) -> None:
        try:
            supervisor.pause(self.paused)
            outcome = supervisor.apply(command)
        except Exception:
            log.exception("Command %s failed.", command.id, extra={"site": self.site.name})
            self._broken = True
            return
        if outcome.status == "failed":  # perhaps only at the scheduler, of which `on_outcome` does not hear
            self._report(command, outcome)

    def _on_outcome(self, command: Command, outcome: Outcome) -> None:
        monitor.allow_work(command)
        self._report(command, outcome)

    def _report(self, command: Command, outcome: Outcome) -> None:
        time = at(int(self._clock.now()))
        achieved = Achieved(site=command.site, id=command.id, time=time, asked_kw=command.battery_kw, outcome=outcome)
        self._outbox.put([achieved])

    def _publish(self, reading: Reading) -> None:
        now = int(self._clock.now())
        if reading.mode is not Mode.NORMAL or reading.released:  # dated by its sample, it could pass for a repeat
            reading = replace(reading, time=now)
        elif self.live:  # it is fresh enough, and to wait for the source's next sample would leave the battery idle
            reading = replace(reading, time=min(max(reading.time, now - now % self.site.slot_seconds), now))
        slot, seconds_in = divmod(reading.time, self.site.slot_seconds)
        mark = (slot, reading.mode, reading.released, (now + SAMPLE_SECONDS / 2) // SAMPLE_SECONDS)
        if mark == self._published or self._outbox.stuck:
            return
        if self.live and seconds_in < SAMPLE_SECONDS / 2:
            reading = replace(reading, battery_kw=None)  # taken between two commands, it belongs in no slot's mean
        self._published = mark
        self._outbox.put([Measured(site=self.site.name, reading=reading)])
