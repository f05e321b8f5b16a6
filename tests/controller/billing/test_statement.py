from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from pytest import approx  # noqa: PT013

from controller.billing import Flows, bill, billed_prices, filled_prices
from controller.errors import InputError
from controller.policies.none import NoControl
from controller.policy import Policy, Proposal
from controller.series import Series
from controller.slot import Price
from tests.support.bills import Erratic, baseline_bill, cases, policy_bill
from tests.support.sites import local, make_history, make_site

NAN = np.nan
DAY = 288


class Spendthrift(Policy):
    def propose(self, memory, view):
        return memory, Proposal(-1000.0, "empty the battery and put off all work", 0.0)


def test_a_negative_price_pays_the_site_and_zero_is_a_price():
    assert baseline_bill(make_site(), make_history([-40, 0, 30])).slot_usd == approx([-6.67, 0, 5], abs=0.005)


@pytest.mark.parametrize(("day", "slots", "usd"), [("2024-03-10", 276, 2300), ("2024-11-03", 300, 2500)])
def test_days_when_the_clocks_change(day, slots, usd):
    site = make_site(tariff={"fixed_usd_per_day": 7})
    history = make_history([50] * slots, first=day)
    assert baseline_bill(site, history).items_usd == approx({"energy": usd, "fixed charge": 7, "wear": 0})


@pytest.mark.parametrize(("before", "day"), [("2024-03-09", "2024-03-10"), ("2024-11-02", "2024-11-03")])
def test_a_peak_rate_keeps_to_the_local_clock(before, day):
    rates = [{"hours": "16:00-21:00", "usd_per_kwh": 0.3}, {"usd_per_kwh": 0.1}]
    site = make_site(market={"settlement": "tariff"}, tariff={"energy": rates})
    history = make_history([NAN] * 2 * DAY, first=before)
    dear = history.starts[billed_prices(site, history) == 300]
    assert dear.tolist() == [local(f"{d} 16:00") + 300 * slot for d in (before, day) for slot in range(60)]


@pytest.mark.parametrize("prices", [[60], [60] * 4, [60] * 12, [20, 40, 60, 120]])
@pytest.mark.parametrize("settlement", ["5min", "15min", "hourly"])
def test_an_hour_costs_the_same_at_any_spacing(prices, settlement):
    first, step = local("2024-06-03"), 3600 // len(prices)
    series = Series(first + step * np.arange(len(prices)), np.array(prices, float), step)
    history = make_history(series.resampled(first, first + 3600, 300))
    assert baseline_bill(make_site(market={"settlement": settlement}), history).total_usd == approx(120)


def test_an_interval_is_billed_at_the_mean_of_the_prices_it_has():
    site = make_site(market={"settlement": "15min", "adder_usd_per_mwh": 5})
    history = make_history([10, NAN, 30, NAN, NAN, NAN, 70])
    assert billed_prices(site, history) == approx([25, 25, 25, NAN, NAN, NAN, 75], nan_ok=True)
    assert filled_prices(site, history) == approx([25] * 6 + [75])


def test_day_ahead_settlement_ignores_real_time_prices():
    day_ahead = (Price(local("2024-06-03 00:00"), 10), Price(local("2024-06-03 02:00"), 30))
    history = make_history([999] * 36, day_ahead=day_ahead)
    assert filled_prices(make_site(market={"settlement": "day-ahead"}), history).tolist() == [10] * 24 + [30] * 12


def test_a_period_that_opens_in_a_gap_is_never_free():
    history = make_history([NAN, 40])
    assert filled_prices(make_site(), history).tolist() == [40, 40]
    opened = replace(history, opening_price=Price(local("2024-06-02 20:00"), 25))
    assert filled_prices(make_site(), opened).tolist() == [25, 40]
    with pytest.raises(InputError, match="needs day-ahead prices"):
        filled_prices(make_site(market={"settlement": "day-ahead"}), history)


def test_holidays_are_billed_as_weekends():
    rates = [{"days": "weekdays", "usd_per_kwh": 0.2}, {"usd_per_kwh": 0.1}]
    site = make_site(market={"settlement": "tariff"}, tariff={"energy": rates, "holidays": ["2024-07-04"]})
    prices = billed_prices(site, make_history([NAN] * 4 * DAY, first="2024-07-03"))
    assert prices[::DAY].tolist() == [200, 100, 200, 100]


def test_a_tariff_rate_stands_on_top_of_a_market_price_and_says_so():
    billed = baseline_bill(
        make_site(tariff={"energy": [{"hours": "0-1", "usd_per_kwh": 0.02}]}), make_history([30] * 24)
    )
    assert billed.total_usd == approx(2 * 50 + 2 * 30)
    assert "on top of the market price" in billed.notes[0]


