"""Live prices, from the loopback OASIS to the decisions and results of a running process."""

from math import nan

import numpy as np
import pytest

from controller.billing import Flows, bill
from controller.modes import Mode
from streams.bus import open_bus
from streams.messages import Dispatch, MergedSlot, Result, seconds
from streams.topics import Topic
from tests.support.live import BY_PRICE, DAY, HOUR, NODE, SLOT, T0, real_prices
from tests.support.service import wait_for
from tests.support.sites import decide, local, make_site
from tidewatt.period import align


def merged_slots(site="sjc-1"):
    with open_bus() as bus, bus.consumer(Topic.SLOTS) as reader:
        return {each.slot.start: each.slot for r in reader.poll() if (each := r.read(MergedSlot)).site == site}


def test_a_feed_that_is_one_slot_late_earns_what_the_lag_1_backtest_earns(world):
    first, slots = local("2019-06-10"), 576
    real_time, day_ahead = real_prices(first, first + 4 * DAY)
    world.oasis.serve(NODE, "5min", real_time)
    world.oasis.serve(NODE, "day-ahead", day_ahead)
    world.oasis.lag_seconds = SLOT
    world.site()
    world.resume_at(first)
    for slot in range(1, slots + 1):
        world.step(first + slot * SLOT, decided=True)
    status, results = world.status(), world.messages(Result)

    site = make_site(market={"price_lag_slots": 1})
    history = align(site, real_prices(first, first + 2 * DAY)[0], day_ahead)
    decisions = decide(site, history)
    expected_usd = bill(site, history, Flows.baseline(site, history)).total_usd
    expected_usd -= bill(site, history, Flows.from_decisions(decisions)).total_usd
    assert [(each.charge_kw, each.discharge_kw) for each in results.values()] == [
        (each.charge_kw, each.discharge_kw) for each in decisions
    ]
    assert [each.price_usd_per_mwh for each in results.values()] == history.price_usd_per_mwh.tolist()
    assert status.month_savings_usd == pytest.approx(expected_usd)
    assert expected_usd > 100
    assert (status.price_lag_seconds, status.savings_basis) == (SLOT, "modelled")


def test_a_gap_is_never_zero_and_late_day_ahead_prices_are_used_when_they_come(world):
    midnight, gap = local("2024-06-03"), local("2024-06-03 18:00")
    prices = np.full(288, 50.0)
    prices[216:222] = nan
    world.serve(midnight, prices)
    world.serve(midnight, [40] * 24, "day-ahead")
    world.site(market={"price_lag_slots": 0})
    world.resume_at(T0)
    world.slots(T0 + SLOT, T0 + HOUR + SLOT)
    world.serve(midnight, [40] * 24 + [90] * 24, "day-ahead")
    world.slots(T0 + HOUR + SLOT, gap + 2 * HOUR)

    commands, results, gaps = world.messages(Dispatch), world.messages(Result), list(range(gap, gap + 1800, SLOT))
    assert [start for start, each in commands.items() if each.mode is not Mode.NORMAL] == gaps
    assert {(commands[start].battery_kw, commands[start].reason) for start in gaps} == {(0, "rest: no fresh price")}
    assert [start for start, each in results.items() if each.price_usd_per_mwh != 50] == gaps
    assert {results[start].price_usd_per_mwh for start in gaps} == {None}
    assert len(world.logged("no fresh price")) == 6
    news = {start: slot.day_ahead for start, slot in merged_slots().items() if slot.day_ahead}
    assert list(news) == [T0, T0 + HOUR + SLOT]
    assert [price.usd_per_mwh for price in news[T0 + HOUR + SLOT]] == [90] * 24
    asked = [each for each in world.oasis.requests if each["market_run_id"] == "DAM"]
    assert len(asked) <= 15, "once in five minutes, and no more once they have come"


