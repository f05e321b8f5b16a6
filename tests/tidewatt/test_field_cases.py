"""Faults seen in the field with other controllers, from price data to the reported saving."""

import numpy as np
import pandas as pd
import pytest

import tidewatt
from tests.support.frames import like_days, series, write_clean
from tests.support.sites import make_site

POLICIES = ["adaptive", "lyapunov", "threshold"]
ZONE = "America/Los_Angeles"


def local_trace(result):
    return result.trace.tz_convert(ZONE)


@pytest.mark.parametrize("policy", POLICIES)
def test_the_battery_fills_on_negative_prices_and_empties_in_the_evening(policy):
    trace = local_trace(tidewatt.backtest(make_site(), like_days(14), policy=policy))
    last_day = trace.loc["2024-06-16"]
    assert last_day.between_time("10:00", "13:55").charge_kw.sum() > 0
    assert last_day.at_time("13:55").stored_kwh.item() == pytest.approx(1100, abs=1)
    assert last_day.between_time("17:00", "20:55").discharge_kw.sum() > 0
    assert not ((trace.charge_kw > 0) & (trace.discharge_kw > 0)).any()


def test_a_negative_price_is_a_credit_and_zero_is_a_price():
    result = tidewatt.backtest(make_site(), series([-40, 0, 0]), policy="none")
    assert round(result.baseline_usd, 2) == -6.67
    assert result.summary["slots_without_price"] == 0


@pytest.mark.parametrize("policy", POLICIES)
def test_a_week_of_only_negative_prices_runs(policy):
    result = tidewatt.backtest(make_site(), like_days(7) - 100, policy=policy)
    assert result.baseline_usd < 0 < result.savings_usd <= result.hindsight_savings_usd


@pytest.mark.parametrize(
    ("before", "day", "slots", "usd"),
    [("2024-03-09", "2024-03-10", 276, 2300), ("2024-11-02", "2024-11-03", 300, 2500)],
)
def test_days_when_the_clocks_change(tmp_path, before, day, slots, usd):
    prices = write_clean(tmp_path / "prices.csv", series([50] * 900, before))
    assert tidewatt.backtest(make_site(), prices, start=day, end=day).baseline_usd == pytest.approx(usd)
    trace = local_trace(tidewatt.backtest(make_site(), prices, start=before, end=day)).loc[day]
    assert len(trace) == slots
    assert len(trace.between_time("01:00", "01:55")) == (24 if slots == 300 else 12)


@pytest.mark.parametrize(
    ("hour", "every"), [([60], "1h"), ([60] * 4, "15min"), ([60] * 12, "5min"), ([20, 40, 60, 120], "15min")]
)
def test_an_hour_costs_the_same_at_any_spacing(hour, every):
    prices = series([0] * len(hour) * 5 + hour + [0] * len(hour) * 5, every=every)
    result = tidewatt.backtest(make_site(), prices)
    assert result.baseline_usd == pytest.approx(120)
    assert result.trace.price_usd_per_mwh.iloc[60:72].tolist() == np.repeat(hour, 12 // len(hour)).tolist()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("spelling", [None, "", "NaN"])
def test_a_gap_is_never_a_price_of_zero(tmp_path, policy, spelling):
    prices = like_days(3)
    gap = pd.date_range("2024-06-05 18:00", periods=6, freq="5min", tz=ZONE)
    written = prices.drop(gap) if spelling is None else prices.astype(object).mask(prices.index.isin(gap), spelling)
    site = make_site(battery={"discharge_kw": 200})
    result = tidewatt.backtest(site, write_clean(tmp_path / "prices.csv", written), policy=policy)
    in_gap = result.trace.loc[gap]
    assert in_gap.price_usd_per_mwh.isna().all()
    assert not in_gap[["charge_kw", "discharge_kw"]].to_numpy().any()
    assert result.trace.loc[gap[-1] :].discharge_kw.any()
    assert result.baseline_usd == pytest.approx(prices.sum() * 2 / 12)
    assert result.summary["slots_without_price"] == 6
    assert result.summary["assumptions"]["Gaps"].startswith("6 of 864 slots have no price")


def test_a_period_that_opens_in_a_gap_is_billed_at_the_last_price_before_it():
    prices = series([10, 10, 90, np.nan, np.nan, 30, 30, 30])
    load = series([1200] * 3, "2024-06-03 00:15", name="load_kw")
    assert tidewatt.backtest(make_site(), prices, load=load).baseline_usd == pytest.approx((90 + 90 + 30) / 10)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("initial_kwh", [100, 1100])
@pytest.mark.parametrize("deferral", [None, {"share": 0.2, "deadline_hours": 24}])
def test_a_flat_price_saves_nothing(policy, initial_kwh, deferral):
    site = make_site(battery={"initial_kwh": initial_kwh}, deferral=deferral)
    result = tidewatt.backtest(site, series([50] * 7 * 288, "2024-05-29"), policy=policy)
    assert result.savings_usd <= 1e-4
    assert result.hindsight_savings_usd == pytest.approx(0, abs=1e-3)
    assert sum(month["savings_usd"] for month in result.summary["months"]) == pytest.approx(
        result.savings_usd, abs=1e-4
    )


def test_emptying_the_starting_charge_and_leaving_work_undone_is_shown_as_a_loss():
    class Spendthrift(tidewatt.Policy):
        def propose(self, memory, view):
            return memory, tidewatt.Proposal(-view.can_discharge_kw, "spend", work_kw=0)

    site = make_site(battery={"initial_kwh": 1100}, deferral={"share": 0.2, "deadline_hours": 24})
    result = tidewatt.backtest(site, series([50] * 7 * 288), policy=Spendthrift)
    assert result.trace.backlog_kwh.iloc[-1] == pytest.approx(400 * 24)
    # $47.50 of purchases avoided, less $50 to buy the 1,000 kWh back and $9.50 of wear.
    assert result.savings_usd == pytest.approx(47.5 - 50 - 9.5)
