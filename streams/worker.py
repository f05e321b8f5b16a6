"""One stage over many sites: records in, and out the records and state to store. Both runtimes drive it."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple
from zlib import crc32

from msgspec import Struct

from controller.errors import InputError, StateError, TidewattError
from controller.snapshot import seal, unseal
from streams.fleet import Fleet
from streams.messages import MAX_BYTES, DeadLetter, Dispatch, MergedSlot, Message
from streams.monitoring import monitor
from streams.records import Outgoing, Record, outgoing
from streams.stage import Refusal, Stage

log = logging.getLogger(__name__)

# A pause this long means that a slot's messages are through, and that work ahead will delay none of them.
IDLE_SECONDS = 0.5
_STAGES = {"merge": "streams.merge:Merge", "control": "streams.control:Control"}
_UNSAVED = object()


class Write(NamedTuple):
    key: str
    value: bytes | None
    partition: int


@dataclass
class Batch:
    """Each list must be stored before the next is sent, and all before the offsets are committed."""

    outputs: list[Outgoing] = field(default_factory=list)
    learned: list[Write] = field(default_factory=list)
    states: list[Write] = field(default_factory=list)
    deletions: list[Write] = field(default_factory=list)
    _causes: list[tuple[Record, Message]] = field(default_factory=list)

    def add(self, cause: Record, messages: list[Message]) -> None:
        self.outputs += [
            record
            for message in messages
            for record in outgoing(message, cause.written if isinstance(message, MergedSlot) else None)
        ]
        self._causes += [(cause, message) for message in messages]

    def report(self) -> None:
        """Tell the monitor and the log, once the outputs are stored."""
        now = time.time()
        for cause, message in self._causes:
            if isinstance(message, Dispatch):
                monitor.decided(message.site, message, now - cause.written)
            elif isinstance(message, MergedSlot) and message.slot.prices:
                monitor.price(message.site, message.slot.prices[-1].start)
        report_dead_letters([message for _, message in self._causes if isinstance(message, DeadLetter)])


def report_dead_letters(letters: list[DeadLetter]) -> None:
    for letter in letters:
        monitor.dead_letter(letter.topic)
    if letters:
        facts = {"site": letters[0].site, "topic": letters[0].topic, "count": len(letters)}
        log.warning("Set aside as dead letters: %s", letters[0].why, extra=facts)


class _Saved(Struct, tag="saved", array_like=True):
    offset: int = -1
    written: float = 0.0
    """Tells a repeated record from one of a topic that was made anew, whose offsets start again."""
    learned_crc: int | None = None
    """Names the learned part's key. So neither a crash nor a stalled worker can overwrite what a state refers to."""
    state: bytes = b""


@dataclass
class _Running:
    stage: Stage[Any]
    state: Any
    saved: _Saved
    learned: object


