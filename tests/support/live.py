"""A world for `tidewatt run`: OASIS, a simulated battery and a store, on the real clock or in lockstep."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from uuid import uuid4

import numpy as np

from connectors.equipment.simulator import Simulator
from connectors.files import read_prices
from controller.series import Series
from streams.bus import open_bus
from streams.live.status import statuses
from streams.messages import seconds
from tests.support.cli import TIDEWATT
from tests.support.equipment import PATIENT
from tests.support.needs import ROOT, sample
from tests.support.oasis import FakeOasis
from tests.support.service import wait_for
from tests.support.sites import local, make_site, write_site

NODE, SLOT, HOUR, DAY = "DLAP_PGAE-APND", 300, 3600, 86400
T0 = local("2024-06-03 14:00")
BY_PRICE = {"name": "tests.support.equipment:ByPrice"}


def series(first, values, step_seconds=SLOT):
    """NaN is a gap."""
    values = np.asarray(values, float)
    starts = first + step_seconds * np.arange(len(values))
    return Series(starts[~np.isnan(values)], values[~np.isnan(values)], step_seconds)


def real_prices(first, end):
    """The 5-minute and the day-ahead prices of part of 2019."""
    found = [read_prices(sample(f"prices/DLAP_PGAE_{market}_2019.csv.gz")).series for market in ("RTM5", "DAM")]
    return [series(first, each.resampled(first, end, each.step_seconds), each.step_seconds) for each in found]


def sunspec(port):
    device = {"kind": "sunspec", "port": port} | PATIENT
    return {"telemetry": device, "actuator": device | {"overrides_on_outage": True}}


class World(ExitStack):
    """`now` is the lockstep clock's time. With None, the world and `tidewatt run` itself go by the real clock."""

    def __init__(self, folder, monkeypatch, now=None):
        super().__init__()
        self.folder, self.now, self.process = folder, now, None
        self.sites = folder / "sites"
        self.sites.mkdir()
        self.oasis = self.enter_context(FakeOasis())
        self.oasis.now = self.clock
        own = {"TIDEWATT_STATE_DIR": folder / "state", "TIDEWATT_CACHE_DIR": folder / "cache", "TMPDIR": folder}
        for name, value in (self.oasis.env | own).items():
            monkeypatch.setenv(name, str(value))

    def clock(self):
        return time.time() if self.now is None else self.now

    def site(self, name="sjc-1", market=None, **changes):
        return write_site(self.sites / f"{name}.toml", name=name, market={"node": NODE} | (market or {}), **changes)

    def serve(self, first, prices, market="5min", node=NODE):
        step_seconds = {"5min": SLOT, "15min": 900, "day-ahead": HOUR}[market]
        self.oasis.serve(node, market, series(first, prices, step_seconds))

    def battery(self, stored_kwh, **options):
        simulator = self.enter_context(Simulator(make_site().battery, self.clock, load_kw=2000, **options))
        simulator.plant.stored_kwh = stored_kwh
        return simulator

    def start(self, *arguments):
        command = [*TIDEWATT, "run", "--site", self.sites, *arguments]
        if self.now is not None:
            command = [sys.executable, "-m", "tests.support.lockstep", str(self.now), self.sites]
        with (self.folder / "run.log").open("a") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self.process = self.enter_context(subprocess.Popen(command, cwd=ROOT, text=True, **pipes))
        self.callback(self.process.kill)
        if self.now is not None:
            self.step(self.now)
        return self.process

    def step(self, now, decided=False):
        """With `decided`, it returns once each site's command for this slot has been carried out."""
        self.now = now
        if self.process.poll() is None:
            names = [path.stem for path in self.sites.iterdir()] if decided else []
            print(now, *names, file=self.process.stdin, flush=True)
            assert self.process.stdout.readline() == "ok\n", self.log_text()[-3000:]

    def nudge(self, now):
        """Moves the clock, and waits for nothing."""
        self.now = now
        print(now, file=self.process.stdin, flush=True)

    def resume_at(self, start):
        """Starts the process in this slot, and returns once the slot is decided."""
        self.now = start + 1
        self.start()
        self.step(start + 2)
        self.step(start + 30, decided=True)

    def slots(self, first, end):
        for start in range(first, end, SLOT):
            self.step(start)
            self.step(start + 30, decided=True)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(120) == 0, self.log_text()[-3000:]
        assert "Traceback" not in self.log_text()

    def log_text(self):
        return (self.folder / "run.log").read_text()

    def logged(self, text):
        entries = [json.loads(line) for line in self.log_text().split("\n")[:-1] if line.startswith("{")]
        return [entry for entry in entries if text in entry["message"]]

    def wait_for_log(self, text, count=1):
        wait_for(lambda: len(self.logged(text)) >= count or self.process.poll() is not None, repr(text), 200)
        assert len(self.logged(text)) >= count, self.log_text()[-3000:]

    def messages(self, kind, site="sjc-1"):
        """All that its topic holds, by slot. A slot that comes twice must come the same."""
        found = {}
        with open_bus() as bus, bus.consumer(kind.topics[0]) as reader:
            last = bus.latest(kind.topics[0], [site]).get(site)
            while last:
                for record in reader.poll():
                    if record.key == site:
                        message = record.read(kind)
                        assert found.setdefault(seconds(message.start), message) == message
                        last = None if last and record.offset == last.offset else last
        return found

    def status(self, site="sjc-1"):
        with open_bus() as bus:
            return statuses(bus, [site], self.clock())[0]


def use_kafka(address, monkeypatch):
    """With topics that no other test has, and a quick takeover after a kill."""
    settings = {"BROKER": address, "KAFKA_PREFIX": f"test-{uuid4().hex[:12]}", "KAFKA_PARTITIONS": "2"}
    for name, value in (settings | {"KAFKA_SESSION_SECONDS": "4"}).items():
        monkeypatch.setenv(f"TIDEWATT_{name}", value)
