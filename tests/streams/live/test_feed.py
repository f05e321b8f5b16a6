from math import nan

import pytest

from streams.live.feed import DAY_AHEAD, WARM_DAYS, Feed, markets
from streams.messages import MAX_BYTES, MAX_PRICES, encode, seconds
from tests.support.live import DAY, HOUR, NODE, SLOT, T0, series
from tests.support.sites import local, make_site


def site(name="sjc-1", slot_minutes=5, **market):
    return make_site(name=name, slot_minutes=slot_minutes, market={"node": NODE, "price_lag_slots": 2} | market)


def feed(*sites, market="5min", priced_until=T0):
    return Feed(NODE, market, list(sites), {each.name: priced_until for each in sites}, T0)


def sent(messages):
    return [((seconds(start) - T0) // 60, usd) for each in messages for start, usd in each.real_time]


@pytest.mark.parametrize(
    ("settlement", "wanted"),
    [
        ("5min", (DAY_AHEAD, "5min")),
        ("hourly", (DAY_AHEAD, "5min")),
        ("15min", (DAY_AHEAD, "15min")),
        ("day-ahead", (DAY_AHEAD,)),
    ],
)
def test_each_settlement_has_its_market(settlement, wanted):
    assert markets(site(settlement=settlement)) == wanted


def test_a_price_is_sent_once_and_a_skipped_one_when_it_comes():
    prices = feed(site())
    assert sent(prices.take(series(T0, [10, nan, 0]), T0 + 600)) == [(0, 10), (10, 0)]
    assert prices.take(series(T0, [10, nan, 0]), T0 + 615) == []
    assert not prices.is_due(T0 + 899)
    assert prices.is_due(T0 + 900)
    assert sent(prices.take(series(T0, [10, -20, 0, 40]), T0 + 900)) == [(5, -20), (15, 40)]


def test_a_short_slot_takes_the_price_of_its_interval():
    assert sent(feed(site(slot_minutes=1)).take(series(T0, [10]), T0)) == [(minute, 10) for minute in range(5)]
    quarter = feed(site(settlement="15min"), market="15min").take(series(T0, [30], 900), T0)
    assert sent(quarter) == [(0, 30), (5, 30), (10, 30)]


def test_a_long_slot_gets_its_mean_only_once_it_is_whole():
    prices, values = feed(site(slot_minutes=15)), [10, 20, 60, 40, 50, nan, 70]
    found = [sent(prices.take(series(T0, values[: n + 1]), T0 + n * SLOT)) for n in range(len(values))]
    assert found == [[], [], [(0, 30)], [], [], [], [(15, 45)]]


@pytest.mark.parametrize("slot_minutes", [1, 5, 60])
def test_a_new_site_gets_history_that_fits_one_message_and_an_old_one_only_the_hole(slot_minutes):
    sites = [site("new", slot_minutes), site("old", slot_minutes)]
    prices = Feed(NODE, "5min", sites, {"old": T0 - 3 * HOUR}, T0)
    new, old = prices.take(series(T0 - 40 * DAY, [-123.456789012345] * (40 * 288)), T0)
    assert 12 * DAY < T0 - seconds(new.real_time[0][0]) <= WARM_DAYS * DAY
    assert len(new.real_time) + (WARM_DAYS + 2) * 24 <= MAX_PRICES
    assert len(encode(new)) < MAX_BYTES
    assert seconds(old.real_time[0][0]) == T0 - 4 * HOUR
    assert new.real_time[-1] == old.real_time[-1]


def watched(lag_seconds, slots, **settings):
    """A feed polled every 15 s, and the seconds into their slots at which it sent reminders."""
    prices, reminded = feed(site(**settings)), set()
    for now in range(T0, T0 + slots * SLOT, 15):
        if prices.is_due(now):
            prices.take(series(T0 - HOUR, [50] * ((now - lag_seconds - T0 + HOUR) // SLOT + 1)), now)
        reminded |= {now % SLOT for _ in prices.reminders(now)}
    return prices, reminded


@pytest.mark.parametrize(
    ("lag_seconds", "measured", "reminded"),
    [(0, 0, set()), (10, 15, set()), (200, 210, {0}), (300, 300, set()), (310, 315, set()), (420, 420, {0})],
)
def test_the_lag_is_measured_and_a_slot_waits_only_for_a_price_that_will_come(lag_seconds, measured, reminded):
    prices, found = watched(lag_seconds, 6)
    assert (prices.lag_seconds, found) == (measured, reminded)


def test_a_price_found_after_an_outage_says_nothing_of_the_lag():
    prices = feed(site())
    prices.take(series(T0, [10]), T0)
    prices.lost_sight()
    prices.take(series(T0, [10, 20]), T0 + 550)
    assert prices.lag_seconds is None


@pytest.mark.parametrize(
    ("lag_seconds", "lag_slots", "slot_minutes", "too_late"),
    [
        (420, 2, 5, False),
        (420, 1, 5, True),
        (660, 2, 5, True),
        (420, 2, 1, True),
        (420, 2, 60, False),
        (0, 0, 60, True),
    ],
)
def test_a_feed_that_is_too_late_for_a_site_is_noticed(lag_seconds, lag_slots, slot_minutes, too_late):
    prices, _ = watched(lag_seconds, 14, slot_minutes=slot_minutes, price_lag_slots=lag_slots)
    assert prices.is_too_late_for(prices.sites[0]) == too_late


@pytest.mark.parametrize(("day", "hours"), [("2024-03-09", 23), ("2024-11-02", 25)])
def test_tomorrow_is_wanted_from_13_00_until_it_is_whole(day, hours):
    noon = local(f"{day} 12:00")
    prices = Feed(NODE, DAY_AHEAD, [site()], {"sjc-1": noon}, noon)
    prices.take(series(noon, [30] * 12, HOUR), noon)
    assert not prices.is_due(noon + HOUR - 1)
    assert prices.is_due(noon + HOUR)
    prices.take(series(noon, [30] * (11 + hours), HOUR), noon + HOUR)
    assert not prices.is_due(noon + HOUR + 15)
    assert prices.is_due(noon + HOUR + SLOT)
    [last] = prices.take(series(noon, [30] * (12 + hours), HOUR), noon + HOUR + SLOT)
    assert len(last.day_ahead) == 1
    assert not prices.is_due(noon + hours * HOUR)
