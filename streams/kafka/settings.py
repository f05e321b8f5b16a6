"""Where the broker is, how to log in, and what our topics are called, from the environment."""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import urlsplit

from connectors.secrets import secret
from controller.errors import InputError
from streams.topics import Topic

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
# How long any one request or delivery may take. A broker that restarts is back sooner.
PATIENCE_SECONDS = 60
# The broker's default limit, which leaves room around our largest message.
MAX_REQUEST_BYTES = 1_048_576


@dataclass(frozen=True)
class Settings:
    brokers: tuple[tuple[str, int], ...]
    namespace: str
    partitions: int | None
    replicas: int | None
    session_seconds: int
    tls: ssl.SSLContext | None
    mechanism: str
    username: str | None
    password: str | None = field(repr=False)

    @classmethod
    def from_environment(cls, broker: str, replay: str | None) -> Self:
        prefix = _text("PREFIX") or "tidewatt"
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", prefix):
            raise InputError(f"TIDEWATT_KAFKA_PREFIX = {prefix!r} must be 1 to 100 letters, digits, '.', '-' or '_'")
        username, password = secret("TIDEWATT_KAFKA_USERNAME"), secret("TIDEWATT_KAFKA_PASSWORD")
        mechanism, tls = (_text("SASL_MECHANISM") or "PLAIN").upper(), _tls()
        if mechanism not in MECHANISMS:
            raise InputError(f"TIDEWATT_KAFKA_SASL_MECHANISM = {mechanism!r} must be one of {', '.join(MECHANISMS)}")
        if (username or password or _text("SASL_MECHANISM")) and not (username and password):
            raise InputError("SASL needs both TIDEWATT_KAFKA_USERNAME and TIDEWATT_KAFKA_PASSWORD (or _PASSWORD_FILE)")
        if username and not tls and not _text("TLS"):
            raise InputError(
                "a Kafka login would cross the network unencrypted: set TIDEWATT_KAFKA_TLS to true, or to false if "
                "that is meant"
            )
        return cls(
            brokers=tuple(_address(each.strip()) for each in broker.split(",")),
            namespace=prefix if replay is None else f"{prefix}-replay.{replay}",
            partitions=_number("PARTITIONS", 10_000),
            replicas=_number("REPLICAS", 9),
            session_seconds=_number("SESSION_SECONDS", PATIENCE_SECONDS) or 10,
            tls=tls,
            mechanism=mechanism,
            username=username,
            password=password,
        )

    @property
    def addresses(self) -> list[str]:
        return [f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in self.brokers]

    @property
    def place(self) -> str:
        return f"Kafka at {','.join(self.addresses)}"

    def name(self, topic_or_group: Topic | str) -> str:
        return f"{self.namespace}.{topic_or_group}"

    def login(self) -> dict[str, Any]:
        """As aiokafka takes it."""
        protocol = "SSL" if self.tls else "PLAINTEXT"
        return {
            "security_protocol": f"SASL_{protocol}" if self.username else protocol,
            "ssl_context": self.tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
        }

    def client(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.addresses, "client_id": "tidewatt", **self.login()}


def _text(name: str) -> str:
    return os.environ.get(f"TIDEWATT_KAFKA_{name}", "").strip()


def _number(name: str, most: int) -> int | None:
    text = _text(name)
    if text and not (re.fullmatch("[0-9]{1,6}", text) and 1 <= int(text) <= most):
        raise InputError(f"TIDEWATT_KAFKA_{name} = {text!r} must be a whole number from 1 to {most:,}")
    return int(text) if text else None


def _address(text: str) -> tuple[str, int]:
    if "@" in text:
        raise InputError("a broker's address must hold no login: set TIDEWATT_KAFKA_USERNAME and _PASSWORD")
    try:
        parts = urlsplit(f"//{text.removeprefix('kafka://')}")
        if parts.hostname and parts.hostname.encode("idna") and parts.port != 0 and not (parts.path or parts.query):
            return parts.hostname, parts.port or 9092
    except ValueError:
        pass
    raise InputError(f"the broker {text!r} must be HOST:PORT, such as 127.0.0.1:9092")


def _tls() -> ssl.SSLContext | None:
    choice, ca, certificate, key = _text("TLS").lower(), _text("CA_FILE"), _text("CERT_FILE"), _text("KEY_FILE")
    if choice not in ("", "true", "false", "1", "0"):
        raise InputError(f"TIDEWATT_KAFKA_TLS = {choice!r} must be true or false")
    if key and not certificate:
        raise InputError("TIDEWATT_KAFKA_KEY_FILE needs TIDEWATT_KAFKA_CERT_FILE")
    if choice in ("false", "0") or not (choice or ca or certificate):
        return None
    reading = "CA_FILE"
    try:
        context = ssl.create_default_context(cafile=ca or None)
        if certificate:
            reading = "CERT_FILE or _KEY_FILE"
            # With no password given, OpenSSL would stop and ask the terminal for that of an encrypted key.
            context.load_cert_chain(certificate, key or None, password="")
    except OSError as error:
        raise InputError(f"TIDEWATT_KAFKA_{reading} cannot be read as unencrypted PEM: {error.strerror}") from None
    return context
