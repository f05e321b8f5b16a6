import json
import logging
import os
import socket
import subprocess
import sys

import pytest
import requests
from msgspec.structs import replace

from connectors.equipment.command import Command
from controller.errors import InputError, ServiceError
from controller.modes import Mode
from streams import logs
from streams.monitoring import Monitor
from tests.support.equipment import Prometheus
from tests.support.results import command
from tests.support.service import listening, wait_for

START = 1_700_000_100
COMMAND = Command("sjc-1", START, START + 300, Mode.NORMAL, 0.0, 250.0, "rest")


class Scraper(Prometheus):
    def __init__(self, folder, target_port):
        super().__init__(folder, {})
        job = {"job_name": "tidewatt", "static_configs": [{"targets": [f"127.0.0.1:{target_port}"]}]}
        (folder / "config.yml").write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))

    def values(self, query):
        reply = requests.get(f"{self.url}/api/v1/query", {"query": query}).json()
        return [float(series["value"][1]) for series in reply["data"]["result"]]


@pytest.fixture
def monitor():
    monitor = Monitor()
    monitor.now = lambda: START + 40
    return monitor


def allowed_kw(monitor):
    return monitor.registry.get_sample_value("tidewatt_work_allowed_kw", {"site": "sjc-1"})


def test_prometheus_scrapes_each_metric(monitor, tmp_path):
    monitor.price("sjc-1", START)
    monitor.price("sjc-1", START - 900)
    monitor.decided("sjc-1", command(START), 0.2)
    monitor.decided("sjc-1", command(START, guarded=True), 3.0)
    monitor.dead_letter("inputs")
    monitor.lag("control", "slots", 12)
    monitor.allow_work(COMMAND)
    expected = {
        'tidewatt_price_age_seconds{site="sjc-1"}': [40],
        'tidewatt_decision_delay_seconds_bucket{le="0.25"}': [1],
        "tidewatt_decision_delay_seconds_sum": [3.2],
        'tidewatt_decisions_total{mode="normal"}': [2],
        'tidewatt_guard_interventions_total{site="sjc-1"}': [1],
        'tidewatt_dead_letters_total{topic="inputs"}': [1],
        'tidewatt_consumer_lag_messages{group="control",topic="slots"}': [12],
        'tidewatt_work_allowed_kw{site="sjc-1"}': [250],
    }
    with monitor.serve("0") as port, Scraper(tmp_path, port) as prometheus:
        wait_for(lambda: prometheus.values("up") == [1], "a scrape")
        assert {query: prometheus.values(query) for query in expected} == expected
        monitor.now = lambda: COMMAND.expires
        wait_for(lambda: not prometheus.values("tidewatt_work_allowed_kw"), "the expired allowance to go")
        assert prometheus.values("tidewatt_price_age_seconds") == [300]


def test_schedulers_are_offered_only_the_newest_live_allowance(monitor):
    monitor.allow_work(replace(COMMAND, replay="demo"))
    assert allowed_kw(monitor) is None
    monitor.allow_work(COMMAND)
    monitor.allow_work(replace(COMMAND, start=START - 300, work_kw=9.0))
    assert allowed_kw(monitor) == 250
    monitor.allow_work(replace(COMMAND, start=START + 300, work_kw=None))
    assert allowed_kw(monitor) is None
    monitor.forget("sjc-1")
    monitor.allow_work(COMMAND)
    assert allowed_kw(monitor) == 250
    monitor.forget("sjc-1")
    assert allowed_kw(monitor) is None


def test_health_and_readiness(monitor):
    with monitor.serve("0") as port:

        def ask(path):
            reply = requests.get(f"http://127.0.0.1:{port}/{path}")
            return reply.status_code, reply.json()

        assert (ask("healthz"), ask("readyz")) == ((200, {}), (503, {"process": "starting"}))
        monitor.ready("control")
        monitor.beat("control")
        monitor.not_ready("sink", "InfluxDB is down")
        assert ask("healthz") == (200, {"control": "ok"})
        assert ask("readyz") == (503, {"control": "ok", "sink": "InfluxDB is down"})
        monitor.ready("sink")
        assert ask("readyz")[0] == 200
        monitor.beat("control", within_seconds=-1)
        assert ask("healthz") == (503, {"control": "its loop has stalled"})
        assert ask("readyz")[0] == 503
        assert requests.get(f"http://127.0.0.1:{port}/other").status_code == 404
    assert not listening(port)


def test_it_listens_only_where_told(monitor, monkeypatch):
    with monitor.serve() as port:
        assert port is None
    monkeypatch.setenv("TIDEWATT_MONITOR", "0")
    with monitor.serve() as port, socket.socket() as neighbour:
        neighbour.bind(("127.0.0.2", port))  # this would fail if the server had taken every address
        with pytest.raises(ServiceError, match="Address already in use"), monitor.serve(str(port)):
            pass


@pytest.mark.parametrize("address", ["localhost", "70000", "http://x", "²"])
def test_a_bad_address_is_refused(monitor, address):
    with pytest.raises(InputError, match="PORT or HOST:PORT"), monitor.serve(address):
        pass


def logged(**environment):
    script = """if True:
        import logging
        from streams.logs import configure_logs
        configure_logs()
        logging.getLogger("streams.x").info("two\\nlines \\x1b[2J", extra={"site": "sjc-1"})
        logging.getLogger("streams.x").debug("detail")
        logging.getLogger("aiokafka").debug("a login exchange")
    """
    return subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True, check=True
    ).stderr.splitlines()


def test_logs_are_one_json_object_a_line():
    [entry] = map(json.loads, logged())
    assert entry.pop("time").endswith("Z")
    assert entry == {"level": "info", "logger": "streams.x", "message": "two\nlines \x1b[2J", "site": "sjc-1"}


def test_text_logs_cannot_be_forged_and_libraries_stay_quiet():
    lines = logged(TIDEWATT_LOG_FORMAT="text", TIDEWATT_LOG_LEVEL="debug")
    assert [line.split(" ", 1)[1] for line in lines] == [r"info: two\nlines \x1b[2J site=sjc-1", "debug: detail"]


def test_a_library_repeats_itself_only_once_a_minute(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging, "captureWarnings", lambda _: None)
    monkeypatch.setattr(logs, "OUR_PACKAGES", ("ours",))
    logs.configure_logs()
    for second in range(0, 120, 20):
        for name in ("aiokafka", "ours.sink"):
            fields = {"name": name, "levelno": logging.ERROR, "msg": "down %d", "args": (second,), "created": second}
            logging.root.handle(logging.makeLogRecord(fields))
    entries = [json.loads(line) for line in capsys.readouterr().err.splitlines()]
    assert [entry["message"] for entry in entries if entry["logger"] == "aiokafka"] == ["down 0", "down 60"]
    assert len(entries) == 8
