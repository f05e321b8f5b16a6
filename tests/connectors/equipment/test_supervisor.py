"""Which commands are obeyed, and when the safety watch releases the battery by itself."""

import socket

import pytest

from connectors.equipment.reading import Raw
from connectors.equipment.supervisor import Supervisor
from controller.errors import InputError, ServiceError
from controller.modes import RULES, Mode
from tests.support.equipment import START, Clock, rig, site_file


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"replay": "june"}, "replay"),
        ({"site": "sjc-2"}, "another site"),
        ({"start": START - 300, "expires": START}, "expired"),
        ({"start": START + 300, "expires": START + 600}, "not begun"),
        ({"expires": START + 3600}, "longer than a slot"),
        ({"work_kw": float("nan")}, "numbers"),
    ],
)
def test_a_command_that_is_not_ours_for_now_is_ignored_and_blocks_nothing(changes, why):
    with rig() as site:
        outcome = site.send(1000, **changes)
        assert (outcome.status, site.simulator.writes) == ("ignored", [])
        assert why in outcome.detail
        assert site.send(1000).status == "applied"


def test_a_repeated_or_overtaken_command_is_ignored():
    with rig() as site:
        site.clock.now += 295
        site.send(500, start=START + 300, expires=START + 600)
        assert "repeat" in site.send(900, start=START + 300, expires=START + 600).detail
        assert "later command" in site.send(-900).detail
        assert site.plant.battery_kw == 500


def test_a_command_is_cut_to_the_ratings():
    with rig(battery={"charge_kw": 400}) as site:
        assert site.send(5000).battery_kw == 400


def test_shadow_mode_reads_and_sends_nothing():
    with rig(actuator={"kind": "shadow"}) as site:
        assert site.decide(price=10).charge_kw == 1000
        assert site.supervisor.outcome.status == "shadow"
        site.simulator.fault("outage")
        assert site.watch(1).mode is Mode.OUTAGE
        site.supervisor.close()
        assert (site.simulator.writes, site.reports) == ([], [])


@pytest.mark.parametrize("mode", Mode)
def test_the_table_of_modes_decides_whether_a_command_moves_the_battery(mode):
    with rig() as site:
        site.send(-500, mode=mode)
        assert site.plant.forced == (RULES[mode].battery != "released")


@pytest.mark.parametrize(("fault", "mode"), [("outage", Mode.OUTAGE), ("alarm", Mode.ALARM), ("frozen", Mode.STALE)])
def test_the_watch_releases_with_no_command_and_control_returns_with_the_data(fault, mode, caplog):
    with rig() as site:
        site.decide(price=10)
        site.watch(1)
        site.simulator.fault(fault)
        assert site.watch(120 if fault == "frozen" else 1).mode is mode
        assert not site.plant.forced
        assert RULES[mode].cause in caplog.text

        site.next_slot()
        assert site.send(1000).status == "released"  # a command from a controller that has not heard yet
        assert not site.plant.forced

        site.simulator.fault(fault, False)
        site.next_slot()
        site.decide(price=10)
        assert site.plant.battery_kw == 1000


def test_a_source_that_hangs_cannot_hold_up_the_watch():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hung = {"kind": "nut", "port": silent.getsockname()[1], "ups": "u", "timeout_seconds": 0.2}
        with rig(telemetry={"status_from": hung}) as site:
            assert site.send(1000).status == "released"
            site.simulator.fault("outage")
            assert site.watch(1).mode is Mode.OUTAGE


def test_a_pause_releases_at_once_and_holds_until_it_ends():
    with rig() as site:
        site.send(-1000)
        site.supervisor.pause(True)
        assert not site.plant.forced
        site.next_slot()
        assert "paused" in site.send(-1000).detail
        site.supervisor.pause(False)
        site.next_slot()
        assert site.send(-1000).status == "applied"


def test_the_watch_stops_a_discharge_at_the_reserve_whatever_was_commanded():
    with rig(stored_kwh=125) as site:
        site.send(-1000)
        site.watch(150, every=2)
        assert 100 <= site.plant.lowest_kwh < 104
        site.next_slot()
        assert "reserve" in site.send(-1000).detail


