from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.equipment.settings import Kafka
from controller.errors import InputError, StateError
from controller.modes import Mode
from controller.slot import Metered, Price, Slot
from streams.feeds import MAX_OFFERS, MAX_OPEN_SLOTS
from streams.fleet import Member
from streams.merge import Merge
from streams.messages import Pause, Prices, ReplayEnd, Resume, Tick, at
from tests.support.sites import make_site
from tests.support.streams import SLOT, T0, Merged, price, reading, tick

DAY_SLOTS = 288


def started(telemetry=True, live=False, **changes):
    """A merge that has closed slot -1."""
    merge = Merged(Member(make_site(**changes), Kafka() if telemetry else None, live))
    merge.feed(tick(-1), tick(-1, 30))
    return merge


def test_a_slot_closes_as_soon_as_the_clock_and_each_source_have_reached_it():
    for last in range(3):
        inputs, merge = [tick(0), price(0, 0.0), reading(0)], started()
        final = inputs.pop(last)
        assert merge.feed(*inputs) == []
        assert merge.feed(final) == [Slot(T0, (Price(T0, 0.0),), 2000.0)]


def test_at_the_deadline_what_is_missing_is_unknown_and_not_zero():
    merge = started()
    assert merge.feed(tick(0), tick(0, 29)) == []
    assert merge.feed(tick(0, 30)) == [Slot(T0, (), None)]


@pytest.mark.parametrize("lag", [1, 2])
def test_a_feed_that_is_always_late_does_not_wait_for_the_deadline(lag):
    merge = started(telemetry=False, market={"price_lag_slots": 2})
    for slot in range(3):
        [closed] = merge.feed(tick(slot), price(slot - lag, 40.0 + slot, known=slot))
        assert closed.prices == (Price(T0 + (slot - lag) * SLOT, 40.0 + slot),)


def test_a_site_that_is_not_billed_in_real_time_waits_for_no_price():
    assert len(started(telemetry=False, market={"settlement": "day-ahead"}).feed(tick(0))) == 1


def test_a_price_after_its_deadline_goes_to_the_next_slot_and_an_older_one_only_settles():
    merge = started(telemetry=False)
    merge.feed(tick(0, 30), tick(1, 30), price(1), tick(2, 30), price(0, known=2), tick(3, 30))
    assert [(each.slot.prices, each.late) for each in merge.messages[1:]] == [
        ((), ()),
        ((), ()),
        ((Price(T0 + SLOT, 50.0),), ()),
        ((), (Price(T0, 50.0),)),
    ]


