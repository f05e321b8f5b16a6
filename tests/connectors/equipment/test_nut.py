import signal
import socket

import msgspec
import pytest

from connectors.equipment.nut import interpret
from connectors.equipment.sensors import Sensors
from connectors.equipment.settings import Nut
from controller.modes import Mode
from tests.support.equipment import Clock, Upsd, rig, site_file
from tests.support.needs import free_port, sample
from tests.support.service import wait_for
from tests.support.sites import write_site
from tidewatt.doctor import diagnose

DUMPS = {
    "silcon": "APC__Silcon",
    "smart": "APC__Smart",
    "cyber": "Cyber",
    "delta": "DELTA",
    "eaton9395": "Eaton__9395",
    "eaton93pm": "Eaton__93PM",
    "hp": "HP",
    "liebert": "Liebert",
}
BIG_UPS = "ups.realpower: 2000000\nbattery.charge: 100\nups.status: OL\n"


@pytest.fixture(scope="module")
def dumps():
    with Upsd({name: next(sample("nut").glob(f"{stem}*")).read_text() for name, stem in DUMPS.items()}) as upsd:
        yield upsd


def read(telemetry):
    site = site_file(telemetry=telemetry)
    return Sensors(site, site.telemetry, site.actuator, Clock()).read()


@pytest.mark.parametrize(
    ("name", "settings", "load_kw", "charge_percent", "mode", "said"),
    [
        ("silcon", {}, None, 100, Mode.STALE, "98.8 kVA and no kW: set telemetry.power_factor"),
        ("silcon", {"power_factor": 0.9}, 88.92, 100, Mode.NORMAL, ""),
        ("silcon", {"rating_kw": 120}, 98.4, 100, Mode.NORMAL, ""),  # the mean of the phases, not the busiest
        ("smart", {}, None, 93, Mode.OUTAGE, "5.2% of an unknown rating: set telemetry.rating_kw"),
        ("smart", {"rating_kw": 2}, 0.104, 93, Mode.OUTAGE, ""),
        ("cyber", {}, None, None, Mode.STALE, "no load, so no rating can help: set telemetry.kind"),
        ("cyber", {"rating_kw": 2}, None, None, Mode.STALE, "no load"),
        ("delta", {}, 0.242, 100, Mode.NORMAL, ""),
        ("eaton9395", {}, 0, 100, Mode.NORMAL, ""),
        ("eaton93pm", {}, 0, 0, Mode.ALARM, "no usable battery"),
        ("hp", {}, 0.3084, 94, Mode.OUTAGE, "doubtful and suggests a wrong scale: set telemetry.rating_kw"),
        ("hp", {"rating_kw": 12}, 3, 94, Mode.OUTAGE, "contradictory"),
        ("liebert", {}, 3, None, Mode.NORMAL, ""),
    ],
)
def test_each_dump_gives_its_values_or_names_the_setting(
    dumps, tmp_path, name, settings, load_kw, charge_percent, mode, said
):
    path = write_site(tmp_path / "site.toml", telemetry=dumps.telemetry(name, **settings), policy={"name": "none"})
    report = diagnose(path, None).as_json()
    assert report["telemetry"]["load_kw"] == pytest.approx(load_kw)
    assert report["telemetry"]["charge_percent"] == charge_percent
    assert report["telemetry"]["mode"] == mode
    assert report["ok"] == (load_kw is not None)
    check = next(check for check in report["checks"] if check["name"] == "telemetry")
    assert said in " ".join(check["errors"] + check["warnings"])


def test_a_wrong_or_missing_name_lists_the_right_ones(dumps):
    assert "set ups to one of" in read(dumps.telemetry("main")).note
    assert "liebert" in read(dumps.telemetry("main")).note
    assert "set ups to one name" in read(dumps.telemetry(None)).note


def test_a_name_cannot_smuggle_in_a_command():
    with pytest.raises(msgspec.ValidationError):
        site_file(telemetry={"kind": "nut", "ups": "u\nINSTCMD u load.off"})


