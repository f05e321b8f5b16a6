"""The bus on Kafka. aiokafka's clients live on one event loop, in a thread of its own."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from threading import Event, Thread
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from controller.errors import ServiceError, StateError
from streams.bus import STAGES, Bus, Consumer
from streams.fleet import Fleet
from streams.kafka.admin import ensure_topics, partition_of, probe
from streams.kafka.settings import MAX_REQUEST_BYTES, PATIENCE_SECONDS, Settings
from streams.records import Outgoing, Record
from streams.topics import Topic

T = TypeVar("T")
BATCH_BYTES = 256 * 1024
POLL_RECORDS = 5000
QUERY_SECONDS = 20
CLOSE_SECONDS = 5
# The group has moved on, and whoever has the partition now reads the same records again.
REBALANCED = (errors.CommitFailedError, errors.IllegalStateError)

# Each failure reaches the caller as one error. Without this, Python would also print the libraries' tracebacks.
for _library in ("aiokafka", "faust", "mode", "asyncio"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class KafkaBus(Bus):
    def __init__(self, broker: str, replay: str | None = None) -> None:
        self.replay, self.settings = replay, Settings.from_environment(broker, replay)
        self._stops: list[Callable[[], Coroutine[Any, Any, None]]] = []
        self._loop = asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, name="kafka", daemon=True)
        self._thread.start()
        try:
            self.partitions = self.call(self._start())
        except BaseException:
            self.close()
            raise

    def send(self, records: Sequence[Outgoing]) -> None:
        self.call(self._send(records))

    def consumer(self, topic: Topic, group: str | None = None, *, from_end: bool = False) -> Consumer:
        return _Consumer(self, topic, self.call(self._reader(topic, group, from_end)), group is not None)

    def latest(self, topic: Topic, sites: Collection[str] | None = None) -> dict[str, Record]:
        return self.call(self._latest(topic, sites))

    def lag(self, topic: Topic, group: str) -> int:
        return self.call(self._lag(topic, group), QUERY_SECONDS)

    def work(
        self, fleet: Fleet, stop: Event, stages: Sequence[str] = STAGES, on_ready: Callable[[], object] = lambda: None
    ) -> None:
        from streams.kafka.agents import run_agents

        for stage in stages:
            self.call(self._check_placement(Topic(f"{stage}-state")))
        run_agents(self.settings, self.partitions, self.replay, fleet, stop, stages, on_ready)

    def close(self) -> None:
        if self._loop.is_closed():
            return
        for stop in reversed(self._stops):
            with suppress(ServiceError):
                self.call(stop(), CLOSE_SECONDS)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def call(self, coroutine: Coroutine[Any, Any, T], seconds: float = PATIENCE_SECONDS) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(asyncio.wait_for(coroutine, seconds), self._loop).result()
        except TimeoutError:
            raise ServiceError(f"{self.settings.place} did not answer in {seconds:g} s") from None
        except (errors.KafkaError, OSError) as error:
            raise ServiceError(f"{self.settings.place} failed: {error}") from error

    async def _start(self) -> int:
        await probe(self.settings)
        client = self.settings.client()
        self._admin = AIOKafkaAdminClient(**client)
        self._stops.append(self._admin.close)
        try:
            await self._admin.start()
        except errors.KafkaConnectionError:
            raise ServiceError(f"{self.settings.place} closed the connection: it may demand a login") from None
        partitions = await ensure_topics(self._admin, self.settings, self.replay)
        self._producer = AIOKafkaProducer(
            **client, enable_idempotence=True, max_batch_size=BATCH_BYTES, max_request_size=MAX_REQUEST_BYTES
        )
        self._producing: asyncio.Future[None] | None = None
        self._stops.append(self._producer.stop)
        return partitions

    async def _send(self, records: Sequence[Outgoing]) -> None:
        # A role that only reads may not be allowed a producer.
        self._producing = self._producing or asyncio.ensure_future(self._producer.start())
        try:
            await asyncio.shield(self._producing)
        except errors.KafkaError:
            self._producing = None
            raise
        deliveries = [
            await self._producer.send(
                self.settings.name(topic), value, key.encode(), timestamp_ms=written and int(written * 1000)
            )
            for topic, key, value, written in records
        ]
        await asyncio.gather(*deliveries)

    def _all(self, topic: Topic) -> list[Any]:
        return [TopicPartition(self.settings.name(topic), number) for number in range(self.partitions)]

    async def _reader(self, topic: Topic, group: str | None = None, from_end: bool = False) -> Any:
        session_ms = self.settings.session_seconds * 1000
        reader = AIOKafkaConsumer(
            *([self.settings.name(topic)] if group else []),
            **self.settings.client(),
            group_id=group and self.settings.name(group),
            enable_auto_commit=False,
            auto_offset_reset="latest" if from_end else "earliest",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=session_ms // 5,
            fetch_max_wait_ms=200,
        )
        try:
            await reader.start()
            if not group:
                reader.assign(self._all(topic))
            if from_end:
                await asyncio.gather(*map(reader.position, reader.assignment()))
        except BaseException:
            await stop_reader(reader)
            raise
        return reader

    @asynccontextmanager
    async def _spans(self, topic: Topic) -> AsyncIterator[tuple[Any, dict[Any, range]]]:
        """A reader, and the offsets that each partition holds."""
        reader = await self._reader(topic)
        try:
            reader.pause(*self._all(topic))
            firsts, ends = await reader.beginning_offsets(self._all(topic)), await reader.end_offsets(self._all(topic))
            yield reader, {partition: range(firsts[partition], end) for partition, end in ends.items()}
        finally:
            await stop_reader(reader)

    async def _latest(self, topic: Topic, sites: Collection[str] | None) -> dict[str, Record]:
        found: dict[str, Record] = {}
        async with self._spans(topic) as (reader, spans):
            for partition, span in spans.items():
                wanted = {site for site in sites or () if partition_of(site, self.partitions) == partition.partition}
                step = len(span) if sites is None else 4 * len(wanted)
                while span and (sites is None or not found.keys() >= wanted):
                    newer = await _read(reader, partition, span[-step:])
                    found = {record.key: record for record in _records(topic, newer)} | found
                    span, step = span[:-step], 4 * step
        return {site: record for site, record in found.items() if sites is None or site in sites}

    async def _lag(self, topic: Topic, group: str) -> int:
        async with self._spans(topic) as (_, spans):
            offsets = await self._admin.list_consumer_group_offsets(self.settings.name(group), partitions=list(spans))
        done = {partition: committed.offset for partition, committed in offsets.items()}
        return sum(max(span.stop - max(done.get(partition, 0), span.start), 0) for partition, span in spans.items())

    async def _check_placement(self, topic: Topic) -> None:
        """Adding partitions moves sites away from their state, which would then look empty."""
        async with self._spans(topic) as (reader, spans):
            for partition, span in spans.items():
                for record in _records(topic, await _read(reader, partition, span[:200])):
                    if partition_of(record.key.partition("/")[0], self.partitions) != record.partition:
                        raise StateError(
                            f"topic {partition.topic} was written with fewer than its {self.partitions} partitions, "
                            "so sites would lose their state: see 'Partitions' in docs/pipeline.md"
                        )


async def _read(reader: Any, partition: Any, span: range) -> list[Any]:
    found: list[Any] = []
    if span:
        reader.seek(partition, span.start)
        reader.resume(partition)
        while await reader.position(partition) < span.stop:
            found += (await reader.getmany(partition, timeout_ms=500)).get(partition, [])
        reader.pause(partition)
    return [each for each in found if each.offset < span.stop]


def _records(topic: Topic, found: Iterable[Any]) -> list[Record]:
    return [to_record(topic, each, each.timestamp / 1000) for each in found]


def to_record(topic: Topic, raw: Any, written: float) -> Record:
    key = (raw.key or b"").decode(errors="replace")
    return Record(topic, key, raw.value or b"", raw.partition, raw.offset, written)


async def stop_reader(reader: Any) -> None:
    # aiokafka lets the cancellation of its own tasks escape.
    await asyncio.gather(reader.stop(), return_exceptions=True)


class _Consumer(Consumer):
    def __init__(self, bus: KafkaBus, topic: Topic, reader: Any, grouped: bool) -> None:
        self._bus, self._topic, self._reader, self._grouped = bus, topic, reader, grouped
        self._polled: dict[Any, int] = {}

    def poll(self, timeout_seconds: float = 0.5) -> list[Record]:
        fetch = self._reader.getmany(timeout_ms=timeout_seconds * 1000, max_records=POLL_RECORDS)
        found = self._bus.call(fetch, timeout_seconds + PATIENCE_SECONDS)
        self._polled |= {partition: records[-1].offset + 1 for partition, records in found.items() if records}
        return [record for records in found.values() for record in _records(self._topic, records)]

    def commit(self) -> None:
        if self._grouped and self._polled:
            self._bus.call(self._commit())

    def close(self) -> None:
        with suppress(ServiceError):
            self._bus.call(stop_reader(self._reader), CLOSE_SECONDS)

    async def _commit(self) -> None:
        ours = self._reader.assignment()
        if offsets := {partition: end for partition, end in self._polled.items() if partition in ours}:
            with suppress(*REBALANCED):
                await self._reader.commit(offsets)
        self._polled = {}