def test_a_fleet_starts_warm_and_each_node_is_asked_once(world):
    first = T0 - 30 * DAY
    for node in (NODE, "OTHER"):
        world.serve(first, np.arange(31 * 288) % 288, node=node)
        world.serve(first, [40] * 33 * 24, "day-ahead", node)
    world.serve(first, [77] * 31 * 96, "15min")
    world.site("a", policy=BY_PRICE)
    world.site("hourly", {"settlement": "hourly"}, policy=BY_PRICE)
    world.site("long", slot_minutes=15, policy=BY_PRICE)
    world.site("quarters", {"settlement": "15min"}, policy=BY_PRICE)
    world.site("ahead", {"settlement": "day-ahead"}, policy=BY_PRICE)
    world.site("b", {"node": "OTHER"}, policy=BY_PRICE)
    world.site("typo", {"node": "NOWHERE"}, policy=BY_PRICE)
    world.resume_at(T0)
    opening = merged_slots("a")[T0]
    assert (len(opening.prices), opening.prices[-1].start) == (28 * 288 + 1, T0)
    assert opening.day_ahead[0].start == T0 - 28 * DAY
    assert opening.day_ahead[-1].start == local("2024-06-04 23:00")

    world.oasis.requests.clear()
    world.step(T0 + SLOT)
    assert sorted((each["market_run_id"], each["node"]) for each in world.oasis.requests) == [
        ("DAM", "NOWHERE"),
        ("RTM", f"{NODE},OTHER,NOWHERE"),
    ]
    world.step(T0 + SLOT + 30, decided=True)
    quoted = {path.stem: world.status(path.stem).decision.price_usd_per_mwh for path in world.sites.iterdir()}
    assert quoted == {"a": 1, "b": 1, "hourly": 0.5, "long": 286, "quarters": 77, "ahead": 40, "typo": None}
    assert "check market.node" in world.status("typo").price_fault
    assert len(world.logged("check market.node")) == 1
    assert not world.logged("dead letters")


def test_history_comes_first_even_after_an_outage_at_the_start_and_downtime_is_filled(world):
    world.serve(T0 - 2 * DAY, np.arange(5 * 288) % 288)
    world.site(policy=BY_PRICE)
    world.oasis.down = True
    world.resume_at(T0)
    world.slots(T0 + SLOT, T0 + 2 * SLOT)
    assert len(world.logged("OASIS at")) == 1
    assert "OASIS at" in world.status().price_fault
    world.oasis.down = False
    world.slots(T0 + 2 * SLOT, T0 + 3 * SLOT)
    assert [len(slot.prices) for slot in merged_slots().values()] == [0, 0, 2 * 288 + 3]
    assert world.logged("OASIS answers again")

    world.kill()
    back = T0 + 2 * DAY
    world.resume_at(back)
    wait_for(lambda: back in world.messages(Result), "the results")
    results = world.messages(Result)
    assert [each.price_usd_per_mwh for each in results.values()] == (np.arange(2 * 288 + 1) % 288).tolist()
    missed = [each for start, each in results.items() if T0 + 2 * SLOT < start < back]
    assert {(each.mode, each.charge_kw, each.discharge_kw) for each in missed} == {(Mode.STALE, 0, 0)}
    assert results[back].mode is Mode.NORMAL
    assert seconds(world.status().decision.start) == back


def test_history_that_never_comes_only_delays_the_start(world):
    world.serve(T0 - DAY, [50] * 400)
    world.site(policy=BY_PRICE)
    answer = world.oasis.answer
    world.oasis.answer = lambda query: None if query["startdatetime"] < "20240602" else answer(query)
    world.resume_at(T0)
    world.slots(T0 + SLOT, T0 + 3 * SLOT)
    assert world.logged("Going on without past prices")
    assert world.status().mode is Mode.NORMAL


def test_with_a_slow_feed_a_slot_does_not_wait_for_its_deadline(world):
    world.serve(T0 - HOUR, np.arange(30))
    world.oasis.lag_seconds = 420
    world.site(policy=BY_PRICE)
    world.resume_at(T0)
    for start in range(T0, T0 + 3 * SLOT, SLOT):
        world.step(start + 120)
        world.step(start + SLOT, decided=True)
    status = world.status()
    assert (status.decision.price_usd_per_mwh, status.price_lag_seconds) == (13, 420)