def test_a_server_that_is_absent_or_silent_gives_no_load():
    assert "cannot be read" in read({"kind": "nut", "port": free_port()}).note
    with socket.create_server(("127.0.0.1", 0)) as silent:
        reading = read({"kind": "nut", "port": silent.getsockname()[1], "ups": "u", "timeout_seconds": 0.2})
        assert (reading.mode, reading.load_kw) == (Mode.STALE, None)
        with silent.accept()[0] as link:
            assert link.recv(100) == b"LIST VAR u\n"


def status_of(status, **variables):
    return interpret({"ups.status": status, "ups.realpower": "1000"} | variables, Nut(), 0, with_load=True)


@pytest.mark.parametrize("flag", ["LB", "RB", "BYPASS", "CAL", "OFF", "OVER", "FSD", "ALARM"])
def test_each_bad_flag_is_an_alarm(flag):
    assert flag in status_of(f"OL {flag}").alarm


def test_harmless_and_unknown_flags_are_tolerated_but_ol_is_needed():
    raw = status_of("OL CHRG TRIM ECO")
    assert (raw.on_mains, raw.alarm) == (True, "")
    assert status_of("OL FSD").on_mains is False
    assert status_of("WAIT").alarm


def test_a_missing_phase_or_a_value_that_is_no_number_is_not_zero():
    phases = {"output.phases": "3", "output.L1.realpower": "900", "output.L2.realpower": "900"}
    assert interpret(phases | {"output.L3.realpower": "nan"}, Nut(), 0, with_load=True).load is None
    assert interpret(phases | {"output.L3.realpower": "0"}, Nut(), 0, with_load=True).load == 1.8


def test_a_load_that_contradicts_the_nominal_rating_is_doubted():
    assert status_of("OL", **{"ups.load": "50", "ups.realpower.nominal": "20000"}).doubts
    assert not status_of("OL", **{"ups.load": "50", "ups.realpower.nominal": "2400"}).doubts


def test_a_stalled_driver_stops_a_charge_and_control_returns_with_it():
    with (
        Upsd({"u": BIG_UPS}, max_age_seconds=4) as upsd,
        rig(telemetry=upsd.telemetry(None, frozen_after_seconds=0)) as site,
    ):
        wait_for(lambda: site.supervisor.check().mode is Mode.NORMAL, "a fresh driver")
        site.decide(price=10)
        assert site.plant.battery_kw == 1000
        upsd.drivers["u"].process.send_signal(signal.SIGSTOP)
        wait_for(lambda: site.supervisor.check().mode is Mode.STALE, "stale data")
        assert not site.plant.forced
        site.next_slot()
        decision = site.decide(price=10)
        assert (decision.charge_kw, decision.mode) == (0, Mode.STALE)
        assert "ERR DATA-STALE" in decision.reason

        upsd.drivers["u"].process.send_signal(signal.SIGCONT)
        wait_for(lambda: site.supervisor.check().mode is Mode.NORMAL, "fresh data")
        site.next_slot()
        site.decide(price=10)
        assert site.plant.battery_kw == 1000


@pytest.mark.parametrize(("status", "price"), [("OB DISCHRG", -10), ("OL DISCHRG OB", 50)])
def test_a_ups_on_battery_lifts_every_limit_until_mains_is_back(status, price):
    with (
        Upsd({"u": BIG_UPS}) as upsd,
        rig(telemetry={"status_from": upsd.telemetry("u")}, actuator={"block_charging_at_rest": True}) as site,
    ):
        site.decide(price)
        assert site.plant.forced
        upsd.change_status("u", status)
        assert site.watch(1).mode is Mode.OUTAGE
        assert not site.plant.forced

        site.next_slot()
        written = len(site.simulator.writes)
        assert site.decide(price=-10).charge_kw == 0
        assert len(site.simulator.writes) == written

        upsd.change_status("u", "OL")
        site.next_slot()
        site.decide(price=-10)
        assert site.plant.battery_kw == 1000


def test_the_charge_is_that_of_the_commanded_battery_and_not_the_ups(dumps):
    with rig(stored_kwh=550, telemetry=dumps.telemetry("delta")) as site:
        reading = site.supervisor.check()
    assert (reading.load_kw, reading.charge_percent) == (0.242, 50)
