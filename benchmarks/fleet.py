"""A fleet on real Kafka, served by one worker process: its rate, its delay and its memory.

Every site runs the default policy on one of ten nodes, with a battery and a load that no other site has. Half of them
defer work, and a quarter pay a demand charge. The prices are synthetic. TEST_KAFKA names a broker to use.
"""

import asyncio
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from threading import Event, Thread
from typing import Any
from uuid import uuid4

import faust
import numpy as np

from connectors.equipment.reading import Reading
from controller.history import slots
from controller.site import Battery, Deferral, Grid, Load, Site
from controller.slot import Price, Slot
from controller.tariff import DemandCharge, Tariff
from streams import replay
from streams.bus import STAGES, Bus, Consumer, open_bus
from streams.kafka.agents import RAW, faust_app
from streams.messages import Measured, MergedSlot, Prices, Tick, at, price_points
from streams.topics import Topic
from tests.support import kafka
from tidewatt.market import DEMO_SITE, synthetic_history

NODES = 10
WARM_SLOTS = 14 * 288 + 150  # two weeks, and on to 12:30
# From 12:35 to 13:40. Day-ahead prices come at 13:00, and every site then learns and plans anew.
TIMED_SLOTS = 14
RATE_SITES, RATE_SLOTS = 100, 288
IDLE_SHARE = 0.08


