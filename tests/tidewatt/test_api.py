import subprocess
import sys

import pandas as pd
import pytest

import tidewatt
from tests.support.frames import like_days, series
from tests.support.needs import sample
from tests.support.sites import make_site


def test_a_gridstatus_frame_is_taken_as_it_is():
    path = sample("user-files/gridstatus_sdge_day_ahead_2024_full.csv")
    frame = pd.read_csv(path, nrows=24 * 80)
    for column in ("Time", "Interval Start", "Interval End"):
        frame[column] = pd.to_datetime(frame[column], utc=True).dt.tz_convert("US/Pacific")
    pd.testing.assert_series_equal(tidewatt.read_prices(frame), tidewatt.read_prices(path).iloc[: len(frame)])
    result = tidewatt.backtest(make_site(market={"settlement": "day-ahead"}), frame)
    assert result.baseline_usd == pytest.approx(2 * frame.LMP.sum())
    assert 0 < result.savings_usd <= result.hindsight_savings_usd


def test_what_the_readers_return_goes_straight_into_a_backtest():
    meter = pd.DataFrame({"load_mw": series([2.0] * 192, every="15min"), "deferrable_mw": 0.5})
    load, prices = tidewatt.read_load(meter), tidewatt.read_prices(like_days(2))
    assert load.iloc[0].to_dict() == {"load_kw": 2000, "deferrable_kw": 500}
    assert "576 prices" in prices.attrs["understood"]
    site = make_site(battery=None, load={"max_urgent_kw": 1500}, deferral={"deadline_hours": 6})
    result = tidewatt.backtest(site, prices, load=load)
    assert result.trace.served_kw.min() == pytest.approx(1500)
    totals = result.bill.sum()
    assert totals.baseline_usd - totals.tidewatt_usd == pytest.approx(result.savings_usd, abs=1e-4)


def test_a_policy_keeps_its_memory_between_slots():
    class Counter(tidewatt.Policy):
        def propose(self, memory, view):
            seen = (memory.recent or 0) + 1
            return tidewatt.Memory(seen), tidewatt.Proposal(0, f"slot {seen}")

    assert tidewatt.backtest(make_site(), series([30] * 3), policy=Counter).trace.reason.iloc[-1] == "slot 3"


def test_mistakes_raise_input_error():
    for call in (
        lambda: tidewatt.backtest("site.toml", like_days(1)),
        lambda: tidewatt.backtest(make_site()),
        lambda: tidewatt.backtest(make_site(), like_days(1), policy=dict),
        lambda: tidewatt.backtest(make_site(), like_days(1), start="June"),
        lambda: tidewatt.backtest(make_site(), like_days(1), start=2024),
        lambda: tidewatt.backtest(make_site(), like_days(1).to_numpy()),
        lambda: tidewatt.backtest(make_site(load=None), like_days(1)),
    ):
        with pytest.raises(tidewatt.InputError):
            call()


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tidewatt", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "numba", "faust", "requests", "rich", "msgspec"}


def test_work_marked_in_the_load_waits_with_only_a_deadline_in_the_site_file():
    prices = like_days(2)
    load = pd.DataFrame({"load_kw": 2000.0, "deferrable_kw": 500.0}, index=prices.index)
    site = make_site(battery=None, deferral={"deadline_hours": 6})
    summary = tidewatt.backtest(site, prices, load=load, policy="threshold").summary
    assert summary["savings_usd"] > 50
    assert summary["missed_deadline_kwh"] == 0
    assert "1,500 kW" in summary["assumptions"]["Deferral"]
    full = make_site(battery=None, deferral={"deadline_hours": 6}, load={"max_urgent_kw": 3000})
    assert "no sure room" in tidewatt.backtest(full, prices, load=load, policy="none").summary["notes"][0]


@pytest.mark.parametrize(
    ("every", "settings", "expected"),
    [
        ("1h", {"market": {"settlement": "hourly"}}, "holds for 60 minutes"),
        ("5min", {"slot_minutes": 15}, "holds for 15 minutes"),
        ("1h", {"market": {"settlement": "day-ahead"}, "tariff": {"demand": [{"usd_per_kw_month": 9}]}}, "sharper"),
        ("5min", {"market": {"settlement": "hourly"}}, ""),
        ("15min", {"market": {"settlement": "15min"}}, ""),
        ("1h", {"market": {"price_lag_slots": 12}}, ""),
    ],
)
def test_data_so_coarse_that_it_flatters_is_pointed_out(every, settings, expected):
    prices, load = series(range(20, 44), every=every), series(range(2000, 2024), every=every, name="load_kw")
    summary = tidewatt.backtest(make_site(**settings), prices, load=load, policy="none").summary
    assert expected in summary["notes"][0] if expected else not summary["notes"]
    assert "$31.50/MWh" in summary["assumptions"]["Prices"]


def test_a_backtest_tells_how_its_sources_were_read():
    result = tidewatt.backtest(make_site(), series([3, 4], name="price"), policy="none")
    assert "if they are cents/kWh, pass unit='cents_per_kwh'" in result.understood["prices"]


def test_day_ahead_prices_that_are_the_real_time_ones_are_pointed_out():
    prices = series(range(288))
    means = prices.resample("1h").mean()
    for day_ahead, flattered in (means, True), (means + 1, False):
        notes = tidewatt.backtest(make_site(), prices, day_ahead=day_ahead, policy="none").summary["notes"]
        assert any("what nobody could" in note for note in notes) == flattered


def test_meter_dropouts_and_rates_in_cents_are_pointed_out():
    site = make_site(market={"settlement": "tariff"}, tariff={"energy": [{"usd_per_kwh": 16.3}]})
    zero, cents = tidewatt.backtest(site, load=series([2000, 0, 2000], name="load_kw"), policy="none").summary["notes"]
    assert "The load is zero" in zero
    assert "not in cents" in cents


def test_a_load_in_the_wrong_unit_is_pointed_out():
    result = tidewatt.backtest(make_site(), series([30] * 3), load=series([2] * 3, name="load_kw"), policy="none")
    assert "check its unit" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (lambda memory: 1 / 0, r"ZeroDivisionError.*test_api.py, line \d+"),
        (lambda memory: tidewatt.Proposal(1, "no memory"), "it returned Proposal"),
        (lambda memory: (memory, tidewatt.Proposal("charge", 1)), "it returned"),
        (lambda memory: ({}, tidewatt.Proposal(1, "a memory that no live run could store")), "it returned"),
    ],
)
def test_a_mistake_in_a_users_policy_names_the_slot(answer, expected):
    class Mine(tidewatt.Policy):
        def propose(self, memory, view):
            return answer(memory)

    with pytest.raises(tidewatt.InputError, match=f"Mine failed at 2024-06-03T07:00Z: {expected}"):
        tidewatt.backtest(make_site(), series([30]), policy=Mine)


def test_messages_name_keywords_and_not_flags():
    with pytest.raises(tidewatt.InputError, match="pass unit='usd_per_kwh', or unit='usd_per_mwh' if"):
        tidewatt.read_prices(series([0.03] * 3, name="price"))
    with pytest.raises(tidewatt.InputError, match=r"pass unit=\.\.\. with .*in tidewatt.read_load"):
        tidewatt.backtest(make_site(), series([30] * 3), load=series([2000] * 3, name="load"))
