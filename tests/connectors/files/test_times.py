"""Every way of saying when gives the same instants, through both clock changes."""

from collections import Counter

import numpy as np
import pytest

from connectors.files import read_prices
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

LOCAL = {"timezone": LA}
US_LOCAL = LOCAL | {"date_order": "month-first"}


def label(start, end):
    """The end as meters write it: the start's clock time plus the length, up to 24:00."""
    minutes = start.hour * 60 + start.minute + int(end.timestamp() - start.timestamp()) // 60
    return f"{minutes // 60:02}:{minutes % 60:02}"


def excel(moment):
    return (moment.timestamp() + moment.utcoffset().total_seconds()) / 86400 + 25569


SPELLINGS = {
    "offsets": ("time", lambda s, e: s.isoformat(), {}),
    "offsets without a colon": ("time", lambda s, e: f"{s:%Y-%m-%d %H:%M:%S.000 %z}", {}),
    "zone letters": ("time", lambda s, e: f"{s:%Y-%m-%d %H:%M %Z}", {}),
    "zone column": ("Time Stamp,Time Zone", lambda s, e: f"{s:%Y-%m-%d %H:%M,%Z}", {}),
    "PT": ("time", lambda s, e: f"{s:%m/%d/%Y %I:%M %p} PT", {"date_order": "month-first"}),
    "PT after a time of day": ("Date,Time", lambda s, e: f"{s:%Y-%m-%d,%H:%M} PT", {"timezone": "UTC"}),
    "PPT in a column": ("time,tz", lambda s, e: f"{s:%Y-%m-%d %H:%M},PPT", {}),
    "zone in words in a column": ("time,Time Zone", lambda s, e: f"{s:%Y-%m-%d %H:%M},Pacific", {"timezone": "UTC"}),
    "zone in the date's name": ("Date (PT),Time", lambda s, e: f"{s:%Y-%m-%d,%H:%M}", {"timezone": "UTC"}),
    "PST for the clock on the wall": ("time", lambda s, e: f"{s:%Y-%m-%d %H:%M} PST", LOCAL),
    "offset column": ("time,utc_offset", lambda s, e: f"{s:%Y-%m-%d %H:%M,%z}", {}),
    "zone name column": ("time,tz", lambda s, e: f"{s:%Y-%m-%d %H:%M},{LA}", {}),
    "zone in the name": ("Time (Pacific)", lambda s, e: f"{s:%Y-%m-%d %H:%M}", {}),
    "offset in the name": ("Time (UTC+00:00)", lambda s, e: f"{utc(s):%Y-%m-%d %H:%M}", {}),
    "name outranks flag": ("time_utc", lambda s, e: f"{utc(s):%Y-%m-%d %H:%M}", LOCAL),
    "local": ("time", lambda s, e: f"{s:%Y/%m/%d %H:%M:%S}", LOCAL),
    "twelve hours": ("Date", lambda s, e: f"{s.month}/{s.day}/{s.year} {s:%I:%M:%S %p}", US_LOCAL),
    "day first": ("Datum", lambda s, e: f"{s:%d.%m.%y %H:%M}", LOCAL | {"date_order": "day-first"}),
    "month names": ("when", lambda s, e: f"{s:%d-%b-%Y %H:%M}", LOCAL),
    "in words": ("when", lambda s, e: f'"{s:%A, %B %d, %Y %I:%M%p}"', LOCAL),
    "compact": ("time", lambda s, e: f"{utc(s):%Y%m%dT%H%M%SZ}", {}),
    "digits only": ("time", lambda s, e: f"{s:%Y%m%d%H%M}", LOCAL),
    "bare midnight": ("time", lambda s, e: f"{s:%Y-%m-%d %H:%M}".removesuffix(" 00:00"), LOCAL),
    "epoch": ("timestamp", lambda s, e: f"{s.timestamp():.0f}", {}),
    "epoch ms": ("ts", lambda s, e: f"{s.timestamp():.0f}000", {}),
    "epoch ns": ("time", lambda s, e: f"{s.timestamp():.0f}000000000", {}),
    "spreadsheet days": ("date", lambda s, e: f"{excel(s):.8f}", LOCAL),
    "late logger": ("time", lambda s, e: f"{utc(s):%Y-%m-%dT%H:%M}:0{s.hour % 7}Z", {}),
    "date and time": ("Date,Time", lambda s, e: f"{s:%Y-%m-%d,%H:%M}", LOCAL),
    "HHMM": ("Date,Time", lambda s, e: f"{s:%Y-%m-%d,%H%M}", LOCAL),
    "HHMM up to 2400": ("Date,End Time", lambda s, e: f"{s:%Y-%m-%d},{int(label(s, e).replace(':', ''))}", LOCAL),
    "time on day zero": ("Date,Time", lambda s, e: f"{s:%Y-%m-%d,1899-12-30 %H:%M}", LOCAL),
    "JavaScript": ("time", lambda s, e: f"{s:%a %b %d %Y %H:%M:%S GMT%z} (Pacific Time)", {}),
    "range": ("Date,Period", lambda s, e: f"{s:%Y-%m-%d,%H:%M}-{e:%H:%M}", LOCAL),
    "dated range": ("MTU", lambda s, e: f"{s:%Y-%m-%d %H:%M} - {e:%Y-%m-%d %H:%M}", LOCAL),
    "split up": ("Year,Month,Day,Hour,Minute", lambda s, e: f"{s.year},{s.month},{s.day},{s.hour},{s.minute}", LOCAL),
    "end in UTC": ("interval_end", lambda s, e: e.isoformat(), {}),
    "end first": ("end,start", lambda s, e: f"{e.isoformat()},{s.isoformat()}", {}),
    "local end": ("Interval Ending", lambda s, e: f"{e:%Y-%m-%d %H:%M}", LOCAL),
    "end by flag": ("time", lambda s, e: f"{e:%Y-%m-%d %H:%M}", LOCAL | {"stamps": "end"}),
    "end up to 24:00": ("Date,Time", lambda s, e: f"{s:%Y-%m-%d},{label(s, e)}", LOCAL),
    "dated 24:00": ("Hour Ending", lambda s, e: f"{s:%m/%d/%Y} {label(s, e)}", US_LOCAL),
    "published too": ("published,time", lambda s, e: f"2024-12-01T03:00:00Z,{s:%Y-%m-%d %H:%M}", LOCAL),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_across_clock_changes(tmp_path, spelling):
    header, stamp, options = SPELLINGS[spelling]
    for day, step in [(SPRING, 3600), (SPRING, 900), (AUTUMN, 3600), (AUTUMN, 900)]:
        series = days_around(day, step)
        first, *lines = export(series, f"{header},price", lambda s, e, price: f"{stamp(s, e)},{price}").splitlines()
        for ordered in (lines, lines[::-1]):
            assert_same(read_prices(saved(tmp_path, "\n".join([first, *ordered])), **options).series, series)


def counted_through(series):
    seen = Counter()
    for start, _, price in rows(series):
        seen[start.date()] += 1
        yield start, seen[start.date()], price


NUMBERINGS = {
    "hour beginning": ("Hour", lambda s, n: s.hour),
    "hour ending": ("Hour", lambda s, n: s.hour + 1),
    "25 in its place": ("HE", lambda s, n: 25 if s.fold else s.hour + 1),
    "02X": ("Hour Ending", lambda s, n: f"{s.hour + 1:02}{'X' * s.fold}"),
    "counted 1 to 23 or 25": ("hour_ending", lambda s, n: n),
    "counted from 0": ("hour beginning", lambda s, n: n - 1),
    "counted clock times": ("Hour Ending", lambda s, n: f"{n:02}:00"),
    "as floats": ("hour", lambda s, n: s.hour + 1.0),
    "range": ("Hours", lambda s, n: f"{s.hour:02} - {s.hour + 1:02}"),
    "HE prefix": ("hour", lambda s, n: f"HE{s.hour + 1:02}"),
}


@pytest.mark.parametrize("day", [SPRING, AUTUMN, SUMMER])
@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_numbered_hours(tmp_path, numbering, day):
    (name, hour), series = NUMBERINGS[numbering], days_around(day)
    lines = [f"{start:%Y-%m-%d},{hour(start, count)},{price}" for start, count, price in counted_through(series)]
    assert_same(read_prices(saved(tmp_path, "\n".join([f"Date,{name},LMP", *lines])), **LOCAL).series, series)


@pytest.mark.parametrize("day", [SPRING, AUTUMN])
def test_periods_counted_through_the_day(tmp_path, day):
    series = days_around(day, 1800)
    lines = [f"{start:%Y-%m-%d},{count},{price}" for start, count, price in counted_through(series)]
    path = saved(tmp_path, "\n".join(["Settlement Date,Settlement Period,Price", *lines]))
    assert_same(read_prices(path, **LOCAL).series, series)


def test_caiso_hour_25_is_the_repeated_hour_even_when_sorted_last(tmp_path):
    series = days_around(AUTUMN)
    lines = sorted(f"{s:%Y-%m-%d},{25 if s.fold else s.hour + 1:02},{price}" for s, _, price in rows(series))
    reading = read_prices(saved(tmp_path, "\n".join(["OPR_DT,OPR_HR,LMP", *lines])), **LOCAL)
    assert_same(reading.series, series)
    assert "hour 25 of 2024-11-03 is the repeated hour" in reading.understood


@pytest.mark.parametrize(
    ("day", "zone", "count"), [(SPRING, LA, 276), (AUTUMN, LA, 300), ("2024-10-27", "Europe/Berlin", 300)]
)
def test_a_flat_price_on_a_clock_change_day_keeps_every_slot(tmp_path, day, zone, count):
    text = export(days_around(day, 300, zone), "time,price", lambda s, *_: f"{s:%Y-%m-%d %H:%M},50", zone)
    for lines in (text.splitlines()[1:], sorted(text.splitlines()[1:])):
        series = read_prices(saved(tmp_path, "\n".join(["time,price", *lines])), timezone=zone).series
        assert np.diff(series.starts).tolist() == [300] * (288 + count + 288 - 1)
        assert_same(read_prices(saved(tmp_path, clean(series))).series, series)


def test_sorting_by_local_time_loses_the_autumn_hour(tmp_path):
    lines = sorted(f"{s:%Y-%m-%d %H:%M},{price}" for s, _, price in rows(days_around(AUTUMN, 900)))
    message = refusal(read_prices, saved(tmp_path, "\n".join(["time,price", *lines])), **LOCAL)
    assert "'2024-11-03 01:00' comes twice as the clocks go back" in message


def test_standard_time_all_year_is_noticed_and_can_be_read(tmp_path):
    series = days_around(SPRING)
    path = saved(tmp_path, export(series, "time,price", lambda s, _, p: f"{s:%Y-%m-%d %H:%M},{p}", "Etc/GMT+8"))
    assert "--timezone UTC-8" in refusal(read_prices, path, **LOCAL)
    assert_same(read_prices(path, timezone="UTC-8").series, series)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,price\n2024-07-20 00:00,30\n2024-07-20 01:00,31", {}, "line 2: '2024-07-20 00:00' names no time zone"),
        ("time,price\n2024-07-20 00:00Z,30\n2024-07-20 01:00,31", {}, "line 3: '2024-07-20 01:00' names no time zone"),
        ("time (PST),price\n2024-07-20 00:00,30\n2024-07-20 01:00,31", {}, "--timezone"),
        ("time,price\n2024-07-20 00:00 PT,30\n2024-07-20 01:00 ET,31", {}, "several zones, 'ET', 'PT'"),
        ("time,tz,price\n2024-07-20 00:00,Eastern Daylight Time,30", LOCAL, f"which is not {LA}"),
        ("time,price\n01/02/2024 00:00,30\n01/02/2024 01:00,31", LOCAL, "--date-order"),
        ("time,price\n13/02/2024 00:00,30\n02/14/2024 01:00,31", LOCAL, "line 3: '02/14/2024 01:00' is not day-first"),
        ("time,price\n2023-02-28 00:00Z,30\n2023-02-29 00:00Z,31", {}, "line 3: '2023-02-29 00:00Z' is not a date"),
        ("time,price\n2023-02-28 00:00Z,30\n2023-02-28 25:00Z,31", {}, "line 3"),
        ("time,price\n2023-02-28 00:00Z,30\n,31\n2023-02-28 02:00Z,31", {}, "line 3: has no time"),
        ("time,price\n24/07/20 23:00,30\n24/07/21 00:00,31", LOCAL, "line 3: '24/07/21 00:00' is a year from"),
        ("date,slot,price\n2024-07-20,a,30\n2024-07-20,b,31", LOCAL, "no time of day"),
        ("date,hour,price\n2024-07-20,3,30\n2024-07-20,4,31", LOCAL, "--stamps"),
        ("date,HE,price\n2024-07-20,24,30\n2024-07-20,25,31", LOCAL, "line 3: '2024-07-20 25' is past the end"),
        ("date,HE,price\n2024-07-20,1,30\n2024-07-20,two,31", LOCAL, "line 3"),
        ("time,price\n2024-07-20 00:00,30", {"timezone": "America/Los_Angles"}, "did you mean America/Los_Angeles"),
        ("time,price\n2024-07-20 00:00,30", {"timezone": "../zone"}, "not a time zone"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, text, options, words):
    assert words in refusal(read_prices, saved(tmp_path, text), **options)


def test_unlabelled_stamps_that_look_like_ends_are_asked_about(tmp_path):
    series = days_around(SUMMER, 300)
    path = saved(tmp_path, export(series, "Time Stamp,LBMP", lambda _, end, price: f"{end:%m/%d/%Y %H:%M:%S},{price}"))
    assert "--stamps end" in refusal(read_prices, path, **LOCAL)
    assert_same(read_prices(path, stamps="start", **LOCAL).series, Series(series.starts + 300, series.values, 300))


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("Time (EST),LMP", "America/New_York"),
        ("Time (Mountain Standard Time),LMP", "America/Phoenix"),
        ("All times are UTC\nTime,LMP", "UTC"),
        ("Prices (UTC)\nTime,LMP", "UTC"),
        ("All hours are Eastern Standard Time (EST)\nTime,LMP", "Etc/GMT+5"),
    ],
)
def test_a_flag_meant_for_another_file_does_not_move_this_one(tmp_path, header, zone):
    series = days_around(SUMMER)
    path = saved(tmp_path, export(series, header, lambda start, _, value: f"{start:%Y-%m-%d %H:%M},{value}", zone))
    assert f"which is not {LA}" in refusal(read_prices, path, **LOCAL)
    assert_same(read_prices(path, timezone=zone).series, series)


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("Time (CT),LMP", "America/Chicago"),
        ("Time (Eastern),LMP", "America/New_York"),
        ("Exported 2024-08-01 09:30 (UTC)\nTime,LMP", LA),
    ],
)
def test_a_zone_in_the_heading_outranks_the_flag_and_that_of_the_export_does_not(tmp_path, header, zone):
    series = days_around(SUMMER)
    path = saved(tmp_path, export(series, header, lambda start, _, value: f"{start:%Y-%m-%d %H:%M},{value}", zone))
    assert_same(read_prices(path, **LOCAL).series, series)


def test_letters_of_the_other_season_need_the_flag(tmp_path):
    def file(series):
        text = export(series, "time,price", lambda s, _, price: f"{s:%Y-%m-%d %H:%M} PST,{price}", "Etc/GMT+8")
        return saved(tmp_path, text)

    winter, summer = days_around("2024-01-20"), days_around(SUMMER)
    assert_same(read_prices(file(winter)).series, winter)
    assert f"--timezone {LA} if they follow the clock changes, or UTC-8" in refusal(read_prices, file(summer))
    assert "which is not UTC" in refusal(read_prices, file(summer), timezone="UTC")
    assert_same(read_prices(file(summer), timezone="UTC-8").series, summer)


@pytest.mark.parametrize("edge", [0, 1])
def test_an_hour_ending_beside_the_time_shows_which_end_it_is(tmp_path, edge):
    whole = days_around(SUMMER)
    series = Series(whole.starts[:30], whole.values[:30], 3600)
    text = export(series, "DATETIME,HOURENDING,LMP", lambda *r: f"{r[edge]:%Y-%m-%d %H:%M},{r[0].hour + 1},{r[2]}")
    assert_same(read_prices(saved(tmp_path, text), **LOCAL).series, series)
