"""One stage over many sites: records in, and out the records and state to store. Both runtimes drive it."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, NamedTuple
from zlib import crc32

from msgspec import Struct

from controller.errors import InputError, StateError, TidewattError
from controller.snapshot import seal, unseal
from streams.fleet import Fleet
from streams.messages import Message
from streams.records import Outgoing, Record, outgoing
from streams.stage import Refusal, Stage

log = logging.getLogger(__name__)

# A pause this long means that a slot's messages are through, and that work ahead will delay none of them.
IDLE_SECONDS = 0.5
_STAGES = {"merge": "streams.merge:Merge", "control": "streams.control:Control"}
_UNSAVED = object()


class Write(NamedTuple):
    key: str
    value: bytes
    partition: int


@dataclass
class Batch:
    """Each list must be stored before the next is sent, and all three before the offsets are committed."""

    outputs: list[Outgoing] = field(default_factory=list)
    learned: list[Write] = field(default_factory=list)
    states: list[Write] = field(default_factory=list)


class _Saved(Struct, array_like=True):
    offset: int = -1
    written: float = 0.0
    """Tells a repeated record from one of a topic that was made anew, whose offsets start again."""
    shelf: int = 0
    """Which of two keys holds the learned part. A new one goes to the other, so a crash cannot split the pair."""
    learned_crc: int = 0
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
        self._running: dict[str, _Running] = {}
        self._stopped: dict[str, str] = {}
        self._unprepared: set[str] = set()

    def take_over(self, sites: Iterable[str]) -> None:
        """These sites are now ours, and the store may know more of them than we do."""
        self._running.clear()
        self._stopped.clear()
        self._unprepared = set(sites)

    def process(self, records: Iterable[Record]) -> Batch:
        batch, partitions = Batch(), {}
        for record in records:
            site = self._site(record.key)
            if site is None:
                why = self._stopped.get(record.key)
                letter = record.dead_letter(why or "no site has this name", stopped=why is not None)
                batch.outputs += outgoing(letter)
            elif record.offset > site.saved.offset or record.written > site.saved.written:
                for message in self._step(site, record):
                    batch.outputs += outgoing(message)
                site.saved.offset, site.saved.written = record.offset, max(record.written, site.saved.written)
                partitions[record.key] = record.partition
        for name, partition in partitions.items():
            self._save(name, partition, batch)
        self._unprepared.update(partitions)
        return batch

    def prepare_one(self) -> bool:
        """Work ahead for one site. False where none needs it."""
        if not self._unprepared:
            return False
        name = self._unprepared.pop()
        if site := self._site(name):
            try:
                site.stage.prepare(site.state)
            except Exception as error:  # a user's own policy; its next slot will say so too
                log.warning("site %s: preparing the next slot failed: %r", name, error)
        return True

    def _step(self, site: _Running, record: Record) -> list[Message]:
        try:
            message = record.read(Message)
            if message.site != record.key:
                raise InputError(f"the message is for site {message.site!r}, and its key is {record.key!r}")
            site.state, outputs = site.stage.step(site.state, message)
        except InputError as error:
            outputs = [Refusal(str(error))]
        except Exception as error:  # a step is pure, so trying again would only stop the other sites too
            log.error("site %s: %s failed: %r", record.key, self.stage.name, error)
            return [record.dead_letter(f"{self.stage.name} failed: {error!r}", stopped=True)]
        return [record.dead_letter(output.why) if isinstance(output, Refusal) else output for output in outputs]

    def _site(self, name: str) -> _Running | None:
        if name not in self._running and name in self._fleet and name not in self._stopped:
            try:
                self._running[name] = self._restore(name)
            except Exception as error:
                why = str(error) if isinstance(error, TidewattError) else repr(error)
                self._stopped[name] = f"site {name} is stopped in {self.stage.name}: {why}"
                log.error("%s", self._stopped[name])
        return self._running.get(name)

    def _restore(self, name: str) -> _Running:
        stage = self.stage(self._fleet[name], self._replay)
        data = self._load(name)
        if data is None:
            return _Running(stage, stage.start(), _Saved(), _UNSAVED)
        saved = unseal(data, _Saved)
        learned_data = self._load(learned_key(name, saved.shelf))
        if learned_data is None or crc32(learned_data) != saved.learned_crc:
            raise StateError("the stored state is damaged: what the site had learned is missing or altered")
        state = stage.decode(saved.state, learned_data)
        learned = stage.learned(state)
        # A newly chosen policy starts afresh, and what the old one had learned must not be read as its own.
        return _Running(stage, state, saved, learned if seal(learned) == learned_data else _UNSAVED)

    def _save(self, name: str, partition: int, batch: Batch) -> None:
        site = self._running[name]
        saved, learned = site.saved, site.stage.learned(site.state)
        if learned is not site.learned:
            data = seal(learned)
            site.learned, saved.shelf, saved.learned_crc = learned, 1 - saved.shelf, crc32(data)
            batch.learned.append(Write(learned_key(name, saved.shelf), data, partition))
        saved.state = site.stage.encode(site.state)
        batch.states.append(Write(name, seal(saved), partition))


def learned_key(site: str, shelf: int) -> str:
    return f"{site}/learned/{shelf}"