def test_a_day_ahead_hour_is_passed_on_once_even_if_it_comes_out_of_order():
    def hours(*numbers, known):
        return Prices(
            site="sjc-1", time=at(T0 + known * SLOT), day_ahead=tuple((at(T0 + n * 3600), 1) for n in numbers)
        )

    slots = started().feed(hours(5, 7, known=0), tick(0, 30), hours(5, 6, 7, 8, known=1), tick(1, 30))
    assert [[(each.start - T0) // 3600 for each in slot.day_ahead] for slot in slots] == [[5, 7], [6, 8]]


def test_the_first_slot_carries_weeks_of_prices():
    points = tuple((at(T0 - n * SLOT), float(n)) for n in range(42 * DAY_SLOTS))
    merge = Merged(Member(make_site()))
    [slot] = merge.feed(Prices(site="sjc-1", time=at(T0 + 90), real_time=points), tick(0, 99), tick(0, 100))
    assert [each.start for each in slot.prices] == sorted(int(time.timestamp()) for time, _ in points)
    assert len(merge.stage.encode(merge.state)) < 300


def test_a_fresh_reading_from_before_the_slot_serves_once_and_an_old_one_never():
    merge = started()
    inputs = [reading(-1, 1900.0, 250), tick(0, 30), reading(-1, 1900.0, 250), tick(1, 30)]
    inputs += [reading(1, 1800.0, 100), tick(2, 30)]
    assert [slot.load_kw for slot in merge.feed(*inputs)] == [1900.0, None, None]


@pytest.mark.parametrize("live", [True, False])
def test_measured_levels_and_power_enter_only_where_the_equipment_obeys(live):
    merge = started(live=live)
    merge.feed(*(reading(-1, 2000.0 + 3 * n, 100 * n - 95, battery_kw=-300.0 * n) for n in (1, 2, 3)))
    [slot] = merge.feed(reading(0, stored_kwh=500.0, backlog_kwh=70.0), tick(0, 30))
    expected = (500.0, 70.0, Metered(pytest.approx(2006.0), -600.0)) if live else (None, None, None)
    assert (slot.stored_kwh, slot.backlog_kwh, slot.metered) == expected


@pytest.mark.parametrize(
    ("seconds", "last", "battery_kw"),
    [
        ((5, 15, 25), None, -1000),  # killed: the device runs on until its timer ends the command
        ((5, 15, 25), {"second": 35, "kw": None, "mode": Mode.STALE}, -100),
        ((5, 15, 25), {"second": 35, "battery_kw": 0.0}, -100),
        ((5, 15, 25), {"second": 35, "battery_kw": -2000.0, "mode": Mode.OUTAGE}, -100),
        ((15,), {"second": 15, "kw": None, "mode": Mode.STALE}, -50),
    ],
)
def test_a_slot_that_was_cut_short_is_metered_by_time_and_not_by_the_number_of_readings(seconds, last, battery_kw):
    merge = started(live=True)
    merge.feed(*(reading(-1, second=second, battery_kw=-1000.0) for second in seconds))
    merge.feed(*([reading(-1, released=True, **last)] if last else []))
    [slot] = merge.feed(tick(0, 30))
    assert slot.metered == Metered(2000.0, battery_kw)


@pytest.mark.parametrize(("live", "load_kw"), [(False, 2000), (True, None)])
def test_no_slot_is_decided_on_the_last_words_of_a_dead_actuator(live, load_kw):
    merge = started(live=live)
    [slot] = merge.feed(reading(-1, second=290), tick(0, 30))
    assert slot.load_kw == load_kw


def test_a_pause_holds_until_resumed_and_an_outage_outranks_it():
    merge = started()
    inputs = [Pause(site="sjc-1", time=at(T0), note="service"), reading(0), tick(0, 30)]
    inputs += [reading(1, mode=Mode.OUTAGE), tick(1, 30), reading(2, mode=Mode.STALE), tick(2, 30)]
    inputs += [Resume(site="sjc-1", time=at(T0)), reading(3), tick(3, 30)]
    assert [(slot.mode, slot.note) for slot in merge.feed(*inputs)] == [
        (Mode.PAUSED, "service"),
        (Mode.OUTAGE, ""),
        (Mode.PAUSED, "service"),
        (Mode.NORMAL, ""),
    ]


def test_after_downtime_every_slot_is_there_with_its_own_price_and_none_claims_to_have_acted():
    merge, now = started(telemetry=False), 3 * DAY_SLOTS
    missed = tuple((at(T0 + n * SLOT), float(n)) for n in range(now + 1))
    slots = merge.feed(Prices(site="sjc-1", time=at(T0 + now * SLOT), real_time=missed), tick(now, 1), tick(now, 2))
    assert [slot.prices for slot in slots] == [(Price(T0 + n * SLOT, n),) for n in range(now + 1)]
    assert [slot.mode for slot in slots] == [Mode.STALE] * now + [Mode.NORMAL]


@pytest.mark.parametrize("slots_ahead", [20, 100 * DAY_SLOTS])
@pytest.mark.parametrize("wild", [tick, price, reading])
def test_a_wild_time_neither_floods_nor_wedges_the_site(wild, slots_ahead):
    merge = started()
    inputs = [message for slot in range(25) for message in (tick(slot), price(slot), reading(slot, 1000.0))]
    assert merge.feed(wild(slots_ahead), wild(slots_ahead), *inputs) == started().feed(*inputs)
    assert len(merge.refusals) == 1


def test_a_wild_first_tick_does_not_set_the_clock():
    merge = Merged(Member(make_site()))
    slots = merge.feed(Tick(site="sjc-1", time=datetime.max.replace(tzinfo=UTC)), tick(0), tick(0, 30))
    assert [slot.start for slot in slots] == [T0]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (tick(400 * DAY_SLOTS), "too far"),
        (reading(0, -5.0), "negative"),
        (ReplayEnd(site="sjc-1"), "takes no 'replay-end'"),
    ],
)
def test_what_cannot_be_true_is_refused(message, words):
    with pytest.raises(InputError, match=words):
        started().feed(message)


