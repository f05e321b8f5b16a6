import os
import signal
import subprocess
from threading import Event

import numpy as np
import pytest

from connectors.trace import write_trace
from controller.billing import billed_prices
from controller.errors import InputError, StateError
from controller.slot import Price
from streams import replay
from streams.bus import open_bus
from streams.embedded import EmbeddedBus
from streams.messages import Result, seconds
from streams.topics import Topic
from tests.support.cli import TIDEWATT, tidewatt
from tests.support.needs import free_port, sample
from tests.support.service import wait_for
from tests.support.sites import decide, local, make_history, make_site, write_site
from tests.support.streams import RUNTIMES, own_environment, read

BUSY = {
    "deferral": {"share": 0.2, "deadline_hours": 6},
    "tariff": {"demand": [{"usd_per_kw_month": 20}], "energy": [{"usd_per_kwh": 0.03}]},
}


@pytest.fixture(autouse=True)
def _own_topics(tmp_path, monkeypatch):
    for name, value in own_environment(tmp_path).items():
        monkeypatch.setenv(name, value)


def awkward_history(count=700, slot_seconds=300):
    """Over a month's end and a clock change, with gaps at the start, the end, and one longer than any wait."""
    random, first = np.random.default_rng(3), "2026-10-31 00:15"
    prices, load = random.normal(40, 60, count), random.uniform(1500, 2900, count)
    prices[random.random(count) < 0.05] = load[random.random(count) < 0.02] = np.nan
    prices[:2] = prices[100:160] = prices[-2] = np.nan
    start = local(first)
    day_ahead = tuple(Price(start - 900 + 3600 * n, 30.0 + n % 24) for n in range(-30, 200) if n != 20)
    return make_history(
        prices,
        load,
        first,
        slot_seconds,
        deferrable_kw=load / 4,
        day_ahead=day_ahead,
        opening_price=Price(start - 900, 9),
    )


def traces(tmp_path, site, history, results):
    write_trace(tmp_path / "expected", decide(site, history), billed_prices(site, history).tolist())
    replay.write_results(tmp_path / "replayed", results)
    return [(tmp_path / name).read_text().splitlines() for name in ("replayed", "expected")]


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize(
    ("settlement", "minutes"),
    [("5min", 5), ("15min", 5), ("hourly", 5), ("day-ahead", 5), ("tariff", 5), ("hourly", 15)],
)
def test_the_trace_is_the_backtests_in_every_settlement(tmp_path, settlement, minutes, lag):
    site = make_site(**BUSY, slot_minutes=minutes, market={"settlement": settlement, "price_lag_slots": lag})
    history = awkward_history(slot_seconds=60 * minutes)
    with open_bus(None, "r") as bus:
        replayed, expected = traces(tmp_path, site, history, replay.run_replay(bus, site, history, Event()))
        assert read(bus, Topic.DEAD_LETTERS, 0) == []
    assert replayed == expected


@pytest.mark.parametrize("sent", [0, 1, 2, 3, 4, 5, 6, -1])
def test_it_carries_on_wherever_the_inputs_were_cut(tmp_path, sent):
    site = make_site(policy={"name": "lyapunov"}, market={"price_lag_slots": 1})
    history = make_history([30, 90, 10, 70, 20])
    with open_bus(None, "r") as bus:
        bus.publish([message for slot in replay.messages(site, history) for message in slot][:sent])
        replayed, expected = traces(tmp_path, site, history, replay.run_replay(bus, site, history, Event()))
        assert read(bus, Topic.DEAD_LETTERS, 0) == []
    assert replayed == expected


def test_a_name_is_not_resumed_with_other_inputs():
    site, history = make_site(policy={"name": "none"}), make_history([30, 90])
    with open_bus(None, "r") as bus:
        replay.run_replay(bus, site, history, Event())
        for other in [
            (make_site(policy={"name": "threshold"}), history),
            (make_site(policy={"name": "none"}, name="other"), history),
            (site, make_history([30, 91])),
            (site, make_history([30, 90], 1999)),
        ]:
            with pytest.raises(InputError, match="another --name"):
                replay.run_replay(bus, *other, Event())