class Worker:
    def __init__(self, stage: str, fleet: Fleet, replay: str | None, load: Callable[[str], bytes | None]) -> None:
        self.stage: type[Stage[Any]] = resolve_name(_STAGES[stage])
        self._fleet, self._replay, self._load = fleet, replay, load
        self._partitions: Mapping[str, int] = {}
        self._running: dict[str, _Running] = {}
        self._stopped: dict[str, str] = {}
        self._unprepared: set[str] = set()
        self._unsaved: dict[str, Record] = {}
        self._idle_from = 0.0

    @property
    def idle(self) -> bool:
        return time.monotonic() >= self._idle_from

    def take_over(self, partitions: Mapping[str, int]) -> None:
        """These sites are now ours, each on its partition. Another worker may have moved their state on."""
        for name in self._partitions.keys() - partitions.keys():
            monitor.forget(name)
        self._running = {
            name: site
            for name, site in self._running.items()
            if name in partitions and self._load(name) == seal(site.saved)
        }
        self._partitions, self._stopped, self._unsaved, self._unprepared = partitions, {}, {}, set(partitions)

    def process(self, records: Iterable[Record]) -> Batch:
        """The outputs. The state that they lead to is stored by a later `checkpoint`."""
        batch = Batch()
        for record in records:
            if record.key not in self._fleet:
                batch.add(record, [record.dead_letter("no site has this name")])
            elif self._partitions.get(record.key) != record.partition:
                batch.add(record, [record.dead_letter("it is on the wrong partition: use the murmur2 partitioner")])
            elif (site := self._site(record.key)) is None:
                batch.add(record, [record.dead_letter(self._stopped[record.key], stopped=True)])
            elif record.offset > site.saved.offset or record.written > site.saved.written:
                self._step(site, record, batch)
                site.saved.offset, site.saved.written = record.offset, max(record.written, site.saved.written)
                self._unsaved[record.key] = record
        self._idle_from = time.monotonic() + IDLE_SECONDS
        return batch

    def checkpoint(self, batch: Batch) -> Batch:
        """Adds the state of each site that has moved on since the last one."""
        for name, record in self._unsaved.items():
            try:
                self._save(name, record.partition, batch)
            except Exception as error:  # a user's own policy may keep what cannot be stored
                batch.add(record, [record.dead_letter(self._stop(name, error), stopped=True)])
        self._unprepared.update(self._unsaved)
        self._unsaved = {}
        return batch

    def prepare_one(self) -> bool:
        """Work ahead for one site. False where none needs it."""
        if not self._unprepared:
            return False
        name = self._unprepared.pop()
        if site := self._site(name):
            try:
                site.stage.prepare(site.state)
            except Exception as error:
                log.warning("Preparing the next slot failed: %r", error, extra={"site": name})
        return True

    def _step(self, site: _Running, record: Record, batch: Batch) -> None:
        try:
            message = record.read(Message)
            if message.site != record.key:
                raise InputError(f"the message is for site {message.site!r}, and its key is {record.key!r}")
            state, outputs = site.stage.step(site.state, message)
            batch.add(record, [record.dead_letter(each.why) if isinstance(each, Refusal) else each for each in outputs])
            site.state = state
        except InputError as error:
            batch.add(record, [record.dead_letter(error)])
        except Exception as error:  # a step is pure, so trying again would only stop the other sites too
            why = f"site {record.key} failed in {self.stage.name}: {error!r}"
            batch.add(record, [record.dead_letter(why, stopped=True)])

    def _site(self, name: str) -> _Running | None:
        if name not in self._running and name not in self._stopped:
            try:
                self._running[name] = self._restore(name)
            except Exception as error:
                self._stop(name, error)
        return self._running.get(name)

    def _stop(self, name: str, error: Exception) -> str:
        why = str(error) if isinstance(error, TidewattError) else repr(error)
        self._running.pop(name, None)
        self._stopped[name] = f"site {name} is stopped in {self.stage.name}: {why}"
        log.error("%s", self._stopped[name], extra={"site": name})
        return self._stopped[name]

    def _restore(self, name: str) -> _Running:
        stage = self.stage(self._fleet[name], self._replay)
        data = self._load(name)
        if data is None:
            return _Running(stage, stage.start(), _Saved(), _UNSAVED)
        saved = unseal(data, _Saved)
        learned_data = self._load(learned_key(name, saved.learned_crc))
        if learned_data is None or crc32(learned_data) != saved.learned_crc:
            raise StateError("the stored state is damaged: what the site had learned is missing or altered")
        state = stage.decode(saved.state, learned_data)
        learned = stage.learned(state)
        # A newly chosen policy starts afresh, and what the old one had learned must not be read as its own.
        return _Running(stage, state, saved, learned if seal(learned) == learned_data else _UNSAVED)

    def _save(self, name: str, partition: int, batch: Batch) -> None:
        site = self._running[name]
        saved, learned = site.saved, site.stage.learned(site.state)
        old_crc = saved.learned_crc
        if learned is not site.learned:
            data = _storable(learned)
            site.learned, saved.learned_crc = learned, crc32(data)
            batch.learned.append(Write(learned_key(name, saved.learned_crc), data, partition))
        saved.state = site.stage.encode(site.state)
        batch.states.append(Write(name, _storable(saved), partition))
        if old_crc not in (None, saved.learned_crc):
            batch.deletions.append(Write(learned_key(name, old_crc), None, partition))


def is_older(data: bytes | None, other: bytes | None) -> bool:
    """Whether both are a site's state, and the first has seen less of its topic."""
    try:
        first, second = unseal(data or b"", _Saved), unseal(other or b"", _Saved)
    except StateError:
        return False
    return (first.written, first.offset) < (second.written, second.offset)


def _storable(value: object) -> bytes:
    data = seal(value)
    if len(data) > MAX_BYTES:
        raise StateError(f"a part of its state takes {len(data):,} bytes, and at most {MAX_BYTES:,} can be stored")
    return data


def learned_key(site: str, crc: int | None) -> str:
    return f"{site}/learned/{crc}"
