"""What `replay` and `demo` share: a bus of their own, and stopping cleanly when asked to."""

import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from secrets import token_hex
from tempfile import TemporaryDirectory
from threading import Event

from controller.errors import InputError
from streams.bus import Bus, chosen_broker, open_bus
from streams.embedded import EmbeddedBus
from streams.topics import UNNAMED_REPLAY
from tidewatt.inputs import say


def check_flags(name: str | None, speed: float | None) -> None:
    if name is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise InputError(f"--name {name!r} must be 1 to 64 letters, digits, '.', '-' or '_', and start with no sign")
    if speed is not None and not (isfinite(speed) and speed >= 0):
        raise InputError(f"--speed {speed:g} must be a multiple of real time, such as 3600, or 0 for no limit")


@contextmanager
def replay_bus(broker: str | None, name: str | None) -> Iterator[Bus]:
    """With neither a name nor a broker, nothing is left behind."""
    run = name or f"{UNNAMED_REPLAY}{datetime.now(UTC):%Y%m%d-%H%M%S}-{token_hex(2)}"
    if name or chosen_broker(broker):
        with open_bus(broker, run) as bus:
            yield bus
    else:
        with TemporaryDirectory(prefix="tidewatt-") as folder, EmbeddedBus(Path(folder, "replay.sqlite"), run) as bus:
            yield bus


@contextmanager
def until_signalled(name: str | None) -> Iterator[Event]:
    """SIGTERM or Ctrl-C sets the event, and the process exits once the block has ended. A second one ends it now."""
    stop, caught = Event(), []

    def on_signal(number: int, _: object) -> None:
        caught.append(number)
        signal.signal(number, signal.SIG_DFL)
        stop.set()

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        say(f"Stopped. The same command carries on from here, by its name {name}." if name else "Stopped.")
        raise SystemExit(128 + caught[0])
