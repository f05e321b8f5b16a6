"""What must outlast the process, and what must not."""

import sqlite3
import time
from contextlib import closing

import pytest

from controller.modes import Mode
from streams.bus import open_bus
from streams.embedded import store_path
from streams.messages import Dispatch, Pause, Result, at, encode
from streams.records import Outgoing
from streams.topics import Topic
from tests.support.cli import tidewatt
from tests.support.live import BY_PRICE, DAY, HOUR, SLOT, T0, sunspec
from tests.support.needs import free_port
from tests.support.service import wait_for
from tests.support.sites import local


def discharging(world, **changes):
    world.serve(T0, [300] * 24)
    battery = world.battery(1000)
    world.site(policy=BY_PRICE, **(sunspec(battery.port) | changes))
    world.resume_at(T0)
    assert battery.plant.battery_kw == -1000
    return battery


def test_a_killed_controller_leaves_nothing_in_force(world):
    plant = discharging(world).plant
    world.kill()
    world.now = T0 + SLOT - 1
    assert plant.forced
    world.now = T0 + SLOT
    assert not plant.forced

    world.resume_at(T0 + SLOT)
    world.kill()
    world.now += 10
    assert plant.battery_kw == -1000
    world.start()
    world.step(world.now + 2)
    assert not plant.forced, "a restart clears the leftover"
    world.slots(T0 + 2 * SLOT, T0 + 3 * SLOT)
    assert plant.battery_kw == -1000
    world.stop()
    assert not plant.forced, "the leftover was not taken for the device's normal setting"
    assert world.status().state == "stopped"


def test_a_discharge_that_a_stop_cut_short_is_booked_for_as_long_as_it_ran(world):
    plant = discharging(world).plant
    for second in (35, 45, 55, 65):
        world.step(T0 + second)
    world.stop()
    delivered_kwh = (1000 - plant.stored_kwh) * 0.9
    world.resume_at(T0 + SLOT)
    booked = world.messages(Result)[T0]
    assert booked.discharge_kw / 12 == pytest.approx(delivered_kwh, abs=9)  # 30 s of the test's coarse clock
    assert booked.month_basis == "measured"


def test_a_pause_releases_at_once_and_both_orders_survive_a_restart(world):
    battery = discharging(world)
    tidewatt("pause", "--site", world.sites / "sjc-1.toml", "--note", "battery test")
    world.wait_for_log("Paused.")
    world.step(world.now + 1)
    assert not battery.plant.forced
    assert (world.status().mode, world.status().pause_note) == (Mode.PAUSED, "battery test")

    world.kill()
    battery.writes.clear()
    world.resume_at(T0 + SLOT)
    assert world.status().decision.reason == "release: an operator paused the site (battery test)"
    assert not battery.writes

    world.stop()
    assert "is not running" in tidewatt("resume", "--site", "sjc-1").stderr
    world.resume_at(T0 + 2 * SLOT)
    assert battery.plant.battery_kw == -1000


def test_a_pause_outlives_the_retention_of_the_inputs(world):
    world.serve(T0, [10] * 24)
    world.site(policy=BY_PRICE)
    with open_bus() as bus:
        bus.send([Outgoing(Topic.OPERATOR, "sjc-1", encode(Pause(site="sjc-1", time=at(T0))), time.time() - 8 * DAY)])
    world.resume_at(T0)
    assert world.status().decision.mode is Mode.PAUSED


def test_orders_given_while_a_sites_file_is_broken_hold_once_it_is_mended(world):
    world.serve(T0, [10] * 24)
    world.site("sound", policy=BY_PRICE)
    path = world.site(policy=BY_PRICE)
    world.resume_at(T0)
    for number, (order, mode) in enumerate([("pause", Mode.PAUSED), ("resume", Mode.NORMAL)]):
        start = T0 + (2 * number + 1) * SLOT
        world.stop()
        path.write_text("broken")
        tidewatt(order, "--site", "sjc-1")
        world.resume_at(start)
        world.stop()
        world.site(policy=BY_PRICE)
        world.resume_at(start + SLOT)
        assert world.status().decision.mode is mode