def test_a_frozen_gauge_cannot_spend_the_reserve_even_where_the_load_looks_alive():
    with rig(stored_kwh=300, telemetry={"frozen_after_seconds": 0}) as site:
        site.decide(price=300)
        site.watch(10)
        site.simulator.fault("frozen")
        for _ in range(6):
            site.next_slot()
            site.decide(price=300)
            site.watch(290, every=58)
        assert site.plant.lowest_kwh > 150
        assert "has not moved" in site.supervisor.outcome.detail

        site.simulator.fault("frozen", False)
        for _ in range(3):  # the true level is a jump, which must persist
            site.next_slot()
            site.decide(price=10)
        assert site.plant.battery_kw == 1000


@pytest.mark.parametrize(("battery_kw", "load_kw", "why"), [(1000, 3500, "grid limit"), (-1000, 400, "export")])
def test_a_step_in_the_load_ends_a_command_that_no_longer_fits(battery_kw, load_kw, why):
    with rig() as site:
        site.send(battery_kw)
        site.plant.load_kw = load_kw
        site.watch(5)
        assert not site.plant.forced
        assert why in site.supervisor.outcome.detail


def test_a_device_that_does_not_follow_is_released_and_tried_again_next_slot():
    with rig(stored_kwh=1100) as site:
        site.send(1000)
        site.watch(31)
        assert (site.supervisor.outcome.status, site.plant.forced) == ("failed", False)
        site.next_slot()
        assert site.send(-500).status == "applied"


@pytest.mark.parametrize(("true_kwh", "false_kwh", "price"), [(880, 0, 50), (110, 1000, 300)])
def test_a_jump_in_the_charge_moves_nothing_unless_it_persists(true_kwh, false_kwh, price):
    with rig(stored_kwh=true_kwh) as site:
        modes = []
        for kwh in (true_kwh, false_kwh, true_kwh, false_kwh, false_kwh):
            site.plant.stored_kwh = kwh
            modes.append(site.decide(price).mode)
            site.next_slot()
        assert modes == [Mode.NORMAL, Mode.SUSPECT, Mode.NORMAL, Mode.SUSPECT, Mode.SUSPECT]
        assert not site.simulator.writes
        site.decide(price)
        assert site.plant.forced


def test_with_outside_telemetry_the_watch_still_reads_the_device_and_minds_the_silence():
    with rig(telemetry={"kind": "kafka", "power_unit": "W"}) as site:
        assert "nothing has come" in site.send(1000).detail
        for trouble in (lambda: site.watch(121), lambda: (site.simulator.fault("outage"), site.watch(1))):
            site.next_slot()
            site.supervisor.observe(Raw(time=site.clock.now, load=2e6))
            assert site.send(1000).status == "applied"
            trouble()
            assert not site.plant.forced


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"actuator": {"kind": "sunspec"}}, r"needs a \[telemetry\]"),
        ({"telemetry": {"kind": "prometheus"}}, "load_query"),
        ({"telemetry": {"kind": "nut"}, "actuator": {"kind": "gauge"}}, r"remove \[battery\]"),
        ({"telemetry": {"kind": "nut"}, "actuator": {"kind": "sunspec"}, "battery": None}, r"needs a \[battery\]"),
        ({"telemetry": {"kind": "sunspec", "charging_sign": "positive"}, "actuator": {"kind": "sunspec"}}, "same"),
    ],
)
def test_settings_that_cannot_work_together_are_refused_before_any_connection(changes, said):
    site = site_file(**changes)
    with pytest.raises(InputError, match=said):
        Supervisor(site, site.telemetry, site.actuator, Clock())


def test_a_grid_meter_that_stands_still_in_an_outage_hides_no_charge():
    with rig() as site:
        site.simulator.fault("outage")
        reading = site.watch(300, every=60)
        assert (reading.mode, reading.note) == (Mode.OUTAGE, "")
        assert reading.stored_kwh == pytest.approx(site.plant.stored_kwh, abs=2)


def test_a_dead_device_is_reported_once_a_slot_however_often_it_is_tried():
    with rig(start=False) as site:
        site.simulator.fault("offline")
        for _ in range(6):
            with pytest.raises(ServiceError):
                site.supervisor.start()
            site.watch(10)
        assert len(site.reports) <= 2
        site.simulator.fault("offline", False)
        site.supervisor.start()
        assert site.send(1000).status == "applied"
