"""Keep requests apart, among all threads and processes that share a cache folder."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

MARGIN = 1.04
"""Two requests sent a pace apart can arrive closer than that."""
LONGEST_QUEUE = 24
"""A turn booked further ahead than this many was left by a clock that has since been set back."""


class Pace:
    def __init__(self, folder: Path, seconds: float) -> None:
        self._path = folder / "last-request"
        self._seconds = seconds * MARGIN
        self._latest = 0.0
        self._lock = threading.Lock()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Turns are booked in order, so a long download cannot starve a live poll."""
        if self._seconds:
            time.sleep(max(self._book(self._seconds) - time.time(), 0))
        yield
        if self._seconds:
            self._book(0)

    def _book(self, gap: float) -> float:
        with self._lock:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with FileLock(self._path.with_suffix(".lock"), timeout=10):
                    with suppress(FileNotFoundError, ValueError):
                        self._latest = max(self._latest, float(self._path.read_text()))
                    booked = self._after_latest(gap)
                    self._path.write_text(repr(booked))
            except OSError:
                # With no folder to share, this process still keeps its own pace.
                booked = self._after_latest(gap)
            self._latest = booked
            return booked

    def _after_latest(self, gap: float) -> float:
        now = time.time()
        latest = self._latest if self._latest <= now + LONGEST_QUEUE * self._seconds else now
        return max(now, latest + gap)
