"""The actuator role in a running process: outside telemetry, the scheduler, and rivals."""

import time

import msgspec
import pytest
import requests

from controller.modes import Mode
from streams.bus import open_bus
from streams.live.clock import Clock
from streams.live.notices import Claim
from streams.live.process import Process
from streams.messages import Dispatch, Result, Telemetry, at
from streams.records import Outgoing
from streams.topics import Topic
from tests.support.equipment import Receiver
from tests.support.live import BY_PRICE, SLOT, T0, sunspec, use_kafka
from tests.support.service import lasting_port, wait_for


def produce(world, **values):
    """Returns once the actuator has passed the reading on."""
    with open_bus() as bus, bus.consumer(Topic.INPUTS, from_end=True) as inputs:
        bus.publish([Telemetry(site="sjc-1", time=at(world.now), **values)])

        def heard():
            world.step(world.now + 1)
            return any(b'"load_kw"' in record.value for record in inputs.poll(1))

        wait_for(heard, "the actuator's reading")


def test_outside_telemetry_is_joined_with_the_charge_of_the_device(world):
    world.serve(T0, [300] * 24)
    battery = world.battery(1000)
    world.site(policy=BY_PRICE, **(sunspec(battery.port) | {"telemetry": {"kind": "kafka"}}))
    world.resume_at(T0)
    assert world.status().mode is Mode.STALE
    world.step(T0 + SLOT - 100)
    produce(world, load=600.0)
    world.step(T0 + SLOT, decided=True)
    assert battery.plant.battery_kw == -600
    world.step(T0 + SLOT + 21)
    assert not battery.plant.forced, "the producer has fallen silent"


def test_a_scheduler_gets_the_allowed_work_by_webhook_and_by_gauge(world, monkeypatch):
    port = lasting_port()
    monkeypatch.setenv("TIDEWATT_MONITOR", str(port))
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", "a secret of enough length")
    world.serve(T0, [300] * 24)
    receiver = world.enter_context(Receiver())
    equipment = {"telemetry": {"kind": "kafka"}, "actuator": {"kind": "webhook", "url": receiver.url}}
    world.site(policy={"name": "none"}, battery=None, deferral={"deadline_hours": 1}, **equipment)
    world.resume_at(T0)
    assert world.logged("no work will wait")
    assert world.logged("needs a broker")
    world.step(T0 + SLOT - 100)
    produce(world, load=2000.0, work=250.0, deferrable=300.0, backlog_kwh=0.0)
    world.step(T0 + SLOT, decided=True)

    def metrics():
        return requests.get(f"http://127.0.0.1:{port}/metrics", timeout=30).text

    wait_for(lambda: receiver.messages[-1]["work"]["allowed_kw"] == 300, "the webhook")
    wait_for(lambda: 'tidewatt_work_allowed_kw{site="sjc-1"} 300.0' in metrics(), "the gauge")
    assert 'tidewatt_price_lag_seconds{market="5min",node="DLAP_PGAE-APND"} 0.0' in metrics()


@pytest.mark.parametrize("stored_kwh", [500, 50], ids=["by price", "refill"])
def test_a_charge_that_the_actuator_refuses_is_not_booked(world, monkeypatch, stored_kwh):
    """Behind a gateway, and with no source for the battery's power."""
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", "a secret of enough length")
    world.serve(T0, [-200] * 24)
    receiver = world.enter_context(Receiver())
    world.site(policy=BY_PRICE, telemetry={"kind": "kafka"}, actuator={"kind": "webhook", "url": receiver.url})
    world.resume_at(T0)
    for start in (T0 + SLOT, T0 + 2 * SLOT):
        world.step(start - 100)
        produce(world, load=2000.0, charge=stored_kwh / 11, on_mains=True)
        world.step(start, decided=True)
        world.step(start + 1)
    assert world.messages(Dispatch)[T0 + SLOT].battery_kw == 1000
    assert {message["battery"]["action"] for message in receiver.messages} == {"release"}
    booked = world.messages(Result)[T0 + SLOT]
    assert (booked.charge_kw, booked.month_savings_usd) == (0, 0)


def test_a_gauge_that_nothing_serves_is_warned_of(world, caplog):
    equipment = {"telemetry": {"kind": "kafka"}, "actuator": {"kind": "gauge"}}
    world.site(battery=None, deferral={"share": 0.2, "deadline_hours": 1}, **equipment)
    Process([world.sites], None, ["actuator"], Clock())
    assert "the gauge needs TIDEWATT_MONITOR" in caplog.text


def test_rubbish_and_stale_commands_move_nothing(world):
    world.serve(T0, [50] * 24)
    battery = world.battery(1000)
    world.site(policy=BY_PRICE, **sunspec(battery.port))
    world.resume_at(T0)
    rest = world.messages(Dispatch)[T0]
    expired = msgspec.structs.replace(rest, start=at(T0 - SLOT), expires=at(T0), battery_kw=-1000.0)
    with open_bus() as bus:
        bus.send([Outgoing(Topic.DISPATCH, "sjc-1", b"\xff"), Outgoing(Topic.OPERATOR, "sjc-1", b"{")])
        bus.publish([expired])
    for words in ("A command was ignored", "not acted on", "Paused."):
        world.wait_for_log(words)
    assert not battery.writes


def test_it_stands_by_while_another_machine_drives_the_site(world, kafka, monkeypatch):
    use_kafka(kafka, monkeypatch)
    world.serve(T0, [300] * 24)
    battery = world.battery(1000)
    battery.plant.command((-500, -500))
    world.site(policy=BY_PRICE, **sunspec(battery.port))
    claim = Claim(site="sjc-1", host="elsewhere", since=time.time())
    with open_bus() as bus:
        bus.send([claim.record()])
        world.start()
        world.step(T0 + 2)
        assert world.logged("A process on elsewhere drives this site")
        assert battery.plant.battery_kw == -500

        battery.plant.command(None)
        bus.send([msgspec.structs.replace(claim, held=False).record()])
        world.wait_for_log("this one takes over")
        world.step(T0 + 3)
        world.step(T0 + SLOT, decided=True)
        assert battery.plant.battery_kw == -1000

        bus.send([claim.record()])
        world.wait_for_log("stands by", 2)
        world.step(T0 + SLOT + 1)
        assert not battery.plant.forced
