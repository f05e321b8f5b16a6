"""What the policy makes of each kind of price feed."""

import re
from dataclasses import replace

import numpy as np
import pytest

from controller.history import slots
from controller.slot import Price, Slot
from controller.step import Controller
from tests.support.markets import DAY, like_days, saved_usd, share_of_hindsight, spiky, with_prices
from tests.support.sites import decide, make_history, make_site

DEFERRAL = {"share": 0.2, "deadline_hours": 6}


def battery_kw(decisions):
    return np.array([decision.charge_kw - decision.discharge_kw for decision in decisions])


@pytest.mark.parametrize("lag", [0, 1])
def test_it_fills_at_negative_prices_and_sells_in_the_evening(lag):
    last_day = decide(make_site(market={"price_lag_slots": lag}), make_history(like_days(14)))[-DAY:]
    by_hour = battery_kw(last_day).reshape(24, 12).mean(1)
    assert by_hour[10:14].sum() == pytest.approx(1000 / 0.95)
    assert last_day[14 * 12 - 1].stored_kwh == pytest.approx(1100)
    assert by_hour[17:21].sum() == pytest.approx(-950)


@pytest.mark.parametrize("shift", [0, -500])
def test_prices_that_are_never_positive_still_pay(shift):
    history = make_history(like_days(7) - 80 + shift)
    assert share_of_hindsight(make_site(), history) > (0.3 if shift else 0.7)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"battery": {"initial_kwh": 1100}},
        {"battery": {"initial_kwh": 600, "charge_efficiency": 1, "discharge_efficiency": 1, "wear_usd_per_mwh": 0}},
        {"deferral": DEFERRAL, "market": {"price_lag_slots": 1}},
        {"deferral": DEFERRAL, "market": {"settlement": "hourly", "adder_usd_per_mwh": 120}},
        {"deferral": DEFERRAL, "market": {"surcharge": {"usd_per_mwh_per_mw": 10}}},
    ],
)
def test_flat_prices_cause_no_trade(changes):
    decisions = decide(make_site(**changes), make_history([50] * 4 * DAY))
    assert {decision.grid_kw for decision in decisions} == {2000}


def test_a_first_price_that_is_a_spike_is_not_taken_for_normal():
    history = make_history([900] * 8 + [600] * 6 + [40] * 100)
    assert saved_usd(make_site(), history) > -45


@pytest.mark.parametrize("day_ahead", [True, False])
def test_the_first_day_pays_on_the_whole_and_never_costs_much(day_ahead):
    saved = [saved_usd(make_site(), spiky(1, seed, day_ahead)) for seed in range(8)]
    assert np.mean(saved) > 30
    assert min(saved) > -40  # about the cost of one filling, and energy left at the end earns nothing


@pytest.mark.parametrize("lag", [0, 1])
def test_a_spike_after_days_of_calm_is_not_bought(lag):
    prices = like_days(6)
    prices[5 * DAY + 126 : 5 * DAY + 170] = 900
    decisions = decide(make_site(market={"price_lag_slots": lag}), make_history(prices))
    assert battery_kw(decisions)[5 * DAY + 126 + lag : 5 * DAY + 170].max() <= 0


@pytest.mark.parametrize("factor", [0.1, 100])
def test_a_market_in_other_units_earns_the_same_share(factor):
    history = spiky(10)
    day_ahead = tuple(Price(price.start, price.usd_per_mwh * factor) for price in history.day_ahead)
    scaled = replace(with_prices(history, history.price_usd_per_mwh * factor), day_ahead=day_ahead)
    share = share_of_hindsight(make_site(battery={"wear_usd_per_mwh": 10 * factor}), scaled)
    assert share == pytest.approx(share_of_hindsight(make_site(), history), abs=0.01)


def test_the_battery_rests_in_gaps_and_earns_around_them():
    history = spiky(12)
    gaps = np.zeros(12 * DAY, bool)
    gaps[:3] = gaps[216:222] = gaps[3 * DAY : 8 * DAY] = gaps[::97] = True
    history = with_prices(history, np.where(gaps, np.nan, history.price_usd_per_mwh))
    decisions = decide(make_site(), history)
    assert not battery_kw(decisions)[gaps].any()
    assert share_of_hindsight(make_site(), history, decisions) > 0.6


@pytest.mark.parametrize("held_slots", [3, 12])
@pytest.mark.parametrize("lag", [0, 1])
def test_prices_held_for_a_quarter_or_an_hour(held_slots, lag):
    history = spiky(30)
    held = history.price_usd_per_mwh.reshape(-1, held_slots).mean(1).repeat(held_slots)
    assert share_of_hindsight(make_site(market={"price_lag_slots": lag}), with_prices(history, held)) > 0.6


