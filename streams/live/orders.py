"""An operator's pause and resume."""

from collections.abc import Collection
from contextlib import suppress
from threading import Event

from controller.errors import InputError, ServiceError
from streams.bus import Bus
from streams.messages import Message, Pause, Resume, at, encode
from streams.records import Outgoing, Record
from streams.topics import Topic

REPEAT_SECONDS = 300


def read_order(record: Record) -> Pause | Resume:
    """What cannot be read may have been a pause, and counts as one."""
    with suppress(InputError):
        if isinstance(order := record.read(Message), Pause | Resume):
            return order
    return Pause(site=record.key, time=at(int(record.written)), note="its last order cannot be read")


def repeat_orders(bus: Bus, sites: Collection[str]) -> None:
    """Tells the merge each site's newest order again. It misses those that come while it cannot run the site."""
    sent: dict[str, Record] = {}
    # Until none has changed, since a repeat may have overtaken a new order.
    while due := {
        site: record
        for site, record in bus.latest(Topic.OPERATOR).items()
        if site in sites and record != sent.get(site)
    }:
        bus.send([Outgoing(Topic.INPUTS, site, encode(read_order(record))) for site, record in due.items()])
        sent |= due


def keep_repeating_orders(bus: Bus, sites: Collection[str], stop: Event) -> None:
    while not stop.wait(REPEAT_SECONDS):
        with suppress(ServiceError):  # the outbox reports a bus that is down
            repeat_orders(bus, sites)
