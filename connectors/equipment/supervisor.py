"""Carries out commands, and watches the equipment itself so that it can release the battery at any moment."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, wait
from math import inf, isfinite
from threading import RLock

from msgspec.structs import replace

from connectors.equipment.background import in_background
from connectors.equipment.command import Command, Outcome
from connectors.equipment.follower import Follower
from connectors.equipment.outputs import Outputs
from connectors.equipment.reading import Raw, Reading
from connectors.equipment.sensors import Sensors
from connectors.equipment.settings import Actuator, Telemetry, is_live
from controller.errors import ServiceError
from controller.modes import RULES, Mode
from controller.site import Site

log = logging.getLogger(__name__)

CLOCK_SKEW_SECONDS = 10
RETRY_RELEASE_SECONDS = 5
SCHEDULER_WAIT_SECONDS = 10


class Supervisor:
    """One site's actuator. Its methods block, and may be called from any thread.

    `on_outcome` hears of every change in what the equipment is told, with the command as it now stands.
    """

    def __init__(
        self,
        site: Site,
        telemetry: Telemetry | None,
        actuator: Actuator | None,
        clock: Callable[[], float],
        on_outcome: Callable[[Command, Outcome], None] | None = None,
    ) -> None:
        self._site, self._clock, self._on_outcome = site, clock, on_outcome
        self._live = is_live(actuator)
        self._sensors = Sensors(site, telemetry, actuator, clock)
        self._outputs = Outputs(site, actuator, clock, self._sensors.devices)
        self._follower = Follower(site, self._outputs.settle_seconds, telemetry.max_age_seconds if telemetry else 0)
        self._lock = RLock()
        self._paused = self._closed = self._cleared = False
        self._newest_start = -inf
        self._standing: Command | None = None
        self._may_be_forced = False
        self._release_tried = -inf
        self._arriving_kw: float | None = None
        self._failures: tuple[tuple[str, Mode, str], ...] = ()
        self._told: Future[None] | None = None
        self.reading: Reading | None = None
        self.outcome: Outcome | None = None

    @property
    def released(self) -> bool:
        """Whether the battery was let go in this slot, or its command failed."""
        standing, outcome = self._standing, self.outcome
        if standing is None or outcome is None or self._clock() >= standing.expires:
            return False
        return outcome.status != "applied" and not outcome.battery_kw

    def start(self) -> None:
        """Clears what an earlier run left in force, then raises if the equipment is unfit. It may be called again."""
        if not self._live:
            return
        with self._lock:
            if not self._cleared:
                self._may_be_forced = True
                outcome = self._release(self._own_command(self._read().mode), "the controller has started")
                if outcome.status == "failed":
                    raise ServiceError(outcome.detail)
                self._cleared = True
            if self._outputs.device:
                self._outputs.device.inspect()

    def apply(self, command: Command) -> Outcome:
        """Never raises for the equipment's sake: a failure is an outcome, and leaves the battery released."""
        with self._lock:
            if why := self._why_ignored(command):
                log.info("command %s ignored: %s", command.id, why, extra={"site": self._site.name})
                return Outcome("ignored", why)
            self._newest_start = command.start
            if not self._live:
                self.outcome = Outcome("shadow", "nothing was sent")
                return self.outcome
            earlier = self._told
            outcome = self._carry_out(command, self._read())
            told = self._told
        # Outside the lock, so that a slow scheduler never holds up the watch.
        if told and told is not earlier and wait([told], SCHEDULER_WAIT_SECONDS).done and told.exception():
            outcome = self.outcome = replace(outcome, status="failed", detail=f"{outcome.detail}; {told.exception()}")
        return outcome

    def check(self) -> Reading:
        """One pass of the safety watch."""
        with self._lock:
            reading = self._read()
            if self._live and not self._closed:
                self._guard(reading)
            return reading

    def observe(self, raw: Raw) -> None:
        self._sensors.observe(raw)

    def pause(self, paused: bool) -> None:
        with self._lock:
            if self._paused and not paused:
                self._follower.forget()
            self._paused = paused
            if paused and self._live and self._standing and not self._closed:
                self._guard(self.reading or self._read())

    def close(self) -> None:
        """Releases the battery at once. The limit on work runs out with the slot, so a restart starts no rush."""
        with self._lock:
            if self._live and not self._closed and (self._standing or self._may_be_forced):
                down = self.reading is not None and self.reading.mode is Mode.OUTAGE
                self._release(self._own_command(Mode.OUTAGE if down else Mode.PAUSED), "the controller has stopped")
            self._closed = True
            self._sensors.close()
        if self._told:
            wait([self._told], SCHEDULER_WAIT_SECONDS)

    def _why_ignored(self, command: Command) -> str:
        now = self._clock()
        numbers = isfinite(command.battery_kw) and 0 <= (command.work_kw or 0) < inf
        reasons = (
            (self._closed, "the actuator has stopped"),
            (command.replay is not None, "it comes from a replay"),
            (command.site != self._site.name, "it is for another site"),
            (command.expires - now < 1, "it has expired"),
            (command.start > now + CLOCK_SKEW_SECONDS, "its slot has not begun: check the clocks"),
            (command.expires > command.start + self._site.slot_seconds, "it would last longer than a slot"),
            (command.start == self._newest_start, "it is a repeat"),
            (command.start < self._newest_start, "a later command has already come"),
            (not numbers, "its powers are not usable numbers"),
        )
        return next((why for applies, why in reasons if applies), "")

    def _read(self) -> Reading:
        reading = self._sensors.read()
        self._follower.update(reading, self._clock())
        if reading.mode is Mode.NORMAL and self._follower.fault:
            reading = replace(reading, mode=Mode.ALARM, note=self._follower.fault)
        if reading.deferrable_kw is not None and reading.mode is Mode.NORMAL:
            self._arriving_kw = reading.deferrable_kw
        self.reading = reading
        return reading

    def _hazard(self, reading: Reading) -> tuple[Mode, str] | None:
        """The mode that the equipment itself calls for, where that mode releases the battery."""
        if self._paused and reading.mode is not Mode.OUTAGE:
            return Mode.PAUSED, RULES[Mode.PAUSED].cause
        if RULES[reading.mode].battery != "released":
            return None
        return reading.mode, RULES[reading.mode].cause + (f" ({reading.note})" if reading.note else "")

    def _carry_out(self, command: Command, reading: Reading) -> Outcome:
        hazard = self._hazard(reading)
        if hazard and hazard[0] is not command.mode:
            return self._release(self._in_mode(command, hazard[0]), hazard[1])
        if RULES[command.mode].battery == "released":
            return self._release(command, command.reason.removeprefix("release: "))
        battery = self._site.battery
        battery_kw = max(min(command.battery_kw, battery.charge_kw), -battery.discharge_kw)
        if battery_kw > 0 and not self._outputs.overrides_on_outage:
            return self._release(command, "a forced charge needs actuator.overrides_on_outage = true")
        if why := self._follower.limit(battery_kw, reading):
            return self._release(command, why)
        command = replace(command, battery_kw=battery_kw)
        self._may_be_forced = True
        try:
            accepted_kw = self._outputs.drive(command)
        except ServiceError as error:
            return self._release(command, str(error), failed=True)
        self._follower.begin(accepted_kw, self._clock(), reading.battery_kw)
        return self._report(command, Outcome("applied", command.reason, accepted_kw))

    def _guard(self, reading: Reading) -> None:
        now, standing, hazard = self._clock(), self._standing, self._hazard(reading)
        running = standing if standing and now < standing.expires else None
        if hazard and running and hazard[0] is not running.mode:
            self._release(self._in_mode(running, hazard[0]), hazard[1])
        elif hazard and not running and hazard[0] is Mode.OUTAGE:
            # With Kafka down no command comes, and the scheduler must still hear of the outage.
            self._release(self._own_command(Mode.OUTAGE), hazard[1])
        elif self._may_be_forced and self._release_tried > -inf:
            if not 0 <= now - self._release_tried < RETRY_RELEASE_SECONDS:
                self._release(running or self._own_command(reading.mode), "an earlier release had failed")
        elif running and running.battery_kw:
            if why := self._follower.mismatch(reading, now):
                self._release(running, why, failed=True)
            elif why := self._follower.limit(running.battery_kw, reading):
                self._release(running, why)
            elif self.outcome and (measured_kw := self._follower.settled_kw(reading)) is not None:
                first, self.outcome = self.outcome.measured_kw is None, replace(self.outcome, measured_kw=measured_kw)
                if first and self._on_outcome:
                    self._on_outcome(running, self.outcome)
        elif standing and not running and self._may_be_forced:
            self._lapse(standing)

    def _lapse(self, expired: Command) -> None:
        """A command has run out with no successor. Some devices' timers count down and release nothing."""
        self._follower.begin(0.0, self._clock(), None)
        try:
            if self._outputs.device:
                self._outputs.device.release()
            self._may_be_forced = False
        except ServiceError as error:
            self._release_tried = self._clock()
            self._report(
                replace(expired, battery_kw=0.0), Outcome("failed", f"the release failed: {error}"), tell=False
            )

    def _own_command(self, mode: Mode) -> Command:
        now, seconds = int(self._clock()), self._site.slot_seconds
        start = now - now % seconds
        return self._in_mode(Command(self._site.name, start, start + seconds, mode, 0.0, None, ""), mode)

    def _in_mode(self, command: Command, mode: Mode) -> Command:
        """Work runs as it arrives, and in an outage no faster than it already does."""
        if RULES[mode].work == "no catch-up" or self._arriving_kw is None:
            return replace(self._without_catch_up(command), mode=mode)
        return replace(command, mode=mode, work_kw=self._arriving_kw)

    def _without_catch_up(self, command: Command) -> Command:
        known_kw = [kw for kw in (self._arriving_kw, command.work_kw) if kw is not None]
        return replace(command, work_kw=min(known_kw, default=None))

    def _release(self, command: Command, why: str, failed: bool = False) -> Outcome:
        if command.battery_kw < 0:  # the work that was allowed counted on this discharge
            command = self._without_catch_up(command)
        command = replace(command, battery_kw=0.0, reason=f"release: {why}")
        try:
            self._outputs.release(command)
        except ServiceError as error:
            self._release_tried = self._clock()
            self._may_be_forced = self._outputs.may_still_be_forced(self._release_tried)
            return self._report(command, Outcome("failed", f"{why}; the release failed: {error}"))
        self._may_be_forced = False
        self._follower.begin(0.0, self._clock(), None)
        return self._report(command, Outcome("failed" if failed else "released", why))

    def _report(self, command: Command, outcome: Outcome, tell: bool = True) -> Outcome:
        if outcome.status == "applied" or not self._may_be_forced:
            self._release_tried = -inf
        # A dead device fails again every few seconds. Once a slot is enough to hear of it.
        failure = (command.id, command.mode, outcome.detail) if outcome.status == "failed" else None
        self._standing, self.outcome = command, outcome
        if failure in self._failures:
            return outcome
        self._failures = (*self._failures[-2:], failure) if failure else ()
        if tell and self._outputs.scheduler:
            self._told = in_background(self._outputs.scheduler.prepare(command))
            self._told.add_done_callback(self._log_failure)
        abnormal = outcome.status == "released" and command.mode not in (Mode.NORMAL, Mode.PAUSED)
        level = logging.ERROR if outcome.status == "failed" else logging.WARNING if abnormal else logging.INFO
        log.log(level, "%s: %s", outcome.status, outcome.detail, extra={"site": self._site.name})
        if self._on_outcome:
            self._on_outcome(command, outcome)
        return outcome

    def _log_failure(self, told: Future[None]) -> None:
        if error := told.exception():
            log.error("the scheduler was not told: %s", error, extra={"site": self._site.name})
