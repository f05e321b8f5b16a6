import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import pytest

from controller.errors import ServiceError
from streams import sink as sink_module
from streams.bus import open_bus
from streams.messages import DeadLetter
from streams.monitoring import monitor
from streams.records import Outgoing
from streams.sink import Sink
from streams.topics import Topic
from tests.support.influx import Influx
from tests.support.needs import free_port, program
from tests.support.results import command, result
from tests.support.service import wait_for

START = 1_700_000_100


@pytest.fixture(params=["embedded", "kafka"])
def replay(request):
    broker = request.getfixturevalue("kafka") if request.param == "kafka" else None
    with open_bus(broker, f"sink-{uuid.uuid4().hex[:8]}") as bus:
        yield bus


@pytest.fixture
def live(monkeypatch, tmp_path):
    monkeypatch.setenv("TIDEWATT_STATE_DIR", str(tmp_path))
    with open_bus() as bus:
        yield bus


@pytest.fixture
def own_influx(tmp_path):
    program("influxd")
    with Influx(tmp_path / "influx") as server:
        yield server


def point_at(server, monkeypatch):
    """Sets the environment, and returns a function that reads a measurement."""
    settings = server.settings()
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    database = settings["TIDEWATT_INFLUX_DATABASE"]
    server.query(f"CREATE DATABASE {database}")
    return lambda measurement="results": server.query(f"SELECT * FROM {measurement}", database)


@contextmanager
def running(sink):
    stop = Event()
    with ThreadPoolExecutor() as pool:
        done = pool.submit(sink.run, stop)
        try:
            yield
        finally:
            stop.set()
            done.result()


def dead_letters(bus, count):
    found = []
    with bus.consumer(Topic.DEAD_LETTERS) as consumer:
        wait_for(lambda: found.extend(consumer.poll()) or len(found) >= count, "dead letters")
    return [record.read(DeadLetter) for record in found]


def test_nothing_is_written_unless_configured(live):
    assert Sink.configured(live) is None


def test_the_stored_points_keep_their_format(live, influx, monkeypatch):
    rows = point_at(influx, monkeypatch)
    live.publish([result(START), command(START)])
    with running(Sink.configured(live)):
        wait_for(lambda: rows() and rows("commands"), "both points")
    common = {"time": START, "site": "sjc-1", "replay": "(live)", "version": 1, "mode": "normal"}
    common |= {"price_usd_per_mwh": 40.5, "work_kw": 300, "reason": "charge: power is cheap"}
    assert rows("commands") == [
        common
        | {"battery_kw": 500, "guarded": False, "price_missing": 0, "slot_seconds": 300}
        | {"stored_kwh": 600, "reserve_kwh": 100, "below_reserve": 0}
    ]
    assert rows() == [
        common
        | {"demand_kw": 2000, "served_kw": 1900, "grid_kw": 2400, "charge_kw": 500, "discharge_kw": 0}
        | {"stored_kwh": 600, "reserve_kwh": 100, "capacity_kwh": 1100, "backlog_kwh": 8, "missed_kwh": 0}
        | {"guarded": False, "savings_usd": -1.25, "month_savings_usd": 310, "basis": "modelled", "month_peak_kw": 2400}
        | {"month_basis": "modelled"}
    ]


def test_a_replay_is_tagged_and_repeats_and_rubbish_change_nothing(replay, influx, monkeypatch):
    rows = point_at(influx, monkeypatch)
    results = [result(START, price_usd_per_mwh=None), result(START + 300)]
    replay.publish(results)
    Sink.configured(replay).drain()
    first = rows()
    assert [(row["replay"], row["price_usd_per_mwh"]) for row in first] == [
        (replay.replay, None),
        (replay.replay, 40.5),
    ]
    replay.send([Outgoing(Topic.RESULTS, "sjc-1", b"\xff{")])
    replay.publish([*results, result(START + 600)])
    Sink.configured(replay).drain()
    assert rows()[:-1] == first
    [letter] = dead_letters(replay, 1)
    assert (letter.topic, letter.value) == ("results", "\\xff{")


def test_nothing_is_lost_while_the_database_is_down(replay, own_influx, monkeypatch):
    rows = point_at(own_influx, monkeypatch)
    with running(Sink.configured(replay)):
        replay.publish([result(START)])
        # A point can be read before its write is answered, so wait for the commit.
        wait_for(lambda: rows() and not replay.lag(Topic.RESULTS, "sink"), "the first point")
        own_influx.stop()
        replay.publish([result(START + 300 * slot) for slot in range(1, 50)])
        wait_for(lambda: "cannot be reached" in monitor.readiness()["sink"], "the sink to notice")
    assert replay.lag(Topic.RESULTS, "sink") == 49
    monitor.not_ready("sink", "stopped")  # or the old sink's fault would pass for the new one's
    with running(Sink.configured(replay, must_answer=False)):
        wait_for(lambda: "cannot be reached" in monitor.readiness()["sink"], "the new sink to notice")
        own_influx.start()
        wait_for(lambda: len(rows()) == 50 and not monitor.readiness()["sink"], "every point")


def test_a_replay_gives_up_on_a_database_that_stays_down(own_influx, monkeypatch):
    point_at(own_influx, monkeypatch)
    monkeypatch.setattr(sink_module, "REPLAY_PATIENCE_SECONDS", 0.3)
    with open_bus(None, "impatient") as bus:
        sink = Sink.configured(bus)
        own_influx.kill()
        bus.publish([result(START)])
        with pytest.raises(ServiceError, match=r"cannot be reached.*run the replay again"):
            sink.drain()
        assert bus.lag(Topic.RESULTS, "sink") == 1


def test_a_point_that_is_refused_for_good_is_kept_and_reported(influx, monkeypatch):
    rows = point_at(influx, monkeypatch)
    with open_bus(None, "refused") as bus:
        bus.publish([result(START), result(2**35), result(START + 300)])
        with pytest.raises(ServiceError, match="InfluxDB refused 1 of the points"):
            Sink.configured(bus).drain()
        assert "time outside range" in dead_letters(bus, 1)[0].why
    assert len(rows()) == 2


def test_an_unreachable_database_is_reported_at_the_start(live, monkeypatch):
    monkeypatch.setenv("TIDEWATT_INFLUX_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ServiceError, match=r"InfluxDB at .* cannot be reached"):
        Sink.configured(live)
