"""The way in for outside producers: their JSON is checked and normalised, and only then joins a site's inputs.

So a producer needs no particular key or partitioner, and no permission on the topic that holds prices and pauses.
"""

import time
from collections.abc import Callable
from threading import Event

from connectors.equipment.normalise import normalise
from connectors.equipment.reading import Raw
from connectors.equipment.settings import Kafka
from controller.errors import InputError
from streams.bus import Bus
from streams.fleet import Fleet
from streams.messages import DeadLetter, Measured, Telemetry
from streams.monitoring import monitor
from streams.records import Record
from streams.topics import Topic
from streams.worker import report_dead_letters

GROUP = "relay"


def raw_reading(message: Telemetry) -> Raw:
    return Raw(
        time=message.time.timestamp(),
        load=message.load,
        battery=message.battery,
        charge=message.charge,
        on_mains=message.on_mains,
        alarm=message.alarm,
        work=message.work,
        deferrable=message.deferrable,
        backlog_kwh=message.backlog_kwh,
    )


def relay(bus: Bus, fleet: Fleet, stop: Event, now: Callable[[], float] = time.time) -> None:
    """Until `stop` is set."""
    with bus.consumer(Topic.TELEMETRY, GROUP) as consumer:
        while not stop.is_set():
            monitor.beat(GROUP, 180)
            if records := consumer.poll():
                messages = [message for record in records if (message := _relayed(record, fleet, now()))]
                bus.publish(messages)
                consumer.commit()
                report_dead_letters([message for message in messages if isinstance(message, DeadLetter)])


def _relayed(record: Record, fleet: Fleet, now: float) -> Measured | DeadLetter | None:
    """An old reading is passed on: the merge gives it to its own slot, or to none."""
    try:
        message = record.read(Telemetry)
    except InputError as error:
        return record.dead_letter(error)
    member = fleet.get(message.site)
    if member is None or not isinstance(source := member.telemetry, Kafka):
        return record.dead_letter(f'no site named {message.site} has [telemetry] kind = "kafka"')
    raw = raw_reading(message)
    if raw.time - now > source.max_age_seconds:
        return record.dead_letter(f"its time is {raw.time - now:,.0f} s in the future: check the producer's clock")
    if member.live:
        return None  # its actuator reads the topic too, and publishes this joined with what the device says
    return Measured(site=message.site, reading=normalise(raw, member.site, source, live=False))
