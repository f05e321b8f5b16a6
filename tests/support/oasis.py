"""OASIS on loopback: recorded replies, any series in OASIS's own format, and its ways of failing."""

import io
import random
import threading
import time
import zipfile
from collections import deque
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from controller.trading_days import PACIFIC, day_ahead_published

REPORTS = {
    ("PRC_INTVL_LMP", "RTM"): ("5min", "VALUE"),
    ("PRC_RTPD_LMP", "RTPD"): ("15min", "PRC"),
    ("PRC_LMP", "DAM"): ("day-ahead", "MW"),
}
THROTTLE_PAGE = b"<html><body><p>CAISO Acceptable Use Policy Violation. Retry after 5 seconds.</p></body></html>"


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def error_reply(code):
    report = (
        '<?xml version="1.0" encoding="UTF-8"?><m:OASISReport xmlns:m="http://www.caiso.com/soa/OASISReport_v1.xsd">'
        f"<m:MessagePayload><m:RTO><m:ERROR><m:ERR_CODE>{code}</m:ERR_CODE><m:ERR_DESC>Request failed</m:ERR_DESC>"
        "</m:ERROR></m:RTO></m:MessagePayload></m:OASISReport>"
    )
    return zipped({"INVALID_REQUEST.xml": report})


class FakeOasis:
    """Use as a context manager.

    `now` is None (all is published), UTC seconds, or a function that gives them. A real-time price appears
    `lag_seconds` after its interval starts, and a day's day-ahead prices at 13:00 Pacific the day before.
    While `down`, connections are dropped. `requests` holds each query, with `start`, `end` and the time `at`.
    """

    def __init__(self):
        self.now = None
        self.lag_seconds = 0
        self.down = False
        self.requests = []
        self._series = {}
        self._recorded = None
        self._failures = deque()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.oasis = self
        self.url = f"http://127.0.0.1:{self._server.server_port}/oasisapi/SingleZip"
        self.env = {"TIDEWATT_OASIS_URL": self.url, "TIDEWATT_OASIS_PACE_SECONDS": "0"}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def serve(self, node, market, series):
        self._series[node, market] = series

    def serve_recorded(self, *paths):
        """Answer every request with these files, zipped as OASIS sends them."""
        is_zip = paths[0].suffix == ".zip"
        self._recorded = paths[0].read_bytes() if is_zip else zipped({path.name: path.read_bytes() for path in paths})

    def fail_next(self, *failures):
        """One for each coming request: "throttle", "throttle-200", "drop", "cut", an OASIS error code, an HTTP
        status, the bytes of a body, or None for a good answer."""
        self._failures.extend(failures)

    def answer(self, query):
        """The status and body, or None to drop the connection."""
        start, end = (
            int(datetime.strptime(query[key], "%Y%m%dT%H:%M%z").timestamp()) for key in ("startdatetime", "enddatetime")
        )
        self.requests.append(query | {"start": start, "end": end, "at": time.time()})
        match "drop" if self.down else self._failures.popleft() if self._failures else None:
            case "drop":
                return None
            case "throttle":
                return 429, THROTTLE_PAGE
            case "throttle-200":
                return 200, THROTTLE_PAGE
            case "cut":
                return 200, self._report(query, start, end)[:-40]
            case bytes(body):
                return 200, body
            case int(code):
                return (200, error_reply(code)) if code >= 1000 else (code, b"")
        return 200, self._recorded or self._report(query, start, end)

    def _report(self, query, start, end):
        nodes, run = query["node"].split(","), query["market_run_id"]
        if (query["queryname"], run) not in REPORTS or query["resultformat"] != "6":
            return error_reply(1001)
        if end - start > 31 * 86400:
            return error_reply(1004)
        if len(nodes) > 10:
            return error_reply(1017)
        market, price_column = REPORTS[query["queryname"], run]
        rows = [row for node in nodes for row in self._published(node, market, start, end)]
        if not rows:
            return error_reply(1000)
        random.Random(start).shuffle(rows)
        header = f"INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,NODE,MARKET_RUN_ID,LMP_TYPE,{price_column},GROUP\n"
        return zipped(
            {
                f"{kind}.csv": header + "".join(f"{row},{run},{kind},{price - less!r},1\n" for row, price in rows)
                for kind, less in (("MCE", 1.5), ("LMP", 0))
            }
        )

    def _published(self, node, market, start, end):
        series = self._series.get((node, market))
        if series is None:
            return
        now = self.now() if callable(self.now) else self.now
        asked = (series.starts >= start) & (series.starts < end)
        for begins, price in zip(series.starts[asked].tolist(), series.values[asked].tolist(), strict=True):
            if now is None or now >= (
                day_ahead_published(begins) if market == "day-ahead" else begins + self.lag_seconds
            ):
                day = datetime.fromtimestamp(begins, PACIFIC).date()
                yield f"{_gmt(begins)},{_gmt(begins + series.step_seconds)},{day},{node}", price


def _gmt(instant):
    return f"{datetime.fromtimestamp(instant, UTC):%Y-%m-%dT%H:%M:%S}-00:00"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if answer := self.server.oasis.answer(dict(parse_qsl(urlsplit(self.path).query))):
            status, body = answer
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass
