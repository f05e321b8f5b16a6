"""Other markets' and utilities' exports, with made-up values."""

from itertools import groupby

import pandas as pd
import pytest

from connectors.files import read_load, read_prices
from controller.series import Series
from tests.support.exports import (
    AUTUMN,
    LA,
    SPRING,
    SUMMER,
    assert_same,
    clean,
    days_around,
    export,
    refusal,
    rows,
    saved,
    utc,
)

US = {"timezone": LA, "date_order": "month-first"}

MARKETS = {
    "ERCOT": (
        900,
        "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointType,SettlementPointPrice,DSTFlag",
        lambda s, e, p, node: f"{s:%m/%d/%Y},{s.hour + 1},{s.minute // 15 + 1},{node},HU,{p},{'NY'[s.fold]}",
    ),
    "ERCOT day-ahead": (
        3600,
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        lambda s, e, p, node: f"{s:%m/%d/%Y},{s.hour + 1:02}:00,{node}, {p},{'NY'[s.fold]}",
    ),
    "PJM": (
        3600,
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,voltage,equipment,type,zone,"
        "system_energy_price_da,total_lmp_da,congestion_price_da,marginal_loss_price_da,row_is_current,version_nbr",
        lambda s, e, p, node: (
            f"{utc(s):%m/%d/%Y %I:%M:%S %p},{s:%m/%d/%Y %I:%M:%S %p},{len(node)},{node},,,HUB,,9,{p},1,2,TRUE,1"
        ),
    ),
    "NYISO": (
        3600,
        '"Time Stamp","Name","PTID","LBMP ($/MWHr)",'
        '"Marginal Cost Losses ($/MWHr)","Marginal Cost Congestion ($/MWHr)"',
        lambda s, e, p, node: f'"{s:%m/%d/%Y %H:%M}","{node}",6175{len(node)},{p},1.5,0.00',
    ),
    "ISO New England": (
        3600,
        '"C","Hourly LMP Report"\n"C","Report for: 03/17/2024 - 03/17/2024"\n'
        '"H","Date","Hour Ending","Location ID","Location Name","Location Type","Locational Marginal Price",'
        '"Energy Component"\n"H","Date","HE","String","String","String","Number","Number"',
        lambda s, e, p, node: f'"D","{s:%m/%d/%Y}","{s.hour + 1:02}{"X" * s.fold}","{len(node)}","{node}","HUB",{p},3',
    ),
    "SPP": (
        300,
        "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC,MCC,MEC",
        lambda s, e, p, node: f"{e:%m/%d/%Y %H:%M:%S},{utc(e):%m/%d/%Y %H:%M:%S},{node},P{node},{p},0,1,2",
    ),
    "parts in rows": (
        3600,
        "time,hub,item,value",
        lambda s, e, p, node: f"{s.isoformat()},{node},MCC,3\n{s.isoformat()},{node},LMP,{p}",
    ),
}


@pytest.mark.parametrize("day", [SPRING, AUTUMN])
@pytest.mark.parametrize("market", MARKETS)
def test_long_layouts_of_other_markets(tmp_path, market, day):
    step, header, row = MARKETS[market]
    series = days_around(day, step)
    text = export(series, header, lambda s, e, p: f"{row(s, e, 7, 'NORTH')}\n{row(s, e, p, 'WEST')}")
    path = saved(tmp_path, text + '"T","146 lines"\n' * (market == "ISO New England"))
    assert "'NORTH', 'WEST'; choose one with --node" in refusal(read_prices, path, **US)
    assert_same(read_prices(path, node="west", **US).series, series)
    assert_same(read_prices(path, node_hint="WEST", **US).series, series)


def test_a_repeated_hour_flag_survives_sorting(tmp_path):
    (_, header, row), series = MARKETS["ERCOT"], days_around(AUTUMN, 900)
    lines = sorted(row(*each, "WEST") for each in rows(series))
    assert_same(read_prices(saved(tmp_path, "\n".join([header, *lines])), **US).series, series)


