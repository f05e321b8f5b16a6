"""Faust on a real broker: what it loses by default, and that we do not."""

import asyncio
import threading
from contextlib import nullcontext

import pytest
from aiokafka import AIOKafkaConsumer
from faust.tables.recovery import Recovery
from faust.transport.drivers import aiokafka as driver
from mode import Service

from controller.errors import ServiceError
from streams import replay
from streams.fleet import Member
from streams.kafka import agents, repairs
from streams.kafka.admin import partition_of
from streams.records import Outgoing
from streams.topics import Topic
from tests.support.service import wait_for
from tests.support.sites import decide, make_history, make_site
from tests.support.streams import SLOT, T0, own_bus, read, running, slot_inputs

FLEET = {"sjc-1": Member(make_site(policy={"name": "none"}))}


def starts(slots):
    return [(each.slot.start - T0) // SLOT for each in slots]


def with_state_and_a_backlog(request):
    """Slot 0 is merged and committed, and slot 1 waits."""
    bus = own_bus(request, "kafka", partitions=1)
    bus.publish(slot_inputs(0))
    with running(bus.work, FLEET, stages=["merge"]):
        read(bus, Topic.SLOTS, 1)
    bus.publish(slot_inputs(1))
    return bus


def carry_on(bus, recovered):
    with running(bus.work, FLEET, stages=["merge"]) as work:
        wait_for(recovered, "the recovery")
        bus.publish(slot_inputs(2))
        wait_for(lambda: work.done() or not bus.lag(Topic.INPUTS, "merge"), "the merge")
    assert [len(each.slot.prices) for each in read(bus, Topic.SLOTS, 3)] == [1, 1, 1]


@pytest.mark.parametrize("repaired", [True, False])
def test_events_fetched_while_recovery_seeks_are_lost_without_the_repair(request, monkeypatch, repaired):
    bus, seek, recoveries = with_state_and_a_backlog(request), repairs.RepairedConsumer.perform_seek, []

    async def slow_seek(consumer):
        """Gives the consumer every chance to fetch, and the stream none to take it."""
        await seek(consumer)
        queues = set(consumer.app.flow_control._queues) - {consumer.app.tables.changelog_queue}
        for queue in queues:
            queue._wakeup_next = lambda waiters: None
        for _ in range(20 if repaired else 500):
            if sum(queue.qsize() for queue in queues) < 3:
                await asyncio.sleep(0.1)
        for queue in queues:
            del queue._wakeup_next
        recoveries.append(consumer.app.tables.recovery)

    monkeypatch.setattr(repairs.RepairedConsumer, "perform_seek", slow_seek)
    if not repaired:
        monkeypatch.setattr(repairs, "RepairedRecovery", Recovery)
    with nullcontext() if repaired else pytest.raises(ServiceError, match="missed events"):
        carry_on(bus, lambda: recoveries and recoveries[0].completed.is_set())


def test_a_fetch_that_outlasts_recovery_takes_no_events_with_it(request, monkeypatch):
    bus, recoveries = with_state_and_a_backlog(request), []

    async def slow_to_resume(agent, *_, **__):
        """Between the seek and the unpausing, the changelog's last fetch is still waiting for records."""
        await asyncio.sleep(2)
        await on_recovered(agent)
        recoveries.append(agent.app.tables.recovery)

    on_recovered, fetch = agents.StageAgent._on_recovered, driver.Consumer._getmany
    monkeypatch.setattr(agents.StageAgent, "_on_recovered", slow_to_resume)
    monkeypatch.setattr(repairs.StateTable, "on_changelog_event", lambda *_: asyncio.sleep(0.1))
    monkeypatch.setattr(
        driver.Consumer, "_getmany", lambda self, active_partitions, *_, **__: fetch(self, active_partitions, 3)
    )
    carry_on(bus, lambda: recoveries and recoveries[0].completed.is_set())


def test_state_that_a_stalled_worker_writes_late_is_passed_over(request):
    bus = with_state_and_a_backlog(request)
    old = bus.latest(Topic.MERGE_STATE)["sjc-1"]
    with running(bus.work, FLEET, stages=["merge"]):
        read(bus, Topic.SLOTS, 2)
    bus.send([Outgoing(old.topic, old.key, old.value)])
    carry_on(bus, lambda: True)


def test_queueing_an_event_starts_no_tasks_unless_the_queue_is_full(request, monkeypatch):
    bus, wait_first, slow = own_bus(request, "kafka", partitions=1), Service.wait_first, []

    async def counted(service, *waits, **options):
        slow.extend([service] * isinstance(service, driver.Consumer))
        return await wait_first(service, *waits, **options)

    monkeypatch.setattr(Service, "wait_first", counted)
    monkeypatch.setattr(agents, "BATCH_EVENTS", 50)
    bus.publish(message for slot in range(50) for message in slot_inputs(slot))
    with running(bus.work, FLEET, stages=["merge"]):
        read(bus, Topic.SLOTS, 50)
        assert len(slow) < 50
        bus.publish(message for slot in range(50, 1700) for message in slot_inputs(slot))
        assert starts(read(bus, Topic.SLOTS, 1700)) == list(range(1700))


@pytest.mark.parametrize("failing", [Topic.DISPATCH, Topic.CONTROL_STATE])
def test_a_failed_delivery_stops_the_stage_with_nothing_acknowledged(request, monkeypatch, failing):
    bus, send = own_bus(request, "kafka", partitions=1), driver.Producer.send

    async def too_large(producer, topic, key, value, *more):
        """The producer takes it, and the broker refuses it."""
        producer._producer._max_request_size = 10**7
        return await send(producer, topic, key, bytes(2_000_000) if topic.endswith(failing) else value, *more)

    bus.publish(slot_inputs(0))
    with monkeypatch.context() as patch:
        patch.setattr(driver.Producer, "send", too_large)
        with pytest.raises(ServiceError, match="control cannot write"), running(bus.work, FLEET) as work:
            work.result()
    assert bus.lag(Topic.SLOTS, "control") >= 1
    assert bus.latest(Topic.CONTROL_STATE) == {}
    expected = 1 + (failing is Topic.CONTROL_STATE)
    with running(bus.work, FLEET):
        commands = read(bus, Topic.DISPATCH, expected)
    assert commands == commands[:1] * expected


def test_state_follows_its_partition_as_workers_come_and_go(request):
    bus = own_bus(request, "kafka")
    sites = [make_site(name=name, policy={"name": "lyapunov"}) for name in "abcd"]
    assert {partition_of(site.name, 2) for site in sites} == {0, 1}
    fleet = {site.name: replay.member(site) for site in sites}
    history = make_history([(37 * slot) % 101 for slot in range(90)])
    inputs = [list(replay.messages(site, history)) for site in sites]

    def publish(first):
        bus.publish(message for each in inputs for slot in each[first : first + 30] for message in slot)
        return read(bus, Topic.RESULTS, (first + 30) * len(sites))

    with running(bus.work, fleet):
        publish(0)
        joined = []
        with running(bus.work, fleet, on_ready=lambda: joined.append(True)):
            wait_for(lambda: joined, "the second worker")
            publish(30)
        results = publish(60)
    for site in sites:
        assert replay.decisions([each for each in results if each.site == site.name]) == decide(site, history)


def test_a_worker_whose_broker_never_answers_a_commit_still_stops_and_leaves_no_thread(request, monkeypatch):
    async def never(*_):
        await asyncio.Event().wait()

    bus, before = own_bus(request, "kafka", partitions=1), set(threading.enumerate())
    monkeypatch.setattr(AIOKafkaConsumer, "commit", never)
    monkeypatch.setattr(agents, "STOP_SECONDS", 1)
    bus.publish(slot_inputs(0))
    with running(bus.work, FLEET, stages=["merge"]):
        wait_for(lambda: bus.latest(Topic.MERGE_STATE), "the merge")
    assert [thread for thread in set(threading.enumerate()) - before if not thread.name.startswith("asyncio")] == []
