"""The actuator against the simulated battery's Modbus server."""

from itertools import count

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from connectors.equipment.sensors import Sensors
from connectors.equipment.simulator import Simulator
from connectors.equipment.sunspec.block import Block
from connectors.equipment.sunspec.device import Link
from controller.errors import ServiceError
from controller.modes import Mode
from tests.support.equipment import PATIENT, Clock, rig, site_file
from tests.support.service import lasting_port

both_models = pytest.mark.parametrize("controls", [(124,), (704,)])


def test_another_sunspec_client_reads_what_we_wrote():
    with rig(stored_kwh=550) as site:
        site.send(-400)
        device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=site.simulator.port, timeout=20)
        device.scan()
        device.close()
    storage, inverter, meter = device.models[124][0], device.models[701][0], device.models[203][0]
    names = ("StorCtl_Mod", "InWRte", "OutWRte", "InOutWRte_RvrtTms", "ChaState")
    assert [storage.points[name].cvalue for name in names] == [3, -40, 40, 300, 50]
    assert (inverter.W.cvalue, meter.W.cvalue) == (400_000, 1_600_000)
    assert device.models[704][0].WSetEna.cvalue == 0


def test_scale_factors_and_sentinels_by_their_documented_offsets():
    registers = [124, 24] + [0] * 24
    registers[8], registers[22], registers[13], registers[25] = 805, 0xFFFF, 0xFF38, 0xFFFF
    assert (Block(registers)["ChaState"], Block(registers)["InWRte"]) == (80.5, -20)
    assert Block(registers).encode("InWRte", -33.39) == [0x10000 - 333]
    registers[8], registers[25] = 0xFFFF, 0x8000
    assert (Block(registers)["ChaState"], Block(registers)["InWRte"]) == (None, None)


@both_models
def test_each_direction_follows_the_last_and_the_battery_is_not_load(controls):
    with rig(controls=controls) as site:
        for battery_kw in (500, -1000, 1000, -200, -900, 0):
            assert site.send(battery_kw).battery_kw == battery_kw
            reading = site.watch(60)
            site.clock.now += 240
            assert (reading.load_kw, reading.battery_kw) == (2000, battery_kw)
            assert site.supervisor.outcome.measured_kw == (battery_kw or None)


def test_a_change_of_direction_never_crosses_the_limits():
    with rig() as site:
        site.simulator.fault("dead-timer")  # so that each command meets the one before it
        for battery_kw in (1000, -1000, 300, -200):
            assert site.send(battery_kw).status == "applied"
            assert site.plant.battery_kw == battery_kw
            site.next_slot()


@both_models
def test_a_killed_controller_leaves_a_device_that_stops_with_the_slot_above_the_reserve(controls):
    with rig(stored_kwh=230, controls=controls) as site:
        assert site.decide(price=300).discharge_kw == 1000
        site.clock.now += 299
        assert site.plant.battery_kw == -1000
        site.clock.now += 1
        assert not site.plant.forced
        site.clock.now += 86_400
        assert site.plant.lowest_kwh == pytest.approx(230 - 1000 / 12 / 0.9)


def test_a_late_command_still_ends_with_its_slot():
    with rig() as site:
        site.clock.now += 100.5
        site.send(-1000)
        site.clock.now += 199.5
        assert not site.plant.forced


@both_models
def test_a_clean_stop_releases_at_once_and_takes_no_more_commands(controls):
    with rig(controls=controls) as site:
        site.send(-1000)
        site.supervisor.close()
        assert not site.plant.forced
        site.next_slot()
        assert site.send(-1000).status == "ignored"


@both_models
def test_a_restart_clears_a_leftover_and_never_restores_it(controls):
    with rig(controls=controls) as site:
        site.simulator.fault("dead-timer")
        site.send(-1000)
        site.restart()
        assert not site.plant.forced
        assert site.send(-1000).status == "applied"  # the same command again, as Kafka redelivers it
        site.supervisor.close()
        assert not site.plant.forced


@both_models
def test_a_device_with_no_timer_is_reported_at_start_and_never_forced(controls):
    with rig(controls=controls, start=False) as site:
        site.simulator.fault("no-timer")
        with pytest.raises(ServiceError, match="no revert timer"):
            site.supervisor.start()
        assert site.send(-1000).status == "failed"
        assert not site.simulator.writes


@both_models
def test_the_watch_ends_a_command_that_a_dead_timer_does_not(controls):
    with rig(controls=controls) as site:
        site.simulator.fault("dead-timer")
        site.send(-1000)
        site.watch(299)
        assert site.plant.forced
        site.watch(1)
        assert not site.plant.forced


@both_models
def test_an_unchanged_command_only_renews_its_expiry(controls):
    with rig(controls=controls) as site:
        site.send(500)
        site.simulator.writes.clear()
        site.next_slot()
        site.send(500)
        assert [name for name, _ in site.simulator.writes] in (
            ["InOutWRte_RvrtTms", "StorCtl_Mod"],
            ["WSetRvrtTms", "WSetEna"],
        )


def test_a_full_battery_with_a_wobbling_gauge_is_left_alone_for_a_day():
    with rig(stored_kwh=1100, policy=None) as site:
        for slot in range(288):
            site.plant.stored_kwh = 1100 if slot % 2 else 1095.6
            assert site.decide(price=50).mode is Mode.NORMAL
            site.next_slot()
        assert site.simulator.writes == []


