"""The paper's experiments, through the command line and against figures recomputed from its algorithm."""

import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.cli import tidewatt
from tests.support.paper import LOSSLESS, band
from tests.support.sites import write_site

TABLE_ONE = {30: 88.535, 40: 88.57, 50: 88.605, 75: 88.66, 100: 87.28}


def write_csv(path, column, values, minutes):
    first = datetime(2024, 6, 3, tzinfo=UTC)
    rows = (f"{first + timedelta(minutes=minutes * n):%Y-%m-%dT%H:%M:%SZ},{value}" for n, value in enumerate(values))
    path.write_text("\n".join([f"interval_start_utc,{column}", *rows, ""]))
    return path


def figures(text, label):
    """Of the last row with this label."""
    row = re.findall(rf"^ ?{re.escape(label)}  +(.*)$", text, re.MULTILINE)[-1]
    return np.array(re.findall(r"[\d.]+", row), float)


@pytest.mark.parametrize(("y_max", "minutes"), [(30, 60), (75, 15), (100, 5)])
def test_table_one_as_a_backtest(tmp_path, y_max, minutes):
    """The paper's unit of energy is a MWh here, whatever the slot's length."""
    kw = 1000 * 60 // minutes
    load, prices = np.array(100 * (4 * [(15, 6)] + [(10, 2)] + 4 * [(15, 6)] + [(20, 10)])).T
    sizes = {"capacity_kwh": y_max * 1000, "reserve_kwh": 0, "initial_kwh": 0}
    rates = {"charge_kw": 10 * kw, "discharge_kw": 10 * kw, "charge_cost_usd": 5, "discharge_cost_usd": 5}
    site = write_site(
        tmp_path / "site.toml",
        slot_minutes=minutes,
        grid={"limit_kw": 20 * kw},
        load=None,
        battery=LOSSLESS | sizes | rates,
        policy=band(2, 10),
    )
    prices = write_csv(tmp_path / "prices.csv", "price_usd_per_mwh", prices, minutes)
    load = write_csv(tmp_path / "load.csv", "load_kw", load * kw, minutes)
    summary = json.loads(tidewatt("backtest", "--site", site, "--prices", prices, "--load", load, "--json").stdout)
    assert summary["baseline_usd"] == pytest.approx(94_000)
    assert (summary["baseline_usd"] - summary["savings_usd"]) / 1000 == pytest.approx(TABLE_ONE[y_max])
    assert summary["guarded_slots"] == 0
    assert {found["name"] for found in summary["guarantees"] if found["holds"]} == {"battery_size", "battery_range"}


@pytest.fixture(scope="module")
def rerun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    prices = write_csv(folder / "<b>prices.csv", "price_usd_per_mwh", 4 * [20, 30, 90, 60, "", 25] * 3, 60)
    return tidewatt("paper", "--prices", prices, "--days", 2, cwd=folder).stdout, folder / "tidewatt-paper.html"


def test_table_one_shows_print_and_ours(rerun):
    assert re.search(r"Paper +92.5 +91.1 +88.5 +88.0 +87.0", rerun[0])
    assert figures(rerun[0], "Ours, 1,000 slots").tolist() == list(TABLE_ONE.values())
    assert figures(rerun[0], "Ours, once settled").tolist() == [88.5, 88.5, 88.5, 88.5, 87]


def test_independent_inputs_agree_within_sampling_error(rerun):
    none, threshold, rule = figures(rerun[0], "Ours")
    assert none == pytest.approx(300, abs=4)
    assert none - rule == pytest.approx(300.73 - 275.5, abs=1.5)
    assert rule < threshold < none


def test_the_offline_optimum_falls_with_size_and_stays_below_the_rule(rerun):
    rule, best = figures(rerun[0], "Ours, the rule"), figures(rerun[0], "Ours, the offline optimum")
    assert rule[0] == best[0] == pytest.approx(75 * 0.5 + 25 * 0.25 * 16 / 24, abs=0.01)
    assert (np.diff(best) <= 0).all()
    assert (best <= rule).all()
    assert rule[4] < rule[1] < rule[0]


def test_table_two_runs_on_the_file_given(rerun):
    assert "2 days of <b>prices.csv" in rerun[0]
    assert figures(rerun[0], "Both, paper").tolist() == [92, 85, 79]
    battery, deferral, both = (figures(rerun[0], f"{scheme}, ours") for scheme in ("Battery", "Deferral", "Both"))
    assert (both < np.minimum(battery, deferral)).all()
    assert (np.maximum(battery, deferral) < 100).all()


def test_the_page_holds_three_charts_and_keeps_a_file_name_as_text(rerun):
    page = rerun[1].read_text()
    charts = [json.loads(figure) for figure in re.findall(r"data-figure='(.*?)'", page)]
    assert [len(chart["data"]) for chart in charts] == [2, 2, 6]
    assert charts[0]["data"][1]["y"] == pytest.approx(list(TABLE_ONE.values()))
    assert "&lt;b&gt;prices.csv" in page


def test_flat_prices_are_refused_before_any_work(tmp_path):
    prices = write_csv(tmp_path / "flat.csv", "price_usd_per_mwh", 48 * [50], 60)
    done = tidewatt("paper", "--prices", prices, status=2, cwd=tmp_path)
    assert "flat.csv: Table II needs hourly prices that vary" in done.stderr
    assert not done.stdout
