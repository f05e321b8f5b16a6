"""Each stage as a Faust app: one agent, and one table whose partitions follow the agent's.

Delivery is at least once. The outputs of events are delivered, then the state, and only then are the events
acknowledged. Any failure stops the stage, and its next start does again all that was not acknowledged.
"""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

import faust
from aiokafka.errors import KafkaError
from faust.exceptions import FaustError

from controller.errors import ServiceError
from streams.fleet import Fleet
from streams.kafka.admin import partition_of
from streams.kafka.bus import BATCH_BYTES, to_record
from streams.kafka.repairs import RepairedConsumer, RepairedTables, StateTable
from streams.kafka.settings import MAX_REQUEST_BYTES, PATIENCE_SECONDS, Settings
from streams.monitoring import monitor
from streams.worker import Batch, Worker, Write

BATCH_EVENTS = 1000
MAX_UNACKED = 20_000
CHECKPOINT_SECONDS = 10
WAKE_SECONDS = 0.1
GATHER_SECONDS = 0.002
STOP_SECONDS = 10
CANCEL_ROUNDS = 10
RAW = {"key_serializer": "raw", "value_serializer": "raw", "key_type": bytes, "value_type": bytes}


def faust_app(settings: Settings, group: str, partitions: int, folder: str) -> Any:
    credentials: Any = settings.tls and faust.SSLCredentials(context=settings.tls)
    if settings.username:
        credentials = faust.SASLCredentials(
            username=settings.username,
            password=settings.password,
            ssl_context=settings.tls,
            mechanism=settings.mechanism,
        )
    app: Any = faust.App(
        settings.name(group),
        loop=asyncio.get_running_loop(),
        env={},  # or variables such as BROKER_URL would overrule what follows
        datadir=folder,
        web_enabled=False,
        broker=[f"kafka://{address}" for address in settings.addresses],
        broker_credentials=credentials,
        broker_session_timeout=settings.session_seconds,
        broker_heartbeat_interval=settings.session_seconds / 5,
        broker_request_timeout=PATIENCE_SECONDS,
        broker_commit_interval=1.0,
        broker_max_poll_records=BATCH_EVENTS,
        producer_request_timeout=PATIENCE_SECONDS,
        producer_max_batch_size=BATCH_BYTES,
        producer_max_request_size=MAX_REQUEST_BYTES,
        topic_partitions=partitions,
        topic_allow_declare=False,
        topic_disable_leader=True,
        table_standby_replicas=0,
        stream_recovery_delay=0.0,
        TableManager=RepairedTables,
        Table=StateTable,
    )
    app.transport.Consumer = RepairedConsumer
    return app


