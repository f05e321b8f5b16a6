"""The merge: a site's prices, readings and orders become one slot at a time, by event time.

A slot closes once the clock has reached it and either each source has too, or its deadline has passed.
"""

from msgspec import Struct
from msgspec.structs import replace

from connectors.equipment.reading import Reading
from controller.durations import DAY
from controller.errors import InputError, StateError
from controller.modes import Mode
from controller.site import Site
from controller.slot import Slot
from controller.snapshot import seal, unseal
from streams.feeds import PriceFeed, ReadingFeed
from streams.messages import (
    Measured,
    MergedSlot,
    Message,
    Pause,
    Prices,
    ReplayEnd,
    Resume,
    SlotsEnd,
    Tick,
    at,
    seconds,
)
from streams.stage import Output, Refusal, Stage
from streams.topics import Topic

BELIEVED_JUMP_SLOTS = 2
LONGEST_DOWNTIME_SECONDS = 366 * DAY
# What is stamped this long after a tick that was written later cannot be true.
WILD_SECONDS = 3600
SEVERITY = list(Mode)


def deadline_seconds(site: Site) -> int:
    """How long after its start a slot stops waiting for its inputs."""
    return min(site.slot_seconds // 5, 30)


class Merging(Struct, frozen=True, gc=False):
    slot_minutes: int
    clock: int | None = None
    doubted_clock: int | None = None
    """A tick that jumped, and waits for the next one to confirm it."""
    next_start: int = 0
    prices: PriceFeed = PriceFeed()
    readings: ReadingFeed = ReadingFeed()
    pause_note: str | None = None
    """None where the site is not paused."""


class Merge(Stage[Merging]):
    name, reads, state_topic = "merge", Topic.INPUTS, Topic.MERGE_STATE

    def start(self) -> Merging:
        return Merging(self.site.slot_minutes)

    def step(self, state: Merging, message: Message) -> tuple[Merging, list[Output]]:
        outputs: list[Output] = []
        match message:
            case Tick():
                state = self._tick(state, seconds(message.time), outputs)
            case Prices():
                state = replace(state, prices=state.prices.add(message, self.site, outputs))
            case Measured() if self.member.telemetry:
                state = replace(state, readings=state.readings.add(message.reading, self.site, outputs))
            case Pause():
                state = replace(state, pause_note=message.note)
            case Resume():
                state = replace(state, pause_note=None)
            case ReplayEnd() if self.replay is not None:
                outputs.append(SlotsEnd(site=message.site, real_time=message.real_time))
            case _:
                raise InputError(f"this site takes no {message.__struct_config__.tag!r} message")
        while state.clock is not None and state.next_start <= state.clock and self._closes(state, state.clock):
            state = self._close(state, state.clock, outputs)
        return state, outputs

    def encode(self, state: Merging) -> bytes:
        return seal(state)

    def decode(self, data: bytes, learned_data: bytes) -> Merging:
        state = unseal(data, Merging)
        if state.slot_minutes != self.site.slot_minutes:
            raise StateError(
                f"the stored state has slot_minutes = {state.slot_minutes}, and the site file "
                f"{self.site.slot_minutes}: change it back, or give the site a new name"
            )
        return state

    def _tick(self, state: Merging, time: int, outputs: list[Output]) -> Merging:
        clock, doubted, slot_seconds = state.clock, state.doubted_clock, self.site.slot_seconds
        if clock is not None and not -DAY < time - clock < LONGEST_DOWNTIME_SECONDS:
            raise InputError(f"the tick is too far from the site's time, {at(clock):%Y-%m-%dT%H:%M:%SZ}, to be true")
        if time == doubted or (clock is not None and time <= clock):
            return state
        near = BELIEVED_JUMP_SLOTS * slot_seconds
        if doubted is not None and 0 < time - doubted <= near:
            if clock is None:
                state = replace(state, next_start=doubted - doubted % slot_seconds)
        else:
            if doubted is not None:
                outputs.append(Refusal(f"an earlier tick, {doubted - time:+,} s from this one, was never confirmed"))
            if clock is None or time - clock > near:
                return replace(state, doubted_clock=time)
        prices = state.prices.until(time + WILD_SECONDS, outputs)
        readings = state.readings.until(time + WILD_SECONDS, outputs)
        return replace(state, clock=time, doubted_clock=None, prices=prices, readings=readings)

    def _closes(self, state: Merging, clock: int) -> bool:
        start, site = state.next_start, self.site
        if clock >= start + deadline_seconds(site):
            return True
        priced = site.market.settlement in ("day-ahead", "tariff") or state.prices.reached(start, site)
        return priced and (self.member.telemetry is None or state.readings.reached(start))

    def _close(self, state: Merging, clock: int, outputs: list[Output]) -> Merging:
        start, site, telemetry = state.next_start, self.site, self.member.telemetry
        missed = clock >= start + site.slot_seconds
        price_feed, prices, late, day_ahead = state.prices.take(start, site, missed)
        reading_feed, reading, metered = state.readings, None, None
        if telemetry:
            # An actuator reports in each slot. If it has not, a command would be booked that nobody carries out.
            max_age_seconds = 0 if self.member.live else telemetry.max_age_seconds
            reading_feed, reading, metered = reading_feed.take(start, site, max_age_seconds)
        reading = reading or Reading(time=start, demand_kw=None if telemetry else site.load.typical_kw)

        causes = [(reading.mode, reading.note)]
        if missed:
            causes.insert(0, (Mode.STALE, "tidewatt was not running"))
        if state.pause_note is not None:
            causes.append((Mode.PAUSED, state.pause_note))
        mode, note = max(causes, key=lambda cause: SEVERITY.index(cause[0]))
        measures = (reading.stored_kwh, reading.backlog_kwh, metered) if self.member.live else (None, None, None)
        slot = Slot(start, prices, reading.demand_kw, reading.deferrable_kw, day_ahead, *measures, mode, note)

        outputs.append(MergedSlot(site=site.name, slot=slot, late=late))
        next_start = start + site.slot_seconds
        return replace(state, next_start=next_start, prices=price_feed, readings=reading_feed)
