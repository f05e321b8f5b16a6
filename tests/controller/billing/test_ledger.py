import numpy as np
import pytest
from hypothesis import given, settings
from msgspec import msgpack
from msgspec.structs import replace
from pytest import approx  # noqa: PT013

from controller.billing import Books, Flows, Ledger, bill, billed_prices, filled_prices
from controller.billing.ledger import WAIT_SLOTS
from controller.history import slots
from controller.modes import Mode
from controller.policies.none import NoControl
from controller.slot import Decision, Metered, Price, Slot
from tests.support.bills import Erratic, Greedy, baseline_bill, booked, cases
from tests.support.sites import decide, local, make_history, make_site

NOON = local("2024-06-03 12:00")


def decision(start, battery_kw=0.0, served_kw=2000.0, backlog_kwh=0.0, mode=Mode.NORMAL):
    powers = served_kw, served_kw + battery_kw, max(battery_kw, 0.0), max(-battery_kw, 0.0)
    return Decision(start, mode, 2000.0, *powers, 500.0, backlog_kwh, 0.0, 0.0, False, "test")


def results_by_slot(site, posted):
    ledger, results = Ledger(site), []
    books = ledger.start()
    for slot, decided in posted:
        books, settled = ledger.record(books, slot, decided)
        results.append(settled)
    return results


@given(cases())
@settings(max_examples=150)
def test_prices_equal_the_backtests_bit_for_bit(case):
    decisions = decide(*case, Erratic)
    results = booked(*case, decisions)
    assert [result.decision for result in results] == decisions
    assert [repr(r.price_usd_per_mwh).replace("None", "nan") for r in results] == list(
        map(repr, billed_prices(*case).tolist())
    )
    assert [result.billed_usd_per_mwh for result in results] == filled_prices(*case).tolist()


@given(cases(first="2024-06-12 21:00", whole_quarters=True))
@settings(max_examples=150)
def test_money_agrees_with_the_bill(case):
    decisions = decide(*case, Erratic)
    results = booked(*case, decisions)
    cost_usd, baseline_usd = bill(*case, Flows.from_decisions(decisions)).total_usd, baseline_bill(*case).total_usd
    last = results[-1]
    assert (last.month_cost_usd, last.month_baseline_usd) == approx((cost_usd, baseline_usd), abs=1e-5)
    assert sum(result.savings_usd for result in results) == approx(baseline_usd - cost_usd, abs=1e-5)
    assert last.month_savings_usd == approx(baseline_usd - cost_usd, abs=1e-5)


@given(cases(whole_quarters=True))
def test_each_months_baseline_agrees_with_the_bill(case):
    results = booked(*case, decide(*case, NoControl))
    june = sum(r.baseline_usd for r in results if r.decision.start < local("2024-07-01"))
    months = baseline_bill(*case).months
    assert june == approx(months[0].total_usd, abs=1e-5)
    assert results[-1].month_baseline_usd == approx(months[-1].total_usd, abs=1e-5)
    assert results[-1].baseline_peak_kw == approx(months[-1].peak_kw)


@given(cases())
@settings(max_examples=20)
def test_a_restart_at_every_slot_changes_nothing(case):
    site, history = case
    decisions, stored, results = decide(site, history, Erratic), msgpack.encode(Ledger(site).start()), []
    for slot, decided in zip(slots(site, history), decisions, strict=True):
        books, settled = Ledger(site).record(msgpack.decode(stored, type=Books), slot, decided)
        stored, results = msgpack.encode(books), results + settled
        assert len(stored) < 5000
    assert results == booked(site, history, decisions)[: len(results)]


@pytest.mark.parametrize(
    ("settlement", "counts"), [("5min", [1] * 12), ("15min", [0, 0, 3] * 4), ("hourly", [0] * 11 + [12])]
)
def test_a_slot_is_booked_as_soon_as_its_interval_is_priced(settlement, counts):
    site, history = make_site(market={"settlement": settlement}), make_history(range(12))
    posted = zip(slots(site, history), decide(site, history, NoControl), strict=True)
    assert list(map(len, results_by_slot(site, posted))) == counts


def test_a_price_that_comes_late_and_out_of_order_is_used():
    starts = [NOON, NOON + 300, NOON + 600]
    prices = [(), (Price(starts[1], 20),), (Price(starts[0], 10), Price(starts[2], 30))]
    posted = [(Slot(start, new), decision(start)) for start, new in zip(starts, prices, strict=True)]
    assert [r.price_usd_per_mwh for r in results_by_slot(make_site(), posted)[-1]] == [10, 20, 30]


def test_the_wait_for_a_price_and_the_state_are_bounded():
    site, history = make_site(), make_history([40] + [np.nan] * 100)
    results = results_by_slot(site, zip(slots(site, history), decide(site, history, NoControl), strict=True))
    assert list(map(len, results)) == [1] + [0] * (WAIT_SLOTS + 1) + [1] * (99 - WAIT_SLOTS)
    assert (results[-1][0].price_usd_per_mwh, results[-1][0].billed_usd_per_mwh) == (None, 40)


def test_no_moment_of_a_flat_week_shows_a_saving():
    site = make_site(battery={"initial_kwh": 1100}, deferral={"share": 0.2, "deadline_hours": 6})
    history = make_history([70] * 7 * 288)
    results = booked(site, history, decide(site, history, Greedy))
    assert max(result.month_savings_usd for result in results) < 0


def test_a_new_peak_shows_as_a_loss():
    site, history = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]}), make_history([0] * 3)
    last = booked(site, history, [decision(start, 600.0) for start in history.starts.tolist()])[-1]
    assert (last.month_savings_usd, last.peak_kw, last.baseline_peak_kw) == approx((-12_000, 2600, 2000))


def metered_result(commanded, metered, **measured):
    first = Slot(NOON, (Price(NOON, 120),), 2000, stored_kwh=500)
    second = Slot(NOON + 300, (), 2000, stored_kwh=500, metered=metered, **measured)
    at_once, later = results_by_slot(make_site(), [(first, commanded), (second, decision(second.start))])
    assert not at_once
    return later[0]


def test_a_command_that_was_not_obeyed_is_not_booked():
    result = metered_result(decision(NOON, -1000.0), Metered(2100, 0))
    assert (result.metered, result.decision.grid_kw, result.decision.discharge_kw) == (True, 2100, 0)
    assert (result.cost_usd, result.savings_usd) == approx((21, 0))


def test_work_that_the_scheduler_did_not_defer_is_not_credited():
    result = metered_result(decision(NOON, served_kw=1400.0, backlog_kwh=50.0), Metered(2000, 0), backlog_kwh=0.0)
    assert (result.decision.demand_kw, result.baseline_usd, result.savings_usd) == approx((2000, 20, 0))


def test_an_outage_is_no_saving():
    result = metered_result(decision(NOON, mode=Mode.OUTAGE), Metered(2000, -2000))
    assert result.baseline_usd == 0
    assert result.savings_usd < 0


def test_the_command_stands_where_the_meter_says_nothing():
    commanded = replace(decision(NOON, 500.0), reason="charge")
    result = metered_result(commanded, None)
    assert (result.metered, result.decision) == (False, commanded)