def test_prices_off_the_slots_or_far_ahead_are_dropped_and_the_rest_kept():
    merge, points = started(telemetry=False), ((at(T0), 1.0), (at(T0 + 7), 2.0), (at(T0 + 1000 * SLOT), 3.0))
    [slot] = merge.feed(Prices(site="sjc-1", time=at(T0), real_time=points), tick(0))
    assert slot.prices == (Price(T0, 1.0),)
    assert merge.refusals[0].startswith("2 of its prices")


def test_buffers_are_bounded_and_keep_what_is_due_first():
    merge = started()
    merge.feed(*(price(slot) for slot in range(MAX_OFFERS + 20, 0, -1)))
    merge.feed(*(reading(slot) for slot in range(MAX_OPEN_SLOTS + 20, 0, -1)))
    assert (len(merge.state.prices.offers), len(merge.state.readings.slots)) == (MAX_OFFERS, MAX_OPEN_SLOTS)
    assert merge.feed(price(0), reading(0), tick(0)) == [Slot(T0, (Price(T0, 50.0),), 2000.0)]


def test_another_slot_length_is_refused():
    merge = started()
    with pytest.raises(StateError, match="slot_minutes = 5"):
        Merge(Member(make_site(slot_minutes=15)), None).decode(merge.stage.encode(merge.state), b"")


@st.composite
def sources(draw):
    """Prices and readings over eight slots, with gaps, repeats and lags. Each has the slot whose deadline it beats."""
    prices, readings = [], []
    for slot in range(8):
        for number, lag in enumerate(draw(st.lists(st.integers(-1, 3), max_size=3))):
            prices.append((slot, price(slot - lag, 10.0 * slot + number, known=slot)))
        for second in sorted(draw(st.lists(st.sampled_from([1, 9, 100, 200, 290]), max_size=4))):
            message = reading(slot, 1000.0 + 10 * slot + second, second, battery_kw=float(second))
            readings.append((slot + (second > 30), message))
    return prices, readings


@given(sources(), st.randoms(use_true_random=False))
def test_the_order_in_which_sources_are_read_changes_nothing(sources, random):
    def merged(choose):
        clock = [(slot, tick(slot, second)) for slot in range(10) for second in (0, 30)]
        queues, merge = [list(sources[0]), list(sources[1]), clock], started(live=True, market={"price_lag_slots": 2})
        while any(queues):
            # The only promise is that a deadline's tick follows what was sent by then. Readings that come after one
            # deadline are for the slot after it, so they may not overtake it.
            slot, next_tick = clock[0]
            deadline = next_tick.time == tick(slot, 30).time
            ready = [queue for queue in queues[:2] if queue and not is_early(queue[0], slot)]
            if not (deadline and any(queue and queue[0][0] <= slot for queue in queues[:2])):
                ready.append(clock)
            merge.feed(choose(ready).pop(0)[1])
        return merge.messages

    def is_early(item, open_slot):
        due, message = item
        return hasattr(message, "reading") and due > open_slot and (message.reading.time - T0) % SLOT > 30

    expected = merged(lambda ready: ready[-1])
    assert len(expected) == 11
    assert merged(lambda ready: ready[0]) == expected
    assert merged(random.choice) == expected
