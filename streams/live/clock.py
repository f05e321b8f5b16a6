"""The time that live control runs on."""

import time
from threading import Event


class Clock:
    def now(self) -> float:
        """UTC seconds."""
        return time.time()

    def sleep(self, stop: Event, period_seconds: float) -> None:
        """Until the next multiple of the period, so that a loop meets each slot's start on time."""
        stop.wait(period_seconds - self.now() % period_seconds)
