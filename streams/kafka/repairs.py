"""Changes to Faust 0.15.3. They lean on its internals, so its version is pinned and each has a test."""

import asyncio
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, cast

from faust.tables.manager import TableManager
from faust.tables.recovery import Recovery
from faust.tables.table import Table
from faust.transport.drivers.aiokafka import Consumer
from faust.types import TP
from mode.threads import WorkerThread

from streams.worker import is_older

FAUST_LOG = logging.getLogger("faust")
# How long a seek may have to wait for a fetch.
FETCH_SECONDS = 0.25


class RepairedRecovery(Recovery):
    """Faust's own unpauses the input partitions, waits for a seek, and then empties every stream's queue.

    What was fetched during the wait is gone, and the consumer is already past it. This one unpauses them last.
    """

    logger = FAUST_LOG
    _revoked = False

    def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self._revoked = True
        super().on_partitions_revoked(revoked)

    async def on_rebalance(self, *arguments: Any, **options: Any) -> None:
        self._revoked = False
        await super().on_rebalance(*arguments, **options)

    async def on_recovery_completed(self, generation_id: int = 0) -> None:
        app, consumer = cast(Any, self.app), self.app.consumer
        self._set_recovery_ended()
        assignment = consumer.assignment()
        if assignment:
            await self._wait(consumer.perform_seek(), timeout=app.conf.broker_request_timeout)
        await app.on_rebalance_complete.send()
        if self._revoked or app.consumer_generation_id != generation_id:
            return
        self.completed.set()
        app.flow_control.resume()
        consumer.resume_partitions({tp for tp in assignment if not self._is_changelog_tp(tp)})
        consumer.resume_flow()
        await app._fetcher.maybe_start()
        self.tables.on_actives_ready()
        self.tables.on_standbys_ready()
        app.on_rebalance_end()


class RepairedTables(TableManager):
    logger = FAUST_LOG

    @property
    def recovery(self) -> Recovery:
        if self._recovery is None:
            self._recovery = RepairedRecovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery


class _CancellableThread(WorkerThread):
    def run(self) -> None:
        with suppress(asyncio.CancelledError, RuntimeError):
            super().run()


class RepairedConsumer(Consumer):
    """Faust's own lets a fetch run on through a seek, and throws away what it brings for a paused partition.

    With all partitions paused, the fetch even takes from every one. Here a fetch and a seek never overlap.
    """

    logger = FAUST_LOG

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._thread.Worker = _CancellableThread
        self._fetch_or_seek = asyncio.Lock()
        self.first_offsets: dict[int, int] = {}
        """Where the last seek left each input partition."""

    async def abandon(self) -> None:
        """With the broker gone, Faust's thread never stops. It would keep the process alive, and rejoin the group."""
        thread, loop = self._thread._thread, self._thread.thread_loop
        while thread and thread.is_alive():
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(lambda: [task.cancel() for task in asyncio.all_tasks()])
            await asyncio.sleep(0.1)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        async with self._fetch_or_seek:
            return await super()._getmany(set(active_partitions), FETCH_SECONDS) if active_partitions else {}

    async def seek_wait(self, partitions: Mapping[TP, int]) -> None:
        async with self._fetch_or_seek:
            await super().seek_wait(partitions)

    async def perform_seek(self) -> None:
        """Faust's own leaves a partition wherever it is, if nothing is committed there."""
        async with self._fetch_or_seek:
            await super().perform_seek()
            inputs = [tp for tp in self.assignment() if tp.topic not in self.app.tables.changelog_topics]
            for tp, earliest in (await self.earliest_offsets(*inputs) if inputs else {}).items():
                tp = TP(*tp)
                first = self.first_offsets[tp.partition] = max(self._read_offset[tp] or 0, earliest)
                self._committed_offset[tp] = first or None
                await self.seek(tp, first)

    async def wait_first(self, *waits: Any, timeout: Any = None) -> Any:
        """Faust starts four tasks for each message, in case queueing it blocks. That is needed only if it would."""
        flow = self.app.flow_control
        queueing = len(waits) == 2 and getattr(waits[0], "__qualname__", "").endswith("on_message")
        if queueing and self.flow_active and flow.is_active() and not any(queue.full() for queue in flow._queues):
            waits[1].close()
            return await waits[0]
        return await super().wait_first(*waits, timeout=timeout)


class StateTable(Table[bytes, bytes]):
    """A worker that stalls, and wakes after losing its partition, may still write. Its older state is passed over."""

    logger = FAUST_LOG

    def apply_changelog_batch(self, batch: Iterable[Any]) -> None:
        for event in batch:
            key, value = event.message.key, event.message.value
            if not is_older(value, self.data.get(key)):
                self.put(key, value)

    def put(self, key: bytes, value: bytes | None) -> None:
        """Without writing to the changelog. None deletes."""
        if value is None:
            self.data.pop(key, None)
        else:
            self.data[key] = value
