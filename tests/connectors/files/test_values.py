"""Numbers, units, gaps, spacing and repeated times."""

import numpy as np
import pytest

from connectors.files import read_load, read_prices
from tests.support.exports import CLEAN_HEADER, SUMMER, assert_same, clean, days_around, refusal, saved

NOON = 1721476800


def table(folder, cells, minutes=None, header=CLEAN_HEADER, separator=",", name="data.csv"):
    minutes = range(0, 5 * len(cells), 5) if minutes is None else minutes
    lines = [f"{np.datetime64(NOON + 60 * m, 's')}Z{separator}{cell}" for m, cell in zip(minutes, cells, strict=True)]
    return saved(folder, "\n".join([header.replace(",", separator), *lines]), name)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["$30.50", "-$4", "$-4", "($4.25)", "$(4.25)", "−7", "7-"], ",", [30.5, -4, -4, -4.25, -4.25, -7, -7]),
        (['"$1,234.50"', "30 USD/MWh", "3e1", "+.5"], ",", [1234.5, 30, 30, 0.5]),
        (['"1,234"', "45"], ",", [1234, 45]),
        (['"30,5"', '"1,234"'], ",", [30.5, 1.234]),
        (["30,5", "1.234,5", "1\u202f234,5", "-0,125 €", "7"], ";", [30.5, 1234.5, 1234.5, -0.125, 7]),
        (["30,125", "31,250"], ";", [30.125, 31.25]),
        (["30.125", "1'234.5"], "\t", [30.125, 1234.5]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, separator, expected):
    assert read_prices(table(tmp_path, cells, separator=separator)).series.values.tolist() == expected


@pytest.mark.parametrize(
    "cell", ["about 30", "inf", "1e400", "1_000", "#DIV/0!", "3.4.5", "(4", "--4", "30,5", "-9999", "1e9", '"4']
)
@pytest.mark.parametrize("row", [0, 2, 4])
def test_a_bad_cell_names_file_and_line(tmp_path, cell, row):
    cells = ["30.5"] * 6
    cells[row] = cell
    assert f"data.csv, line {row + 2}:" in refusal(read_prices, table(tmp_path, cells))


@pytest.mark.parametrize(
    "bad", ["yesterday,30", "not a time,30", "2024-07-19T0,30", "oops", "oops,oops", "2024-07-19T09:00:00Z"]
)
@pytest.mark.parametrize("line", [3, 4, 40])
def test_a_bad_row_names_file_and_line(tmp_path, bad, line):
    lines = clean(days_around(SUMMER)).splitlines()
    lines[line - 1] = bad
    assert f"data.csv, line {line}:" in refusal(read_prices, saved(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize("bad", ["yesterday,30", "not a time,30", "bad-date,30", "timestamp,30"])
@pytest.mark.parametrize("line", [2, 73])
def test_a_bad_first_or_last_row_is_no_header_or_footer(tmp_path, bad, line):
    lines = clean(days_around(SUMMER)).splitlines()
    lines[line - 1] = bad
    assert f"data.csv, line {line}:" in refusal(read_prices, saved(tmp_path, "\n".join(lines)))


def test_digit_grouping_that_cannot_be_told_is_refused(tmp_path):
    for cells in (["1.977", "2.010"], ["1,977", "2,010"]):
        assert "thousands" in refusal(read_load, table(tmp_path, cells, header="time,kW", separator=";"))
    assert "another decimal mark" in refusal(read_prices, table(tmp_path, ["30,5", "30.5"], separator=";"))


@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("time,price ($/kWh)", "0.0348036", {}),
        ("time,Price (¢/kWh)", "3.48036", {}),
        ("time,price", "0.0348036", {"unit": "usd_per_kwh"}),
        ("time,price", "0.0348036", {"unit": "usd_per_kwh", "day_ahead": True}),
        ("time,price", "34.8036", {"unit": "usd_per_kwh", "day_ahead": True}),
        ("Prices in $/kWh\ntime,price", "0.0348036", {}),
    ],
)
def test_price_units(tmp_path, header, cell, options):
    assert read_prices(table(tmp_path, [cell] * 2, header=header), **options).series.values.tolist() == [34.8036] * 2


def test_prices_that_do_not_fit_their_unit(tmp_path):
    low = table(tmp_path, ["0.03", "0.04"], header="time,price")
    assert "--unit usd_per_kwh" in refusal(read_prices, low)
    assert read_prices(low, unit="usd_per_mwh").series.values.tolist() == [0.03, 0.04]
    assert "too high for $/kWh" in refusal(read_prices, table(tmp_path, ["30", "40"]), unit="usd_per_kwh")
    assert "usd_per_mwh or usd_per_kwh" in refusal(read_prices, low, unit="dollars")


@pytest.mark.parametrize("missing", [None, "", "NaN", "NA", "n/a", "null"])
def test_missing_prices_are_a_reported_gap_and_zero_is_a_price(tmp_path, missing):
    cells = {minute: "0" if minute < 30 or minute >= 60 else missing for minute in range(0, 90, 5)}
    cells = {minute: cell for minute, cell in cells.items() if cell is not None}
    reading = read_prices(table(tmp_path, list(cells.values()), list(cells)))
    assert reading.series.values.tolist() == [0] * 12
    assert np.isnan(reading.series.resampled(NOON, NOON + 5400, 300)).tolist() == [False] * 6 + [True] * 6 + [False] * 6
    assert "6 intervals missing in 1 gap, the longest 30 minutes from 2024-07-20T12:30Z" in reading.understood


