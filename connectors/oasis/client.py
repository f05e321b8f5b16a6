"""History, which is cached and retried, and polls for live control, which are neither."""

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path
from tenacity import (
    RetryCallState,
    Retrying,
    retry_if_exception_type,
    stop_after_attempt,
    stop_after_delay,
    wait_exponential,
)

from connectors.files.limits import MAX_SPAN_YEARS
from connectors.files.reader import Reading, coverage
from connectors.files.text import counted, quoted
from connectors.oasis.cache import Cache, Day
from connectors.oasis.endpoint import Endpoint
from connectors.oasis.markets import Market, market_named
from connectors.oasis.pace import Pace
from connectors.oasis.reply import PassingError, Prices
from controller.errors import InputError, ServiceError
from controller.series import Series
from controller.trading_days import ONE_DAY, midnight, trading_day

URL = "https://oasis.caiso.com/oasisapi/SingleZip"
PACE_SECONDS = 5
DAYS_A_REQUEST = 30
"""OASIS allows 31, but 31 days that hold the autumn clock change are an hour more than that."""
NODES_A_REQUEST = 10
ATTEMPTS = 5
HISTORY_PATIENCE_SECONDS = 60
POLL_PATIENCE_SECONDS = 20
CORRECTED_WITHIN = timedelta(days=15)
HOLE_RECHECKED_AFTER = timedelta(days=7)
RETENTION_MONTHS = 39


class Oasis:
    def __init__(
        self,
        url: str | None = None,
        cache_dir: Path | None = None,
        pace_seconds: float | None = None,
        now: Callable[[], float] = time.time,
    ) -> None:
        """`now` only says which days are finished. Requests are paced by the real clock."""
        self._folder = Path(cache_dir or os.environ.get("TIDEWATT_CACHE_DIR") or user_cache_path("tidewatt")) / "oasis"
        self._pace_seconds = _pace_from_environment() if pace_seconds is None else pace_seconds
        url = url or os.environ.get("TIDEWATT_OASIS_URL") or URL
        self._endpoint = Endpoint(url, Pace(self._folder, self._pace_seconds))
        self._now = now

    def poll(self, nodes: Sequence[str], market: str, start: int, end: int) -> dict[str, Series]:
        """Prices that start from `start` up to `end`, in one try. A node with no data yet is left out."""
        kind, names = market_named(market), [_checked(node) for node in dict.fromkeys(nodes)]
        whole_start, whole_end = start - start % kind.step_seconds, end + -end % kind.step_seconds
        found: dict[str, Prices] = {}
        for first in range(0, len(names), NODES_A_REQUEST):
            some = names[first : first + NODES_A_REQUEST]
            found |= self._endpoint.ask(some, kind, whole_start, whole_end, POLL_PATIENCE_SECONDS)
        return {node: _series(prices, kind) for node, prices in found.items()}

    def history(self, node: str, market: str, first_day: date, last_day: date, progress: bool = False) -> Reading:
        """Pacific trading days, both included. `progress` reports on standard error."""

        def say(text: str) -> None:
            if progress:
                print(text, file=sys.stderr, flush=True)

        kind, days = market_named(market), _days(first_day, last_day)
        cache, now = Cache(self._folder, _checked(node), kind), self._now()
        known = {day: entry for day in days if (entry := cache.get(day))}
        pieces = _pieces([day for day in days if day not in known or (known[day].ask_again_at or math.inf) <= now])
        notes = []
        for number, piece in enumerate(pieces, 1):
            if len(pieces) > 1:
                say(f"OASIS {node} {market}: fetching {piece[0]} to {piece[-1]} ({number} of {len(pieces)})")
            prices = self._with_retries(node, kind, piece, say)
            if not prices and piece[-1] > trading_day(now):
                break
            fresh = {day: entry for day in piece if (entry := _updated(day, known.get(day), prices, kind, now))}
            known |= fresh
            try:
                for day, entry in fresh.items():
                    cache.put(day, entry)
            except OSError as error:
                notes = [f"not cached, because {self._folder} cannot be written: {error.strerror}"]

        why = _why_missing([day for day in days if day not in known], trading_day(now))
        if not known:
            why = why or "check the node's name, such as DLAP_PGAE-APND or TH_SP15_GEN-APND"
            raise InputError(f"OASIS has no {market} prices for {quoted(node)} from {first_day} to {last_day}; {why}")
        series = _series({start: price for entry in known.values() for start, price in entry.prices.items()}, kind)
        short = (
            series.starts[0] - midnight(first_day) + midnight(last_day + ONE_DAY) - series.end
        ) // kind.step_seconds
        if short:
            notes.insert(
                0, f"OASIS lacks {counted(short, 'interval')} at the ends of the period" + (why and f": {why}")
            )
        return Reading(
            series, "; ".join([f"OASIS: node {quoted(node)}, {market}, $/MWh", coverage(series, "price"), *notes])
        )

    def _with_retries(self, node: str, market: Market, days: list[date], say: Callable[[str], None]) -> Prices:
        def announce(state: RetryCallState) -> None:
            say(f"{state.outcome and state.outcome.exception()}; trying again")

        retrying = Retrying(
            retry=retry_if_exception_type(PassingError),
            stop=stop_after_attempt(ATTEMPTS) | stop_after_delay(1.5 * HISTORY_PATIENCE_SECONDS),
            wait=wait_exponential(multiplier=self._pace_seconds / 2),
            before_sleep=announce,
            reraise=True,
        )
        start, end = midnight(days[0]), midnight(days[-1] + ONE_DAY)
        try:
            return retrying(self._endpoint.ask, [node], market, start, end, HISTORY_PATIENCE_SECONDS).get(node, {})
        except PassingError as error:
            raise ServiceError(f"{error}; run again later, and the download will resume from {days[0]}") from error


