"""`tidewatt run` itself, on the real clock."""

import json
import signal
import socket
import time

import pytest
import requests

from tests.support.cli import tidewatt
from tests.support.live import BY_PRICE, DAY, SLOT, World, sunspec, use_kafka
from tests.support.needs import ROOT, free_port
from tests.support.service import lasting_port, wait_for
from tests.support.sites import write_site

NO_MARKET = {"market": {"settlement": "tariff"}, "tariff": {"energy": [{"usd_per_kwh": 0.3}]}, "policy": BY_PRICE}


@pytest.fixture
def world(tmp_path, monkeypatch):
    with World(tmp_path, monkeypatch) as world:
        yield world


@pytest.fixture
def monitored(monkeypatch):
    port = lasting_port()
    monkeypatch.setenv("TIDEWATT_MONITOR", str(port))
    return lambda path: requests.get(f"http://127.0.0.1:{port}{path}", timeout=30)


def discharging(world, name="sjc-1", **changes):
    """Slots of a minute, so that a slot which a slow start has missed costs little."""
    battery = world.battery(1000)
    world.site(name, slot_minutes=1, **(NO_MARKET | sunspec(battery.port) | changes))
    return battery


def test_shadow_mode_polls_oasis_and_status_shows_it(world, monitored):
    first = int(time.time()) // DAY * DAY - 2 * DAY
    world.serve(first, [20, 90] * 600)
    world.serve(first, [40] * 24 * 5, "day-ahead")
    world.site()
    (world.sites / "broken.toml").write_text("name = 'broken'\n[gird]\n")
    world.start()
    world.wait_for_log("/MWh")
    [decision, *_] = world.logged("/MWh")
    assert (decision["site"], decision["mode"]) == ("sjc-1", "normal")
    assert "shadow: nothing is sent" in decision["message"]
    assert "broken.toml" in world.logged("does not run")[0]["message"]
    wait_for(lambda: monitored("/readyz").ok, "readiness")
    assert monitored("/healthz").ok
    assert "tidewatt_work_allowed_kw{" not in monitored("/metrics").text

    [status] = json.loads(tidewatt("status", "--json").stdout)["sites"]
    assert (status["site"], status["state"], status["control"]) == ("sjc-1", "running", "shadow")
    assert status["decision"]["age_seconds"] < 2 * SLOT
    assert "another process already runs" in tidewatt("run", "--site", world.sites / "sjc-1.toml", status=2).stderr
    world.process.send_signal(signal.SIGINT)
    assert world.process.wait(120) == 0
    text = tidewatt("status", "--site", world.sites).stdout
    assert text.startswith("sjc-1: stopped, shadow, mode normal")
    assert "/MWh" in text
    assert "(modelled)" in text


def test_the_rehearsal_runs_and_sigterm_releases_the_battery(world, tmp_path):
    battery = world.battery(60)
    rehearsal = (ROOT / "examples/rehearsal.toml").read_text()
    (world.sites / "rehearsal.toml").write_text(rehearsal.replace("15020", str(battery.port)))
    world.start()
    wait_for(lambda: battery.plant.battery_kw == 1000, "the refill")
    elsewhere = {"TIDEWATT_STATE_DIR": str(tmp_path / "another")}
    assert "already drives" in tidewatt("run", "--site", world.sites, env=elsewhere, status=2).stderr
    wait_for(lambda: battery.plant.forced and time.time() % 60 < 50, "a command with time left")
    world.stop()
    assert not battery.plant.forced
    assert world.logged("released: the controller has stopped")
    assert not world.oasis.requests


def test_bad_equipment_and_dead_services_hold_up_no_other_site(world, monkeypatch, monitored):
    monkeypatch.setenv("TIDEWATT_OASIS_URL", f"http://127.0.0.1:{free_port()}/")
    monkeypatch.setenv("TIDEWATT_INFLUX_URL", f"http://127.0.0.1:{free_port()}")
    sound, no_timer = discharging(world), discharging(world, "no-timer")
    no_timer.fault("no-timer")
    refilling = world.battery(50)
    world.site("no-prices", slot_minutes=1, policy=BY_PRICE, **sunspec(refilling.port))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        world.site("hung", **NO_MARKET, **sunspec(silent.getsockname()[1]))
        world.start()
        wait_for(lambda: sound.plant.forced and refilling.plant.forced, "the sound sites' commands")
        refilling.fault("outage")
        world.wait_for_log("released: the grid is down")
        world.wait_for_log("it has no revert timer", 2)
        assert not no_timer.writes
        world.wait_for_log("InfluxDB")
        assert len(world.logged("cannot reach OASIS")) == 1
        assert monitored("/healthz").ok
        assert "OASIS" in monitored("/readyz").json()["prices"]
    world.stop()
    assert not sound.plant.forced


def test_roles_in_separate_processes_over_kafka(world, kafka, monkeypatch):
    use_kafka(kafka, monkeypatch)
    battery = discharging(world)
    workers = world.start("--role", "merge", "--role", "control")
    actuator = world.start("--role", "actuator")
    world.wait_for_log("Running ", 2)
    connectors = world.start("--role", "connectors")
    wait_for(lambda: battery.plant.forced, "a command", 200)
    tidewatt("pause", "--site", world.sites)
    world.wait_for_log("released: an operator paused the site")
    assert not battery.plant.forced
    for world.process in (connectors, workers, actuator):
        world.stop()


@pytest.mark.parametrize(
    ("changes", "arguments", "words"),
    [
        ({"battery": {"reserve_kwh": 5000}}, [], "reserve_kwh = 5000"),
        ({}, [], "live prices need market.node"),
        ({"market": {"node": "A,B"}}, [], "must name one node"),
        (NO_MARKET | {"load": None}, [], "needs a [telemetry] table"),
        (NO_MARKET | {"actuator": {"kind": "sunspec"}}, [], "live control needs a [telemetry] table"),
        (NO_MARKET, ["--role", "controller"], "must be one of connectors, merge"),
        (NO_MARKET, ["--role", "sink"], "needs TIDEWATT_INFLUX_URL"),
    ],
)
def test_a_lone_bad_site_or_flag_exits_2(world, changes, arguments, words):
    path = write_site(world.sites / "site.toml", **changes)
    [line] = tidewatt("run", "--site", path, *arguments, status=2).stderr.splitlines()
    assert words in line
