"""Real upsd and Prometheus on loopback, a webhook receiver, and a site wired to the simulated battery."""

import getpass
import json
import os
import re
import shutil
import socket
import tempfile
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from subprocess import run
from threading import Thread

import msgspec
import requests

from connectors.equipment.command import Command, command_for
from connectors.equipment.simulator import Simulator
from connectors.equipment.supervisor import Supervisor
from connectors.site_file import SiteFile
from controller.modes import Mode
from controller.policy import Policy, Proposal
from controller.slot import Price, Slot
from controller.step import Controller
from tests.support.needs import ROOT, program
from tests.support.service import Service, lasting_port, listening, wait_for
from tests.support.sites import local, settings

START = local("2024-06-03 12:00")
# Long enough for a busy machine. A test of a timeout sets its own.
PATIENT = {"timeout_seconds": 20}
SECRET = "a-secret-for-tests-only"
DOCS = (ROOT / "docs" / "equipment.md").read_text()


class Clock:
    def __init__(self, now=START):
        self.now = now

    def __call__(self):
        return self.now


def documented(language, holding):
    return next(code for code in re.findall(rf"```{language}\n(.*?)```", DOCS, re.S) if holding in code)


def site_file(**changes):
    return msgspec.convert(settings(**changes), SiteFile)


class _NutProgram(Service):
    def __init__(self, folder, log, command, ready):
        super().__init__(folder)
        self.log, self.ready = self.folder / f"{log}.log", ready
        # Debian's upsd on the path is a script for the system's own service, so the program's folder comes first.
        found = shutil.which(command[0], path="/lib/nut") or program(command[0], "/usr/sbin", "/usr/libexec/nut")
        self.command = [found, *command[1:], "-F", "-u", getpass.getuser()]
        self.environment = os.environ | dict.fromkeys(("NUT_CONFPATH", "NUT_STATEPATH", "NUT_ALTPIDPATH"), str(folder))


class Upsd:
    """Serves each dump, given as text, under its name. `drivers` holds the dummy-ups of each."""

    def __init__(self, dumps, max_age_seconds=3600):
        self._dumps, self._max_age_seconds, self.port = dumps, max_age_seconds, lasting_port()
        self._edits = 0

    def __enter__(self):
        with ExitStack() as stack:
            # Not under pytest's folder: the path of a driver's socket must be short.
            folder = self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (folder / "upsd.users").touch()
            (folder / "upsd.conf").write_text(f"LISTEN 127.0.0.1 {self.port}\nMAXAGE {self._max_age_seconds}\n")
            sections = (f"[{name}]\ndriver = dummy-ups\nport = {name}.dev\n" for name in self._dumps)
            (folder / "ups.conf").write_text("pollinterval = 1\n" + "".join(sections))
            self.drivers = {}
            for name, text in self._dumps.items():
                (folder / f"{name}.dev").write_text(text)
                driver = _NutProgram(folder, name, ["dummy-ups", "-a", name], lambda: True)
                self.drivers[name] = stack.enter_context(driver)
            wait_for(lambda: all((folder / f"dummy-ups-{name}").exists() for name in self._dumps), "the drivers")
            stack.enter_context(_NutProgram(folder, "upsd", ["upsd"], lambda: listening(self.port)))
            wait_for(lambda: all(self._loaded(name) for name in self._dumps), "upsd to load every dump")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _loaded(self, name):
        status = self.get(name, "ups.status")
        return status.startswith("VAR") and "WAIT" not in status

    def get(self, name, variable):
        with socket.create_connection(("127.0.0.1", self.port), 20) as link, link.makefile() as reply:
            link.sendall(f"GET VAR {name} {variable}\n".encode())
            return reply.readline()

    def change_status(self, name, status):
        path = self.folder / f"{name}.dev"
        kept = [line for line in self._dumps[name].splitlines() if not line.startswith("ups.status")]
        self._edits += 1
        draft = path.with_suffix(".new")
        draft.write_text("\n".join([*kept, f"ups.status: {status}", ""]))
        os.utime(draft, (self._edits, self._edits))  # the driver goes by the time stamp, in whole seconds
        shutil.move(draft, path)
        wait_for(lambda: f'"{status}"' in self.get(name, "ups.status"), f"the status {status}")

    def telemetry(self, name, **more):
        return {"kind": "nut", "host": "127.0.0.1", "port": self.port, "ups": name} | PATIENT | more


