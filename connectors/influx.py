"""Writes to InfluxDB 1, 2 and 3, through the `/write` endpoint that all three have."""

import os
import re
import ssl
from base64 import b64encode
from collections.abc import Mapping, Sequence
from typing import Self
from urllib.parse import urlsplit

from influxdb_client import InfluxDBClient, Point, WritePrecision
from influxdb_client.client import exceptions
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, NewConnectionError
from urllib3.exceptions import TimeoutError as HttpTimeoutError

from connectors.secrets import secret
from controller.errors import InputError, ServiceError

# On an error reply the client calls `logging.debug`, which would send every library's log to standard error.
exceptions.logging = exceptions.logger

TIMEOUT_SECONDS = 10
# 413 is among them because half of such a batch may pass.
BAD_POINTS = (400, 413, 422)
Field = float | int | bool | str | None


class WriteError(ServiceError):
    """The points are sound, and can be sent again later."""

    def __init__(self, message: str, status: int = 0, retry_after_seconds: int = 0) -> None:
        super().__init__(message)
        self.status, self.retry_after_seconds = status, retry_after_seconds


def line(measurement: str, tags: Mapping[str, str], fields: Mapping[str, Field], seconds: int) -> str:
    """One point in line protocol. Fields that are None are left out. A field must always have the same type."""
    point = Point.from_dict(
        {"measurement": measurement, "tags": tags, "fields": fields, "time": seconds}, WritePrecision.S
    )
    return str(point.to_line_protocol())


class Influx:
    """Each call blocks until the server has answered: the client's own batching hides failures."""

    def __init__(self, url: str, database: str, token: str | None = None, ca_file: str | None = None) -> None:
        self.url, self.database = _checked_url(url), database
        if not re.fullmatch(r"[\w./ -]{1,128}", database):
            raise InputError(f"TIDEWATT_INFLUX_DATABASE = {database!r} must be letters, digits, '-', '_', '.' or '/'")
        if token and not token.isprintable():
            raise InputError("TIDEWATT_INFLUX_TOKEN must be one line of text")
        try:
            context = ssl.create_default_context(cafile=ca_file) if ca_file else None
        except OSError as error:
            raise InputError(f"TIDEWATT_INFLUX_CA_FILE: no certificate in {ca_file}: {error.strerror}") from None
        self._client = InfluxDBClient(self.url, timeout=TIMEOUT_SECONDS * 1000, ssl_context=context)
        self._headers = {"Content-Type": "text/plain; charset=utf-8"}
        self._token = token
        if token:
            # USER:PASSWORD is how version 1 logs in. Before 1.8 it knows no Token header.
            basic = ":" in token or not token.isascii()
            self._headers["Authorization"] = (
                f"Basic {b64encode(token.encode()).decode()}" if basic else f"Token {token}"
            )

    @classmethod
    def from_environment(cls) -> Self:
        url, database = os.environ["TIDEWATT_INFLUX_URL"], os.environ.get("TIDEWATT_INFLUX_DATABASE") or "tidewatt"
        return cls(url, database, secret("TIDEWATT_INFLUX_TOKEN"), os.environ.get("TIDEWATT_INFLUX_CA_FILE"))

    def check(self) -> None:
        """Raises `WriteError` unless points can be written. It writes none."""
        self._ping()
        try:
            self._write([])
        except WriteError as error:
            if error.status not in BAD_POINTS:  # versions 2 and 3 may object to an empty body
                raise

    def write(self, lines: Sequence[str]) -> dict[int, str]:
        """Stores the points, except those that the server will never take: for each of these, its index and why."""
        try:
            if lines:
                self._write(lines)
            return {}
        except WriteError as error:
            if error.status not in BAD_POINTS:
                raise
            if len(lines) == 1:
                self._ping()  # a 400 is no verdict on the point if every request gets one
                return {0: str(error)}
        # Some versions keep the good part of a bad batch and some do not. None says in one form which part is bad.
        half = len(lines) // 2
        return self.write(lines[:half]) | {half + index: why for index, why in self.write(lines[half:]).items()}

    def _ping(self) -> None:
        try:
            self._call("GET", "/ping", {})
        except WriteError as error:
            if error.status not in (401, 403):  # a token that may only write is enough
                raise

    def _write(self, lines: Sequence[str]) -> None:
        query, body = {"db": self.database, "precision": "s"}, "\n".join([*lines, ""]).encode() or b"\n"
        try:
            self._call("POST", "/write", query, body)
        except WriteError as missing:
            if missing.status != 404:
                raise
            try:  # version 1 needs this, version 2 refuses it, and version 3 makes the database by itself
                self._call("POST", "/query", {"q": f'CREATE DATABASE "{self.database}"'}, b"\n")
            except WriteError:
                raise missing from None
            self._call("POST", "/write", query, body)

    def _call(self, method: str, path: str, query: dict[str, str], body: bytes | None = None) -> None:
        try:
            self._client.api_client.call_api(
                path, method, query_params=query, header_params=dict(self._headers), body=body
            )
        except ApiException as error:
            raise self._refusal(error) from None
        except (HTTPError, OSError, UnicodeDecodeError) as error:
            raise WriteError(f"InfluxDB at {self.url} cannot be reached: {_cause(error)}") from None

    def _refusal(self, error: ApiException) -> WriteError:
        said = str(error.body or error.reason)
        said = " ".join((said.replace(self._token, "...") if self._token else said).split())
        if len(said) > 300:  # the cause follows a copy of the point
            said = f"{said[:100]} ... {said[-200:]}"
        if not error.status:
            return WriteError(
                f"InfluxDB at {self.url} failed at TLS; check the URL and TIDEWATT_INFLUX_CA_FILE: {said}"
            )
        advice = {
            401: "; check TIDEWATT_INFLUX_TOKEN",
            403: f"; TIDEWATT_INFLUX_TOKEN must allow writing to {self.database!r}",
            404: f"; check the URL, and create the database or bucket {self.database!r}",
        }.get(error.status, "")
        wait = error.retry_after or ""
        return WriteError(
            f"InfluxDB at {self.url} answered {error.status} {said}{advice}",
            error.status,
            int(wait) if re.fullmatch(r"[0-9]{1,9}", wait) else 0,
        )


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    # The value is not repeated, since it may hold a password.
    if not sound or any(mark in url for mark in "@?#"):
        raise InputError(
            "TIDEWATT_INFLUX_URL must look like http://127.0.0.1:8086, with any login in TIDEWATT_INFLUX_TOKEN"
        )
    return url.strip().rstrip("/")


def _cause(error: Exception) -> str:
    if isinstance(error, NewConnectionError):
        return getattr(error.__cause__, "strerror", None) or "no connection"
    if isinstance(error, HttpTimeoutError):
        return f"no answer in {TIMEOUT_SECONDS} s"
    return "the connection broke, or what answered is not InfluxDB"
