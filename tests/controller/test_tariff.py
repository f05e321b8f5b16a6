import numpy as np
import pytest
from hypothesis import given
from msgspec import ValidationError

from controller.billing import billed_prices
from controller.history import slots
from controller.quotes import Quoter, Quotes
from controller.tariff import Window
from tests.support.bills import cases
from tests.support.sites import make_history, make_site

RATE = {"usd_per_kwh": 0.1}
CHARGE = {"usd_per_kw_month": 9}


@pytest.mark.parametrize(
    ("hours", "quarters"),
    [("16-17", [64, 65, 66, 67]), ("23:30-00:15", [0, 94, 95]), ("8:30 – 9:00, 23:45-24:00", [34, 35, 95])],
)
def test_hours(hours, quarters):
    assert np.flatnonzero(Window(hours=hours).mask()[0, 0]).tolist() == quarters


@pytest.mark.parametrize(
    ("tariff", "message"),
    [
        ({"demand": [CHARGE | {"hours": "4pm-9pm"}]}, "hours = '4pm-9pm' must be spans"),
        ({"demand": [CHARGE | {"hours": "16:10-21:00"}]}, "on quarter hours"),
        ({"energy": [RATE | {"hours": "16-25"}]}, "hours = '16-25'"),
        ({"energy": [RATE, RATE | {"hours": "16-21"}]}, "energy rate 2 never applies"),
        ({"energy": [RATE | {"tiers": [RATE]}]}, "either above_kwh or above_kwh_per_day"),
        ({"demand": [CHARGE | {"tiers": [CHARGE | {"above_kw": 9}, CHARGE | {"above_kw": 5}]}]}, "rising order"),
        ({"demand": [CHARGE | {"name": "a"}] * 2}, "two demand charges are named 'a'"),
        ({"demand": [CHARGE], "peak": [{"month": "2024-06", "kw": 1, "charge": "x"}]}, "must name one of 'demand'"),
        ({"demand": [CHARGE | {"hours": "16-21"}], "peak": [{"month": "2024-06", "kw": 1}]}, "must name one of"),
        ({"demand": [CHARGE], "peak": [{"month": "June", "kw": 1}]}, r"peak\[0\].month"),
    ],
)
def test_mistakes_are_named(tariff, message):
    with pytest.raises(ValidationError, match=message):
        make_site(tariff=tariff)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        ([], "needs ..tariff.energy.. rates"),
        ([RATE | {"days": "weekdays"}], "no rate for weekends at 00:00 in month 1"),
    ],
)
def test_settling_on_a_tariff_needs_a_rate_for_all_times(energy, message):
    with pytest.raises(ValidationError, match=message):
        make_site(market={"settlement": "tariff"}, tariff={"energy": energy})


def quoted(site, history):
    quoter, quotes, prices = Quoter(site), Quotes(), []
    for slot in slots(site, history):
        quotes = quoter.update(quotes, slot)
        prices.append(quoter.quote(quotes, slot.start)[0])
    return np.array(prices, float)


@given(cases().filter(lambda case: case[0].market.settlement in ("tariff", "day-ahead")))
def test_a_price_that_is_known_ahead_is_quoted_as_it_is_billed(case):
    np.testing.assert_array_equal(quoted(*case), billed_prices(*case))


def test_an_hours_price_is_known_only_as_the_hour_goes_on():
    site = make_site(market={"settlement": "hourly", "adder_usd_per_mwh": 1})
    assert quoted(site, make_history([30] * 11 + [150, 20])).tolist() == [31] * 11 + [41, 21]
