"""The policy's memory: pure, restorable, small, and planned on between slots."""

from dataclasses import replace

import numpy as np
import pytest

from controller.history import slots
from controller.policies.adaptive import planning
from controller.slot import Price, Slot
from controller.snapshot import decode_state, encode_state, seal
from controller.step import Controller
from tests.support.markets import DAY, spiky, with_prices
from tests.support.sites import decide, make_site

DEFERRAL = {"share": 0.2, "deadline_hours": 6}
SITES = [
    make_site(deferral=DEFERRAL),
    make_site(market={"settlement": "hourly", "price_lag_slots": 2}),
    make_site(market={"settlement": "day-ahead"}, deferral=DEFERRAL),
    make_site(tariff={"demand": [{"usd_per_kw_month": 20}]}),
]


def gappy(days):
    history = spiky(days)
    gaps = (np.arange(days * DAY) - 420) % 500 < 40
    return with_prices(history, np.where(gaps, np.nan, history.price_usd_per_mwh))


def restored(controller, state, site):
    fresh = Controller(site)
    return fresh, decode_state(fresh, encode_state(controller, state), seal(state.memory.learned))


@pytest.mark.parametrize("site", SITES)
def test_restarts_and_preparing_change_no_decision(site):
    history, random = gappy(3), np.random.default_rng(0)
    restarts = {0, 1, 2, 12, 13, 156, 157, 444, 445, *random.integers(0, 3 * DAY, 15).tolist()}
    controller = Controller(site)
    state, decisions = controller.start(), []
    for index, slot in enumerate(slots(site, history)):
        if index in restarts:
            controller, state = restored(controller, state, site)
        if random.random() < 0.5:
            controller.policy.prepare(state.memory)
        state, decision = controller.step(state, slot)
        decisions.append(decision)
    assert decisions == decide(site, history)


def test_an_old_state_gives_the_same_step_again():
    controller = Controller(SITES[0])
    state, steps = controller.start(), []
    for slot in slots(SITES[0], spiky(2)):
        steps.append((state, slot, controller.step(state, slot)))
        state = steps[-1][2][0]
    assert all(controller.step(state, slot) == result for state, slot, result in steps[::-12])


@pytest.fixture
def plans_made(monkeypatch):
    made, real = [], planning._planned
    monkeypatch.setattr(planning, "_planned", lambda question: made.append(question) or real(question))
    return made


@pytest.mark.parametrize("day_ahead", [True, False])
def test_like_sites_share_one_plan_that_is_made_between_slots(plans_made, day_ahead):
    fleet = [Controller(make_site(name=name, deferral=DEFERRAL)) for name in "abc"]
    states, in_slots = [controller.start() for controller in fleet], 0
    for slot in slots(fleet[0].site, spiky(4, seed=7, day_ahead=day_ahead)):
        before = len(plans_made)
        states = [controller.step(state, slot)[0] for controller, state in zip(fleet, states, strict=True)]
        in_slots += len(plans_made) - before
        for controller, state in zip(fleet, states, strict=True):
            controller.policy.prepare(state.memory)
    assert in_slots == 1
    assert len(plans_made) == len(set(plans_made)) > 4


def test_memory_is_small_and_what_is_learned_changes_daily():
    controller = Controller(make_site())
    state, lessons, largest = controller.start(), 0, 0
    for index, slot in enumerate(slots(controller.site, spiky(12))):
        learned = state.memory.learned
        state, _ = controller.step(state, slot)
        lessons += index >= 2 * DAY and state.memory.learned is not learned
        largest = max(largest, len(encode_state(controller, state)))
    assert lessons == 10
    assert largest < 2500
    assert len(seal(state.memory.learned)) < 150_000


@pytest.mark.parametrize("old", SITES)
@pytest.mark.parametrize("new", SITES)
def test_a_changed_site_file_carries_on(old, new):
    history, controller = spiky(2), Controller(old)
    state = controller.start()
    for slot in list(slots(old, history))[:DAY]:
        state, _ = controller.step(state, slot)
    controller, state = restored(controller, state, new)
    controller.policy.prepare(state.memory)
    decisions = []
    for slot in list(slots(new, history))[DAY:]:
        state, decision = controller.step(state, slot)
        decisions.append(decision)
    assert any(decision.discharge_kw for decision in decisions) or new.tariff.demand


@pytest.mark.parametrize("days_off", [3, 100, 4000])
def test_it_trades_again_after_a_long_stop(days_off):
    controller, history = Controller(make_site()), spiky(2, day_ahead=False)
    state = controller.start()
    for period in (history, replace(history, starts=history.starts + (2 + days_off) * 86400)):
        sold_kw = 0.0
        for slot in slots(controller.site, period):
            state, decision = controller.step(state, slot)
            sold_kw += decision.discharge_kw
        assert sold_kw > 0
    assert len(encode_state(controller, state)) < 2500


@pytest.mark.parametrize("absurd", [1e9, -1e300, 9e6])
def test_one_absurd_price_does_no_lasting_harm(absurd):
    controller, history = Controller(make_site()), spiky(5)
    state, dearest_bought = controller.start(), 0.0
    for index, slot in enumerate(slots(controller.site, history)):
        if index == DAY:
            slot = Slot(slot.start, (Price(slot.start, absurd),), slot.load_kw)
        state, decision = controller.step(state, slot)
        assert not decision.guarded
        if decision.charge_kw:
            dearest_bought = max(dearest_bought, slot.prices[0].usd_per_mwh)
    assert 0 < dearest_bought < 300
