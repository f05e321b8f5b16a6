import numpy as np
import pytest

from tests.support.peaks import DAY, HOUR, billed_site, column, daily, outcome, peak_kw
from tests.support.sites import decide, make_history

FULL = {"initial_kwh": 1100}
JUNE_PEAK = {"peak": [{"month": "2024-06", "kw": 2800}]}
# 950 kWh over two hours, less one of the fifteen steps of energy that a plan can tell apart.
HELD_KW = 2600 - 950 / 2 + 950 / 15


def afternoons(days):
    return daily(days, 2000, (14, 16, 2600))


def test_a_daily_peak_is_learned_and_shaved_to_what_the_battery_can_hold():
    decisions = decide(billed_site(), make_history(daily(12, 50), afternoons(12), first="2024-06-22"))
    july = decisions[9 * DAY :]
    assert peak_kw(july) < HELD_KW
    assert july[2 * DAY + 15 * HOUR].reason.startswith("discharge: holding the month's peak at 2,1")


def test_energy_is_kept_for_the_peak_through_a_high_price_and_sold_where_no_peak_is_at_stake():
    prices = daily(12, 50)
    spike = slice(11 * DAY + 13 * HOUR, 11 * DAY + 14 * HOUR)
    prices[spike] = 400
    history = make_history(prices, afternoons(12), first="2024-06-22")
    kept = decide(billed_site(), history)
    assert peak_kw(kept[9 * DAY :]) < HELD_KW
    assert column(kept[spike], "discharge_kw").mean() < 50
    lost = billed_site(tariff={"peak": [{"month": "2024-07", "kw": 3800}]})
    sold = decide(lost, history)[spike]
    assert sold[0].discharge_kw == 1000
    assert sold[-1].stored_kwh == pytest.approx(100)


def test_early_in_a_month_nothing_is_shaved_below_the_level_that_it_will_reach():
    load = daily(10, 1500, (2, 4, 1800), (12, 18, 2600))
    decisions = decide(billed_site(), make_history(daily(10, 50), load, first="2024-06-22"))
    morning = decisions[9 * DAY : 9 * DAY + 12 * HOUR]
    assert not column(morning, "discharge_kw").any()
    assert morning[-1].stored_kwh > 1050


def test_a_flat_load_at_a_flat_price_is_left_alone():
    decisions = decide(billed_site(), make_history(daily(4, 50)))
    assert set(column(decisions, "grid_kw")) == {2000}


@pytest.mark.parametrize(("usd_per_kw", "pays"), [(1, True), (60, False)])
def test_on_a_flat_load_a_new_peak_is_set_only_if_it_pays(usd_per_kw, pays):
    prices = daily(12, 30, (10, 14, -40), (17, 21, 120))
    decisions, baseline, result = outcome(billed_site(usd_per_kw), make_history(prices, first="2024-06-19"))
    assert (peak_kw(decisions) > 2030) if pays else (peak_kw(decisions) == 2000)
    assert (result.total_usd < baseline.total_usd) == pays


def test_a_peak_entered_by_hand_is_held_from_the_first_slot_and_nothing_below_it_is_shaved():
    load = daily(1, 2000, (0, 1, 2950), (14, 16, 2500))
    site = billed_site(tariff=JUNE_PEAK, battery=FULL)
    decisions = decide(site, make_history(daily(1, 50), load, first="2024-06-20"))
    assert peak_kw(decisions) == pytest.approx(2800)
    assert not column(decisions[HOUR:], "discharge_kw").any()


def test_nothing_is_shaved_below_a_ratchet():
    ratchet = {
        "demand": [{"usd_per_kw_month": 20, "ratchet": {"share": 0.9}}],
        "peak": [{"month": "2024-01", "kw": 3000}],
    }
    decisions = decide(billed_site(tariff=ratchet, battery=FULL), make_history(daily(4, 50), afternoons(4)))
    assert not column(decisions, "discharge_kw").any()


def test_the_quarter_hour_is_held_and_not_each_slot():
    load = daily(1, 2000)
    load[[15 * HOUR + 2, 18 * HOUR, 18 * HOUR + 1, 18 * HOUR + 2]] = 3000
    site = billed_site(tariff=JUNE_PEAK, battery=FULL)
    decisions = decide(site, make_history(daily(1, 50), load, first="2024-06-29"))
    assert decisions[15 * HOUR + 2].grid_kw == 3000
    assert peak_kw(decisions) == pytest.approx(2800)


def test_with_no_price_the_battery_holds_the_peak_and_does_nothing_else():
    prices, load = daily(1, 50, (12, 18, np.nan)), daily(1, 2000, (14, 15, 2950))
    decisions = decide(billed_site(tariff=JUNE_PEAK, battery=FULL), make_history(prices, load, first="2024-06-29"))
    gap = decisions[12 * HOUR : 18 * HOUR]
    assert column(gap, "grid_kw") == pytest.approx(np.minimum(load[12 * HOUR : 18 * HOUR], 2800))


def test_deferral_alone_lowers_the_peak():
    site = billed_site(battery=None, deferral={"share": 0.2, "deadline_hours": 6})
    decisions = decide(site, make_history(daily(11, 50), afternoons(11), first="2024-06-22"))
    assert peak_kw(decisions[9 * DAY :]) < 2200
    assert not column(decisions, "missed_kwh").any()


def test_a_burst_of_deferred_work_does_not_fall_due_as_a_peak():
    burst_kw = daily(11, 0, (10, 11, 900))
    prices = daily(11, 30, (9, 20, 150))
    history = make_history(prices, 2000 + burst_kw, first="2024-06-22", deferrable_kw=burst_kw)
    site = billed_site(battery=None, deferral={"deadline_hours": 6}, load={"max_urgent_kw": 2000})
    decisions = decide(site, history)
    assert peak_kw(decisions[9 * DAY :]) < 2300
    assert not column(decisions, "missed_kwh").any()


def test_one_peak_is_raised_to_shave_a_dearer_one():
    charges = [
        {"name": "all day", "usd_per_kw_month": 10},
        {"name": "evening", "usd_per_kw_month": 25, "hours": "16:00-21:00"},
    ]
    _, _, result = outcome(billed_site(tariff={"demand": charges}), make_history(daily(4, 50), first="2024-06-01"))
    all_day_kw, evening_kw = result.months[0].billed_kw.values()
    assert evening_kw == pytest.approx(2000 - 950 / 5, abs=20)
    assert 2050 < all_day_kw < 2120


def test_two_charges_with_the_same_hours_act_as_their_sum():
    history = make_history(daily(3, 30, (17, 21, 120)), afternoons(3))
    two = billed_site(tariff={"demand": [{"usd_per_kw_month": 5}, {"usd_per_kw_month": 15}]})
    assert column(decide(two, history), "grid_kw") == pytest.approx(column(decide(billed_site(), history), "grid_kw"))


def test_out_of_season_a_charge_changes_nothing():
    history = make_history(daily(3, 30, (17, 21, 120)), afternoons(3))
    winter = billed_site(tariff={"demand": [{"usd_per_kw_month": 20, "months": [1]}]})
    assert decide(winter, history) == decide(billed_site(tariff={"demand": []}), history)


@pytest.mark.parametrize("slot_minutes", [1, 15, 30, 60])
def test_any_slot_length_shaves_the_peak(slot_minutes):
    load = np.repeat(afternoons(6), 5)[::slot_minutes]
    history = make_history(np.full(len(load), 50), load, first="2024-06-26", slot_seconds=60 * slot_minutes)
    _, _, result = outcome(billed_site(slot_minutes=slot_minutes), history)
    assert result.months[1].peak_kw < 2250
