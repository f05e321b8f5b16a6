"""A replay: history as the messages that live sources would have sent, through the stages that live control runs."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from itertools import islice
from math import nan
from pathlib import Path
from threading import Event

from msgspec import msgpack

from connectors.equipment.reading import Reading
from connectors.equipment.settings import Source
from connectors.trace import write_trace
from controller.errors import InputError, StateError
from controller.history import History, prices_after_the_end, slots
from controller.site import Site
from controller.slot import Decision
from streams.bus import STAGES, Bus, Consumer
from streams.fleet import Member
from streams.merge import deadline_seconds
from streams.messages import (
    DeadLetter,
    Measured,
    Message,
    Prices,
    ReplayEnd,
    ReplayStart,
    Result,
    Tick,
    at,
    price_points,
    seconds,
)
from streams.sink import Sink
from streams.topics import Topic

SLOTS_PER_PUBLISH = 300
STALL_SECONDS = 10


def member(site: Site) -> Member:
    """The load is told to it, and its battery is modelled."""
    return Member(site, Source())


def messages(site: Site, history: History) -> Iterator[list[Message]]:
    """Those of each slot in turn. The last is the tick that closes it, and after the final slot comes the end."""
    name, first, last = site.name, int(history.starts[0]), int(history.starts[-1])
    for slot in slots(site, history):
        start = at(slot.start)
        found: list[Message] = [Tick(site=name, time=start)] if slot.start == first else []
        if slot.prices or slot.day_ahead:
            real_time, day_ahead = price_points(slot.prices), price_points(slot.day_ahead)
            found.append(Prices(site=name, time=start, real_time=real_time, day_ahead=day_ahead))
        reading = Reading(time=slot.start, demand_kw=slot.load_kw, deferrable_kw=slot.deferrable_kw)
        found += [Measured(site=name, reading=reading), Tick(site=name, time=at(slot.start + deadline_seconds(site)))]
        if slot.start == last:
            found.append(ReplayEnd(site=name, real_time=price_points(prices_after_the_end(site, history))))
        yield found


def started(bus: Bus) -> ReplayStart | None:
    """What this replay was first started with."""
    return next((record.read(ReplayStart) for record in bus.latest(Topic.OPERATOR).values()), None)


def run_replay(
    bus: Bus,
    site: Site,
    history: History,
    stop: Event,
    speed: float | None = None,
    on_result: Callable[[Result], object] = lambda _: None,
) -> list[Result]:
    """Every slot's result in order, earlier runs' too. Fewer only if `stop` came first. It sets `stop` at the end."""
    sink = Sink.configured(bus)
    _claim(bus, site, history)
    newest = bus.latest(Topic.RESULTS, [site.name]).get(site.name)
    finished = False
    with suppress(InputError):
        finished = newest is not None and seconds(newest.read(Result).start) == history.starts[-1]
    with ThreadPoolExecutor() as threads:
        jobs: list[Future[None]] = []
        if not finished:
            jobs.append(threads.submit(_feed, bus, site, history, speed, stop))
            jobs.append(threads.submit(bus.work, {site.name: member(site)}, stop))
            if sink:
                jobs.append(threads.submit(sink.run, stop))
        try:
            results = _collect(bus, history, jobs, stop, on_result)
        finally:
            stop.set()
    if sink and len(results) == len(history.starts):
        sink.drain()
    return results


def decisions(results: Sequence[Result]) -> list[Decision]:
    fields = Decision.__struct_fields__[1:]
    return [Decision(seconds(result.start), *(getattr(result, name) for name in fields)) for result in results]


def write_results(path: Path, results: Sequence[Result]) -> None:
    """As a trace."""
    prices = [nan if result.price_usd_per_mwh is None else result.price_usd_per_mwh for result in results]
    write_trace(path, decisions(results), prices)


def _claim(bus: Bus, site: Site, history: History) -> None:
    arrays = (history.starts, history.price_usd_per_mwh, history.load_kw, history.deferrable_kw)
    inputs = [site, history.day_ahead, history.opening_price, *(a is not None and a.tobytes() for a in arrays)]
    fingerprint = sha256(msgpack.encode(inputs, order="deterministic")).hexdigest()
    if (earlier := started(bus)) is None:
        bus.publish([ReplayStart(site=site.name, first_start=at(int(history.starts[0])), fingerprint=fingerprint)])
    elif earlier.fingerprint != fingerprint:
        raise InputError(
            f"the replay {bus.replay!r} was started with another site, policy, prices or load: choose another --name"
        )


def _feed(bus: Bus, site: Site, history: History, speed: float | None, stop: Event) -> None:
    remaining = islice(messages(site, history), _slots_sent(bus, site, history), None)
    slot_seconds = site.slot_seconds / speed if speed else 0.0
    size = max(1, min(int(0.05 / slot_seconds), SLOTS_PER_PUBLISH)) if slot_seconds else SLOTS_PER_PUBLISH
    due = time.monotonic()
    while (batch := list(islice(remaining, size))) and not stop.wait(min(max(due - time.monotonic(), 0), 1e9)):
        bus.publish(message for slot in batch for message in slot)
        due += size * slot_seconds


def _slots_sent(bus: Bus, site: Site, history: History) -> int:
    """How many slots are surely in the topic. To send one again is harmless, so where in doubt it is none."""
    message = None
    with suppress(InputError, KeyError):
        message = bus.latest(Topic.INPUTS, [site.name])[site.name].read(Message)
    first, last = int(history.starts[0]), int(history.starts[-1])
    match message:
        case Tick() | Prices():
            reached = seconds(message.time)
        case Measured():
            reached = message.reading.time
        case _:
            reached = last if isinstance(message, ReplayEnd) else first
    return (reached - first) // site.slot_seconds if first <= reached < last + site.slot_seconds else 0


def _collect(
    bus: Bus, history: History, jobs: list[Future[None]], stop: Event, on_result: Callable[[Result], object]
) -> list[Result]:
    results: list[Result] = []
    starts: list[int] = history.starts.tolist()
    heard, drained = time.monotonic(), False
    with bus.consumer(Topic.RESULTS) as reader, bus.consumer(Topic.DEAD_LETTERS) as letters:
        while len(results) < len(starts) and not stop.is_set():
            for job in jobs:
                if job.done():
                    job.result()
            records = reader.poll(0.25)
            for record in records:
                with suppress(InputError):
                    result = record.read(Result)
                    # After a crash some come twice.
                    if starts[len(results) : len(results) + 1] == [seconds(result.start)]:
                        results.append(result)
                        on_result(result)
            _raise_if_stopped(letters)
            if records:
                heard, drained = time.monotonic(), False
            elif time.monotonic() > heard + STALL_SECONDS:
                if drained:
                    raise StateError(f"the replay {bus.replay!r} has lost results: choose another --name")
                # A broker that is gone fails here, where a reader would wait for ever.
                fed = all(job.done() for job in jobs[:1])
                lags = [bus.lag(topic, stage) for topic, stage in zip((Topic.INPUTS, Topic.SLOTS), STAGES, strict=True)]
                heard, drained = time.monotonic(), not jobs or (fed and not any(lags))
    return results


def _raise_if_stopped(letters: Consumer) -> None:
    for record in letters.poll(0):
        with suppress(InputError):
            if (letter := record.read(DeadLetter)).stopped:
                raise StateError(f"{letter.why}; this replay cannot go on, so choose another --name")
