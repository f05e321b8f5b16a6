"""Logs on standard error: a JSON object a line, or plain text on a terminal."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from controller.errors import InputError

OUR_PACKAGES = ("tidewatt", "streams", "connectors")
REPEAT_SECONDS = 60
STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "data"}


def configure_logs() -> None:
    """Log through the standard library, with fields in `extra`: `log.info("paused", extra={"site": name})`."""
    style = _choice("TIDEWATT_LOG_FORMAT", ("json", "text"), "text" if sys.stderr.isatty() else "json")
    level = getattr(logging, _choice("TIDEWATT_LOG_LEVEL", ("debug", "info", "warning", "error"), "info").upper())
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if style == "json" else _Text())
    handler.addFilter(_Sparing())
    # Libraries stay at warnings whatever the level: Kafka's client logs its login exchange at debug.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in OUR_PACKAGES:
        logging.getLogger(package).setLevel(level)


def _choice(name: str, allowed: tuple[str, ...], default: str) -> str:
    value = os.environ.get(name, "").lower() or default
    if value not in allowed:
        raise InputError(f"{name} = {os.environ[name]!r} must be one of {', '.join(allowed)}")
    return value


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _fields(record: logging.LogRecord) -> dict[str, object]:
    return {name: value for name, value in vars(record).items() if name not in STANDARD_ATTRIBUTES}


class _Sparing(logging.Filter):
    """Lets each kind of a library's line through once a minute. With no broker, a client logs hundreds a second."""

    def __init__(self) -> None:
        super().__init__()
        self._minute = 0.0
        self._seen: set[tuple[str, str]] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.partition(".")[0] in OUR_PACKAGES:
            return True
        if (minute := record.created // REPEAT_SECONDS) != self._minute:
            self._minute, self._seen = minute, set()
        kind = record.name, str(record.msg)
        new = kind not in self._seen
        self._seen.add(kind)
        return new


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry | _fields(record), default=str)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        fields = "".join(f" {name}={value}" for name, value in _fields(record).items())
        line = f"{_time(record)} {record.levelname.lower()}: {record.getMessage()}{fields}"
        # Text from outside can neither forge a line nor steer the terminal.
        return "".join(each if each.isprintable() else repr(each)[1:-1] for each in line)
