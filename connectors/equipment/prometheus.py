"""Reads values with instant queries, and asks how old the samples behind each one are."""

import json
from math import isfinite
from typing import Any

import promql_parser
import requests

from connectors.equipment.reading import Raw
from connectors.equipment.settings import Prometheus
from connectors.equipment.web import origin, request
from connectors.secrets import secret
from controller.errors import InputError, ServiceError

QUERIES = ("load", "battery", "charge", "on_mains", "alarm", "work", "deferrable", "backlog")


class _UnusableError(Exception):
    """One query's answer is of no use. The others may still be."""


class PrometheusSource:
    def __init__(self, settings: Prometheus) -> None:
        self._settings = settings
        self.name = f"Prometheus at {origin(settings.url)}"
        self._session = requests.Session()
        self._queries = {name: query for name in QUERIES if (query := getattr(settings, f"{name}_query"))}
        self._age_queries = {name: _age_query(name, query) for name, query in self._queries.items()}

    def read(self, now: float, with_load: bool) -> tuple[Raw, object]:
        oldest = now
        values, problems = {}, []
        for name, query in self._queries.items():
            if name == "load" and not with_load:
                continue
            try:
                value = self._value(query, now)
                oldest = min(oldest, self._sampled(name, now))
                values[name] = value
            except _UnusableError as why:
                problems.append(f"{name}_query {why}")
        if values.get("on_mains", 1) not in (0, 1):
            problems.append(f"on_mains_query gives {values.pop('on_mains'):g}: it must give 1 or 0")
        raw = Raw(
            time=oldest,
            load=values.get("load"),
            battery=values.get("battery"),
            charge=values.get("charge"),
            on_mains=bool(values["on_mains"]) if "on_mains" in values else None,
            alarm=f"alarm_query gives {values['alarm']:g}" if values.get("alarm") else "",
            work=values.get("work"),
            deferrable=values.get("deferrable"),
            backlog_kwh=values.get("backlog"),
            problems=tuple(problems),
        )
        return raw, values

    def _value(self, query: str, now: float) -> float:
        values = self._ask(query, now)
        if not values:
            raise _UnusableError("returns no data: check the metric's name and labels, and that its exporter is up")
        if len(values) > 1:
            raise _UnusableError(f"returns {len(values)} series: pick one by its labels, or use sum()")
        if not isfinite(values[0]):
            raise _UnusableError(f"returns {values[0]}")
        return values[0]

    def _sampled(self, name: str, now: float) -> float:
        query, limit = self._age_queries[name], self._settings.max_age_seconds
        time = min(self._ask(query, now), default=now) if query else now
        if now - time > limit:
            raise _UnusableError(f"rests on a sample {now - time:,.0f} s old, and max_age_seconds is {limit:g}")
        return time

    def _ask(self, query: str, now: float) -> list[float]:
        settings = self._settings
        status, body = request(
            self._session,
            "GET",
            f"{settings.url.rstrip('/')}/api/v1/query",
            settings.timeout_seconds,
            params={"query": query, "time": f"{now:.3f}"},
            headers=self._headers(),
        )
        try:
            reply = json.loads(body)
            if reply["status"] != "success":
                raise _UnusableError(f"is refused: {str(reply['error'])[:200]!r}")
            kind, result = reply["data"]["resultType"], reply["data"]["result"]
            if kind not in ("scalar", "vector"):
                raise _UnusableError("must give one number, not a range or a text: use avg_over_time() on a range")
            return [float(result[1])] if kind == "scalar" else [float(series["value"][1]) for series in result]
        except (ValueError, LookupError, TypeError, RecursionError):
            mend = "set token_env" if status in (401, 403) else "url must be the server's base address"
            raise ServiceError(f"{self.name} answers HTTP {status} and no query result: {mend}") from None

    def _headers(self) -> dict[str, str]:
        name = self._settings.token_env
        if name is None:
            return {}
        if not (token := secret(name)):
            raise InputError(f"token_env names {name}, which is not set")
        return {"Authorization": f"Bearer {token}"}


def _age_query(name: str, query: str) -> str:
    """A query for the oldest sample behind `query`. `timestamp()` of anything but a bare selector is always now."""
    selectors = []

    def collect(node: Any) -> None:
        node = node.vector_selector if isinstance(node, promql_parser.MatrixSelector) else node
        if isinstance(node, promql_parser.VectorSelector):
            selectors.append(_selector(node))

    try:
        promql_parser.walk(promql_parser.parse(query), collect)
    except ValueError as error:
        raise InputError(f"{name}_query is not valid PromQL: {str(error)[:200]}") from None
    # A label of its own keeps each selector's time through the `or`.
    return " or ".join(
        f'label_replace(min(timestamp({selector})), "n", "{n}", "", "")'
        for n, selector in enumerate(dict.fromkeys(selectors))
    )


def _selector(node: promql_parser.VectorSelector) -> str:
    """Without any offset. The parser's own printing leaves quotes and backslashes unescaped."""
    signs = {"Equal": "=", "NotEqual": "!=", "Re": "=~", "NotRe": "!~"}
    matchers = (
        matcher.name + signs[str(matcher.op).removeprefix("MatchOp.")] + json.dumps(matcher.value, ensure_ascii=False)
        for matcher in node.matchers.matchers
    )
    return f"{node.name or ''}{{{','.join(matchers)}}}"
