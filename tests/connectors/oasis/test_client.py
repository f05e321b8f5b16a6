import socket
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pytest

from connectors.files import read_prices
from connectors.oasis import Oasis
from controller.errors import ServiceError, StateError
from controller.series import Series
from controller.trading_days import midnight
from tests.support.exports import AUTUMN, SPRING, assert_same, days_around, refusal
from tests.support.needs import free_port, sample
from tests.support.oasis import FakeOasis, zipped

NODE = "DLAP_PGAE-APND"
JUNE = date(2024, 6, 1)
NOW = midnight(date(2025, 1, 15))


def day(number):
    return JUNE + timedelta(days=number)


def hourly(days, price=30.0):
    starts = np.arange(midnight(JUNE), midnight(day(days)), 3600)
    return Series(starts, price + np.arange(len(starts)) / 7, 3600)


@pytest.fixture
def server():
    with FakeOasis() as server:
        yield server


@pytest.fixture
def client(server, tmp_path):
    return lambda now=NOW, **options: Oasis(
        server.url, tmp_path / "cache", **{"pace_seconds": 0} | options, now=lambda: now
    )


def fetch(oasis, first=0, last=2, node=NODE):
    return oasis.history(node, "day-ahead", day(first), day(last)).series


@pytest.mark.parametrize(
    ("name", "node", "market", "first", "last"),
    [
        ("20190301_20190401_PRC_LMP_DAM_20200318_16_51_56_v1.csv", NODE, "day-ahead", "2019-03-01", "2019-03-31"),
        ("20191101_20191201_PRC_LMP_DAM_20200318_17_05_59_v1.csv", NODE, "day-ahead", "2019-11-01", "2019-11-30"),
        (
            "20230917_20230919_PRC_RTPD_LMP_RTPD_20230921_11_49_39_v2.csv",
            "CAS_PP_GNODE7",
            "15min",
            "2023-09-17",
            "2023-09-19",
        ),
        (
            "20261025_20261025_PRC_INTVL_LMP_RTM_20261026_20_16_14_v1.csv",
            "ELAP_PACE-APND",
            "5min",
            "2026-10-25",
            "2026-10-25",
        ),
        ("PRC_LMP_DAM_20181230.xml", "2C559_1_B1", "day-ahead", "2018-12-30", "2018-12-30"),
        ("PRC_LMP_DAM_v1_csv_20240418.zip", "EMBRCDR_2_N104", "day-ahead", "2024-04-18", "2024-04-19"),
    ],
)
def test_recorded_replies(server, client, name, node, market, first, last):
    server.serve_recorded(path := sample(f"oasis/{name}"))
    reading = client().history(node, market, date.fromisoformat(first), date.fromisoformat(last))
    assert_same(reading.series, read_prices(path, node=node).series)


def test_recorded_failures(server, client):
    server.serve_recorded(sample("oasis/wrong_report_PRC_SHADOW_RTD_20181230.csv"))
    with pytest.raises(ServiceError, match="no LMP"):
        fetch(client())
    server.serve_recorded(sample("oasis/error_1000_no_data.xml"))
    server.fail_next(sample("oasis/throttle_body.html").read_bytes())
    assert "check the node's name" in refusal(fetch, client())
    assert len(server.requests) == 3


@pytest.mark.parametrize(
    ("market", "step", "version"), [("5min", 300, "3"), ("15min", 900, "3"), ("day-ahead", 3600, "12")]
)
@pytest.mark.parametrize(
    ("when", "hours", "span"),
    [
        (SPRING, 23, ("20240310T08:00-0000", "20240311T07:00-0000")),
        (AUTUMN, 25, ("20241103T07:00-0000", "20241104T08:00-0000")),
    ],
)
def test_a_trading_day_on_which_the_clocks_change(server, client, market, step, version, when, hours, span):
    server.serve(NODE, market, series := days_around(when, step))
    found = client().history(NODE, market, date.fromisoformat(when), date.fromisoformat(when)).series
    middle = slice(24 * 3600 // step, (24 + hours) * 3600 // step)
    assert_same(found, Series(series.starts[middle], series.values[middle], step))
    (request,) = server.requests
    assert (request["startdatetime"], request["enddatetime"], request["version"]) == (*span, version)


def test_a_long_span_comes_in_pieces_and_resumes_where_it_broke(server, client):
    server.serve(NODE, "day-ahead", series := hourly(70))
    server.fail_next(None, *[503] * 5)
    with pytest.raises(ServiceError, match=r"HTTP 503.*resume from 2024-07-01"):
        fetch(client(), last=69)
    server.requests.clear()
    assert_same(fetch(client(), last=69), series)
    assert [(r["start"], r["end"]) for r in server.requests] == [
        (midnight(day(a)), midnight(day(b))) for a, b in ((30, 60), (60, 70))
    ]
    server.down = True
    assert_same(fetch(client(), last=69), series)


@pytest.mark.parametrize(
    "failure", ["throttle", "throttle-200", "drop", "cut", 1003, 1013, 502, b"", b"<html>Back soon"]
)
def test_passing_failures_are_retried(server, client, failure):
    server.serve(NODE, "day-ahead", series := hourly(3))
    server.fail_next(failure, failure)
    assert_same(fetch(client()), series)


@pytest.mark.parametrize("failure", [1001, 1004, 1020, 404])
def test_a_refused_request_is_not_repeated(server, client, failure):
    server.fail_next(failure)
    with pytest.raises(ServiceError, match=str(failure)):
        fetch(client())
    assert len(server.requests) == 1


def test_prices_of_another_market_are_refused(server, client):
    server.serve(NODE, "5min", hourly(3))
    with pytest.raises(ServiceError, match="intervals of 1 hour"):
        client().history(NODE, "5min", JUNE, JUNE)


def test_an_unreachable_service_is_named_without_its_password(tmp_path):
    port = free_port()
    with pytest.raises(ServiceError, match=rf"^cannot reach OASIS at 127.0.0.1:{port}: Connection refused$"):
        fetch(Oasis(f"http://me:secret@127.0.0.1:{port}/", tmp_path))


def test_recent_days_are_fetched_again_until_corrections_are_over(server, client):
    for now, price in ((day(3), 30), (day(4), 40), (day(30), 50)):
        server.serve(NODE, "day-ahead", series := hourly(3, price))
        assert_same(fetch(client(midnight(now))), series)
    server.serve(NODE, "day-ahead", hourly(3, 60))
    assert_same(fetch(client()), series)


def test_an_empty_or_partial_answer_is_not_final(server, client):
    whole = hourly(3)
    server.fail_next(zipped({"a.csv": "INTERVALSTARTTIME_GMT,NODE,LMP_TYPE,MW\n"}))
    assert "no day-ahead prices" in refusal(fetch, client())
    server.serve(NODE, "day-ahead", Series(whole.starts[:30], whole.values[:30], 3600))
    assert "lacks 42 intervals" in client().history(NODE, "day-ahead", day(0), day(2)).understood
    server.serve(NODE, "day-ahead", whole)
    assert_same(fetch(client()), whole)
    assert server.requests[-1]["start"] == midnight(day(1))


def test_a_lasting_hole_is_asked_about_weekly(server, client):
    whole = hourly(3)
    server.serve(NODE, "day-ahead", Series(whole.starts[1:], whole.values[1:], 3600))
    for _ in range(4):
        fetch(client())
    assert len(server.requests) == 2
    server.serve(NODE, "day-ahead", whole)
    assert_same(fetch(client(NOW + 8 * 86400)), whole)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:50], lambda _: b"\xff", lambda _: b"[]", lambda data: data.replace(b":3", b":9")]
)
def test_a_damaged_entry_is_fetched_anew(server, client, tmp_path, damage):
    server.serve(NODE, "day-ahead", series := hourly(3))
    fetch(client())
    (entry,) = tmp_path.rglob("2024-06-02.json")
    entry.write_bytes(damage(entry.read_bytes()))
    assert_same(fetch(client()), series)
    assert (server.requests[1]["start"], server.requests[1]["end"]) == (midnight(day(1)), midnight(day(2)))