def test_the_peak_outlasts_restarts_and_ends_with_the_month(world):
    fifth, twentieth, july = (local(day) for day in ("2024-06-05 12:00", "2024-06-20 12:00", "2024-07-01"))
    world.serve(fifth, [50] * 27 * 288)
    site = {"slot_minutes": 15, "tariff": {"demand": [{"usd_per_kw_month": 20}]}, "battery": {"initial_kwh": 1100}}

    def run(start, load_kw, **changes):
        world.site(load={"typical_kw": load_kw}, **site, **changes)
        world.resume_at(start)
        world.kill()
        return world.messages(Dispatch)[start]

    run(fifth, 2800, policy={"name": "none"})
    assert run(twentieth, 2500).battery_kw == 0
    assert run(twentieth + 900, 2500).battery_kw == 0
    run(july + HOUR, 2000, policy={"name": "none"})
    results = world.messages(Result)
    assert results[july - 900].month_peak_kw == 2800
    assert results[july].month_peak_kw == 2000


def test_deferred_work_keeps_its_deadline_through_two_restarts(world):
    world.serve(T0, [50] * 48)
    world.site(policy=BY_PRICE, deferral={"share": 0.2, "deadline_hours": 1})
    world.resume_at(T0)
    world.slots(T0 + SLOT, T0 + 9 * SLOT)
    assert world.messages(Result)[T0 + 8 * SLOT].backlog_kwh == pytest.approx(300)
    for slot in (9, 10):
        world.kill()
        world.resume_at(T0 + slot * SLOT)
    world.slots(T0 + 11 * SLOT, T0 + 14 * SLOT)
    work_kw = [each.work_kw for each in world.messages(Dispatch).values()]
    assert work_kw == pytest.approx([0] * 12 + [400] * 2)


def test_a_damaged_state_stops_its_site_and_no_other(world):
    world.serve(T0, [50] * 24)
    world.site(policy=BY_PRICE)
    world.site("sound", policy=BY_PRICE)
    world.resume_at(T0)
    world.stop()
    with closing(sqlite3.connect(store_path(None))) as db, db:
        db.execute("UPDATE newest SET value = substr(value, 2) WHERE topic = 'control-state' AND key = 'sjc-1'")
    world.now = T0 + SLOT + 1
    world.start()
    world.step(world.now + 1)
    wait_for(lambda: world.status().state == "failed" and T0 + SLOT in world.messages(Dispatch, "sound"), "both sites")
    assert "the stored state is damaged" in world.status().detail
    assert list(world.messages(Dispatch)) == [T0]


def test_a_start_that_cannot_reach_its_broker_still_clears_a_leftover(world):
    battery = discharging(world)
    world.kill()
    done = tidewatt("run", "--site", world.sites, "--broker", f"127.0.0.1:{free_port()}", status=1)
    assert "cannot be reached" in done.stderr.splitlines()[-1]
    assert not battery.plant.forced


def test_the_watch_releases_while_the_bus_hangs_and_control_returns(world):
    battery = discharging(world)
    with closing(sqlite3.connect(store_path(None), timeout=60)) as db:
        db.execute("BEGIN EXCLUSIVE")
        battery.fault("alarm")
        world.nudge(world.now + 1)
        wait_for(lambda: not battery.plant.forced, "the release", 25)
    assert world.process.stdout.readline() == "ok\n"
    battery.fault("alarm", False)
    world.step(T0 + SLOT, decided=True)
    assert battery.plant.battery_kw == -1000


def test_a_role_that_dies_ends_the_process_after_the_release(world):
    battery = discharging(world)
    with closing(sqlite3.connect(store_path(None))) as db:
        db.execute("CREATE TRIGGER broken BEFORE INSERT ON log BEGIN SELECT RAISE(ABORT, 'bad page'); END")
    world.nudge(world.now + 10)
    assert world.process.wait(120) == 1
    assert "is damaged" in world.log_text().splitlines()[-1]
    assert not battery.plant.forced
