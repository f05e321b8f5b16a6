"""What a process says about itself: health, readiness and Prometheus metrics. Stages report to `monitor`."""

import json
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.exposition import choose_encoder

from connectors.equipment.command import Command
from controller.errors import InputError, ServiceError
from streams.messages import Dispatch

DELAY_BUCKETS_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
CLIENT_TIMEOUT_SECONDS = 10


class Monitor:
    """Any thread may call it. Reporting is cheap, and harmless where nothing is served."""

    def __init__(self) -> None:
        self.now: Callable[[], float] = time.time
        """The clock of prices and commands."""
        self._price_starts: dict[str, int] = {}
        self._commands: dict[str, Command] = {}
        self._beat_deadlines: dict[str, float] = {}
        self._not_ready: dict[str, str] = {}
        self.registry = registry = CollectorRegistry()
        self._delay = Histogram(
            "tidewatt_decision_delay_seconds",
            "From the input that closed a slot to the delivery of its command.",
            buckets=DELAY_BUCKETS_SECONDS,
            registry=registry,
        )
        self._decisions = Counter("tidewatt_decisions", "Slots decided.", ["mode"], registry=registry)
        self._guarded = Counter(
            "tidewatt_guard_interventions", "Proposals that the guard changed.", ["site"], registry=registry
        )
        self._dead_letters = Counter("tidewatt_dead_letters", "Messages set aside.", ["topic"], registry=registry)
        self._lag = Gauge(
            "tidewatt_consumer_lag_messages", "Messages not yet committed.", ["group", "topic"], registry=registry
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def price(self, site: str, start: int) -> None:
        """A real-time price has come for the slot that begins at `start`."""
        self._price_starts[site] = max(start, self._price_starts.get(site, start))

    def decided(self, site: str, decision: Dispatch, delay_seconds: float) -> None:
        self._delay.observe(max(delay_seconds, 0.0))
        self._decisions.labels(decision.mode.value).inc()
        self._guarded.labels(site).inc(decision.guarded)

    def allow_work(self, command: Command) -> None:
        """Offer a command's power for deferrable work to schedulers, until it expires. A replay's is never offered."""
        newest = self._commands.get(command.site, command)
        if command.replay is None and command.start >= newest.start:
            self._commands[command.site] = command

    def forget(self, site: str) -> None:
        """Another process now serves the site, or none does."""
        self._price_starts.pop(site, None)
        self._commands.pop(site, None)

    def dead_letter(self, topic: str) -> None:
        self._dead_letters.labels(topic).inc()

    def lag(self, group: str, topic: str, messages: int) -> None:
        self._lag.labels(group, topic).set(messages)

    def beat(self, role: str, within_seconds: float = 60.0) -> None:
        """The role's loop is turning. The process is unhealthy unless it says so again in time."""
        self._beat_deadlines[role] = time.monotonic() + within_seconds

    def ready(self, role: str) -> None:
        self._not_ready[role] = ""

    def not_ready(self, role: str, why: str) -> None:
        self._not_ready[role] = why

    def health(self) -> dict[str, str]:
        """What is wrong with each role, or ''. A restart may mend it."""
        now = time.monotonic()
        return {role: "" if now <= by else "its loop has stalled" for role, by in self._beat_deadlines.copy().items()}

    def readiness(self) -> dict[str, str]:
        """Why each role cannot do its work, or ''."""
        roles = self._not_ready.copy() or {"process": "starting"}
        return roles | {role: why for role, why in self.health().items() if why}

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """The gauges that depend on the time of the scrape."""
        now = self.now()
        age = GaugeMetricFamily("tidewatt_price_age_seconds", "Since the newest price's slot began.", labels=["site"])
        for site, start in self._price_starts.copy().items():
            age.add_metric([site], now - start)
        yield age
        work = GaugeMetricFamily(
            "tidewatt_work_allowed_kw", "Power allowed for deferrable work. Absent means no limit.", labels=["site"]
        )
        for site, command in self._commands.copy().items():
            if command.work_kw is not None and now < command.expires:
                work.add_metric([site], command.work_kw)
        yield work

    @contextmanager
    def serve(self, address: str | None = None) -> Iterator[int | None]:
        """Serve on PORT or HOST:PORT, given here or in TIDEWATT_MONITOR, and yield the port. Unset, nothing listens."""
        address = address or os.environ.get("TIDEWATT_MONITOR")
        if not address:
            yield None
            return
        with _Server(address, self) as server:
            Thread(target=server.serve_forever, args=(0.1,), name="monitor", daemon=True).start()
            try:
                yield server.server_address[1]
            finally:
                server.shutdown()


class _Server(ThreadingHTTPServer):
    def __init__(self, address: str, reporter: Monitor) -> None:
        host, _, port = address.strip().rpartition(":")
        if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
            raise InputError(f"the monitoring address {address!r} must be PORT or HOST:PORT, such as 9464")
        host = host.strip("[]") or "127.0.0.1"
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.monitor = reporter
        try:
            super().__init__((host, int(port)), _Endpoints)
        except OSError as error:
            raise ServiceError(f"cannot serve monitoring on {host}:{port}: {error.strerror}") from None

    def handle_error(self, *_: object) -> None:
        """A client that hangs up is no news."""


class _Endpoints(BaseHTTPRequestHandler):
    server: _Server
    timeout = CLIENT_TIMEOUT_SECONDS

    def do_GET(self) -> None:
        reporter = self.server.monitor
        match urlsplit(self.path).path:
            case "/metrics":
                encode, content_type = choose_encoder(self.headers.get("Accept", ""))
                self._reply(200, content_type, encode(reporter.registry))
            case "/healthz":
                self._verdict(reporter.health())
            case "/readyz":
                self._verdict(reporter.readiness())
            case _:
                self._reply(404, "text/plain", b"try /metrics, /healthz or /readyz\n")

    def _verdict(self, faults: dict[str, str]) -> None:
        body = json.dumps({role: fault or "ok" for role, fault in faults.items()})
        self._reply(503 if any(faults.values()) else 200, "application/json", f"{body}\n".encode())

    def _reply(self, status: int, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Scrapes stay out of the log."""


monitor = Monitor()