class StageAgent:
    def __init__(
        self, stage: str, settings: Settings, partitions: int, replay: str | None, fleet: Fleet, folder: str
    ) -> None:
        self.ready = False
        self._name, self._settings = stage, settings
        self._partitions = {name: partition_of(name, partitions) for name in fleet}
        self._worker = Worker(stage, fleet, replay, lambda key: self._table.data.get(key.encode()))
        self._events: asyncio.Queue[Any] = asyncio.Queue(BATCH_EVENTS)
        self._unacked: list[Any] = []
        self._checkpoint_by = 0.0
        self._next_offsets: dict[int, int] = {}
        self.app = app = faust_app(settings, stage, partitions, folder)
        self._source = settings.name(self._worker.stage.reads)
        self._changelog = settings.name(self._worker.stage.state_topic)
        changelog = app.topic(self._changelog, acks=False, allow_empty=True, partitions=partitions, **RAW)
        self._table = app.Table(
            "state", partitions=partitions, changelog_topic=changelog, key_type=bytes, value_type=bytes
        )

        async def collect(stream: Any) -> None:
            async for event in stream.noack().events():
                await self._events.put(event)

        # Raw bytes, because Faust acknowledges what it fails to decode.
        app.agent(app.topic(self._source, allow_empty=True, **RAW), name=stage)(collect)
        app.on_rebalance_complete.connect(self._on_recovered)
        app.on_partitions_revoked.connect(self._on_revoked)

    async def serve(self) -> None:
        """Until it is cancelled, or fails."""
        while True:
            monitor.beat(self._name, 3 * PATIENCE_SECONDS)
            if self.app.crashed:
                raise ServiceError(f"{self._name} on {self._settings.place} failed: {self.app.crash_reason!r}")
            idle = self._events.empty() and self._worker.idle
            if self._unacked and (idle or len(self._unacked) >= MAX_UNACKED or time.monotonic() > self._checkpoint_by):
                await self._checkpoint()
            elif idle and self.ready and self._worker.prepare_one():
                await asyncio.sleep(GATHER_SECONDS)  # Faust needs many turns of the loop to bring an event
            elif events := await self._gather():
                await self._handle(events)

    async def _gather(self) -> list[Any]:
        try:
            async with asyncio.timeout(WAKE_SECONDS):
                first = await self._events.get()
        except TimeoutError:
            return []
        # Faust hands over one event at a time, so wait for as long as they keep coming.
        waiting = -1
        while waiting < (waiting := self._events.qsize()) < BATCH_EVENTS:
            await asyncio.sleep(GATHER_SECONDS)
        return [first, *(self._events.get_nowait() for _ in range(self._events.qsize()))]

    async def _handle(self, events: list[Any]) -> None:
        records = [to_record(self._worker.stage.reads, event.message, event.message.timestamp) for event in events]
        for record in records:
            # Should Faust still drop an event, starting again from the committed offset recovers it.
            if record.offset > self._next_offsets.get(
                record.partition, self.app.consumer.first_offsets[record.partition]
            ):
                raise ServiceError(f"{self._name} missed events of {self._source}: start it again")
            self._next_offsets[record.partition] = record.offset + 1
        await self._publish(self._worker.process(records))
        if not self._unacked:
            self._checkpoint_by = time.monotonic() + CHECKPOINT_SECONDS
        self._unacked += events

    async def _checkpoint(self) -> None:
        """It waits for a lull, so that no site's command waits behind the state of others."""
        batch = self._worker.checkpoint(Batch())
        await self._publish(batch)
        await self._store(batch.learned)
        await self._store(batch.states)
        await self._store(batch.deletions)
        for event in self._unacked:
            event.ack()
        self._unacked = []

    async def _publish(self, batch: Batch) -> None:
        await self._deliver(
            (self._settings.name(topic), key, value, self._partitions.get(key), written)
            for topic, key, value, written in batch.outputs
        )
        batch.report()

    async def _store(self, writes: list[Write]) -> None:
        """Assigning to a Faust table would send to its changelog too, but give no delivery to wait for."""
        await self._deliver((self._changelog, key, value, partition, None) for key, value, partition in writes)
        for key, value, _ in writes:
            self._table.put(key.encode(), value)

    async def _deliver(self, records: Iterable[tuple[str, str, bytes | None, int | None, float | None]]) -> None:
        send = self.app.producer.send
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                deliveries = [
                    await send(topic, key.encode(), value, partition, written, None)
                    for topic, key, value, partition, written in records
                ]
                for delivery in deliveries:
                    await delivery
        except (TimeoutError, KafkaError, FaustError) as error:
            why = str(error) or f"no answer in {PATIENCE_SECONDS} s"
            raise ServiceError(f"{self._name} cannot write to {self._settings.place}: {why}") from error

    async def _on_recovered(self, *_: object, **__: object) -> None:
        ours = {tp.partition for tp in self.app.consumer.assignment() if tp.topic == self._source}
        self._worker.take_over({name: number for name, number in self._partitions.items() if number in ours})
        self._next_offsets.clear()
        self.ready = True
        monitor.ready(self._name)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        self.ready = False
        monitor.not_ready(self._name, "its partitions are being shared out")


def run_agents(
    settings: Settings,
    partitions: int,
    replay: str | None,
    fleet: Fleet,
    stop: Event,
    stages: Sequence[str],
    on_ready: Callable[[], object],
) -> None:
    async def run(folder: str) -> None:
        agents = [StageAgent(stage, settings, partitions, replay, fleet, folder) for stage in stages]
        tasks = [asyncio.create_task(job) for agent in agents for job in (agent.app.start(), agent.serve())]
        announced = False
        try:
            while not stop.is_set():
                await asyncio.sleep(WAKE_SECONDS)
                for task in tasks:
                    if task.done():
                        task.result()
                if not announced and all(agent.ready for agent in agents):
                    announced = True
                    on_ready()
        except BaseException:
            for agent in agents:
                agent.app.conf.stream_wait_empty = False  # the batch that failed will never be acknowledged
            raise
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(STOP_SECONDS):
                    await asyncio.gather(*(agent.app.stop() for agent in agents), return_exceptions=True)
            for agent in agents:
                await agent.app.consumer.abandon()

    with TemporaryDirectory(prefix="tidewatt-") as folder, closing(asyncio.new_event_loop()) as loop:
        try:
            loop.run_until_complete(run(folder))
        except (KafkaError, FaustError) as error:
            raise ServiceError(f"{settings.place} failed: {error}") from error
        finally:
            # Faust restarts an agent that is cancelled, so `asyncio.run`, which cancels once, could wait for ever.
            for _ in range(CANCEL_ROUNDS):
                if left := asyncio.all_tasks(loop):
                    for task in left:
                        task.cancel()
                    loop.run_until_complete(asyncio.wait(left, timeout=WAKE_SECONDS))
