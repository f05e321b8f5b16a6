"""Sends each command as signed JSON, to a battery's gateway or a scheduler."""

import hmac
import json
from collections.abc import Callable
from datetime import UTC, datetime
from threading import Lock

import requests

from connectors.equipment.command import Command
from connectors.equipment.settings import Endpoint
from connectors.equipment.web import origin, request
from connectors.secrets import secret
from controller.errors import InputError, ServiceError
from controller.modes import RULES

VERSION = 1
ATTEMPTS = 3
SHORTEST_SECRET = 16


class Webhook:
    def __init__(self, settings: Endpoint, clock: Callable[[], float], *, battery: bool, exact: bool) -> None:
        """`battery` says that the receiver moves the battery, and `exact` that it may limit its discharge."""
        self._settings, self._clock, self._battery, self._exact = settings, clock, battery, exact
        key = secret(settings.secret_env)
        if not key or len(key) < SHORTEST_SECRET:
            raise InputError(
                f"the webhook needs a secret of at least {SHORTEST_SECRET} characters "
                f"in {settings.secret_env} or {settings.secret_env}_FILE"
            )
        self._key = key.encode(errors="surrogateescape")
        self._session = requests.Session()
        self._sending = Lock()
        self._sequence = 0

    def prepare(self, command: Command) -> Callable[[], None]:
        """Numbers the message now, and returns the call that delivers it unless a newer one has replaced it."""
        sequence = self._sequence = max(self._sequence + 1, int(self._clock() * 1000))
        body = json.dumps(self._message(command, sequence)).encode()

        def deliver() -> None:
            with self._sending:
                for attempt in range(1, ATTEMPTS + 1):
                    if sequence != self._sequence:
                        return
                    why, worth_retrying = self._post(body)
                    if not why:
                        return
                    if not worth_retrying or attempt == ATTEMPTS:
                        raise ServiceError(f"the webhook failed on attempt {attempt}: {why}")

        return deliver

    def _message(self, command: Command, sequence: int) -> dict[str, object]:
        kw = command.battery_kw
        discharge = "discharge" if self._exact else "discharge-at-least"
        battery = {"action": "charge" if kw > 0 else discharge if kw < 0 else "release", "kw": abs(kw)}
        return {
            "version": VERSION,
            "sequence": sequence,
            "command_id": command.id,
            "site": command.site,
            "start": _iso(command.start),
            "expires": _iso(command.expires),
            "mode": command.mode.value,
            "battery": battery if self._battery else None,
            "work": {"allowed_kw": command.work_kw, "catch_up": RULES[command.mode].work != "no catch-up"},
            "reason": command.reason,
        }

    def _post(self, body: bytes) -> tuple[str, bool]:
        """Why the message was not taken, if so, and whether to try again."""
        url, timestamp = self._settings.url, str(int(self._clock()))
        headers = {
            "Content-Type": "application/json",
            "Tidewatt-Timestamp": timestamp,
            "Tidewatt-Signature": "v1=" + hmac.digest(self._key, f"{timestamp}.".encode() + body, "sha256").hex(),
        }
        try:
            status, _ = request(self._session, "POST", url, self._settings.timeout_seconds, data=body, headers=headers)
        except ServiceError as error:
            return str(error), True
        if status // 100 == 2:
            return "", False
        hint = ", and redirects are not followed" if status // 100 == 3 else ""
        return f"{origin(url)} answers HTTP {status}{hint}", status >= 500 or status in (408, 429)


def _iso(time: int) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