def _pace_from_environment() -> float:
    text = os.environ.get("TIDEWATT_OASIS_PACE_SECONDS") or str(PACE_SECONDS)
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"TIDEWATT_OASIS_PACE_SECONDS is {quoted(text)}; it must be a number, 0 or more")
    return float(text)


def _checked(node: str) -> str:
    if not node.strip() or "," in node or len(node) > 100 or not node.isprintable():
        raise InputError(f"{quoted(node)} is not the name of one node, such as DLAP_PGAE-APND")
    return node


def _days(first: date, last: date) -> list[date]:
    if last < first:
        raise InputError(f"the last day, {last}, is before the first, {first}")
    if first.year < 2000 or last.year > 2100 or last.year - first.year > MAX_SPAN_YEARS:
        raise InputError(
            f"{first} to {last} is past the limit of {MAX_SPAN_YEARS} years between 2000 and 2100; "
            f"OASIS keeps about the last {RETENTION_MONTHS} months"
        )
    return [first + ONE_DAY * count for count in range((last - first).days + 1)]


def _pieces(days: list[date]) -> list[list[date]]:
    pieces: list[list[date]] = []
    for day in days:
        if pieces and pieces[-1][-1] + ONE_DAY == day and len(pieces[-1]) < DAYS_A_REQUEST:
            pieces[-1].append(day)
        else:
            pieces.append([day])
    return pieces


def _updated(day: date, before: Day | None, answer: Prices, market: Market, now: float) -> Day | None:
    """None where the answer has nothing for the day. An answer adds to what was known, and never takes away."""
    starts = range(midnight(day), midnight(day + ONE_DAY), market.step_seconds)
    fresh = {start: answer[start] for start in starts if start in answer}
    if not fresh:
        return None
    prices = (before.prices if before else {}) | fresh
    if trading_day(now) - day <= CORRECTED_WITHIN:
        return Day(prices, int(now))
    if len(fresh) == len(starts):
        return Day(prices, None)
    # The same hole twice is probably in the archive. Asking on every run would cost five seconds for each such day.
    confirmed = before is not None and before.prices == prices
    return Day(prices, int(now + confirmed * HOLE_RECHECKED_AFTER.total_seconds()))


def _why_missing(days: list[date], today: date) -> str:
    oldest = today - timedelta(days=RETENTION_MONTHS * 365 // 12)
    if days and days[0] < oldest:
        return (
            f"OASIS keeps about {RETENTION_MONTHS} months, back to {oldest:%B %Y}, so older prices must come from a "
            "file (--prices); if the dates should be there, check the node's name"
        )
    return "they are not published yet, or the node's name is wrong" if days and days[0] >= today else ""


def _series(prices: Prices, market: Market) -> Series:
    starts = sorted(prices)
    return Series(np.array(starts, np.int64), np.array([prices[start] for start in starts]), market.step_seconds)