def site(number: int) -> Site:
    load_kw = 500.0 + 3 * number
    power_kw, hours = load_kw * (0.3 + number % 7 / 10), (0.5, 1, 2, 4)[number // 4 % 4]
    return Site(
        name=f"site-{number}",
        grid=Grid(2.5 * load_kw),
        load=Load(load_kw, 1.5 * load_kw),
        battery=Battery(power_kw * hours, power_kw * hours / 5, power_kw, power_kw, wear_usd_per_mwh=5 + number % 11),
        deferral=Deferral(2 + number % 5, 0.2) if number % 2 else None,
        tariff=Tariff(demand=() if number % 4 else (DemandCharge(usd_per_kw_month=20),)),
    )


def node_slots(node: int) -> list[Slot]:
    """The first carries two weeks of prices."""
    history = synthetic_history(DEMO_SITE, 17)
    congestion = np.random.default_rng(node).normal(node, 3, len(history.starts))
    found = list(
        slots(DEMO_SITE, replace(history, price_usd_per_mwh=(history.price_usd_per_mwh + congestion).round(2)))
    )
    found = [
        Slot(s.start, s.prices, s.load_kw, None, tuple(Price(p.start, p.usd_per_mwh + node) for p in s.day_ahead))
        for s in found
    ]
    warm, last = found[: WARM_SLOTS + 1], found[WARM_SLOTS]
    prices, day_ahead = sum((s.prices for s in warm), ()), sum((s.day_ahead for s in warm), ())
    return [Slot(last.start, prices, last.load_kw, None, day_ahead), *found[WARM_SLOTS + 1 :]]


def load_kw(number: int, slot: Slot) -> float:
    return site(number).load.typical_kw * slot.load_kw / DEMO_SITE.load.typical_kw


def serve(stop: Event, ready: Callable[[], None], sites: int, stages: tuple[str, ...]) -> None:
    with open_bus() as bus:
        bus.work({each.name: replay.member(each) for each in map(site, range(sites))}, stop, stages, ready)


def forward(stop: Event, ready: Callable[[], None], stock: bool) -> None:
    """An agent that only forwards: on Faust as it comes, or with tidewatt's settings and repairs."""

    async def run(bus: Any, folder: str) -> None:
        name, brokers = bus.settings.name, f"kafka://{bus.settings.addresses[0]}"
        if stock:
            app = faust.App(name("bare"), broker=brokers, web_enabled=False, datadir=folder, topic_disable_leader=True)
        else:
            app = faust_app(bus.settings, "bare", bus.partitions, folder)
        output = app.topic(name(Topic.DISPATCH), **RAW)

        @app.agent(app.topic(name(Topic.SLOTS), **RAW))
        async def bare(stream: Any) -> None:
            async for key, value in stream.items():
                await output.send(key=key, value=value)

        await app.start()
        ready()
        await asyncio.to_thread(stop.wait)
        await app.stop()

    with open_bus() as bus, TemporaryDirectory() as folder:
        asyncio.run(run(bus, folder))


def _child(pipe: Any, job: Callable[..., None], arguments: tuple[object, ...]) -> None:
    stop, ready = Event(), Event()

    def answer() -> None:
        ready.wait()
        while pipe.recv():
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
            pipe.send((time.process_time(), megabytes))
        stop.set()

    Thread(target=answer, daemon=True).start()
    job(stop, ready.set, *arguments)


@contextmanager
def worker(job: Callable[..., None], *arguments: object) -> Iterator[tuple[Bus, Consumer, Callable[[], tuple]]]:
    """On topics of its own. The function waits until it is idle, and gives its CPU seconds and its most memory."""
    os.environ["TIDEWATT_KAFKA_PREFIX"] = f"bench-{uuid4().hex[:8]}"
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()

    def usage() -> tuple[float, float]:
        ours.send(True)
        return ours.recv()

    def when_idle() -> tuple[float, float]:
        before = usage()
        while time.sleep(1.5) or (now := usage())[0] - before[0] > 1.5 * IDLE_SHARE:
            before = now
        return now

    with open_bus() as bus, bus.consumer(Topic.DISPATCH) as commands:
        process = context.Process(target=_child, args=(theirs, job, arguments), daemon=True)
        process.start()
        theirs.close()
        when_idle()
        yield bus, commands, when_idle
        ours.send(False)
        process.join()


def seconds_to_command(bus: Bus, commands: Consumer, messages: list[Any]) -> float:
    """From the first of these messages being sent until a reader has a command for each."""
    began, missing = time.perf_counter(), len(messages)
    bus.publish(messages)
    while missing:
        missing -= len(commands.poll())
        if time.perf_counter() > began + 900:
            sys.exit(f"{missing} commands never came")
    return time.perf_counter() - began


def rate(nodes: list[list[Slot]], job: Callable[..., None], *arguments: object) -> float:
    """Slots a second, over a day of each site that leaves no idle time for its planning."""

    def merged(index: int) -> list[MergedSlot]:
        own = [nodes[number % NODES][index] for number in range(RATE_SITES)]
        return [
            MergedSlot(site=f"site-{n}", slot=Slot(slot.start, slot.prices, load_kw(n, slot), None, slot.day_ahead))
            for n, slot in enumerate(own)
        ]

    with worker(job, *arguments) as (bus, commands, when_idle):
        seconds_to_command(bus, commands, merged(0))
        when_idle()
        day = [message for index in range(1, RATE_SLOTS + 1) for message in merged(index)]
        return len(day) / seconds_to_command(bus, commands, day)


def live(nodes: list[list[Slot]], sites: int) -> tuple[list[float], float, float]:
    """Each slot's delay, the CPU seconds of the slot that needs most with its planning, and the MB at the end."""
    delays, cpu_seconds = [], []
    with worker(serve, sites, STAGES) as (bus, commands, when_idle):
        for index in range(TIMED_SLOTS + 1):
            own = {f"site-{number}": nodes[number % NODES][index] for number in range(sites)}
            start = nodes[0][index].start
            bus.publish(
                Measured(site=name, reading=Reading(time=start, demand_kw=load_kw(number, slot)))
                for number, (name, slot) in enumerate(own.items())
            )
            bus.publish(Tick(site=name, time=at(start + second)) for name in own for second in (0, 1))
            cpu_seconds.append(when_idle()[0])
            points = [(price_points(node[index].prices), price_points(node[index].day_ahead)) for node in nodes]
            prices = [
                Prices(site=name, time=at(start), real_time=points[n % NODES][0], day_ahead=points[n % NODES][1])
                for n, name in enumerate(own)
            ]
            # The sites start a hundred at a time, as they would behind a paced download of their warm-up.
            size = 100 if index == 0 else sites
            delays.append(sum(seconds_to_command(bus, commands, prices[n : n + size]) for n in range(0, sites, size)))
            when_idle()
        return delays[1:], max(np.diff(cpu_seconds)[1:]), when_idle()[1]


def main() -> None:
    with ExitStack() as stack:
        broker = os.environ.get("TEST_KAFKA") or (kafka.shared_pid() and f"127.0.0.1:{kafka.SHARED_PORT}")
        if not broker and kafka.missing():
            sys.exit(kafka.missing())
        broker = broker or stack.enter_context(kafka.Broker(stack.enter_context(TemporaryDirectory()))).address
        for name in [name for name in os.environ if name.startswith("TIDEWATT_")]:
            del os.environ[name]
        os.environ["TIDEWATT_BROKER"] = broker
        nodes = [node_slots(node) for node in range(NODES)]
        print(__doc__.split("\n\n")[1].partition(" TEST_KAFKA")[0].replace("\n", " "))

        control = rate(nodes, serve, RATE_SITES, ("control",))
        print(f"control stage: {control:,.0f} slots/s, daily planning included", flush=True)
        for stock, words in ((True, "bare Faust agent"), (False, "the same with tidewatt's settings and repairs")):
            bare = rate(nodes, forward, stock)
            print(f"  {control / bare:.2f} x {words} ({bare:,.0f} messages/s)", flush=True)

        runs = {sites: live(nodes, sites) for sites in (100, 1000)}
        for sites, (delays, cpu_seconds, megabytes) in runs.items():
            print(
                f"{sites:,} sites, price to last command: median {np.median(delays):.2f} s, worst {max(delays):.2f} s "
                f"of {len(delays)} slots; {cpu_seconds:.1f} CPU s in the slot of daily planning; {megabytes:,.0f} MB"
            )
        (few, few_cpu, few_megabytes), (many, many_cpu, many_megabytes) = runs.values()
        print(f"10 x the sites: {np.median(many) / np.median(few):.1f} x the delay, {many_cpu / few_cpu:.1f} x the CPU")
        print(f"memory: {(many_megabytes - few_megabytes) / 900:.2f} MB for each added site")


if __name__ == "__main__":
    main()