@pytest.mark.parametrize("tier", [{"above_kwh": 30_000}, {"above_kwh_per_day": 1000}])
def test_energy_tiers_count_the_month(tier):
    rate = {"usd_per_kwh": 0.1, "tiers": [tier | {"usd_per_kwh": 0.06}]}
    site = make_site(market={"settlement": "tariff"}, tariff={"energy": [rate]})
    assert baseline_bill(site, make_history([NAN] * DAY)).total_usd == approx(30_000 * 0.1 + 18_000 * 0.06)


def test_demand_is_the_highest_quarter_hour_of_each_local_month():
    site = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]})
    load_kw = [2000, 2000, 2900, 2600, 2000, 2000, 1000, 1000, 1300]
    billed = baseline_bill(site, make_history([0] * 9, load_kw, "2024-06-30 23:30"))
    assert [(m.month, m.peak_kw, m.items_usd["demand"]) for m in billed.months] == [
        ("2024-06", 2300, 46_000),
        ("2024-07", 1100, 22_000),
    ]
    assert "only part of 2024-06 and 2024-07" in billed.notes[0]


def monthly_loads(*kw):
    history = make_history([0] * 24 * 121, first="2024-01-01", slot_seconds=3600)
    ends = [local(f"2024-{month:02}-01") for month in (2, 3, 4)]
    return replace(history, load_kw=np.array(kw, float)[np.searchsorted(ends, history.starts, "right")])


@pytest.mark.parametrize(
    ("ratchet", "peak", "billed_kw"),
    [
        ({}, [], [3000, 2400, 2500, 2400]),
        ({"lookback_months": 1}, [], [3000, 2400, 2500, 2000]),
        ({"months": [3]}, [], [3000, 1000, 2500, 2000]),
        ({"lookback_months": 3}, [{"month": "2023-11", "kw": 4000}], [3200, 3200, 2500, 2400]),
    ],
)
def test_ratchets(ratchet, peak, billed_kw):
    demand = [{"usd_per_kw_month": 2, "ratchet": {"share": 0.8} | ratchet}]
    site = make_site(slot_minutes=60, tariff={"demand": demand, "peak": peak})
    history = monthly_loads(3000, 1000, 2500, 500)
    months = baseline_bill(site, history).months[:4]
    assert [month.items_usd["demand"] / 2 for month in months] == approx(billed_kw)


def test_fixed_charges_follow_the_days_billed_and_minimums_top_up():
    tariff = {"fixed_usd_per_month": 300, "minimum_usd_per_month": 3000, "minimum_usd_per_year": 43_200}
    history = make_history([1] * 10 * DAY)
    assert baseline_bill(make_site(tariff=tariff), history).items_usd == approx(
        {"energy": 480, "fixed charge": 100, "minimum charge": 620, "wear": 0}
    )
    del tariff["minimum_usd_per_year"]
    assert baseline_bill(make_site(tariff=tariff), history).total_usd == approx(1000)


def test_surcharge_wear_and_slot_costs():
    battery = {"charge_cost_usd": 1, "discharge_cost_usd": 2}
    site = make_site(market={"surcharge": {"usd_per_mwh_per_mw": 6}}, battery=battery)
    flows = Flows(np.array([3000.0, 1400]), np.array([1000.0, 0]), np.array([0, 600.0]), 126.5, 0)
    assert bill(site, make_history([12, 120]), flows).items_usd == approx(
        {"energy": 17, "surcharge": (54 + 11.76) / 12, "wear": 0.5, "charge and discharge costs": 3}
    )


def test_emptying_the_battery_and_putting_off_work_save_nothing():
    site = make_site(battery={"initial_kwh": 1100}, deferral={"share": 0.2, "deadline_hours": 6})
    history = make_history([50] * 7 * DAY)
    baseline, spent = baseline_bill(site, history), policy_bill(site, history, Spendthrift)
    more_usd = {item: usd - baseline.items_usd[item] for item, usd in spent.items_usd.items()}
    assert more_usd == approx({"energy": -47.5 - 120, "wear": 9.5, "battery buy-back": 50, "waiting work": 120})


def test_a_fuller_battery_earns_nothing():
    site, history = make_site(battery={"initial_kwh": 500}), make_history([50])
    flows = replace(Flows.baseline(site, history), final_stored_kwh=1100)
    assert bill(site, history, flows).items_usd["battery buy-back"] == 0


def test_a_missing_load_is_billed_alike_with_and_without_control():
    site, history = make_site(), make_history([60] * 4, [NAN, 1000, NAN, 3000])
    assert baseline_bill(site, history).slot_usd == approx([10, 5, 5, 15])
    assert policy_bill(site, history, NoControl).slot_usd == approx([10, 5, 5, 15])


@given(cases())
def test_slots_months_and_lines_all_add_up_to_the_total(case):
    billed = policy_bill(*case, Erratic)
    sums = [billed.slot_usd.sum(), sum(billed.items_usd.values()), sum(month.total_usd for month in billed.months)]
    assert sums == approx([billed.total_usd] * 3, abs=1e-6)
    assert {tuple(month.items_usd) for month in billed.months} == {tuple(baseline_bill(*case).items_usd)}