def test_a_column_for_each_node(tmp_path):
    series = days_around(SUMMER)
    path = saved(tmp_path, export(series, ",NP15,SP15", lambda s, _, price: f"{s.isoformat()},1,{price}"))
    assert "'NP15', 'SP15'" in refusal(read_prices, path, node_hint="elsewhere")
    assert_same(read_prices(path, node="sp15").series, series)
    assert_same(read_prices(path, node_hint="SP15").series, series)


def test_a_column_named_only_for_its_market_is_a_price_too(tmp_path):
    path = saved(tmp_path, clean(days_around(SUMMER), "time,Day-Ahead Price,Real-Time").replace("Z,", "Z,1,"))
    assert "'Day-Ahead Price', 'Real-Time'; choose one" in refusal(read_prices, path)


def test_a_node_may_be_a_number_and_grafanas_undefined_is_a_gap(tmp_path):
    text = "time,pnode_id,lmp\n" + "".join(f"2024-07-20T00:00Z,{n},{p}\n" for n, p in ((7, 30), (8, "undefined")))
    assert read_prices(saved(tmp_path, text), node=7).series.values.tolist() == [30]
    assert "no price in any row" in refusal(read_prices, saved(tmp_path, text), node=8)


def test_a_node_and_a_column_can_be_chosen_together(tmp_path):
    series = days_around(SUMMER)
    text = export(
        series, "time,node,da_price,rt_price", lambda s, _, p: f"{s.isoformat()},A,1,2\n{s.isoformat()},B,3,{p}"
    )
    assert "--node 'B,da_price'" in refusal(read_prices, saved(tmp_path, text), node="B")
    assert_same(read_prices(saved(tmp_path, text), node="B,rt_price").series, series)


def test_a_hint_is_ignored_where_there_is_no_choice_but_a_named_node_is_not(tmp_path):
    series = days_around(SUMMER)
    path = saved(tmp_path, export(series, "time,node,lmp", lambda s, _, price: f"{s.isoformat()},A,{price}"))
    assert_same(read_prices(path, node_hint="B").series, series)
    assert "no node or column called 'B'" in refusal(read_prices, path, node="B")


@pytest.mark.parametrize("day", [SPRING, AUTUMN, SUMMER])
def test_a_column_for_each_hour(tmp_path, day):
    series, lines = days_around(day), ["Date," + ",".join(f"HE{hour}" for hour in range(1, 26)) + ",Average"]
    for date, hours in groupby(rows(series), lambda row: row[0].date()):
        prices = [str(price) for *_, price in hours]
        lines.append(",".join([str(date), *[*prices, "", ""][:25], "99"]))
    assert_same(read_prices(saved(tmp_path, "\n".join(lines)), timezone=LA).series, series)


def test_a_column_for_each_hour_with_the_date_in_the_title(tmp_path):
    whole = days_around(SUMMER)
    series = Series(whole.starts[24:48], whole.values[24:48], 3600)
    hours, prices = ",".join(f"HE {hour}" for hour in range(1, 25)), ",".join(map(str, series.values))
    text = f"Day Ahead LMPs\n07/20/2024\n\nNode,Type,Value,{hours}\nA,Hub,LMP,{prices}\nA,Hub,MCC{',1' * 24}\n"
    assert_same(read_prices(saved(tmp_path, text), timezone=LA).series, series)