@pytest.mark.parametrize("minutes", [1, 15, 30, 60])
def test_each_length_of_slot(minutes):
    site = make_site(slot_minutes=minutes, deferral=DEFERRAL)
    assert share_of_hindsight(site, spiky(8, slot_minutes=minutes)) > 0.65


def run(site, feed):
    controller = Controller(site)
    state, decisions = controller.start(), []
    for slot in feed:
        state, decision = controller.step(state, slot)
        decisions.append(decision)
    return decisions


def test_a_feed_one_slot_late_is_planned_for_whatever_the_limit():
    late = list(slots(make_site(market={"price_lag_slots": 1}), spiky(6)))
    assert run(make_site(market={"price_lag_slots": 2}), late) == run(make_site(market={"price_lag_slots": 1}), late)


def test_a_price_older_than_usual_is_still_used():
    site, history = make_site(market={"price_lag_slots": 4}), spiky(6)
    feed, waiting = [], ()
    for index, slot in enumerate(slots(make_site(), history)):
        waiting += slot.prices
        feed.append(Slot(slot.start, waiting if index % 20 > 3 else (), slot.load_kw, None, slot.day_ahead))
        waiting = () if feed[-1].prices else waiting
    decisions = run(site, feed)
    assert any(decision.charge_kw for decision in decisions[3::20])
    assert share_of_hindsight(site, history, decisions) > 0.5


def shifting_days(days):
    """Each day's dear hours fall elsewhere and its level is new, so only day-ahead prices can foretell it."""
    hours = np.random.default_rng(3).integers(4, 21, days)
    hourly = np.concatenate([np.where((np.arange(24) - hour) % 24 < 2, 90.0, 70.0) for hour in hours])
    hourly[np.flatnonzero(np.diff(hourly) > 0) - 1] = 35
    hourly *= np.random.default_rng(4).uniform(0.5, 2, days).repeat(24)
    history = spiky(days, slot_minutes=60)
    day_ahead = tuple(Price(price.start, usd) for price, usd in zip(history.day_ahead, hourly, strict=True))
    return replace(with_prices(history, hourly), day_ahead=day_ahead)


def test_day_ahead_prices_are_used_also_when_they_come_late_in_part_or_stop():
    site, history = make_site(slot_minutes=60), shifting_days(60)
    timely = list(slots(site, history))
    late = [
        Slot(slot.start, slot.prices, slot.load_kw, None, timely[index - 6].day_ahead if index >= 6 else ())
        for index, slot in enumerate(timely)
    ]
    without = saved_usd(site, replace(history, day_ahead=()))
    whole = saved_usd(site, history)
    assert whole > 2 * without > 0
    assert saved_usd(site, history, run(site, late)) > 0.95 * whole
    for part in (history.day_ahead[: 30 * 24], [price for price in history.day_ahead if price.start % 18000]):
        assert saved_usd(site, replace(history, day_ahead=tuple(part))) > 1.5 * without


def test_weeks_of_prices_in_the_first_slot_start_it_warm():
    site, feed = make_site(), list(slots(make_site(), spiky(24, day_ahead=False)))
    past, first = feed[: 21 * DAY + 1], feed[21 * DAY]
    opening = Slot(first.start, sum((slot.prices for slot in past), ()), first.load_kw)
    seasoned = np.array([decision.stored_kwh for decision in run(site, feed)[21 * DAY :]])
    warm, cold = (
        np.abs([decision.stored_kwh for decision in run(site, [slot, *feed[21 * DAY + 1 :]])] - seasoned).mean()
        for slot in (opening, first)
    )
    assert warm < cold / 3


def test_each_reason_is_true_of_its_own_numbers():
    decisions = decide(make_site(deferral=DEFERRAL), spiky(4))
    for decision in decisions:
        action = "charge" if decision.charge_kw else "discharge" if decision.discharge_kw else "rest"
        assert decision.reason.startswith(f"{action}: ")
        assert ("defer work" in decision.reason) == (decision.served_kw < decision.demand_kw - 0.01)
        if action != "rest":
            side = "below" if decision.charge_kw else "above"
            pattern = rf"{action}: (\S+)/MWh is {side} the (\S+)/MWh that stored energy is worth"
            price, worth = (int(re.sub("[$,]", "", usd)) for usd in re.match(pattern, decision.reason).groups())
            assert price <= worth if decision.charge_kw else price >= worth
