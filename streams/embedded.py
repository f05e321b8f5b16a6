"""The embedded runtime: topics, offsets and state in one SQLite file, which several processes may share."""

import os
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from threading import Condition, Event

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from controller.errors import InputError, ServiceError, StateError
from streams.bus import STAGES, Bus, Consumer
from streams.fleet import Fleet
from streams.monitoring import monitor
from streams.records import Outgoing, Record
from streams.topics import RETENTION_SECONDS, Topic
from streams.worker import Worker

FORMAT_VERSION = 1
BATCH_RECORDS = 1000
# Only another process's writes need polling for. Our own wake the readers.
POLL_SECONDS = 0.2
PRUNE_SECONDS = 600
SCHEMA = f"""
CREATE TABLE log (id INTEGER PRIMARY KEY AUTOINCREMENT, topic, key, value, written);
CREATE INDEX log_by_topic ON log (topic, id);
CREATE TABLE newest (topic, key, value, id, written, PRIMARY KEY (topic, key));
CREATE TABLE offsets (topic, consumer_group, id, PRIMARY KEY (topic, consumer_group));
PRAGMA user_version = {FORMAT_VERSION};
PRAGMA journal_mode = WAL;
"""


def store_path(replay: str | None) -> Path:
    folder = Path(os.environ.get("TIDEWATT_STATE_DIR") or user_state_path("tidewatt"))
    return folder / "live.sqlite" if replay is None else folder / "replays" / f"{replay}.sqlite"


def _create(path: Path) -> None:
    """The file appears whole, so an empty one can only be a damaged one."""
    for leftover in ("-wal", "-shm", ".new", ".new-journal"):
        Path(f"{path}{leftover}").unlink(missing_ok=True)
    with closing(sqlite3.connect(f"{path}.new")) as db:
        db.executescript(SCHEMA)
    Path(f"{path}.new").rename(path)