METERS = {
    "W": ("time,Power (W)", lambda s, e, kw: f"{s.isoformat()},{kw * 1000}"),
    "MW": ("time,load_MW", lambda s, e, kw: f"{s.isoformat()},{kw / 1000}"),
    "kWh at the end": ("Interval End,kWh,kVARh", lambda s, e, kw: f"{e.isoformat()},{kw / 4},3"),
    "unit in words": ("time,Usage (kilowatt-hours)", lambda s, e, kw: f"{s.isoformat()},{kw / 4}"),
    "unit in cells": ("time,demand", lambda s, e, kw: f"{s.isoformat()},{kw} kW"),
    "unit row": ("time,demand,temperature\n,kW,degF", lambda s, e, kw: f"{s.isoformat()},{kw},70"),
    "unit column": (
        'Name,A B\nAddress,"1 W Main St, CA"\nAccount Number,1234567890\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda s, e, kw: f"Electric usage,{s:%Y-%m-%d,%H:%M},{s.hour:02}:{s.minute + 14},{kw / 4},kWh,$0.08,",
    ),
    "import and export": (
        "DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST",
        lambda s, e, kw: f"{s:%m/%d/%Y,%H:%M},{e:%H:%M},{kw / 4},0,$1",
    ),
    "a title and a header for each day": (
        'Energy Usage Information\n\nDetailed Usage\n"Start date: 2024-11-02 00:00:00  for 3 days"',
        lambda s, e, kw: (
            (
                f'\n"Data for period starting: {s:%Y-%m-%d %H:%M:%S}  for 24 hours"\n'
                "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
            )
            * (s.hour == s.minute == 0)
            + f'"{s:%Y-%m-%d %H:%M:%S}\xa0to\xa0{e:%Y-%m-%d %H:%M:%S}","{kw / 4}",""'
        ),
    ),
    "unit in the titles": (
        "Meter Number,09999999\nReading Start,11/1/2022 00:00\nTotal Usage,817.4\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda s, e, kw: f'"09999999","{s:%m/%d/%Y}","{s:%I:%M %p}","15","{kw / 4}","","{kw / 4}"',
    ),
}


@pytest.mark.parametrize("meter", METERS)
def test_meter_exports(tmp_path, meter):
    series = days_around(AUTUMN, 900)
    assert_same(read_load(saved(tmp_path, export(series, *METERS[meter])), **US).series, series)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *((name, 4) for name in ("Usage K Wh", "kWhDelivered", "KWH", "kW-hr", "kWhr", "usagekWh")),
        ("kWh/h", 1),
        ("K W", 1),
    ],
)
def test_spellings_of_a_unit(tmp_path, name, factor):
    series = days_around(SUMMER, 900)
    assert read_load(saved(tmp_path, clean(series, f"time,{name}"))).series.values[0] == series.values[0] * factor


def test_green_button_xml(tmp_path):
    series = days_around(AUTUMN, 900)
    text = export(
        series,
        '<feed xmlns:e="http://naesb.org/espi"><e:ReadingType><e:powerOfTenMultiplier>-1</e:powerOfTenMultiplier>'
        "<e:uom>72</e:uom></e:ReadingType>",
        lambda s, _, kw: (
            f"<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>{s.timestamp():.0f}"
            f"</e:start></e:timePeriod><e:value>{kw * 2500:.0f}</e:value></e:IntervalReading>"
        ),
    )
    assert_same(read_load(saved(tmp_path, text + "</feed>")).series, series)


def test_deferrable_load_is_part_of_the_load(tmp_path):
    series, header = days_around(SUMMER), "interval_start_utc,load_kw,deferrable_kw"
    reading = read_load(saved(tmp_path, export(series, header, lambda s, _, kw: f"{s.isoformat()},{kw},{kw / 4}")))
    assert_same(reading.deferrable, Series(series.starts, series.values / 4, 3600))
    too_much = saved(tmp_path, export(series, header, lambda s, _, kw: f"{s.isoformat()},{kw},{kw + 1}"))
    assert "line 2" in refusal(read_load, too_much)


@pytest.mark.parametrize(
    ("header", "cells", "words", "options"),
    [
        ("time,load", "{}", "--load-unit", {"unit": "kW"}),
        ("A 3 MW site\ntime,load", "{}", "--load-unit", {"unit": "kw"}),
        ("time,IT kW,Total kW", "1,{}", "--load-column", {"column": "total kw"}),
        ("time,meter,kW", "east,{}\n2024-07-20T00:00Z,west,1", "--load-column", {"column": "east"}),
    ],
)
def test_load_messages_name_the_load_flags(tmp_path, header, cells, words, options):
    series = days_around(SUMMER)
    path = saved(tmp_path, export(series, header, lambda s, _, kw: f"{s.isoformat()},{cells.format(kw)}"))
    assert words in refusal(read_load, path)
    assert_same(read_load(path, **options).series, series)


