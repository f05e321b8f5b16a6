"""Two real days: prices in OASIS's format in, SunSpec writes out, measured charge back in, and all that goes wrong."""

from math import ceil

import numpy as np
import pytest

from controller.modes import Mode
from streams.messages import Dispatch, Result
from tests.support.live import DAY, NODE, SLOT, World, real_prices, sunspec, use_kafka
from tests.support.sites import decide, local, make_site
from tidewatt.period import align

FIRST, SLOTS, WARM_DAYS = local("2019-02-05"), 576, 14
RESERVE_KWH, TRUE_EFFICIENCY, LOAD_KW, WEAR_USD_PER_MWH = 100, 0.88, 2000, 10
OASIS_DOWN = range(100, 112)
# Each of the others strikes at its first chance from this slot on, while a command is in force.
FREEZE_FROM, OUTAGE_FROM, KILL_FROM = 150, 280, 470
SLOTS_FROZEN, SLOTS_DEAD, KWH_AFTER_OUTAGE = 6, 5, 40


class Loop:
    def __init__(self, world):
        self.world = world
        real_time, day_ahead = real_prices(FIRST - WARM_DAYS * DAY, FIRST + 3 * DAY)
        world.oasis.serve(NODE, "5min", real_time)
        world.oasis.serve(NODE, "day-ahead", day_ahead)
        self.prices = real_time.resampled(FIRST, FIRST + SLOTS * SLOT, SLOT)
        self.battery = world.battery(RESERVE_KWH + 10, efficiency=TRUE_EFFICIENCY)
        self.plant = self.battery.plant
        world.site(**sunspec(self.battery.port))
        self.frozen = self.outage = self.dead = range(0)
        self.mains_returns = None
        self.forced_kw, self.earned_usd = {}, {}

    def run(self):
        for slot in range(SLOTS):
            start, stored_kwh = FIRST + slot * SLOT, self.plant.stored_kwh
            self.begin(slot, start)
            self.forced_kw[slot] = self.plant.battery_kw if self.plant.forced else 0.0
            if self.plant.forced:
                self.watch_until(start + 50)
                self.strike(slot)
                self.watch_until(start + 150)
                self.watch_until(start + 250)
            self.watch_until(start + SLOT, last_look=False)
            assert not self.plant.forced, f"the command of slot {slot} outlived it"
            gained_kwh = self.plant.stored_kwh - stored_kwh
            if gained_kwh < 0 and slot not in self.outage:
                assert self.plant.stored_kwh >= RESERVE_KWH, f"slot {slot} spent the reserve"
            self.earned_usd[slot] = self.earned(gained_kwh, self.prices[slot])

    def begin(self, slot, start):
        world = self.world
        world.oasis.down = slot in OASIS_DOWN
        self.battery.fault("frozen", slot in self.frozen)
        if slot in (0, self.dead.stop):
            world.now = start + 1
            world.start()
            world.step(start + 2, decided=True)
        elif world.oasis.down:
            world.step(start)
            world.step(start + 30, decided=True)
        else:
            world.step(start, decided=True)

    def strike(self, slot):
        world, plant = self.world, self.plant
        discharging = plant.battery_kw < -500 and plant.stored_kwh > 400
        if slot >= FREEZE_FROM and not self.frozen and discharging:
            self.battery.fault("frozen")
            world.step(world.now + 1)
            world.step(world.now + 120)
            assert not plant.forced, "the watch must release within the slot"
            self.frozen = range(slot + 1, slot + 1 + SLOTS_FROZEN)
        elif slot >= OUTAGE_FROM and not self.outage and plant.battery_kw > 500 and plant.stored_kwh > 400:
            self.battery.fault("outage")
            self.mains_returns = world.now + int(
                (plant.stored_kwh - KWH_AFTER_OUTAGE) * TRUE_EFFICIENCY / LOAD_KW * 3600
            )
            world.step(world.now + 1)
            assert not plant.forced, "the watch must release within a second"
            self.outage = range(slot, (self.mains_returns - 1 - FIRST) // SLOT + 1)
        elif slot >= KILL_FROM and not self.dead and discharging:
            world.step(world.now + 10)  # with a third reading, this slot too is measured
            world.step(world.now + 10)
            world.kill()
            assert plant.forced
            self.dead = range(slot + 1, slot + 1 + SLOTS_DEAD)

    def watch_until(self, time, last_look=True):
        """The watch looks every second. Seconds are skipped only while the reserve is more than 10 s away."""
        world, plant = self.world, self.plant
        while plant.forced and plant.battery_kw < 0:
            seconds_left = (plant.stored_kwh - RESERVE_KWH) * TRUE_EFFICIENCY / -plant.battery_kw * 3600
            look = world.now + max(ceil(seconds_left) - 10, 1)
            if look >= time:
                break
            world.step(look)
        if "outage" in plant.faults and time >= self.mains_returns:
            world.now = self.mains_returns
            self.battery.fault("outage", False)
        if last_look and time > world.now:
            world.step(time)
        world.now = max(time, world.now)

    def untroubled_usd(self):
        """What a backtest that knows the true efficiency, and meets no trouble, earns on the same two days."""
        site = make_site(battery={"charge_efficiency": TRUE_EFFICIENCY, "discharge_efficiency": TRUE_EFFICIENCY})
        decisions = decide(site, align(site, *real_prices(FIRST - WARM_DAYS * DAY, FIRST + SLOTS * SLOT)))
        levels_kwh = [decision.stored_kwh for decision in decisions[-SLOTS - 1 :]]
        return sum(map(self.earned, np.diff(levels_kwh), self.prices)) + self.worth(levels_kwh[-1] - levels_kwh[0])

    def worth(self, kwh):
        """Of ending with more than at the start, since the two runs start and end at different levels."""
        return self.earned(-kwh, self.prices.mean()) if kwh > 0 else -self.earned(kwh, self.prices.mean())

    def earned(self, gained_kwh, usd_per_mwh):
        """From the battery's true level, and not from anything that tidewatt reports."""
        if gained_kwh > 0:
            return -gained_kwh / TRUE_EFFICIENCY * usd_per_mwh / 1000
        return -gained_kwh * TRUE_EFFICIENCY * (usd_per_mwh - WEAR_USD_PER_MWH) / 1000


@pytest.mark.timeout(900)
@pytest.mark.parametrize("runtime", ["embedded", "kafka"])
def test_two_real_days(runtime, request, tmp_path, monkeypatch):
    if runtime == "kafka":
        use_kafka(request.getfixturevalue("kafka"), monkeypatch)
    with World(tmp_path, monkeypatch, FIRST) as world:
        loop = Loop(world)
        loop.run()
        status = world.status()
        world.stop()
        commands, results = world.messages(Dispatch), world.messages(Result)

    modes = [commands[FIRST + slot * SLOT].mode for slot in range(SLOTS)]
    assert all((loop.frozen, loop.outage, loop.dead)), "a trouble never had its chance"
    troubles = {
        Mode.NO_PRICE: OASIS_DOWN[2:],  # for two slots the last price is fresh enough
        Mode.STALE: [*loop.frozen, *loop.dead],
        Mode.OUTAGE: loop.outage[1:],
    }
    for mode, slots in troubles.items():
        assert [slot for slot in range(SLOTS) if modes[slot] is mode] == list(slots)
        assert not any(loop.forced_kw[slot] for slot in slots)
    assert modes[OASIS_DOWN.stop] is modes[loop.frozen.stop] is modes[loop.dead.stop] is Mode.NORMAL
    assert modes[loop.outage.stop] is Mode.REFILL, "the outage was to use the reserve"
    assert loop.forced_kw[loop.outage.stop] == 1000
    assert loop.plant.dropped_kwh == pytest.approx(0)
    assert set(modes) == {Mode.NORMAL, Mode.REFILL, *troubles}
    assert any(loop.forced_kw[slot] for slot in range(loop.dead.stop, SLOTS))

    # Every slot is booked at its own price, those in which OASIS or the controller was down too.
    booked = [results[FIRST + slot * SLOT] for slot in range(SLOTS - 1)]
    assert [result.price_usd_per_mwh for result in booked] == pytest.approx(loop.prices[:-1].tolist())
    # What the battery gave in the outage is no earning, though refilling it is a cost.
    earned_usd = sum(usd for slot, usd in loop.earned_usd.items() if slot not in loop.outage)
    assert earned_usd > 0
    assert earned_usd + loop.worth(loop.plant.stored_kwh - RESERVE_KWH - 10) > 0.5 * loop.untroubled_usd() > 0
    measured = {slot: each for slot, each in enumerate(booked) if each.basis == "measured" and slot not in loop.outage}
    assert len(measured) > 0.9 * sum(map(bool, loop.forced_kw.values()))
    booked_usd = sum(
        (each.discharge_kw * (each.price_usd_per_mwh - WEAR_USD_PER_MWH) - each.charge_kw * each.price_usd_per_mwh)
        for each in measured.values()
    )
    assert booked_usd / 12_000 == pytest.approx(sum(loop.earned_usd[slot] for slot in measured), rel=0.05)
    assert (status.state, status.savings_basis) == ("running", "measured")
