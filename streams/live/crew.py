"""The threads of a running process. A service that is down only holds a job up. Any other failure ends them all."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from controller.errors import ServiceError
from streams.monitoring import monitor

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0


class Trouble:
    """Logs a fault when it begins or changes, and when it ends."""

    def __init__(self, over: str, level: int = logging.WARNING, **fields: str) -> None:
        self._over, self._level, self._fields = over, level, fields
        self.fault = ""

    def report(self, fault: str) -> None:
        if fault != self.fault:
            log.log(self._level, "%s", fault, extra=self._fields)
        self.fault = fault

    def clear(self) -> None:
        if self.fault:
            log.info("%s", self._over, extra=self._fields)
        self.fault = ""


@contextmanager
def despite_outage(job: str, trouble: Trouble, stop: Event) -> Iterator[None]:
    """One turn of a job's loop. Where a service fails it, the job is not ready, and rests before its next turn."""
    monitor.beat(job, 180)
    try:
        yield
    except ServiceError as error:
        trouble.report(f"{job} waits: {error}")
        monitor.not_ready(job, str(error))
        stop.wait(RETRY_SECONDS)
    else:
        trouble.clear()
        monitor.ready(job)


class Crew:
    """Its threads are daemons, so that one which hangs on a service cannot keep the process from ending."""

    def __init__(self, stop: Event) -> None:
        self.stop = stop
        self.failure: BaseException | None = None

    def start(self, name: str, job: Callable[[], object]) -> Thread:
        def guarded() -> None:
            try:
                job()
            except BaseException as error:
                self.failure = self.failure or error
                self.stop.set()

        thread = Thread(target=guarded, name=name, daemon=True)
        thread.start()
        return thread

    def keep(self, name: str, job: Callable[[], object]) -> Thread:
        """For a job that runs until `stop`, reports its own readiness, and gives up when a service is down."""

        def again_and_again() -> None:
            while not self.stop.is_set():
                try:
                    job()
                except ServiceError as error:
                    log.warning("%s will start again: %s", name, error)
                    self.stop.wait(RETRY_SECONDS)

        return self.start(name, again_and_again)


def join(threads: list[Thread], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
