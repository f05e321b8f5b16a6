import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx  # noqa: PT013
from scipy.optimize import linprog

from controller.billing import Flows, bill
from controller.hindsight import BOUND, hindsight, linear, program
from controller.policies.none import NoControl
from tests.support.bills import Erratic, Greedy, baseline_bill, cases, policy_bill
from tests.support.needs import ROOT
from tests.support.sites import local, make_history, make_site


def plain_program_usd(site, history):
    """Written from the accounting rules alone, with dense rows over charge, discharge, work, shortfall and peaks."""
    battery, n, hours = site.battery, len(history.starts), site.slot_hours
    price, load = history.price_usd_per_mwh / 1000, history.load_kw
    arriving = load * (site.deferral.share if site.deferral else 0)
    urgent, one, so_far = load - arriving, np.eye(n + 1 + n + n + 2), np.tri(n) * hours
    charge, discharge, work, short, peaks = np.split(one, [n, 2 * n, 3 * n, 3 * n + 1])
    draw = charge - discharge + work
    gained = so_far @ (charge * battery.charge_efficiency - discharge / battery.discharge_efficiency)
    due = (np.tri(n, k=-site.deadline_slots) * hours) @ arriving
    rows = [
        (gained, np.full(n, battery.capacity_kwh - battery.start_kwh)),
        (-gained, np.full(n, battery.start_kwh - battery.reserve_kwh)),
        (-gained[-1:] - short, [0]),
        (so_far @ work, so_far @ arriving),
        (-so_far @ work, -due),
        (draw, site.grid.limit_kw - urgent),
        (-draw, urgent),
    ]
    for quarter in np.unique(history.starts // 900):
        inside, july = history.starts // 900 == quarter, int(quarter * 900 >= local("2024-07-01"))
        rows.append(([draw[inside].mean(0) - peaks[july]], [-urgent[inside].mean()]))
    cost = (price @ draw + battery.wear_usd_per_mwh / 1000 * discharge.sum(0) - price.mean() * work.sum(0)) * hours
    cost += price.mean() * short[0] + sum(c.usd_per_kw_month for c in site.tariff.demand) * peaks.sum(0)
    # Nothing can charge past the grid limit, or discharge more than the site could use.
    most_served = np.full(n, site.max_load_kw) if site.deferral else load
    high = np.minimum(battery.charge_kw, site.grid.limit_kw - urgent), np.minimum(battery.discharge_kw, most_served)
    bounds = np.c_[np.zeros(len(one)), np.r_[*high, most_served - urgent, [np.inf] * 3]]
    solved = linprog(cost, np.vstack([a for a, _ in rows]), np.concatenate([b for _, b in rows]), bounds=bounds)
    return solved.fun + (price @ urgent + price.mean() * arriving.sum()) * hours


@st.composite
def convex_cases(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    battery = {"initial_kwh": pick(100, 250), "capacity_kwh": pick(250, 1100), "charge_kw": pick(0, 300, 1000)}
    battery |= {
        "charge_efficiency": pick(0.8, 1),
        "discharge_efficiency": pick(0.95, 1),
        "wear_usd_per_mwh": pick(0, 10),
    }
    site = make_site(
        battery=battery,
        grid={"limit_kw": pick(4000, 3000)},
        deferral=pick(None, {"share": 0.2, "deadline_hours": 0.5}, {"share": 0.9, "deadline_hours": 2}),
        tariff={"demand": pick([], [], [{"usd_per_kw_month": 0.03}], [{"usd_per_kw_month": 20}])},
    )
    chance, count = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 60))
    prices = np.round(chance.normal(0, pick(20, 200), count), pick(-1, 3))
    load_kw = chance.uniform(*pick((1500, 3000), (0, 1200)), count)
    return site, make_history(prices - np.floor(prices.mean()) + 30, load_kw, "2024-06-30 22:05")


@given(convex_cases())
@settings(max_examples=150)
def test_it_equals_an_independent_linear_program(case):
    best = hindsight(*case)
    assert best.total_usd == approx(plain_program_usd(*case), abs=1e-3)
    assert BOUND not in best.items_usd


@given(cases())
@settings(max_examples=150)
def test_no_policy_beats_it(case):
    best = hindsight(*case)
    assert best.total_usd <= min(policy_bill(*case, policy).total_usd for policy in (Erratic, Greedy, NoControl)) + 0.01
    assert best.slot_usd.sum() == approx(best.total_usd, abs=1e-6)


@given(cases())
@settings(max_examples=40)
def test_solving_a_month_at_a_time_stays_a_bound(case):
    whole_usd = hindsight(*case).total_usd
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "SLOTS_SOLVED_WHOLE", 0)
        assert hindsight(*case).total_usd <= whole_usd + 0.01


def hourly_season(**changes):
    chance, hours = np.random.default_rng(3), np.arange(24 * 91)
    prices = 40 + 25 * np.sin(hours / 24 * 2 * np.pi) + chance.exponential(10, len(hours))
    load_kw = chance.normal(2300 - 500 * (hours > 24 * 30), 120)
    return make_site(slot_minutes=60, **changes), make_history(prices, load_kw, "2024-04-01", 3600)


