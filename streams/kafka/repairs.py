"""Two changes to Faust 0.15.3. They lean on its internals, so its version is pinned and each has a test."""

from typing import Any, cast

from faust.tables.manager import TableManager
from faust.tables.recovery import Recovery
from faust.transport.drivers.aiokafka import Consumer
from faust.types import TP


class RepairedRecovery(Recovery):
    """Faust's own unpauses the input partitions, waits for a seek, and then empties every stream's queue.

    What was fetched during the wait is gone, and the consumer is already past it. This one unpauses them last.
    """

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
    @property
    def recovery(self) -> Recovery:
        if self._recovery is None:
            self._recovery = RepairedRecovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery


class QuickConsumer(Consumer):
    """Faust starts four tasks for each message, in case queueing it blocks. This one does so only when it would."""

    async def wait_first(self, *waits: Any, timeout: Any = None) -> Any:
        flow = self.app.flow_control
        queueing = len(waits) == 2 and getattr(waits[0], "__qualname__", "").endswith("on_message")
        if queueing and self.flow_active and flow.is_active() and not any(queue.full() for queue in flow._queues):
            waits[1].close()
            return await waits[0]
        return await super().wait_first(*waits, timeout=timeout)
