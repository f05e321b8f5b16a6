import numpy as np
import pytest

from controller.history import slots
from controller.slot import Price, Slot
from controller.step import Controller
from tests.support.sites import local, make_history, make_site

NOW = local("2024-06-24")
WEEK = 7 * 288


def band_after(site, given):
    controller = Controller(site)
    state = controller.start()
    for slot in given:
        state, _ = controller.step(state, slot)
    band = state.memory.recent.band
    return band.floor, band.ceiling


def threshold_site(policy=None, **market):
    return make_site(policy={"name": "threshold"} | (policy or {}), market=market)


def past(values, seconds):
    """Up to and including the present."""
    return tuple(Price(NOW - age * seconds, value) for age, value in enumerate(values.tolist()))[::-1]


def even(count):
    return np.random.default_rng(9).permutation(np.linspace(0, 100, count))


def test_it_is_the_last_weeks_tenth_and_ninetieth_percentiles():
    site = threshold_site(adder_usd_per_mwh=5)
    history = make_history(np.concatenate([np.full(600, 900), even(WEEK + 72)]))
    assert band_after(site, slots(site, history)) == pytest.approx((15, 95), abs=1)


def test_a_first_live_slot_gives_the_last_week_of_what_it_carries():
    prices = past(np.concatenate([even(WEEK), np.full(2 * WEEK, 900)]), 300)
    site = threshold_site(adder_usd_per_mwh=5)
    assert band_after(site, [Slot(NOW, prices, 2000)]) == pytest.approx((15, 95), abs=0.1)


def test_hourly_settlement_averages_what_is_carried():
    prices = past(np.tile([0.0, 100.0], WEEK), 300)
    assert band_after(threshold_site(settlement="hourly"), [Slot(NOW, prices, 2000)]) == (50, 50)


def test_day_ahead_settlement_ignores_real_time_prices():
    slot = Slot(NOW, past(np.full(WEEK, 900), 300), 2000, day_ahead=past(even(168), 3600))
    assert band_after(threshold_site(settlement="day-ahead"), [slot]) == pytest.approx((10, 90), abs=1)


def test_old_prices_are_forgotten_after_a_long_stop():
    later = NOW + 14 * 86400
    given = [Slot(NOW, past(even(WEEK), 300), 2000), Slot(later, (Price(later, 400),), 2000)]
    assert band_after(threshold_site(), given) == (400, 400)


@pytest.mark.parametrize(
    ("end", "value", "band"),
    [("floor", 0, (0, 90)), ("floor", 95, (95, 95)), ("ceiling", 200, (10, 200)), ("ceiling", 5, (5, 5))],
)
def test_one_end_may_be_given(end, value, band):
    site = threshold_site({f"price_{end}_usd_per_mwh": value})
    assert band_after(site, [Slot(NOW, past(even(WEEK), 300), 2000)]) == pytest.approx(band, abs=0.1)