@pytest.mark.parametrize(("step", "hour"), [(60, [60]), (15, [60] * 4), (5, [60] * 12), (15, [20, 40, 60, 120])])
def test_an_hour_costs_the_same_at_any_spacing(tmp_path, step, hour):
    cells = [10] * len(hour) + hour + [10] * len(hour)
    series = read_prices(table(tmp_path, cells, range(0, 180, step))).series
    assert series.resampled(NOON + 3600, NOON + 7200, 300).sum() * 2 / 12 == 120


@pytest.mark.parametrize(
    ("before", "after"), [(60, 5), (5, 60), (15, 5), (5, 15), (60, 15), (15, 60), (10, 5), (30, 15)]
)
def test_spacing_that_changes_halfway_names_the_row(tmp_path, before, after):
    first, second = range(0, 240, before), range(240, 480, after)
    message = refusal(read_prices, table(tmp_path, [30] * (len(first) + len(second)), [*first, *second]))
    assert f"line {len(first) + 3}:" in message
    assert "changes the spacing" in message
    parts = [table(tmp_path, [30] * len(part), part, name=f"{part[0]}.csv") for part in (first, second)]
    assert read_prices(parts).series.resampled(NOON, NOON + 8 * 3600, 300).tolist() == [30] * 96


def test_end_times_let_spacing_change(tmp_path):
    text = "start,end,kWh\n2024-07-20T12:00Z,2024-07-20T13:00Z,100\n2024-07-20T13:00Z,2024-07-20T13:15Z,50"
    assert read_load(saved(tmp_path, text)).series.values.tolist() == [100] * 4 + [200]


def test_scattered_gaps_are_not_a_change_of_spacing(tmp_path):
    minutes = [0, 5, 15, 25, 35, 40, 100, 105, 135]
    assert read_prices(table(tmp_path, [30] * 9, minutes)).series.step_seconds == 300


@pytest.mark.parametrize(
    ("minutes", "words"),
    [([0, 5, 10, 12, 15, 20, 25], "line 5"), (range(0, 70, 7), "7 minutes"), (range(0, 14400, 1440), "1 day")],
)
def test_odd_spacing_is_refused(tmp_path, minutes, words):
    assert words in refusal(read_prices, table(tmp_path, [30] * len(minutes), minutes))


def test_two_prices_for_one_time(tmp_path):
    path = table(tmp_path, [30, 31, 32, 33], [0, 5, 10, 5])
    message = refusal(read_prices, path)
    assert all(words in message for words in ("line 5", "line 3", "2024-07-20T12:05:00Z", "--duplicates"))
    assert read_prices(path, duplicates="first").series.values.tolist() == [30, 31, 32]
    assert read_prices(path, duplicates="last").series.values.tolist() == [30, 33, 32]


def test_overlapping_files_that_agree_are_joined(tmp_path):
    series = days_around(SUMMER)
    header, *lines = clean(series).splitlines()
    files = [saved(tmp_path, "\n".join([header, *part]), name) for name, part in (("b", lines[30:]), ("a", lines[:40]))]
    reading = read_prices(files)
    assert_same(reading.series, series)
    assert "10 repeated rows dropped" in reading.understood


def test_files_of_different_nodes_are_not_mixed(tmp_path):
    files = [
        table(tmp_path, [f"{node},{price}"] * 2, [first, first + 5], "time,node,lmp", name=node)
        for node, price, first in (("A", 30, 0), ("B", 40, 10))
    ]
    assert "several nodes: 'A', 'B'" in refusal(read_prices, files)
    assert read_prices(files, node="B").series.values.tolist() == [40, 40]
    assert read_prices(files, node_hint="A").series.values.tolist() == [30, 30]


@pytest.mark.parametrize(("unit", "expected"), [("p/kWh", 45), ("c per kWh", 45), ("mills/kWh", 4.5)])
def test_small_change_is_not_taken_for_dollars(tmp_path, unit, expected):
    assert read_prices(table(tmp_path, ["4.5"] * 2, header=f"time,price ({unit})")).series.values[0] == expected


@pytest.mark.parametrize(("name", "cell"), [("price_cents", "4.5"), ("price", "4.5¢"), ("cents/MWh", "4500")])
def test_cents_for_an_unsaid_amount_need_the_flag(tmp_path, name, cell):
    assert "--unit cents_per_kwh" in refusal(read_prices, table(tmp_path, [cell] * 2, header=f"time,{name}"))


def test_prices_that_may_be_cents_are_pointed_out_and_a_day_ahead_file_follows_the_flag(tmp_path):
    path = table(tmp_path, ["4.5"] * 2, header="time,price")
    assert "--unit cents_per_kwh" in read_prices(path).understood
    assert read_prices(path, unit="cents_per_kwh", day_ahead=True).series.values[0] == 45


@pytest.mark.parametrize(("name", "kw"), [("sum(ups_power_watts)", 2), ("Demand kilo watts", 2000)])
def test_a_unit_spelt_out_after_another_word(tmp_path, name, kw):
    assert read_load(table(tmp_path, ["2000"] * 2, header=f"time,{name}")).series.values[0] == kw


def test_the_cost_in_a_meter_export_is_no_price(tmp_path):
    assert "no price column" in refusal(read_prices, table(tmp_path, ["160,24"] * 2, header="time,kWh,Cost ($)"))