class EmbeddedBus(Bus):
    """`log` holds the topics' messages. `newest` holds the last value of each key, which is all that state needs."""

    def __init__(self, path: Path, replay: str | None = None) -> None:
        self.path, self.replay = path, replay
        self._changed = Condition()
        self._next_prune = 0.0
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{path}.create.lock"):
                if not path.exists():
                    _create(path)
            self._db = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            [(version,)] = self._db.execute("PRAGMA user_version")
            if version == 0:
                raise StateError(f"{path} is empty or damaged: restore it, or remove it to start with no state")
            if version > FORMAT_VERSION:
                raise StateError(f"{path} has format {version}, and this version reads {FORMAT_VERSION}: upgrade")
            # A replay can redo what a power cut takes. Live control cannot take back a command.
            self._db.execute(f"PRAGMA synchronous = {'FULL' if replay is None else 'NORMAL'}")

    def send(self, records: Sequence[Outgoing]) -> None:
        with self._transaction():
            self._append(records)

    def consumer(self, topic: Topic, group: str | None = None, *, from_end: bool = False) -> Consumer:
        return _Consumer(self, topic, group, from_end)

    def latest(self, topic: Topic, sites: Collection[str] | None = None) -> dict[str, Record]:
        rows = self._query("SELECT key, value, 0, id, written FROM newest WHERE topic = ?", topic)
        return {row[0]: Record(topic, *row) for row in rows if sites is None or row[0] in sites}

    def lag(self, topic: Topic, group: str) -> int:
        after = self.committed(topic, group) or 0
        return int(self._query("SELECT count(*) FROM log WHERE topic = ? AND id > ?", topic, after)[0][0])

    def work(
        self, fleet: Fleet, stop: Event, stages: Sequence[str] = STAGES, on_ready: Callable[[], object] = lambda: None
    ) -> None:
        with ExitStack() as locks:
            workers = []
            for stage in stages:
                try:
                    locks.enter_context(FileLock(f"{self.path}.{stage}.lock", timeout=0))
                except Timeout:
                    raise InputError(f"another process already runs {stage} on {self.path}") from None
                workers.append(Worker(stage, fleet, self.replay, partial(self._state, Topic(f"{stage}-state"))))
                workers[-1].take_over(dict.fromkeys(fleet, 0))
                monitor.ready(stage)
            on_ready()
            while not stop.is_set():
                for stage in stages:
                    monitor.beat(stage)
                # The later stage goes first, so that a backlog of inputs does not hold up commands.
                if any(self._advance(worker) for worker in reversed(workers)):
                    continue
                if self.replay is None and time.monotonic() >= self._next_prune:
                    self.prune(time.time())
                elif not any(worker.idle and worker.prepare_one() for worker in workers):
                    self.wait(POLL_SECONDS, lambda: any(self._unread(worker, 1) for worker in workers))

    def close(self) -> None:
        with self._changed:
            self._db.close()

    def prune(self, now: float) -> None:
        """Drop what is past its topic's retention. SQLite reuses the room, so the file stops growing."""
        self._next_prune = time.monotonic() + PRUNE_SECONDS
        with self._transaction():
            for topic, retention in RETENTION_SECONDS.items():
                if retention is None:
                    self._db.execute(
                        "DELETE FROM log WHERE topic = ?1 AND id NOT IN (SELECT id FROM newest WHERE topic = ?1)",
                        (topic,),
                    )
                    continue
                kept = self._query(
                    "SELECT id FROM log WHERE topic = ? AND written >= ? ORDER BY id LIMIT 1", topic, now - retention
                )
                self._db.execute("DELETE FROM log WHERE topic = ? AND id < ?", (topic, kept[0][0] if kept else 2**62))
                self._db.execute("DELETE FROM newest WHERE topic = ? AND written < ?", (topic, now - retention))

    def read(self, topic: Topic, after: int, limit: int) -> list[Record]:
        sql = "SELECT key, value, 0, id, written FROM log WHERE topic = ? AND id > ? ORDER BY id LIMIT ?"
        return [Record(topic, *row) for row in self._query(sql, topic, after, limit)]

    def end(self) -> int:
        return int(self._query("SELECT coalesce(max(id), 0) FROM log")[0][0])

    def committed(self, topic: Topic, group: str) -> int | None:
        rows = self._query("SELECT id FROM offsets WHERE topic = ? AND consumer_group = ?", topic, group)
        return int(rows[0][0]) if rows else None

    def commit(self, topic: Topic, group: str, offset: int) -> None:
        self._query("REPLACE INTO offsets VALUES (?, ?, ?)", topic, group, offset)

    def wait(self, timeout_seconds: float, ready: Callable[[], object]) -> None:
        with self._changed:
            self._changed.wait_for(ready, timeout_seconds)

    def _unread(self, worker: Worker, limit: int) -> list[Record]:
        stage = worker.stage
        return self.read(stage.reads, self.committed(stage.reads, stage.name) or 0, limit)

    def _advance(self, worker: Worker) -> bool:
        """Outputs, state and offset are one transaction."""
        records, stage = self._unread(worker, BATCH_RECORDS), worker.stage
        if records:
            batch, now = worker.checkpoint(worker.process(records)), time.time()
            with self._transaction():
                self._append(batch.outputs)
                self._db.executemany(
                    "REPLACE INTO newest VALUES (?, ?, ?, 0, ?)",
                    [(stage.state_topic, write.key, write.value, now) for write in batch.learned + batch.states],
                )
                self._db.executemany(
                    "DELETE FROM newest WHERE topic = ? AND key = ?",
                    [(stage.state_topic, write.key) for write in batch.deletions],
                )
                self.commit(stage.reads, stage.name, records[-1].offset)
            batch.report()
        return bool(records)

    def _state(self, topic: Topic, key: str) -> bytes | None:
        rows = self._query("SELECT CAST(value AS BLOB) FROM newest WHERE topic = ? AND key = ?", topic, key)
        return bytes(rows[0][0] or b"") if rows else None

    def _append(self, records: Sequence[Outgoing]) -> None:
        before, now = self.end(), time.time()
        rows = [(topic.value, key, value, written or now) for topic, key, value, written in records]
        self._db.executemany("INSERT INTO log (topic, key, value, written) VALUES (?, ?, ?, ?)", rows)
        self._db.execute(
            "REPLACE INTO newest SELECT topic, key, value, max(id), written FROM log NOT INDEXED "
            "WHERE id > ? GROUP BY topic, key",
            (before,),
        )

    def _query(self, sql: str, *values: object) -> list[sqlite3.Row]:
        with self._changed, self._explained():
            return self._db.execute(sql, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._changed, self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield
            self._changed.notify_all()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise ServiceError(f"{self.path} cannot be used: {error}; TIDEWATT_STATE_DIR names its folder") from error
        except sqlite3.DatabaseError as error:
            raise StateError(f"{self.path} is damaged: {error}") from error


class _Consumer(Consumer):
    def __init__(self, bus: EmbeddedBus, topic: Topic, group: str | None, from_end: bool) -> None:
        self._bus, self._topic, self._group = bus, topic, group
        committed = None if group is None else bus.committed(topic, group)
        self._position = committed if committed is not None else bus.end() if from_end else 0
        self._committed = committed

    def poll(self, timeout_seconds: float = 0.5) -> list[Record]:
        deadline = time.monotonic() + timeout_seconds
        read = partial(self._bus.read, self._topic, self._position)
        while not (records := read(BATCH_RECORDS)) and (left := deadline - time.monotonic()) > 0:
            self._bus.wait(min(left, POLL_SECONDS), partial(read, 1))
        if records:
            self._position = records[-1].offset
        return records

    def commit(self) -> None:
        if self._group is not None and self._position != self._committed:
            self._bus.commit(self._topic, self._group, self._position)
            self._committed = self._position

    def close(self) -> None:
        """It holds nothing."""
