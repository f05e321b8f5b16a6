import numpy as np
import pytest

from controller.history import prices_after_the_end, slots
from controller.series import Series
from controller.slot import Price
from tests.support.sites import local, make_history, make_site


@pytest.mark.parametrize("lag", [0, 1, 2, 5])
def test_each_price_arrives_once_and_lag_slots_late(lag):
    site, history = make_site(market={"price_lag_slots": lag}), make_history([10, np.nan, 0, 40])
    seen = [(slot.start, price) for slot in slots(site, history) for price in slot.prices]
    assert all(start - price.start == lag * 300 for start, price in seen)
    late = prices_after_the_end(site, history)
    assert [price.usd_per_mwh for price in (*(price for _, price in seen), *late)] == [10, 0, 40]


@pytest.mark.parametrize(
    ("today", "tomorrow", "hours"),
    [("2024-03-09", "2024-03-10", 23), ("2024-03-10", "2024-03-11", 24), ("2024-11-02", "2024-11-03", 25)],
)
def test_day_ahead_prices_arrive_at_one_in_the_afternoon_before(today, tomorrow, hours):
    day_ahead = tuple(Price(local(tomorrow) + 3600 * hour, 30) for hour in range(30))
    history = make_history([30] * 276, first=today, day_ahead=day_ahead)
    arrivals = {slot.start: len(slot.day_ahead) for slot in slots(make_site(), history) if slot.day_ahead}
    assert arrivals == {local(f"{today} 13:00"): hours}


def test_a_coarser_series_holds_through_its_own_interval_only():
    quarters = Series(np.array([0, 1800]), np.array([20.0, 60.0]), 900)
    np.testing.assert_array_equal(quarters.resampled(0, 3000, 300), [20] * 3 + [np.nan] * 3 + [60] * 3 + [np.nan])


def test_a_finer_or_shifted_series_is_averaged_by_time():
    minutes = Series(np.arange(10) * 60, np.arange(10.0), 60)
    assert minutes.resampled(0, 600, 300).tolist() == [2, 7]
    shifted = Series(np.array([-60, 240]), np.array([100.0, 200.0]), 300)
    assert shifted.resampled(0, 300, 300).tolist() == [120]
