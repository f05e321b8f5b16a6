"""What the policy makes of each kind of site and contract."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.markets import DAY, saved_usd, share_of_hindsight, spiky, with_prices
from tests.support.sites import decide, make_history, make_site

DEFERRAL = {"share": 0.2, "deadline_hours": 6}
TIME_OF_USE = {"energy": [{"usd_per_kwh": 0.25, "hours": "16:00-21:00"}, {"usd_per_kwh": 0.1, "hours": "21:00-16:00"}]}


def varied_load(days):
    return 2000 + 900 * np.sin(np.arange(days * DAY) / 31) * np.random.default_rng(2).random(days * DAY)


@pytest.mark.parametrize(
    ("market", "least_share"),
    [
        ({"settlement": "5min", "adder_usd_per_mwh": 90}, 0.7),
        ({"settlement": "15min"}, 0.65),
        ({"settlement": "hourly"}, 0.6),
        ({"settlement": "hourly", "price_lag_slots": 1}, 0.55),
        ({"settlement": "day-ahead"}, 0.97),
        ({"surcharge": {"usd_per_mwh_per_mw": 15}}, 0.7),
        ({"surcharge": {"steps": [{"above_kw": 2500, "usd_per_mwh": 20}]}}, 0.6),
    ],
)
def test_each_settlement_saves(market, least_share):
    site = make_site(market=market, deferral=DEFERRAL)
    assert share_of_hindsight(site, spiky(8, load_kw=varied_load(8))) > least_share


def test_a_tariff_is_planned_on_as_certain():
    site = make_site(market={"settlement": "tariff"}, tariff=TIME_OF_USE, deferral=DEFERRAL)
    assert share_of_hindsight(site, make_history([np.nan] * 4 * DAY)) > 0.97


def test_rates_on_top_of_real_time_prices_are_planned_for():
    assert share_of_hindsight(make_site(tariff=TIME_OF_USE), spiky(8)) > 0.75


def test_a_demand_charge_is_weighed():
    site = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]}, deferral=DEFERRAL)
    assert saved_usd(site, spiky(8, load_kw=varied_load(8))) > 0


@pytest.mark.parametrize(
    ("battery", "least_share"),
    [
        ({"capacity_kwh": 101}, 0.4),
        ({"capacity_kwh": 100_000}, 0.6),
        ({"charge_kw": 20, "discharge_kw": 20}, 0.4),
        ({"capacity_kwh": 8000, "charge_kw": 50_000, "discharge_kw": 50_000}, 0.65),
    ],
)
def test_batteries_of_any_proportions(battery, least_share):
    assert share_of_hindsight(make_site(battery=battery), spiky(12)) > least_share


@pytest.mark.parametrize("battery", [None, {"capacity_kwh": 100}, {"charge_kw": 0}, {"discharge_kw": 0}])
def test_a_battery_that_cannot_cycle_is_left_alone(battery):
    history = spiky(2)
    history = with_prices(history, history.price_usd_per_mwh.clip(1))
    assert {decision.grid_kw for decision in decide(make_site(battery=battery), history)} == {2000}


@pytest.mark.parametrize("hours", [1 / 12, 2, 24, 168])
def test_deferral_needs_no_battery_and_misses_no_deadline(hours):
    site, history = make_site(battery=None, deferral={"share": 0.2, "deadline_hours": hours}), spiky(8)
    decisions = decide(site, history)
    assert not any(decision.missed_kwh for decision in decisions)
    assert share_of_hindsight(site, history, decisions) > (0.4 if hours > 1 else 0.25)


def test_work_that_comes_in_bursts():
    burst_kw = np.tile(np.repeat([0.0] * 18 + [900.0] * 2 + [0.0] * 4, 12), 20)
    history = replace(spiky(20, load_kw=1800 + burst_kw), deferrable_kw=burst_kw)
    site = make_site(battery=None, load={"max_urgent_kw": 1800}, deferral={"deadline_hours": 8})
    decisions = decide(site, history)
    assert not any(decision.missed_kwh for decision in decisions)
    assert share_of_hindsight(site, history, decisions) > 0.85


@pytest.mark.parametrize("changes", [{}, {"grid": {"limit_kw": 3000}}, {"battery": {"discharge_kw": 5000}}])
def test_the_guard_has_nothing_to_correct(changes):
    decisions = decide(make_site(deferral=DEFERRAL, **changes), spiky(4, load_kw=varied_load(4)))
    assert not any(decision.guarded for decision in decisions)


@pytest.mark.parametrize(
    "changes",
    [
        {"battery": {"charge_cost_usd": 4, "discharge_cost_usd": 4}},
        {"market": {"surcharge": {"usd_per_mwh_per_mw": 40}}},
        {"market": {"settlement": "hourly"}},
    ],
)
def test_knowing_a_cost_beats_ignoring_it(changes):
    site, history = make_site(**changes), spiky(10)
    ignorant = decide(make_site(), history)
    assert saved_usd(site, history) > 1.03 * max(saved_usd(site, history, ignorant), 0)