def test_solving_a_month_at_a_time_is_close(monkeypatch):
    case = hourly_season(tariff={"demand": [{"usd_per_kw_month": 20}]}, deferral={"share": 0.2, "deadline_hours": 6})
    baseline_usd, whole = baseline_bill(*case).total_usd, hindsight(*case)
    monkeypatch.setattr(program, "SLOTS_SOLVED_WHOLE", 0)
    assert baseline_usd - hindsight(*case).total_usd == approx(baseline_usd - whole.total_usd, rel=0.002)


@pytest.mark.parametrize("battery", [{}, {"capacity_kwh": 102, "charge_kw": 1, "discharge_kw": 5}])
def test_a_large_program_has_the_optimum_that_simplex_finds(monkeypatch, battery):
    case = hourly_season(tariff={"demand": [{"usd_per_kw_month": 20}]}, battery=battery)
    best = hindsight(*case)
    monkeypatch.setattr(linear, "VARIABLES_FOR_SIMPLEX", 10**9)
    assert best.total_usd == approx(hindsight(*case).total_usd, abs=0.05)
    assert BOUND not in best.items_usd


FALLING = {"usd_per_kw_month": 20, "tiers": [{"above_kw": 100, "usd_per_kw_month": 12}]}


@pytest.mark.parametrize(
    "changes",
    [
        {"tariff": {"demand": [{"usd_per_kw_month": 20, "ratchet": {"share": 0.95}}]}},
        {"tariff": {"demand": [FALLING]}},
        {"tariff": {"energy": [{"usd_per_kwh": 0.1, "tiers": [{"above_kwh": 9e5, "usd_per_kwh": 0.02}]}]}},
        {"tariff": {"minimum_usd_per_month": 70_000}},
        {"market": {"surcharge": {"usd_per_mwh_per_mw": 3}}},
    ],
)
def test_the_bound_is_within_two_percent_of_a_real_schedule(changes):
    case = hourly_season(**changes)
    best = hindsight(*case)
    saved_usd = baseline_bill(*case).total_usd - best.total_usd
    assert 0 <= -best.items_usd.get(BOUND, 0) < 0.02 * saved_usd


def test_a_cost_that_is_not_convex_gives_a_bound_and_says_so():
    site = make_site(market={"surcharge": {"steps": [{"above_kw": 1800, "usd_per_mwh": 40}]}})
    best = hindsight(site, make_history([50] * 24))
    assert best.items_usd[BOUND] < 0
    assert "Hindsight is a bound" in best.notes[0]


def test_fixed_costs_are_left_out_and_it_says_so():
    history = make_history([10, 200])
    best = hindsight(make_site(battery={"charge_cost_usd": 99}), history)
    assert best.total_usd == hindsight(make_site(), history).total_usd
    assert best.notes == ("Hindsight leaves out the fixed costs of charging and discharging.",)


def saved_usd(site, history):
    return baseline_bill(site, history).total_usd - hindsight(site, history).total_usd


@pytest.mark.parametrize(("initial_kwh", "usd"), [(100, 0), (1100, 0), (0, -100 / 0.95 * 0.05)])
def test_a_flat_price_saves_nothing_and_the_reserve_must_be_refilled(initial_kwh, usd):
    assert saved_usd(make_site(battery={"initial_kwh": initial_kwh}), make_history([50] * 2016)) == approx(
        usd, abs=1e-6
    )


def test_the_battery_rests_in_a_gap_unless_a_lag_would_hide_it():
    history, slot_usd = make_history([0] * 12 + [1010, np.nan, np.nan]), 1000 / 12
    assert saved_usd(make_site(), history) == approx(slot_usd)
    assert saved_usd(make_site(market={"price_lag_slots": 1}), history) == approx(2 * slot_usd)


def test_at_a_negative_mean_price_the_buy_back_still_follows_the_rule():
    site, history = make_site(battery={"initial_kwh": 1100}), make_history([-80, -80, -1])
    emptied = Flows(np.array([2000.0, 2000, 1000]), np.zeros(3), np.array([0, 0, 1000.0]), 1100 - 1000 / 12 / 0.95, 0)
    assert hindsight(site, history).total_usd == approx(bill(site, history, emptied).total_usd)


def test_nothing_is_spent_below_a_peak_entered_by_hand():
    history, tariff = make_history([50] * 48, [2000] * 45 + [2500] * 3), {"demand": [{"usd_per_kw_month": 20}]}
    assert saved_usd(make_site(tariff=tariff), history) > 9000
    assert saved_usd(make_site(tariff=tariff | {"peak": [{"month": "2024-06", "kw": 2800}]}), history) == approx(
        0, abs=1e-6
    )


def test_prices_alone_need_no_solver():
    script = """
import sys
from controller.hindsight import hindsight
from tests.support.sites import make_history, make_site
hindsight(make_site(deferral={"share": 0.2, "deadline_hours": 1}), make_history([10, 90] * 20))
sys.exit("scipy.optimize" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0