def test_what_is_not_load_is_refused(tmp_path):
    series = days_around(SUMMER)
    assert "no load column" in refusal(read_load, saved(tmp_path, clean(series)))
    assert "no price column" in refusal(read_prices, saved(tmp_path, clean(series, "time,load_kw")))
    register = Series(series.starts, series.values.cumsum(), 3600)
    assert "running total" in refusal(read_load, saved(tmp_path, clean(register, "time,kWh")))
    daily = Series(series.starts, series.values.reshape(3, 24).cumsum(1).ravel(), 3600)
    assert "running total" in refusal(read_load, saved(tmp_path, clean(daily, "time,kWh")))
    exported = Series(series.starts, -series.values, 3600)
    assert "line 2: the load is negative" in refusal(read_load, saved(tmp_path, clean(exported, "time,kW")))


def test_pandas_objects(tmp_path):
    series = days_around(AUTUMN)
    data = pd.Series(series.values, pd.to_datetime(series.starts, unit="s", utc=True).tz_convert(LA))
    for form in (data, data.astype("Float64").to_frame("LMP"), data.reset_index(), [data[:30], data[30:]]):
        assert_same(read_prices(form).series, series)
    assert_same(read_prices(saved(tmp_path, data.to_csv())).series, series)
    assert_same(read_prices(saved(tmp_path, data.rename("x").reset_index().to_csv()), node="x").series, series)
    assert_same(read_load(data.rename("load_kw")).series, series)
    assert_same(read_prices(data.tz_localize(None), timezone=LA).series, series)
    assert "time zone" in refusal(read_prices, data.tz_localize(None))
    stripped = data.rename_axis("interval_start_utc").tz_localize(None)
    assert_same(read_prices(stripped, timezone=LA).series, series)
    assert len(read_prices(data.mask(data == data.iloc[3])).series.starts) == len(data) - 1


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"time" "price"', lambda s, _, v: f'"{s:%Y-%m-%d %H:%M:%S}" {v}'),
        ("time,price", lambda s, _, v: f'="{s:%Y-%m-%d %H:%M}",="{v}"'),
        ("time,price", lambda s, _, v: f"{s:%a %b %d %H:%M:%S %Z %Y},{v}"),
        ("time,price", lambda s, _, v: f"{s:%I:%M %p %m/%d/%Y},{v}"),
        ("millisUTC,price", lambda s, _, v: f"{s.timestamp() * 1000:.0f},{v}"),
        ("_start,_stop,_time,price", lambda s, _, v: f"2024-07-01T00:00:00Z,2024-08-01T00:00:00Z,{s.isoformat()},{v}"),
        ("Date,HE,price", lambda s, _, v: f"{s:%m/%d/%Y}" * (s.hour == 0) + f",{s.hour + 1},{v}"),
        ("Date,Time,price", lambda s, _, v: f"{s:%Y-%m-%d 00:00:00}" * (s.hour == 0) + f",{s:%H:%M},{v}"),
    ],
)
def test_exports_of_general_tools(tmp_path, header, row):
    series = days_around(SUMMER)
    assert_same(read_prices(saved(tmp_path, export(series, header, row)), timezone=LA).series, series)


def test_a_day_whose_only_date_is_lost_is_not_taken_for_the_day_before(tmp_path):
    def row(start, _, value):
        return f"{start:%m/%d/%Y}" * (start.hour == 0 and start.day != 20) + f",{start.hour + 1},{value}"

    path = saved(tmp_path, export(days_around(SUMMER), "Date,HE,price", row))
    assert "line 26" in refusal(read_prices, path, timezone=LA)
