"""Ways to drive the stages: by hand, and on either runtime."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from uuid import uuid4

from connectors.equipment.reading import Reading
from streams.bus import open_bus
from streams.merge import Merge
from streams.messages import Measured, MergedSlot, Message, Prices, Tick, at
from streams.stage import Refusal
from tests.support.service import wait_for
from tests.support.sites import local

SLOT = 300
T0 = local("2024-06-03")
RUNTIMES = ("embedded", "kafka")


def tick(slot, second=0, site="sjc-1"):
    return Tick(site=site, time=at(T0 + slot * SLOT + second))


def price(slot, usd_per_mwh=50.0, known=None, site="sjc-1"):
    """The price of a slot, which became known in that slot unless `known` names another."""
    time = at(T0 + (slot if known is None else known) * SLOT + 5)
    return Prices(site=site, time=time, real_time=((at(T0 + slot * SLOT), usd_per_mwh),))


def reading(slot, kw=2000.0, second=2, site="sjc-1", **more):
    return Measured(site=site, reading=Reading(time=T0 + slot * SLOT + second, load_kw=kw, demand_kw=kw, **more))


def slot_inputs(slot, usd_per_mwh=50.0, site="sjc-1"):
    """For a site with no telemetry."""
    return [price(slot, usd_per_mwh, site=site), tick(slot, site=site), tick(slot, 30, site=site)]


class Merged:
    """The merge of one site, stored and restored after each message."""

    def __init__(self, member):
        self.stage = Merge(member, None)
        self.state, self.messages, self.refusals = self.stage.start(), [], []

    def feed(self, *messages):
        """The slots that these messages closed."""
        known = len(self.messages)
        for message in messages:
            state, outputs = self.stage.step(self.state, message)
            self.state = self.stage.decode(self.stage.encode(state), b"")
            self.messages += [output for output in outputs if isinstance(output, MergedSlot)]
            self.refusals += [output.why for output in outputs if isinstance(output, Refusal)]
        return [message.slot for message in self.messages[known:]]


def own_environment(folder):
    """Topics and a store that no other test has."""
    return {
        "TIDEWATT_STATE_DIR": str(folder / "state"),
        "TIDEWATT_KAFKA_PREFIX": f"test-{uuid4().hex[:10]}",
        "TIDEWATT_KAFKA_SESSION_SECONDS": "6",
    }


def own_bus(request, runtime, partitions=2):
    """A bus that is closed when the test ends. `open_bus` then opens the same topics again."""
    patch = request.getfixturevalue("monkeypatch")
    for name, value in own_environment(request.getfixturevalue("tmp_path")).items():
        patch.setenv(name, value)
    if runtime == "kafka":
        patch.setenv("TIDEWATT_BROKER", request.getfixturevalue("kafka"))
        patch.setenv("TIDEWATT_KAFKA_PARTITIONS", str(partitions))
    bus = open_bus()
    request.addfinalizer(bus.close)
    return bus


@contextmanager
def running(job, *arguments, **options):
    """Runs `job(*arguments, stop, **options)` in a thread for the length of the block."""
    stop = Event()
    with ThreadPoolExecutor(1) as threads:
        future = threads.submit(job, *arguments, stop, **options)
        try:
            yield future
        finally:
            stop.set()
            future.result()


def read(bus, topic, count):
    """All of a topic's messages, once there are at least `count`."""
    found = []
    with bus.consumer(topic) as consumer:

        def enough():
            while records := consumer.poll(0.2):
                found.extend(record.read(Message) for record in records)
            return len(found) >= count

        wait_for(enough, f"{count} messages on {topic}")
    return found
