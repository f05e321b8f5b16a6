"""Whatever a policy asks for, and whatever the prices, every limit holds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.modes import RULES, Mode
from controller.policies import BUILT_IN, policy_class
from controller.policy import Policy, Proposal
from controller.slot import Price, Slot
from controller.step import Controller
from tests.support.sites import decide, local, make_history, make_site

SLACK = 1e-4
START = local("2024-06-03")


def asking(*proposals):
    """A policy that makes these proposals in turn, again and again."""

    class Scripted(Policy):
        def propose(self, memory, view):
            return memory, proposals[(view.slot.start - START) // self.site.slot_seconds % len(proposals)]

    return Scripted


wild = st.floats() | st.floats(-3000, 3000)
proposals = st.builds(Proposal, wild, st.just("asked"), st.none() | wild, st.booleans())
policies = st.lists(proposals, min_size=1, max_size=12).map(lambda made: asking(*made))
prices = st.floats(-2000, 5000) | st.just(np.nan)


@st.composite
def sites(draw):
    reserve_kwh, usable_kwh = draw(st.floats(0, 500)), draw(st.floats(0, 2000))
    battery = {
        "capacity_kwh": reserve_kwh + usable_kwh,
        "reserve_kwh": reserve_kwh,
        "initial_kwh": reserve_kwh + usable_kwh * draw(st.floats(0, 1)),
        "charge_kw": draw(st.floats(0, 5000)),
        "discharge_kw": draw(st.floats(0, 5000)),
        "charge_efficiency": draw(st.floats(0.5, 1)),
        "discharge_efficiency": draw(st.floats(0.5, 1)),
    }
    deferral = st.fixed_dictionaries({"share": st.floats(0, 1), "deadline_hours": st.sampled_from([0.1, 0.25, 1])})
    return make_site(
        grid={"limit_kw": draw(st.floats(3000, 4000))},
        battery=battery,
        deferral=draw(st.none() | deferral),
        tariff={"demand": [{"usd_per_kw_month": 20}] * draw(st.integers(0, 1))},
    )


def assert_limits_hold(site, history, decisions, arrivals_kw):
    battery, hours = site.battery, site.slot_hours
    stored_kwh, backlog_kwh = battery.start_kwh, 0
    for number, d in enumerate(decisions):
        assert 0 <= d.charge_kw <= battery.charge_kw
        assert 0 <= d.discharge_kw <= battery.discharge_kw
        assert not (d.charge_kw and d.discharge_kw)
        assert -SLACK <= d.grid_kw <= site.grid.limit_kw + SLACK
        assert d.grid_kw == pytest.approx(d.served_kw + d.charge_kw - d.discharge_kw, abs=SLACK)
        assert d.demand_kw - arrivals_kw[number] - SLACK <= d.served_kw <= site.max_load_kw + SLACK
        stored_kwh += (d.charge_kw * battery.charge_efficiency - d.discharge_kw / battery.discharge_efficiency) * hours
        assert d.stored_kwh == pytest.approx(stored_kwh, abs=SLACK)
        assert battery.reserve_kwh <= d.stored_kwh <= battery.capacity_kwh
        backlog_kwh += (d.demand_kw - d.served_kw) * hours
        assert d.backlog_kwh == pytest.approx(backlog_kwh, abs=SLACK)
        assert d.backlog_kwh <= sum(arrivals_kw[max(number + 1 - site.deadline_slots, 0) : number + 1]) * hours + SLACK
        assert d.missed_kwh == 0
        assert d.reason
        if np.isnan(history.price_usd_per_mwh[number]):
            assert d.charge_kw == 0
            assert site.tariff.demand or d.discharge_kw == 0


@settings(max_examples=200)
@given(
    sites(),
    policies | st.sampled_from(list(BUILT_IN)).map(policy_class),
    st.lists(st.tuples(prices, st.floats(0, 3000)), min_size=1, max_size=50),
)
def test_every_limit_holds_for_any_policy_and_any_prices(site, policy, slots):
    history = make_history(*zip(*slots, strict=True))
    share = site.deferral.share if site.deferral else 0
    assert_limits_hold(site, history, decide(site, history, policy), share * history.load_kw)


@given(policies, st.lists(st.tuples(st.floats(0, 2500), st.floats(0, 500)), min_size=1, max_size=40), st.data())
def test_deadlines_hold_for_bursts_of_work_larger_than_the_sure_catch_up_rate(policy, slots, data):
    site = make_site(load={"max_urgent_kw": 2500}, deferral={"deadline_hours": 0.5})
    urgent_kw = np.array([urgent for urgent, _ in slots])
    burst = np.array(data.draw(st.lists(st.booleans(), min_size=len(slots), max_size=len(slots))))
    work_kw = np.where(burst, 3000 - urgent_kw, [work for _, work in slots])
    history = make_history([30] * len(slots), urgent_kw + work_kw, deferrable_kw=work_kw)
    assert_limits_hold(site, history, decide(site, history, policy), work_kw)


def test_work_beyond_the_declared_load_is_kept_and_its_miss_is_reported():
    site = make_site(deferral={"share": 0.2, "deadline_hours": 0.25})
    load_kw = [2000] * 3 + [3750] * 6 + [1000] * 12
    decisions = decide(site, make_history([30] * len(load_kw), load_kw), asking(Proposal(0, "wait", work_kw=0)))
    # For six slots urgent load takes all 3,000 kW, so three slots' work at 400 kW and three at 750 kW run late.
    assert sum(d.missed_kwh for d in decisions) >= 3 * (400 + 750) / 12 - SLACK
    assert "missed its deadline" in decisions[3].reason
    assert sum(d.demand_kw - d.served_kw for d in decisions) / 12 == pytest.approx(decisions[-1].backlog_kwh)
    assert decisions[-1].missed_kwh == 0


def test_the_battery_holds_the_grid_limit_even_without_a_price():
    site = make_site(grid={"limit_kw": 2500}, battery={"initial_kwh": 600}, policy={"name": "none"})
    [decision] = decide(site, make_history([np.nan], 2800))
    assert (decision.grid_kw, decision.discharge_kw, decision.guarded) == (2500, 300, True)
    assert "grid limit" in decision.reason


def test_charging_stops_at_the_billed_peak_unless_the_policy_has_priced_it():
    site = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]})
    history = make_history([30] * 6, [2400] * 3 + [2000] * 3)
    blind = decide(site, history, asking(Proposal(1000, "cheap")))
    assert [d.grid_kw for d in blind] == pytest.approx([2400] * 6)
    assert decide(site, history, asking(Proposal(1000, "cheap", pays_for_peak=True)))[3].grid_kw == 3000


@pytest.mark.parametrize("price", [1500, np.nan])
@pytest.mark.parametrize(("battery", "rate_kw"), [({}, 1000), ({"refill_kw": 200}, 200)])
def test_a_battery_below_its_reserve_is_refilled_at_once_whatever_the_price(price, battery, rate_kw):
    site = make_site(battery={"initial_kwh": 0, **battery})
    decisions = decide(site, make_history([price] * 8), asking(Proposal(-1000, "dear")))
    assert (decisions[0].mode, decisions[0].charge_kw) == (Mode.REFILL, rate_kw)
    assert decisions[-1].stored_kwh == pytest.approx(100)
    assert not any(d.discharge_kw for d in decisions)


@pytest.mark.parametrize(("peak_kw", "rate_kw"), [(2300, 300), (2000, 1000)])
def test_a_refill_spares_the_billed_peak_where_there_is_room(peak_kw, rate_kw):
    tariff = {"demand": [{"usd_per_kw_month": 20}], "peak": [{"month": "2024-06", "kw": peak_kw}]}
    site = make_site(battery={"initial_kwh": 0}, tariff=tariff, policy={"name": "none"})
    assert decide(site, make_history([30]))[0].charge_kw == pytest.approx(rate_kw)


@pytest.mark.parametrize("mode", [mode for mode, rule in RULES.items() if rule.battery == "released"])
@pytest.mark.parametrize(("stored_kwh", "asked_kw"), [(0, 1000), (600, 1000), (600, -1000)])
def test_a_released_battery_gets_no_command_and_no_new_work_is_deferred(mode, stored_kwh, asked_kw):
    site = make_site(deferral={"share": 0.2, "deadline_hours": 6})
    controller = Controller(site, asking(Proposal(asked_kw, "asked", work_kw=0)))
    slot = Slot(START, (Price(START, -10),), 2000, stored_kwh=stored_kwh, mode=mode)
    _, decision = controller.step(controller.start(), slot)
    assert (decision.charge_kw, decision.discharge_kw, decision.backlog_kwh) == (0, 0, 0)
    assert decision.reason == f"release: {RULES[mode].cause}"


def test_no_work_is_caught_up_in_an_outage_even_when_it_is_due():
    site = make_site(deferral={"share": 0.2, "deadline_hours": 0.1})
    controller = Controller(site, asking(Proposal(0, "wait", work_kw=0)))
    state, _ = controller.step(controller.start(), Slot(START, (Price(START, 30),), 3000))
    _, decision = controller.step(state, Slot(START + 300, (), 1000, mode=Mode.OUTAGE))
    assert decision.served_kw == 1000
    assert decision.missed_kwh == pytest.approx((600 - 200) / 12)


@given(st.floats(100, 1100), st.floats(0.8, 1))
def test_a_measured_battery_that_loses_more_than_declared_still_keeps_its_reserve(stored_kwh, true_efficiency):
    controller = Controller(make_site(), asking(Proposal(-1000, "dear")))
    state = controller.start()
    for start in range(START, START + 20 * 300, 300):
        gauge_kwh = round(stored_kwh / 11) * 11  # whole percent
        state, decision = controller.step(state, Slot(start, (Price(start, 900),), 2000, stored_kwh=gauge_kwh))
        stored_kwh -= decision.discharge_kw / true_efficiency / 12
        assert stored_kwh >= 100
    assert stored_kwh < 130


def test_the_refill_starts_as_soon_as_mains_is_back():
    controller = Controller(make_site(policy={"name": "none"}))
    state, _ = controller.step(controller.start(), Slot(START, (), 2000, stored_kwh=400))
    state, _ = controller.step(state, Slot(START + 300, (), None, mode=Mode.OUTAGE))
    _, decision = controller.step(state, Slot(START + 600, (), 2000, stored_kwh=10))
    assert (decision.mode, decision.charge_kw) == (Mode.REFILL, 1000)
