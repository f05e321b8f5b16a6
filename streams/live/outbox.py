"""All that the clock, the pollers and the equipment publish goes out here, in one order, and none of them waits."""

import time
from bisect import bisect
from collections.abc import Iterable
from itertools import accumulate
from threading import Condition, Event

from streams.bus import Bus
from streams.live.crew import Trouble, despite_outage
from streams.messages import Message
from streams.records import Outgoing, outgoing

JOB = "publish"
STUCK_SECONDS = 20
MAX_WAITING = 100_000
BATCH_RECORDS, BATCH_BYTES = 5000, 4_000_000


class Outbox:
    def __init__(self) -> None:
        self._waiting: list[Outgoing] = []
        self._changed = Condition()
        self._sending_since: float | None = None

    def put(self, messages: Iterable[Message]) -> None:
        self.put_records([record for message in messages for record in outgoing(message)])

    def put_records(self, records: list[Outgoing]) -> None:
        with self._changed:
            if records and len(self._waiting) < MAX_WAITING:
                self._waiting += records
                self._changed.notify_all()

    @property
    def stuck(self) -> bool:
        """Sources hold back meanwhile. Old ticks would have slots decided, and booked, as if someone had acted."""
        since = self._sending_since
        return since is not None and time.monotonic() - since > STUCK_SECONDS

    def flush(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._waiting, seconds)

    def run(self, bus: Bus, done: Event) -> None:
        trouble = Trouble("Publishing works again.")
        while not done.is_set():
            with despite_outage(JOB, trouble, done):
                with self._changed:
                    self._changed.wait_for(lambda: self._waiting, 0.2)
                    batch = self._waiting[:BATCH_RECORDS]
                # A fleet's history is large, and each batch must be stored within the broker's time limit.
                del batch[bisect(list(accumulate(len(record.value) for record in batch)), BATCH_BYTES) + 1 :]
                if batch:
                    self._sending_since = self._sending_since or time.monotonic()
                    bus.send(batch)
                    with self._changed:
                        del self._waiting[: len(batch)]
                        self._sending_since = None
                        self._changed.notify_all()
