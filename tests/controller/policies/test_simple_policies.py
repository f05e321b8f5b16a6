"""What `lyapunov` and `threshold` must both do in the field, through the whole step."""

import numpy as np
import pytest
from msgspec.structs import replace

from controller.billing import Flows, bill
from controller.history import slots
from controller.slot import Slot
from controller.snapshot import decode_state, encode_state, seal
from controller.step import Controller
from tests.support.paper import band
from tests.support.sites import decide, make_history, make_site

pytestmark = pytest.mark.parametrize("name", ["lyapunov", "threshold"])

DAY = np.repeat([30.0, -40.0, 30.0, 80.0, 30.0], np.array([10, 4, 3, 4, 3]) * 12)
DEFERRAL = {"share": 0.2, "deadline_hours": 6}


def noisy(days):
    return np.tile(DAY, days) + np.random.default_rng(8).normal(0, 15, days * 288)


def column(decisions, name):
    return np.array([getattr(decision, name) for decision in decisions])


def savings_usd(site, history, decisions=None):
    flows = Flows.from_decisions(decisions or decide(site, history))
    return bill(site, history, Flows.baseline(site, history)).total_usd - bill(site, history, flows).total_usd


def test_it_fills_in_the_negative_hours_and_discharges_in_the_evening(name):
    day = decide(make_site(policy={"name": name}), make_history(np.tile(DAY, 14)))[-288:]
    assert column(day, "charge_kw")[120:168].sum() / 12 > 500
    assert day[167].stored_kwh == pytest.approx(1100)
    assert column(day, "discharge_kw")[204:252].sum() / 12 > 400
    assert day[251].stored_kwh == pytest.approx(100)
    assert day[120].reason.startswith("charge: -$40.00/MWh is below")
    assert day[204].reason.startswith("discharge: $80.00/MWh is above")


@pytest.mark.parametrize("deferral", [None, DEFERRAL])
def test_a_week_of_prices_at_or_below_zero_earns_money(name, deferral):
    site, history = make_site(policy={"name": name}, deferral=deferral), make_history(np.tile(DAY - 80, 7))
    decisions = decide(site, history)
    assert {decision.mode for decision in decisions} == {"normal"}
    assert savings_usd(site, history, decisions) > 100


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("measured", [False, True])
def test_a_flat_price_causes_no_flapping(name, fixed, measured):
    site = make_site(policy=band(0, 200, name) if fixed else {"name": name}, battery={"initial_kwh": 1100})
    controller = Controller(site)
    state, directions = controller.start(), set()
    for index, slot in enumerate(slots(site, make_history(np.full(288, 50)))):
        reading = 1100 * (0.996, 1.0)[index % 2] if measured else None
        state, decision = controller.step(state, replace(slot, stored_kwh=reading))
        directions.add(np.sign(decision.charge_kw - decision.discharge_kw))
    assert len(directions - {0}) <= fixed


@pytest.mark.parametrize("initial_kwh", [100, 1100])
@pytest.mark.parametrize("deferral", [None, DEFERRAL])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_flat_week_saves_nothing(name, fixed, deferral, initial_kwh):
    policy = band(0, 200, name) if fixed else {"name": name}
    site = make_site(policy=policy, battery={"initial_kwh": initial_kwh}, deferral=deferral)
    assert savings_usd(site, make_history(np.full(7 * 288, 50))) <= 1e-6


@pytest.mark.parametrize(
    "changes",
    [
        {"battery": None, "deferral": DEFERRAL},
        {"battery": {"capacity_kwh": 200}},
        {"battery": {"capacity_kwh": 200}, "deferral": DEFERRAL},
        {"battery": {"charge_cost_usd": 0.5, "discharge_cost_usd": 0.5}},
        {"market": {"settlement": "hourly"}},
    ],
    ids=["no battery", "tiny battery", "tiny battery and deferral", "fixed costs", "hourly settlement"],
)
def test_it_saves_and_needs_no_correction(name, changes):
    site, history = make_site(policy={"name": name}, **changes), make_history(noisy(4))
    decisions = decide(site, history)
    assert savings_usd(site, history, decisions) > 10
    assert not any(decision.missed_kwh or decision.guarded for decision in decisions)
    for decision in decisions:
        action = "charge" if decision.charge_kw else "discharge" if decision.discharge_kw else "rest"
        assert decision.reason.startswith(f"{action}: ")


def test_a_tariff_with_a_short_peak_is_used_from_the_first_day(name):
    energy = [{"usd_per_kwh": 0.45, "days": "weekdays", "hours": "17:00-20:00"}]
    energy += [
        {"usd_per_kwh": 0.1, "days": "weekdays", "hours": "20:00-17:00"},
        {"usd_per_kwh": 0.1, "days": "weekends"},
    ]
    site = make_site(policy={"name": name}, market={"settlement": "tariff"}, tariff={"energy": energy})
    one_cycle_usd = 0.95 * (450 - 10) - 100 / 0.95
    assert savings_usd(site, make_history(np.full(20 * 12, np.nan))) == pytest.approx(one_cycle_usd)


def test_it_sets_no_peak_to_charge_or_catch_up(name):
    site = make_site(policy={"name": name}, deferral=DEFERRAL, tariff={"demand": [{"usd_per_kw_month": 20}]})
    load_kw = np.tile(np.repeat([2400.0, 2000.0], [12, 276]), 3)
    decisions = decide(site, make_history(np.tile(DAY, 3), load_kw))
    assert column(decisions, "charge_kw").sum() > 0
    assert column(decisions, "grid_kw").reshape(-1, 3).mean(axis=1).max() <= 2400 + 1e-6


def test_a_restart_changes_nothing_and_a_slot_saves_little(name):
    site = make_site(policy={"name": name}, deferral=DEFERRAL)
    prices = noisy(9)
    prices[500:520] = np.nan
    history, controller = make_history(prices), Controller(site)
    state, decisions, sizes, large_writes = controller.start(), [], [], 0
    for index, slot in enumerate(slots(site, history)):
        learned = state.memory.learned
        state, decision = controller.step(state, slot)
        decisions.append(decision)
        large_writes += state.memory.learned is not learned
        if index % 17 == 0:
            data, controller = encode_state(controller, state), Controller(site)
            state = decode_state(controller, data, seal(state.memory.learned))
            sizes.append(len(data))
    assert decisions == decide(site, history)
    assert max(sizes) < 3000
    assert large_writes <= 4 * 9


def test_it_rests_until_the_first_price(name):
    controller = Controller(make_site(policy={"name": name}))
    assert controller.step(controller.start(), Slot(1_717_400_100, load_kw=2000))[1].reason == "rest: no fresh price"
