"""Encodings, separators, archives and workbooks, and the limits on each."""

import bz2
import gzip
import io
import lzma
from datetime import time
from math import sin
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.files import read_prices, sources
from connectors.files.clean import clean_prices
from connectors.files.limits import MAX_BYTES, MAX_ROWS
from controller.errors import InputError
from controller.series import Series
from tests.support.exports import (
    AUTUMN,
    CLEAN_HEADER,
    LA,
    SUMMER,
    assert_same,
    clean,
    days_around,
    refusal,
    rows,
    saved,
)
from tests.support.oasis import zipped

SERIES = days_around(SUMMER)
TEXT = clean(SERIES)
PACKINGS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a.csv": gzip.compress(data)})]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@given(
    prices=st.lists(st.floats(-2000, 5000), min_size=2, max_size=40),
    step=st.sampled_from([300, 900, 3600]),
    first=st.integers(300_000, 500_000),
)
def test_clean_prices_round_trip_exactly(folder, prices, step, first):
    series = Series(first * 3600 + step * np.arange(len(prices)), np.array(prices), step)
    assert_same(read_prices(saved(folder, clean_prices(series))).series, series)


@given(
    separator=st.sampled_from([",", ";", "\t", "|", ", "]),
    comma=st.booleans(),
    quote=st.sampled_from(["", '"']),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    titles=st.sampled_from(
        [[], ["Café prices, July"], ["sep=;"], ["Report", "Exported,2024-08-01 10:00", "Rows,72", ""]]
    ),
    footer=st.sampled_from([[], ["Total", "123"], ["Source: CAISO"], ["", ""]]),
    flipped=st.booleans(),
    pack=st.sampled_from(PACKINGS),
    order=st.permutations(range(len(SERIES.starts))),
)
def test_any_way_of_saving_gives_the_same_prices(
    folder, separator, comma, quote, newline, encoding, case, titles, footer, flipped, pack, order
):
    header, *body = (line.split(",") for line in TEXT.splitlines())
    if comma and (quote or "," not in separator):
        body = [[start, price.replace(".", ",")] for start, price in body]
    table = [header, *(body[row] for row in order), footer]
    lines = [separator.join(quote + cell + quote for cell in row[:: -1 if flipped else 1]) for row in table]
    data = pack(case(newline.join(titles + lines)).encode(encoding))
    assert_same(read_prices(saved(folder, data)).series, SERIES)


@given(
    at=st.integers(0, len(TEXT)),
    cut=st.integers(0, 30),
    junk=st.text(',;"\n\0 -:.09TZe€', max_size=6) | st.text(max_size=4),
)
def test_damage_to_one_place_is_refused_or_stays_in_that_place(folder, at, cut, junk):
    try:
        series = read_prices(saved(folder, TEXT[:at] + junk + TEXT[at + cut :])).series
    except InputError as error:
        assert "data.csv" in str(error)  # noqa: PT017
        return
    kept = set(zip(series.starts, series.values, strict=True)) & set(zip(SERIES.starts, SERIES.values, strict=True))
    assert len(kept) >= len(SERIES.starts) - 3


def test_a_label_is_the_same_in_any_encoding_or_unicode_form(tmp_path):
    spellings = ["Café".encode(), "Café".encode("cp1252"), "CAFE\u0301 ".encode()]
    lines = [line + b"," + spellings[row % 3] for row, line in enumerate(TEXT.encode().splitlines()[1:])]
    assert_same(read_prices(saved(tmp_path, b"\n".join([b"time,price,node", *lines]))).series, SERIES)


def test_files_joined_end_to_end(tmp_path):
    header, *lines = TEXT.splitlines(keepends=True)
    halves = ["\ufeffPrices\n" + header + "".join(half) for half in (lines[:30], lines[30:])]
    assert_same(read_prices(saved(tmp_path, "".join(halves))).series, SERIES)


