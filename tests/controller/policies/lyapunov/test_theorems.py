"""Theorems 1 and 2, with the guard off."""

import numpy as np
import pytest

from controller.hindsight import hindsight
from controller.policies.lyapunov.guarantees import guarantees
from tests.support.paper import hard_series, hourly_site, unguarded
from tests.support.sites import make_history

SLOTS = 600
SLACK = 1e-6
CONVEX = {"surcharge": {"usd_per_mwh_per_mw": 100, "usd_per_mwh_per_mw_squared": 500}}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.85, "wear_usd_per_mwh": 4}
BATTERIES = {"ideal": {}, "fixed costs": {"charge_cost_usd": 0.02, "discharge_cost_usd": 0.01}, "lossy": LOSSY}


@pytest.mark.parametrize("market", [{}, CONVEX], ids=["flat", "convex"])
@pytest.mark.parametrize("battery", BATTERIES)
def test_theorem_1_keeps_the_battery_in_range(battery, market):
    random, used = np.random.default_rng(4), []
    for _ in range(12):
        r_max, d_max, y_min, usable = random.uniform([1, 1, 0, 5], [20, 20, 50, 200]).tolist()
        floor, y_max = random.uniform(-30, 30), y_min + usable
        start = {"initial_kwh": random.uniform(y_min, y_max)}
        site = hourly_site(y_min, y_max, r_max, d_max, 60, (floor, 90), BATTERIES[battery] | start, market=market)
        prices, load = hard_series(random, floor, 90, SLOTS), hard_series(random, 0, 60, SLOTS)
        grid, _, _, y, _, _ = unguarded(site, prices, load)
        assert y_min - SLACK <= y.min() <= y.max() <= y_max + SLACK
        assert -SLACK <= grid.min() <= grid.max() <= 60 + SLACK
        used.append(np.ptp(y) / usable)
    assert np.median(used) > 0.5


def test_a_price_above_the_band_breaks_the_range():
    site = hourly_site(10, 100, 10, 10, 60, (20, 50))
    assert unguarded(site, np.full(20, 500.0), np.full(20, 30.0))[3].min() < 10


@pytest.mark.parametrize("market", [{}, CONVEX], ids=["flat", "convex"])
@pytest.mark.parametrize("battery", [*BATTERIES, "none"])
@pytest.mark.parametrize("w_max", [40, 100], ids=["within the grid limit", "unbounded service"])
def test_theorem_2_bounds_queues_battery_and_delay(w_max, battery, market):
    random, waits = np.random.default_rng(5), []
    for _ in range(6):
        r_max, d_max, usable = (0, 0, 0) if battery == "none" else random.uniform([1, 1, 20], [20, 20, 400]).tolist()
        w1_max, deadline, floor = random.uniform(2, 20), int(random.integers(3, 40)), random.uniform(-20, 30)
        typical = min(random.uniform(0.7, 1.1), 1)
        site = hourly_site(
            5, 5 + usable, r_max, d_max, 60, (floor, 90), BATTERIES.get(battery), w_max, market=market,
            load={"max_urgent_kw": 20, "typical_kw": typical * w_max},
            deferral={"share": w1_max / w_max, "deadline_hours": deadline},
        )  # fmt: skip
        arrivals = hard_series(random, 0, w1_max, SLOTS)
        prices, urgent = hard_series(random, floor, 90, SLOTS), hard_series(random, 0, 20, SLOTS)
        grid, _, work, y, u, z = unguarded(site, prices, urgent, arrivals)

        epsilon = typical * w1_max
        v_chi = (deadline * epsilon - w1_max - epsilon) / 2
        assert -SLACK <= u.min() <= u.max() <= v_chi + w1_max + SLACK, "no energy is bought for work that is not there"
        assert (u + z).max() <= v_chi + w1_max + epsilon + SLACK
        assert z.max() < v_chi + epsilon, "the policy's own cap on Z is never reached"
        assert 5 - SLACK <= y.min() <= y.max() <= 5 + usable + SLACK
        assert -SLACK <= grid.min() <= grid.max() <= 60 + SLACK
        done = np.searchsorted(np.cumsum(work) + 1e-5, np.cumsum(arrivals))
        waits.append((done - np.arange(SLOTS)).max() / deadline)
    assert 0.3 < max(waits) <= 1


def test_a_trickle_of_work_is_served_by_the_persistent_queue_alone():
    site = hourly_site(0, 0, 0, 0, 60, (10, 90), w_max=40, deferral={"share": 0.5, "deadline_hours": 24})
    work = unguarded(site, np.full(30, 90.0), np.full(30, 20.0), np.append(0.5, np.zeros(29)))[2]
    assert np.flatnonzero(work).tolist() == [12]
    assert work.sum() == 0.5


@pytest.mark.parametrize("deferral", [None, {"share": 0.5, "deadline_hours": 168}], ids=["P3", "P6"])
def test_on_independent_inputs_the_cost_is_within_b_over_v_of_hindsight(deferral):
    random, slots = np.random.default_rng(6), 4000
    site = hourly_site(0, 200, 10, 10, 50, (20, 100), w_max=40, deferral=deferral)
    prices, load = random.choice([20.0, 60.0, 100.0], slots), random.uniform(30, 40, slots)
    arrivals = load * (0.5 if deferral else 0)
    grid, _, _, _, u, _ = unguarded(site, prices, load - arrivals, arrivals)
    cost_usd = (prices @ grid + u[-1] * prices.mean()) / 1000

    history = make_history(prices, load, slot_seconds=3600)
    promises = {promise.name: promise for promise in guarantees(site, history)}
    best_usd, gap_usd = hindsight(site, history).total_usd, promises["cost_gap"].value * slots / 24
    assert promises["cost_gap"].holds
    assert best_usd <= cost_usd <= best_usd + gap_usd
    assert prices @ load / 1000 > best_usd + gap_usd, "doing nothing would break the bound"
