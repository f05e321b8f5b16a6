import json
import socket
import subprocess
import uuid
from datetime import UTC, datetime

import numpy as np
import pytest

from connectors.equipment.simulator import Simulator
from controller.series import Series
from streams.bus import open_bus
from streams.messages import Telemetry
from tests.support.cli import TIDEWATT, tidewatt
from tests.support.equipment import PATIENT, SECRET, START, Clock, Receiver
from tests.support.needs import ROOT, free_port
from tests.support.oasis import FakeOasis
from tests.support.sites import make_site, write_site
from tidewatt.doctor import diagnose

NODE = "DLAP_PGAE-APND"


@pytest.fixture
def simulator():
    with Simulator(make_site(battery={"initial_kwh": 550}).battery, Clock(), 2000) as simulator:
        yield simulator


@pytest.fixture
def examine(tmp_path):
    def examine(broker=None, patience_seconds=60, **changes):
        path = write_site(tmp_path / "site.toml", policy={"name": "none"}, **changes)
        report = diagnose(path, broker, Clock(), patience_seconds).as_json()
        return report, {check["name"]: check for check in report["checks"]}

    return examine


def wired(simulator, **actuator):
    device = {"kind": "sunspec", "port": simulator.port} | PATIENT
    return {"telemetry": device, "actuator": device | {"overrides_on_outage": True} | actuator}


def test_every_connection_is_checked_and_nothing_is_sent_to_equipment(examine, simulator, kafka, influx, monkeypatch):
    with FakeOasis() as oasis, Receiver() as scheduler:
        oasis.serve(NODE, "5min", Series(np.array([START - 300]), np.array([41.5]), 300))
        for name, value in (oasis.env | influx.settings() | {"TIDEWATT_WEBHOOK_SECRET": SECRET}).items():
            monkeypatch.setenv(name, value)
        report, checks = examine(kafka, market={"node": NODE}, **wired(simulator, scheduler={"url": scheduler.url}))
    assert {name: check["status"] for name, check in checks.items()} == dict.fromkeys(
        ["site", "telemetry", "actuator", "scheduler", "oasis", "broker", "influxdb"], "ok"
    )
    assert (report["telemetry"]["load_kw"], report["telemetry"]["charge_percent"]) == (2000, 50)
    assert "$41.50/MWh" in checks["oasis"]["detail"]
    assert (simulator.writes, scheduler.requests) == ([], [])


def test_checks_that_hang_or_fail_hide_no_other(examine, simulator, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("TIDEWATT_OASIS_URL", f"http://127.0.0.1:{silent.getsockname()[1]}/")
        monkeypatch.setenv("TIDEWATT_OASIS_PACE_SECONDS", "0")
        monkeypatch.setenv("TIDEWATT_INFLUX_URL", "not a url")
        report, checks = examine(f"127.0.0.1:{free_port()}", 5, market={"node": NODE}, **wired(simulator))
    assert [name for name, check in checks.items() if check["status"] == "failed"] == ["oasis", "broker", "influxdb"]
    assert "no answer within 5 s" in checks["oasis"]["errors"][0]
    assert (report["ok"], report["telemetry"]["load_kw"]) == (False, 2000)


def test_a_device_with_no_timer_fails_before_live_control(examine, simulator):
    simulator.fault("no-timer")
    report, checks = examine(**wired(simulator))
    assert not report["ok"]
    assert "no revert timer" in checks["actuator"]["errors"][0]


def test_a_site_file_that_flatters_the_device_is_warned_of(examine, simulator):
    _, checks = examine(
        battery={"capacity_kwh": 2200, "charge_kw": 2000}, **wired(simulator, overrides_on_outage=False)
    )
    said = " ".join(checks["actuator"]["warnings"])
    assert all(text in said for text in ("overrides_on_outage", "rated 1,000 kW", "holds 1,100 kWh"))


def test_a_site_that_can_defer_nothing_is_warned_of(examine):
    _, checks = examine(deferral={"deadline_hours": 6})
    assert "no work will wait" in " ".join(checks["site"]["warnings"])


def test_an_outside_producers_newest_message_is_shown(examine, kafka, monkeypatch):
    monkeypatch.setenv("TIDEWATT_KAFKA_PREFIX", f"doctor-{uuid.uuid4().hex}")
    monkeypatch.setenv("TIDEWATT_KAFKA_PARTITIONS", "1")
    with open_bus(kafka) as bus:
        bus.publish([Telemetry(site="sjc-1", time=datetime.fromtimestamp(START - 5, UTC), load=2e6, charge=80)])
    report, _ = examine(kafka, telemetry={"kind": "kafka", "power_unit": "W"})
    assert (report["telemetry"]["load_kw"], report["telemetry"]["charge_percent"]) == (2000, 80)


def test_a_bad_site_file_still_gives_json(tmp_path):
    path = write_site(tmp_path / "site.toml", telemetry={"kind": "nut", "prot": 3493})
    done = tidewatt("doctor", "--site", path, "--json", status=2)
    report = json.loads(done.stdout)
    assert (report["ok"], report["telemetry"]["load_kw"], report["telemetry"]["charge_percent"]) == (False, None, None)
    assert "prot" in done.stderr


def test_a_user_can_rehearse_an_outage_with_the_example(tmp_path):
    path = tmp_path / "rehearsal.toml"
    text = (ROOT / "examples" / "rehearsal.toml").read_text()
    path.write_text(text.replace("port = 15020", f"port = {free_port()}\ntimeout_seconds = 10"))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*TIDEWATT, "simulate", "--site", path], text=True, **pipes) as simulate:
        try:
            assert "grid 2,000 kW" in simulate.stdout.readline()
            print("earthquake\noutage", file=simulate.stdin, flush=True)
            assert "battery -2,000 kW" in simulate.stdout.readline()
            done = tidewatt("doctor", "--site", path)
        finally:
            simulate.terminate()
        assert simulate.wait() == 0
        assert "there is no fault 'earthquake'" in simulate.stderr.read()
    assert "NOT on mains" in done.stdout
    assert "the grid is down" in done.stderr
