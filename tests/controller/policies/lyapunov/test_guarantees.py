import numpy as np
import pytest

from controller.policies.lyapunov.guarantees import guarantees
from tests.support.paper import LOSSLESS, band
from tests.support.sites import make_history, make_site

PRICES = np.random.default_rng(7).uniform(20, 100, 2000)
DEFERRAL = {"share": 0.2, "deadline_hours": 2}
ALL = {"battery_size", "battery_range", "worst_delay", "cost_gap"}
BOUNDS = ALL - {"battery_size"}


def report(prices=PRICES, load_kw=2000, **changes):
    changes["battery"] = None if changes.get("battery", {}) is None else LOSSLESS | changes.get("battery", {})
    site = make_site(**{"policy": band(20, 100)} | changes)
    return {found.name: found for found in guarantees(site, make_history(prices, load_kw))}


def test_the_cost_gap_is_b_over_v_in_dollars():
    slot_mwh = 1 / 12
    b, v = slot_mwh**2 / 2, (1 - 2 * slot_mwh) / 80
    gap = report()["cost_gap"]
    assert gap.holds
    assert gap.value == pytest.approx(b / v * 288)
    assert "$96.00 a day" in gap.text


def test_all_hold_for_a_site_like_the_papers():
    found = report(deferral=DEFERRAL)
    assert {name for name in found if found[name].holds} == ALL
    assert found["worst_delay"].value == 2


def test_deferral_needs_no_battery():
    found = report(deferral=DEFERRAL, battery=None)
    assert {name: found[name].holds for name in found} == {"worst_delay": True, "cost_gap": True}


@pytest.mark.parametrize(
    ("changes", "broken", "why"),
    [
        ({"prices": np.append(PRICES, 101)}, BOUNDS, "1 of 2,001 prices lie outside the band"),
        ({"policy": {"name": "lyapunov"}}, BOUNDS, "band moves"),
        ({"market": {"surcharge": {"steps": [{"above_kw": 2500, "usd_per_mwh": 5}]}}}, BOUNDS, "stepped"),
        ({"battery": {"capacity_kwh": 200}}, {"battery_size", "cost_gap"}, "too small"),
        ({"deferral": DEFERRAL | {"deadline_hours": 24}}, {"battery_size"}, "Theorem 2 needs 4,057 kWh"),
        ({"battery": {"charge_efficiency": 0.9}}, {"cost_gap"}, "losses"),
        ({"battery": {"initial_kwh": 50}}, {"battery_range"}, "starts below"),
        ({"prices": np.sort(PRICES)}, {"cost_gap"}, "not independent"),
        ({"market": {"price_lag_slots": 1}}, {"cost_gap"}, "known late"),
        ({"prices": np.append(PRICES, np.nan)}, {"worst_delay", "cost_gap"}, "missing in 1 of"),
        ({"load_kw": 3200}, {"worst_delay", "cost_gap"}, "passes what the site file declares"),
        ({"grid": {"limit_kw": 3500}}, {"worst_delay", "cost_gap"}, "grid limit of 4,000 kW"),
        ({"tariff": {"demand": [{"usd_per_kw_month": 20}]}}, {"worst_delay", "cost_gap"}, "demand charge"),
        ({"deferral": DEFERRAL | {"deadline_hours": 0.1}}, {"worst_delay"}, "defers no work"),
    ],
)
def test_a_broken_assumption_is_named(changes, broken, why):
    found = report(**{"deferral": DEFERRAL} | changes)
    assert {name for name in found if not found[name].holds} == broken
    assert all(why in found[name].text for name in broken)
