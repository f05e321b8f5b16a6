"""An operator's pause and resume."""

import time
from collections.abc import Collection
from contextlib import suppress

from controller.errors import InputError
from streams.bus import Bus
from streams.messages import Message, Pause, Resume, at, encode
from streams.records import Outgoing, Record
from streams.topics import DAY_SECONDS, Topic


def read_order(record: Record) -> Pause | Resume:
    """What cannot be read may have been a pause, and counts as one."""
    with suppress(InputError):
        if isinstance(order := record.read(Message), Pause | Resume):
            return order
    return Pause(site=record.key, time=at(int(record.written)), note="its last order cannot be read")


def old_orders(bus: Bus, sites: Collection[str]) -> list[Outgoing]:
    """The merge reads orders from a topic that keeps them for a week, and it may not have run for longer."""
    records = bus.latest(Topic.OPERATOR).values()
    old = [record for record in records if record.key in sites and record.written < time.time() - DAY_SECONDS]
    return [Outgoing(Topic.INPUTS, record.key, encode(read_order(record))) for record in old]
