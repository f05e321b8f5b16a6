"""The code of `tidewatt run`, in a process that can be killed, on a clock that moves only when its parent says so.

Each line of input is a time, and whether a decision is due by then. The answer comes once every loop has had its turn.
"""

import logging
import signal
import sys
import threading
from pathlib import Path

from streams.live.clock import Clock
from streams.live.process import Process
from streams.live.sites import load_sites
from streams.logs import configure_logs

PATIENCE_SECONDS = 120


class Lockstep(Clock, logging.Handler):
    """It learns what the process has done from its log, as an operator would."""

    def __init__(self, now, sites):
        logging.Handler.__init__(self)
        self._now, self._sites = now, sites
        self._loops = {"clock", "prices", "history", *(site.name for site in sites)}
        self._changed = threading.Condition()
        self._wakes = {}
        self._decided = set()
        self._running, self._unapplied = False, 0

    def now(self):
        return self._now

    def sleep(self, stop, period_seconds):
        with self._changed:
            wake = self._wakes[threading.current_thread()] = self._now + period_seconds - self._now % period_seconds
            self._changed.notify_all()
            while self._now < wake and not stop.is_set():
                self._changed.wait(0.1)

    def emit(self, record):
        with self._changed:
            self._running |= record.getMessage().startswith("Running ")
            if hasattr(record, "command"):
                self._decided.add(record.command)
                self._unapplied += record.getMessage().endswith("live]")
            elif record.name.endswith(".supervisor") and record.threadName not in self._loops:
                self._unapplied -= 1
            self._changed.notify_all()

    def move(self, now, decided):
        due = {f"{site.name}-{now - now % site.slot_seconds}" for site in self._sites if site.name in decided}

        def still():
            loops = [thread for thread in threading.enumerate() if thread.name in self._loops]
            asleep = all(self._wakes.get(thread, now) > now for thread in loops)
            return self._running and asleep and due <= self._decided and self._unapplied <= 0

        with self._changed:
            self._now = now
            self._changed.notify_all()
            return self._changed.wait_for(still, PATIENCE_SECONDS)


def main():
    now, *paths = sys.argv[1:]
    paths, stop = [Path(path) for path in paths], threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    configure_logs()
    clock = Lockstep(int(now), load_sites(paths)[0])
    logging.getLogger().addHandler(clock)
    process = Process(paths, None, (), clock)

    def obey():
        for line in sys.stdin:
            time, *decided = line.split()
            print("ok" if clock.move(int(time), decided) and process.outbox.flush(PATIENCE_SECONDS) else "late")
            sys.stdout.flush()
        stop.set()

    threading.Thread(target=obey, daemon=True).start()
    process.run(stop)


if __name__ == "__main__":
    main()
