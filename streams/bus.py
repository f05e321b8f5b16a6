"""The one interface over both runtimes: publish, consume, and run the stages. Calls block, and any thread may call."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from threading import Event
from typing import Self

from streams.fleet import Fleet
from streams.messages import Message
from streams.records import Outgoing, Record, outgoing
from streams.topics import Topic

STAGES = ("merge", "control")


class Consumer(ABC):
    """Reads one topic, each site's messages in order, at least once. It serves one thread."""

    @abstractmethod
    def poll(self, timeout_seconds: float = 0.5) -> list[Record]:
        """The next records, as soon as there are any. Empty after the timeout."""

    @abstractmethod
    def commit(self) -> None:
        """The group carries on after all that `poll` has returned."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Bus(ABC):
    """The topics of live control, or those of one replay."""

    replay: str | None

    def publish(self, messages: Iterable[Message]) -> None:
        """Returns once all are stored, in order."""
        self.send([record for message in messages for record in outgoing(message)])

    @abstractmethod
    def send(self, records: Sequence[Outgoing]) -> None:
        """Like `publish`, for any bytes."""

    @abstractmethod
    def consumer(self, topic: Topic, group: str | None = None, *, from_end: bool = False) -> Consumer:
        """A group's members share the sites and resume where it committed. With no group, one reads all sites.

        Where nothing is committed it starts at the oldest message, or with `from_end` after the newest.
        """

    @abstractmethod
    def latest(self, topic: Topic, sites: Collection[str] | None = None) -> dict[str, Record]:
        """Each site's newest record. Naming the sites saves reading the whole topic."""

    @abstractmethod
    def lag(self, topic: Topic, group: str) -> int:
        """How many records the group has yet to commit. A stage's group has the stage's name."""

    @abstractmethod
    def work(
        self, fleet: Fleet, stop: Event, stages: Sequence[str] = STAGES, on_ready: Callable[[], object] = lambda: None
    ) -> None:
        """Run the stages until `stop` is set, and finish what is in hand. After an error, start the process again."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def chosen_broker(broker: str | None) -> str | None:
    return broker or os.environ.get("TIDEWATT_BROKER") or None


def open_bus(broker: str | None = None, replay: str | None = None) -> Bus:
    """Kafka where a broker is given here or in TIDEWATT_BROKER, and otherwise SQLite."""
    if broker := chosen_broker(broker):
        from streams.kafka.bus import KafkaBus

        return KafkaBus(broker, replay)
    from streams.embedded import EmbeddedBus, store_path

    return EmbeddedBus(store_path(replay), replay)