def test_every_member_of_a_zip_is_read_and_the_rest_is_reported(tmp_path):
    header, *lines = TEXT.splitlines(keepends=True)
    members = {"b.csv": header + "".join(lines[30:]), "a.csv": header + "".join(lines[:30]), "README": "Enjoy"}
    reading = read_prices(saved(tmp_path, zipped(members | {"__MACOSX/._a.csv": "\0"})))
    assert_same(reading.series, SERIES)
    assert "README" in reading.understood


def test_workbooks(tmp_path):
    series = days_around(AUTUMN, 900)
    stamped = [[start.replace(tzinfo=None), price] for start, _, price in rows(series)]
    split = [[None, start.date(), time(start.hour, start.minute), price] for start, _, price in rows(series)]
    for lines in ([["Time", "Price"], *stamped], [["Prices"], [], [None, "Date", "Time", "LMP"], *split]):
        path = saved(tmp_path, workbook(Notes=[["Made up"]], Data=lines), "book.xlsx")
        assert_same(read_prices(path, timezone=LA).series, series)
    stamped[5][1] = "high"
    path = saved(tmp_path, workbook(Data=[[], ["Time", "Price"], *stamped]), "book.xlsx")
    assert "book.xlsx, sheet 'Data', row 8: 'high'" in refusal(read_prices, path, timezone=LA)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (CLEAN_HEADER, "no rows"),
        ("a,b\n1,2,2024-07-20T00:00Z", "line 2: has 3 fields, but the header has 2"),
        ("just some words", "no table"),
        ('{"prices": []}', "JSON"),
        (bytes(range(256)), "not text"),
        (gzip.compress(TEXT.encode())[:-30], "cut short"),
        (zipped({"a.csv": TEXT})[:-30], "cut short"),
        (zipped({"xl/workbook.xml": "<"}), "damaged"),
        ("<feed><b></feed>", "damaged XML"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DTD"),
        ("<other/>", "no OASIS prices"),
        ("<feed>" * 100, "limit of 32 levels"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"x")))), "nested deeper than the limit"),
        (TEXT + "2094-07-20T00:00:00Z,30", "line 74: '2094-07-20T00:00:00Z' makes the time span longer than the limit"),
        (TEXT + "9999-07-20T00:00:00Z,30", "line 74"),
        (TEXT + "2024-07-22T07:00:00Z," + "9" * 200_000, "line 74: a field is over the size limit"),
        (TEXT + "\n" * MAX_ROWS, "limit of 5,000,000 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_says_why(tmp_path, content, words):
    assert words in refusal(read_prices, saved(tmp_path, content))


def test_a_sheet_for_each_node(tmp_path):
    north, south = ([["time", "price"], *([s.isoformat(), p + more] for s, _, p in rows(SERIES))] for more in (1, 0))
    path = saved(tmp_path, workbook(North=north, South=south), "book.xlsx")
    assert "choose 'North' or 'South' with --node" in refusal(read_prices, path)
    assert_same(read_prices(path, node="South").series, SERIES)


def test_a_missing_file_or_a_folder(tmp_path):
    assert "No such file" in refusal(read_prices, tmp_path / "absent.csv")
    assert "directory" in refusal(read_prices, tmp_path)


def test_a_file_over_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "size limit of 256 MB" in refusal(read_prices, tmp_path / "huge.csv")


@pytest.mark.parametrize("pack", PACKINGS[1:])
def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    assert "unpacks to more than" in refusal(read_prices, saved(tmp_path, pack(b"0" * 200_000)))


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", 1
    book.save(tmp_path / "book.xlsx")
    assert "limit of 40,000,000 cells" in refusal(read_prices, tmp_path / "book.xlsx")


def test_an_old_workbook_with_each_days_date_in_a_merged_cell():
    found = read_prices(Path(__file__).with_name("merged_dates.xls"), timezone="America/Los_Angeles").series
    assert (str(found.starts[0].astype("datetime64[s]")), found.step_seconds) == ("2024-07-13T07:00:00", 3600)
    assert found.values.tolist() == [round(40 + 30 * sin(hour / 3), 2) for hour in range(48)]
