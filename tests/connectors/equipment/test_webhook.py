import json
from contextlib import contextmanager
from threading import Event, Thread

import pytest

from connectors.equipment.command import Command
from connectors.equipment.reading import Raw
from connectors.equipment.supervisor import Supervisor
from controller.errors import InputError
from controller.modes import Mode
from tests.support.equipment import PATIENT, SECRET, START, Clock, Receiver, documented, rig, site_file
from tests.support.service import wait_for


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", SECRET)


@contextmanager
def gateway(**settings):
    actuator = {"kind": "webhook", "overrides_on_outage": True} | PATIENT | settings
    with Receiver() as receiver, rig(actuator=actuator | {"url": receiver.url}) as site:
        yield site, receiver


def test_the_message_is_the_documented_one():
    example = json.loads(documented("json", "sequence"))
    with gateway() as (site, receiver):
        site.send(-800, 150, reason=example["reason"])
        assert receiver.messages[-1] == example


def test_the_documented_check_takes_our_signature_and_nothing_else():
    names = {}
    exec(documented("python", "def verify"), names)
    with gateway() as (site, receiver):
        site.send(-800)
        headers, body = receiver.requests[-1]
    verify, key = names["verify"], SECRET.encode()
    assert verify(key, headers, body, START + 5)
    assert not verify(key, headers, body.replace(b"800", b"900"), START)
    assert not verify(b"another secret", headers, body, START)
    assert not verify(key, headers, body, START + 3600)
    assert not verify(key, {}, body, START)


def test_a_release_by_the_watch_outranks_the_slots_command_and_so_does_a_stop():
    with gateway() as (site, receiver):
        site.send(1000)
        site.simulator.fault("outage")
        site.watch(3, every=1)
        site.supervisor.close()
    assert [message["battery"]["action"] for message in receiver.messages] == [
        "release",
        "charge",
        "release",
        "release",
    ]
    sequences = [message["sequence"] for message in receiver.messages]
    assert sequences == sorted(set(sequences))
    assert receiver.messages[2]["mode"] == "outage"


def test_unconfirmed_the_gateway_is_told_no_charge_and_no_discharge_limit():
    with gateway(overrides_on_outage=False) as (site, receiver):
        site.send(1000)
        site.next_slot()
        site.send(-500)
        assert [message["battery"] for message in receiver.messages[1:]] == [
            {"action": "release", "kw": 0},
            {"action": "discharge-at-least", "kw": 500},
        ]


@pytest.mark.parametrize(
    ("statuses", "status", "actions"),
    [
        ([503, 500], "applied", ["charge"] * 3),
        ([503] * 3, "failed", ["charge"] * 3 + ["release"]),
        ([401], "failed", ["charge", "release"]),
        ([307], "failed", ["charge", "release"]),
    ],
)
def test_only_a_passing_failure_is_retried_and_no_redirect_is_followed(statuses, status, actions):
    with gateway() as (site, receiver):
        receiver.statuses = list(statuses)
        assert site.send(1000).status == status
        assert [message["battery"]["action"] for message in receiver.messages[1:]] == actions


def test_a_dead_gateway_is_left_in_peace_once_its_command_has_expired(caplog):
    with gateway() as (site, receiver):
        receiver.statuses = [500] * 1000
        site.send(1000)
        site.watch(400, every=100)
        tried = len(receiver.requests)
        site.watch(600, every=100)
        assert len(receiver.requests) == tried
    assert "HTTP 500" in caplog.text
    assert SECRET not in caplog.text
    assert "/hook" not in caplog.text


def test_a_scheduler_that_hangs_does_not_delay_a_release():
    answer = Event()
    with Receiver() as scheduler, rig(actuator={"scheduler": {"url": scheduler.url} | PATIENT}) as site:
        wait_for(lambda: scheduler.requests, "the message at start")
        scheduler.before_answer = answer.wait
        sending = Thread(target=site.send, args=(1000,))
        sending.start()
        try:
            wait_for(lambda: site.plant.forced, "the charge")
            site.simulator.fault("outage")
            site.watch(1)
            assert not site.plant.forced
            assert sending.is_alive()
        finally:
            answer.set()
            sending.join()


def test_a_scheduler_that_refuses_is_reported_and_the_battery_still_runs():
    with Receiver() as scheduler, rig(actuator={"scheduler": {"url": scheduler.url} | PATIENT}) as site:
        scheduler.statuses = [403] * 5
        outcome = site.send(1000)
        assert (outcome.status, outcome.battery_kw, site.plant.battery_kw) == ("failed", 1000, 1000)
        assert "HTTP 403" in outcome.detail


@pytest.mark.parametrize("secret", ["", "short"])
def test_no_webhook_without_a_secret(monkeypatch, secret):
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", secret)
    with pytest.raises(InputError, match="TIDEWATT_WEBHOOK_SECRET"), gateway():
        pass


@pytest.mark.parametrize("kind", ["webhook", "gauge"])
def test_with_no_battery_only_work_is_commanded_and_stale_data_ends_its_deferral(kind):
    clock, allowed_kw = Clock(), []
    with Receiver() as scheduler:
        site = site_file(
            battery=None,
            deferral={"share": 0.2, "deadline_hours": 6},
            telemetry={"kind": "kafka"},
            actuator={"kind": kind} | ({"url": scheduler.url} | PATIENT if kind == "webhook" else {}),
        )
        supervisor = Supervisor(
            site, site.telemetry, site.actuator, clock, lambda command, _: allowed_kw.append(command.work_kw)
        )
        supervisor.observe(Raw(time=START, load=1700, work=100))
        assert supervisor.apply(Command(site.name, START, START + 300, Mode.NORMAL, 0, 50, "")).status == "applied"
        clock.now += 121
        supervisor.check()
        supervisor.close()
    assert allowed_kw == [50, 400, 400]
    if kind == "webhook":
        first, last = scheduler.messages[0], scheduler.messages[-1]
        assert (first["battery"], first["work"]["allowed_kw"], last["work"]["allowed_kw"]) == (None, 50, 400)
