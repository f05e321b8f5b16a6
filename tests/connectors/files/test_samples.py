"""Real downloads and exports."""

import csv
import shlex

import numpy as np
import pandas as pd
import pytest

from connectors.files import read_load, read_prices
from tests.support.exports import LA, assert_same, refusal
from tests.support.needs import DATA, sample

EXPECTED = DATA / "expected.csv"
ROWS = list(csv.DictReader(EXPECTED.read_text().splitlines())) if EXPECTED.exists() else [{"file": EXPECTED.name}]
LCG_DAY_AHEAD = "user-files/lcg_20231001-20231202_CAISO_Day-Ahead_Price.csv"


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_each_sample_gives_its_expected_prices(row):
    path, flags = sample(row["file"]), shlex.split(row["flags"])
    series = read_prices(path, **{flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}).series
    assert len(series.starts) == int(row["intervals"])
    assert series.starts[0] == pd.Timestamp(row["first_utc"]).timestamp()
    (probe,) = series.values[series.starts == pd.Timestamp(row["probe_utc"]).timestamp()]
    assert probe == pytest.approx(float(row["probe_usd_per_mwh"]), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        (LCG_DAY_AHEAD, {"node": "PGAE", "timezone": LA}, ["line 3459", "11/6/2023 12:00:00 AM", "2023-11-06 00:00"]),
        (LCG_DAY_AHEAD, {"timezone": LA}, ["'PGAE', 'SCE', 'SDGE', 'VEA'", "--node"]),
        (LCG_DAY_AHEAD, {"day_ahead": True}, ["--day-ahead-node"]),
        ("user-files/R_export_SDGE_RT5M_2019_usd_per_kwh.csv", {"timezone": LA}, ["$/kWh", "--unit"]),
        ("user-files/pandas_hourly_dam_hasp_rtm_BAYSHOR2.csv", {}, ["hasp_price_per_mwh", "--node"]),
        ("oasis/PRC_LMP_DAM_v1_csv_20240418.zip", {"node": "SCE"}, ["'SCE'", "EMBRCDR_2_N104"]),
        ("oasis/wrong_report_PRC_SHADOW_RTD_20181230.csv", {}, ["no LMP", "PRC_SHADOW"]),
        ("oasis/error_1000_no_data.xml", {}, ["1000", "No data"]),
        ("oasis/throttle_body.html", {}, ["HTML", "too soon"]),
    ],
)
def test_a_doubtful_sample_names_its_cause(name, options, words):
    message = refusal(read_prices, sample(name), **options)
    assert [word for word in words if word not in message] == []


def test_a_gridstatus_frame_reads_as_its_file_does():
    path = sample("user-files/gridstatus_sdge_day_ahead_2024_full.csv")
    frame = pd.read_csv(path, converters={"LMP": float})
    for column in ("Time", "Interval Start", "Interval End"):
        frame[column] = pd.to_datetime(frame[column], utc=True).dt.tz_convert("US/Pacific")
    assert_same(read_prices(frame).series, read_prices(path).series)


@pytest.mark.parametrize(
    ("read", "name"),
    [(read_prices, "prices/HUB3AVG_RTM5_2024.csv.gz"), (read_load, "load/google_3mw_2019-07_08.csv.gz")],
)
def test_clean_files_are_read_exactly(read, name):
    expected = pd.read_csv(sample(name), converters={1: float}).iloc[:, 1]
    assert np.array_equal(read(sample(name)).series.values, expected)
