"""One request to OASIS's SingleZip endpoint."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from urllib.parse import urlencode, urlsplit

import requests
from urllib3.exceptions import MaxRetryError

from connectors.files.limits import MEGABYTE
from connectors.oasis.markets import Market
from connectors.oasis.pace import Pace
from connectors.oasis.reply import PassingError, Prices, prices_in
from controller.errors import InputError, ServiceError

CONNECT_SECONDS = 5
MAX_REPLY_BYTES = 64 * MEGABYTE
CSV_FORMAT = 6


class Endpoint:
    def __init__(self, url: str, pace: Pace) -> None:
        try:
            requests.Request("GET", url).prepare()
            address = urlsplit(url)
        except (requests.RequestException, ValueError):
            address = urlsplit("")
        if address.scheme not in ("http", "https"):
            raise InputError("TIDEWATT_OASIS_URL must be a whole http or https address")
        self._url, self._pace = url, pace
        self._host = address.netloc.rpartition("@")[2]
        self._reached = False

    def ask(
        self, nodes: Sequence[str], market: Market, start: int, end: int, patience_seconds: float
    ) -> dict[str, Prices]:
        query = {
            "queryname": market.query,
            "market_run_id": market.run_id,
            "version": market.version,
            "node": ",".join(nodes),
            "startdatetime": _stamp(start),
            "enddatetime": _stamp(end),
            "resultformat": CSV_FORMAT,
        }
        with self._pace.turn():
            status, body = self._get(urlencode(query, safe=":,"), patience_seconds)
        inside = {
            node: {instant: price for instant, price in prices.items() if start <= instant < end}
            for node, prices in prices_in(status, body, nodes, market).items()
        }
        return {node: prices for node, prices in inside.items() if prices}

    def _get(self, query: str, patience_seconds: float) -> tuple[int, bytes]:
        deadline = time.monotonic() + 2 * patience_seconds
        try:
            with requests.get(self._url, query, timeout=(CONNECT_SECONDS, patience_seconds), stream=True) as reply:
                self._reached = True
                body = bytearray()
                for piece in reply.iter_content(16_384):
                    body += piece
                    if len(body) > MAX_REPLY_BYTES:
                        raise ServiceError(f"OASIS sent more than the limit of {MAX_REPLY_BYTES // MEGABYTE} MB")
                    if time.monotonic() > deadline:
                        raise requests.ReadTimeout
                return reply.status_code, bytes(body)
        except requests.ReadTimeout as error:
            raise self._failure(f"OASIS at {self._host} gave no answer in {patience_seconds:g} s") from error
        except requests.RequestException as error:
            if not (error.args and isinstance(error.args[0], MaxRetryError)):
                raise PassingError(f"OASIS at {self._host} broke off its answer") from error
            raise self._failure(f"cannot reach OASIS at {self._host}: {_cause(error)}") from error

    def _failure(self, why: str) -> ServiceError:
        """An address that has never answered is probably wrong or blocked, and the user should hear so at once."""
        return PassingError(why) if self._reached else ServiceError(why)


def _stamp(instant: int) -> str:
    return f"{datetime.fromtimestamp(instant, UTC):%Y%m%dT%H:%M}-0000"


def _cause(error: BaseException) -> str:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return str(getattr(error, "strerror", None) or error)