class Prometheus(Service):
    """Holds `series`, which maps a metric with its labels to samples of (UTC seconds, value)."""

    def __init__(self, folder, series):
        super().__init__(folder)
        self.port = lasting_port()
        self.url = f"http://127.0.0.1:{self.port}"
        lines = [f"{name} {value} {time}" for name, samples in series.items() for time, value in samples]
        (self.folder / "seed").write_text("\n".join([*lines, "# EOF", ""]))
        (self.folder / "config.yml").touch()
        seed = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", "seed", "data"]
        run(seed, cwd=self.folder, check=True, capture_output=True)
        self.command = [
            program("prometheus"),
            f"--config.file={self.folder}/config.yml",
            f"--storage.tsdb.path={self.folder}/data",
            "--storage.tsdb.retention.time=100y",
            f"--web.listen-address=127.0.0.1:{self.port}",
        ]

    def ready(self):
        return listening(self.port) and requests.get(f"{self.url}/-/ready", timeout=20).ok

    def telemetry(self, **more):
        return {"kind": "prometheus", "url": self.url} | PATIENT | more


class Receiver(ThreadingHTTPServer):
    """Keeps each request's headers and body. It answers with `statuses` in turn, and then with 204."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hook"
        self.requests, self.statuses = [], []
        self.before_answer = lambda: None

    @property
    def messages(self):
        return [json.loads(body) for _, body in self.requests]

    def __enter__(self):
        Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.requests.append((self.headers, self.rfile.read(int(self.headers.get("Content-Length", 0)))))
        self.server.before_answer()
        self.send_response(self.server.statuses.pop(0) if self.server.statuses else 204)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_GET = do_POST  # noqa: N815

    def log_message(self, *_):
        pass


class ByPrice(Policy):
    """Flat out on either side of $50, and work waits whenever it may: a test chooses the action by the price."""

    def propose(self, memory, view):
        price = 50 if view.price_usd_per_mwh is None else view.price_usd_per_mwh
        battery_kw = view.can_charge_kw if price < 50 else -view.can_discharge_kw if price > 50 else 0.0
        return memory, Proposal(battery_kw, "by price", view.most_work_kw if price < 0 else view.least_work_kw)


class Rig:
    """Sources, the step and the actuator around a simulated battery, on a clock that the test moves."""

    def __init__(self, site, simulator, clock, policy):
        self.site, self.simulator, self.plant, self.clock = site, simulator, simulator.plant, clock
        self.controller = Controller(site, policy)
        self.state, self.reports = self.controller.start(), []
        self.supervisors = []
        self.restart(start=False)

    def restart(self, start=True):
        """As after a kill: the old actuator is told nothing."""
        site = self.site
        self.supervisor = Supervisor(
            site, site.telemetry, site.actuator, self.clock, lambda *both: self.reports.append(both)
        )
        self.supervisors.append(self.supervisor)
        if start:
            self.supervisor.start()

    def command(self, battery_kw, work_kw=None, **changes):
        start = int(self.clock.now) // 300 * 300
        command = Command(self.site.name, start, start + 300, Mode.NORMAL, battery_kw, work_kw, "a test")
        return msgspec.structs.replace(command, **changes)

    def send(self, battery_kw, work_kw=None, **changes):
        return self.supervisor.apply(self.command(battery_kw, work_kw, **changes))

    def decide(self, price):
        """Decides the slot that begins now, and applies its command."""
        reading, start = self.supervisor.check(), int(self.clock.now)
        slot = Slot(
            start,
            (Price(start, price),),
            reading.demand_kw,
            reading.deferrable_kw,
            stored_kwh=reading.stored_kwh,
            backlog_kwh=reading.backlog_kwh,
            mode=reading.mode,
            note=reading.note,
        )
        self.state, decision = self.controller.step(self.state, slot)
        self.supervisor.apply(command_for(self.site, decision))
        return decision

    def watch(self, seconds, every=None):
        """Lets time pass, with a pass of the watch at each step."""
        for _ in range(seconds // (every or seconds)):
            self.clock.now += every or seconds
            reading = self.supervisor.check()
        return reading

    def next_slot(self):
        self.clock.now += 300 - self.clock.now % 300


@contextmanager
def rig(stored_kwh=600, telemetry=None, actuator=None, policy=ByPrice, controls=(124, 704), start=True, **changes):
    """A `telemetry` or `actuator` with no kind of its own adds to the simulator's settings."""
    clock, battery = Clock(), site_file(**changes).battery
    with Simulator(battery, clock, load_kw=2000, controls=controls) as simulator:
        simulator.plant.stored_kwh = stored_kwh
        device = {"kind": "sunspec", "port": simulator.port} | PATIENT
        telemetry, actuator = telemetry or {}, actuator or {}
        site = site_file(
            telemetry=telemetry if "kind" in telemetry else device | telemetry,
            actuator=actuator if "kind" in actuator else device | {"overrides_on_outage": True} | actuator,
            **changes,
        )
        wired = Rig(site, simulator, clock, policy)
        try:
            if start:
                wired.supervisor.start()
            yield wired
        finally:
            for supervisor in wired.supervisors:
                supervisor.close()