def test_an_entry_of_a_newer_version_is_refused(server, client, tmp_path):
    server.serve(NODE, "day-ahead", hourly(3))
    fetch(client())
    next(tmp_path.rglob("*.json")).write_text('{"version": 2}')
    with pytest.raises(StateError, match="newer"):
        fetch(client())


def test_odd_node_names_stay_text_and_stay_in_the_cache_folder(server, client, tmp_path):
    for price, node in enumerate(["../../../x", "______/../x", "A&version=1 #"]):
        server.serve(node, "day-ahead", series := hourly(3, 30 + price))
        assert_same(fetch(client(), node=node), series)
    assert [path.parents[1] for path in tmp_path.rglob("*.json")] == [tmp_path / "cache/oasis/day-ahead"] * 9


def test_a_cache_that_cannot_be_written_costs_only_a_note(server, client, tmp_path):
    (tmp_path / "cache").write_text("a file")
    server.serve(NODE, "day-ahead", hourly(3))
    assert "not cached" in client(pace_seconds=0.01).history(NODE, "day-ahead", day(0), day(2)).understood


def test_days_that_oasis_cannot_have_say_why(server, client):
    assert "39 months, back to October 2021" in refusal(fetch, client(), -2000, -1999)
    assert "not published yet" in refusal(fetch, client(), 400, 700)
    assert len(server.requests) == 2
    assert "before the first" in refusal(fetch, client(), 2, 1)
    assert "one node" in refusal(fetch, client(), node="A,B")


def test_clients_that_share_a_cache_share_its_pace(server, client):
    for _ in range(3):
        client(pace_seconds=0.2).poll([NODE], "5min", NOW, NOW + 300)
    assert min(later["at"] - earlier["at"] for earlier, later in pairwise(server.requests)) >= 0.2


def test_a_poll_asks_for_ten_nodes_at_a_time_and_gives_what_is_published(server, client, tmp_path):
    series, nodes = days_around(SPRING, 300), [f"N{number}" for number in range(12)]
    for node in nodes[1:]:
        server.serve(node, "5min", series)
    start = int(series.starts[0])
    server.now, server.lag_seconds = start, 300
    assert client().poll(nodes, "5min", start, start + 1800) == {}
    server.now = start + 600
    found = client().poll(nodes, "5min", start + 10, start + 1800)
    assert list(found) == nodes[1:]
    assert_same(found["N11"], Series(series.starts[:2], series.values[:2], 300))
    assert [request["node"].count(",") + 1 for request in server.requests] == [10, 2, 10, 2]
    assert not list(tmp_path.rglob("*.json"))


def test_a_poll_tries_once(server, client):
    server.fail_next("throttle-200")
    with pytest.raises(ServiceError, match="throttling"):
        client().poll([NODE], "5min", NOW, NOW + 300)
    assert len(server.requests) == 1


def test_an_address_that_accepts_and_never_answers_is_not_tried_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("connectors.oasis.client.HISTORY_PATIENCE_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        oasis = Oasis(f"http://127.0.0.1:{mute.getsockname()[1]}/", tmp_path, pace_seconds=0)
        with pytest.raises(ServiceError, match="gave no answer"):
            oasis.history("DLAP_PGAE-APND", "5min", date(2024, 6, 3), date(2024, 6, 3), progress=True)
    assert "trying again" not in capsys.readouterr().err