def test_damaged_state_ends_the_replay_with_an_error(tmp_path):
    site, history, stop = make_site(policy={"name": "none"}), make_history([30] * 100), Event()
    with EmbeddedBus(tmp_path / "r", "r") as bus:
        assert len(replay.run_replay(bus, site, history, stop, 3000, lambda _: stop.set())) < 100
        bus._query("UPDATE newest SET value = 'junk' WHERE topic = 'control-state'")
        with pytest.raises(StateError, match="damaged"):
            replay.run_replay(bus, site, history, Event())


def real_inputs(tmp_path, end, **changes):
    site = write_site(tmp_path / "site.toml", **changes)
    prices, day_ahead = (sample(f"prices/DLAP_PGAE_{market}_2019.csv.gz") for market in ("RTM5", "DAM"))
    return ["--site", site, "--prices", prices, "--day-ahead", day_ahead, "--start", "2019-07-28", "--end", end]


def test_a_week_of_real_prices_through_kafka_faust_and_influxdb(tmp_path, kafka, influx):
    inputs = real_inputs(tmp_path, "2019-08-03", **BUSY, market={"price_lag_slots": 1})
    inputs += ["--load", sample("load/google_3mw_2019-07_08.csv.gz")]
    settings = influx.settings()
    tidewatt("backtest", *inputs, "--trace", tmp_path / "expected")
    done = tidewatt(
        "replay", *inputs, "--broker", kafka, "--name", "week", "--trace", tmp_path / "replayed", env=settings
    )
    assert (tmp_path / "replayed").read_bytes() == (tmp_path / "expected").read_bytes()
    assert "2,016 slots" in done.stdout
    with open_bus(kafka, "week") as bus, open_bus(kafka) as live:
        commands = read(bus, Topic.DISPATCH, 2016)
        assert live.latest(Topic.DISPATCH) == {}
    assert len({command.id for command in commands}) == 2016
    assert {command.replay for command in commands} == {"week"}
    query = "SELECT count(grid_kw) FROM results WHERE replay = 'week'"
    assert influx.query(query, settings["TIDEWATT_INFLUX_DATABASE"])[0]["count"] == 2016


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_killed_or_stopped_it_carries_on_and_writes_the_whole_trace(request, tmp_path, runtime):
    broker = request.getfixturevalue("kafka") if runtime == "kafka" else None
    inputs = real_inputs(tmp_path, "2019-08-01", **BUSY, policy={"name": "lyapunov"})
    command = [
        "replay",
        *inputs,
        "--name",
        "x",
        "--trace",
        tmp_path / "replayed",
        *(["--broker", broker] * bool(broker)),
    ]
    tidewatt("backtest", *inputs, "--trace", tmp_path / "expected")
    with open_bus(broker, "x") as bus:

        def reached():
            record = bus.latest(Topic.RESULTS, ["sjc-1"]).get("sjc-1")
            return seconds(record.read(Result).start) if record else 0

        for number, status in [(signal.SIGTERM, 143), (signal.SIGKILL, -9)]:
            before = reached()
            with subprocess.Popen([*TIDEWATT, *map(str, command), "--speed", "3000"], env=os.environ) as process:
                try:
                    wait_for(lambda: reached() > before + 1800, "more results")  # noqa: B023
                finally:
                    process.send_signal(number)
            assert process.returncode == status
        assert reached() < local("2019-08-01 23:55")
    for _ in range(2):
        (tmp_path / "replayed").write_text("old")
        tidewatt(*command)
        assert (tmp_path / "replayed").read_bytes() == (tmp_path / "expected").read_bytes()


def test_bad_flags_and_an_absent_broker_give_one_line_and_no_name_leaves_nothing(tmp_path):
    prices = tmp_path / "prices.csv"
    prices.write_text("interval_start_utc,price_usd_per_mwh\n2024-06-03T07:00:00Z,5\n2024-06-03T07:05:00Z,6\n")
    command = ["replay", "--site", write_site(tmp_path / "site.toml"), "--prices", prices, "--policy", "none"]
    assert "--name" in tidewatt(*command, "--name", "../x", status=2).stderr
    assert "--speed" in tidewatt(*command, "--speed", "nan", status=2).stderr
    errors = tidewatt(*command, "--broker", f"127.0.0.1:{free_port()}", status=1).stderr.splitlines()
    assert [line.endswith("Connection refused") for line in errors[1:]] == [True]
    assert "2 slots" in tidewatt(*command).stdout
    assert not (tmp_path / "state").exists()