def test_cheap_power_does_not_top_up_a_wobble():
    with rig(stored_kwh=1095.6) as site:
        site.decide(price=10)
        assert site.simulator.writes == []


@both_models
def test_a_write_that_does_not_read_back_is_tried_three_times_and_reported(controls):
    with rig(controls=controls) as site:
        site.simulator.fault("discard-writes")
        outcome = site.send(1000)
        site.watch(60, every=10)
        assert (outcome.status, outcome.battery_kw) == ("failed", 0)
        assert "failed 3 times" in outcome.detail
        assert len(site.simulator.writes) == 3


@pytest.mark.parametrize("fault", ["discard-writes", "offline"])
def test_a_release_that_fails_is_reported_and_tried_until_it_holds(fault):
    with rig() as site:
        site.send(1000)
        site.simulator.fault(fault)
        site.supervisor.pause(True)
        assert "the release failed" in site.supervisor.outcome.detail
        site.watch(10)
        assert site.plant.forced
        site.simulator.fault(fault, False)
        site.watch(10)
        assert not site.plant.forced


@both_models
def test_a_wrong_sign_is_released_in_seconds_and_not_tried_again_until_the_operator_acts(controls):
    with rig(controls=controls) as site:
        site.simulator.fault("wrong-sign")
        site.decide(price=10)
        site.watch(5)
        assert not site.plant.forced
        site.next_slot()
        decision = site.decide(price=10)
        assert (decision.mode, site.plant.forced) == (Mode.ALARM, False)
        assert "a charge of 1,000 kW was commanded and a discharge of 1,000 kW measured" in decision.reason

        site.simulator.fault("wrong-sign", False)
        site.supervisor.pause(True)
        site.supervisor.pause(False)
        site.next_slot()
        site.decide(price=10)
        assert site.plant.battery_kw == 1000


def test_a_setpoint_of_the_other_sign_can_be_configured():
    with rig(actuator={"model": 704, "setpoint_charging_sign": "positive"}) as site:
        site.simulator.fault("wrong-sign")
        site.send(800)
        assert site.watch(60).battery_kw == 800


def test_unconfirmed_a_charge_is_refused_and_a_discharge_sets_no_limit():
    with rig(actuator={"overrides_on_outage": False, "block_charging_at_rest": True}) as site:
        site.simulator.fault("no-override")
        assert "overrides_on_outage" in site.send(1000).detail
        assert not site.simulator.writes
        for battery_kw in (-300, 0):
            site.next_slot()
            site.send(battery_kw)
            assert (site.plant.forced, site.plant.battery_kw) == (True, battery_kw)
            site.simulator.fault("outage")  # and the watch never runs
            site.clock.now += 60
            site.simulator.fault("outage", False)
        assert site.plant.dropped_kwh == pytest.approx(0)


def test_a_false_confirmation_is_what_drops_the_load_until_the_watch_acts():
    with rig() as site:
        site.simulator.fault("no-override")
        site.send(1000)
        site.simulator.fault("outage")
        site.watch(60, every=1)
        assert site.plant.dropped_kwh == pytest.approx(2000 / 3600)


def test_resting_never_limits_discharge_even_when_confirmed():
    with rig(actuator={"block_charging_at_rest": True}) as site:
        site.simulator.fault("no-override")
        site.send(-300)
        site.next_slot()
        site.send(0)
        site.simulator.fault("outage")
        assert (site.plant.forced, site.plant.battery_kw) == (True, -2000)


def test_unconfirmed_model_704_is_not_used_at_all():
    with rig(controls=(704,), actuator={"overrides_on_outage": False}, start=False) as site:
        with pytest.raises(ServiceError, match="overrides_on_outage"):
            site.supervisor.start()
        site.send(-300)
        assert not site.simulator.writes


def test_a_wrong_unit_id_is_named():
    with rig(telemetry={"meter_unit_id": 200, "timeout_seconds": 5}, start=False) as site:
        reading = site.supervisor.check()
    assert (reading.mode, reading.load_kw) == (Mode.STALE, None)
    assert "unit 200" in reading.note


def test_a_device_that_restarts_is_reached_again_with_no_lost_reading():
    clock, site = Clock(), site_file(telemetry={"kind": "sunspec", "port": lasting_port()} | PATIENT)
    sensors = Sensors(site, site.telemetry, site.actuator, clock)
    for load_kw in (2000, 1500):
        with Simulator(site.battery, clock, load_kw, port=site.telemetry.port):
            assert sensors.read().load_kw == load_kw
    assert "no Modbus answer" in sensors.read().note


@pytest.mark.parametrize("requests", [1, 2, 3])
def test_a_command_that_ends_between_two_reads_is_no_step_in_the_load(requests, monkeypatch):
    with rig() as site:
        site.send(1000)
        exchange, made = Link.exchange, count(1)

        def and_time_passes(*arguments):
            reply = exchange(*arguments)
            site.clock.now += 300 if next(made) == requests else 0
            return reply

        monkeypatch.setattr(Link, "exchange", and_time_passes)
        assert site.supervisor.check().load_kw == 2000


def test_a_device_that_fails_during_discovery_is_not_remembered_as_having_fewer_models(monkeypatch):
    with rig(start=False) as site:
        exchange, made = Link.exchange, count(1)

        def and_one_fails(*arguments, **more):
            site.simulator.fault("offline", next(made) == 5)
            return exchange(*arguments, **more)

        monkeypatch.setattr(Link, "exchange", and_one_fails)
        assert site.supervisor.check().mode is Mode.STALE
        assert site.send(1000).status == "applied"
