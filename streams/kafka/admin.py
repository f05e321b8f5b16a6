"""First contact with a broker: say clearly why it cannot be used, create our topics, and check those that exist."""

import asyncio
import os
import ssl
from contextlib import suppress
from typing import Any

from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.conn import create_conn
from aiokafka.partitioner import murmur2

from controller.errors import ServiceError
from streams.kafka.settings import Settings
from streams.topics import RETENTION_SECONDS, UNNAMED_REPLAY, Topic

CONNECT_SECONDS = 8
LIVE_PARTITIONS = 12
# Kafka compacts only closed segments, and a worker reads all that is left of its state each time it starts.
COMPACTED = {"cleanup.policy": "compact", "segment.ms": "600000", "segment.bytes": str(4 * 2**20)}
NOT_OURS_TO_SEE = errors.TopicAuthorizationFailedError.errno


def partition_of(site: str, partitions: int) -> int:
    """As Kafka's Java client has it."""
    return int(murmur2(site.encode()) & 0x7FFFFFFF) % partitions


async def probe(settings: Settings) -> None:
    """aiokafka's clients give one error for every cause, so the first connection is made by hand."""
    attempts = [asyncio.create_task(_fault(settings, host, port)) for host, port in settings.brokers]
    for attempt in asyncio.as_completed(attempts):
        if not (fault := await attempt):
            for other in attempts:
                other.cancel()
            return
    raise ServiceError(f"{settings.place} {fault}")


async def _fault(settings: Settings, host: str, port: int) -> str:
    mend = "check the port, TIDEWATT_KAFKA_TLS and the login"
    try:
        connection = await asyncio.wait_for(create_conn(host, port, **settings.login()), CONNECT_SECONDS)
    except errors.SaslAuthenticationFailed:
        return f"refused the login of {settings.username!r}: check TIDEWATT_KAFKA_USERNAME and _PASSWORD"
    except (errors.UnsupportedSaslMechanismError, errors.IllegalSaslStateError):
        return f"takes no {settings.mechanism} login: check TIDEWATT_KAFKA_SASL_MECHANISM"
    except ssl.SSLCertVerificationError as error:
        return f"has a certificate that is not trusted ({error.verify_message}): check TIDEWATT_KAFKA_CA_FILE"
    except TimeoutError:
        return f"did not answer in {CONNECT_SECONDS} s: {mend}"
    except (errors.KafkaError, ssl.SSLError, ConnectionResetError):
        return f"closed the connection: {mend}"
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
        return f"cannot be reached: {why}"
    with suppress(OSError):
        await connection.close()
    return ""


def _config(topic: Topic, replay: str | None) -> dict[str, str]:
    retention = RETENTION_SECONDS[topic]
    if retention is None:
        return COMPACTED
    # A named replay may be resumed at any later time.
    kept = replay is not None and not replay.startswith(UNNAMED_REPLAY)
    return {"cleanup.policy": "delete", "retention.ms": "-1" if kept else str(retention * 1000)}


async def ensure_topics(admin: Any, settings: Settings, replay: str | None) -> int:
    """The number of partitions, which all our topics share. Topics that this login may not see are left alone."""
    configs = {settings.name(topic): _config(topic, replay) for topic in Topic}
    found = await _partitions(admin, configs)
    partitions = settings.partitions or next(iter(found.values()), 1 if replay else LIVE_PARTITIONS)
    await _check(admin, found, partitions, configs)
    if missing := [name for name in configs if name not in found]:
        replicas = settings.replicas or min(len((await admin.describe_cluster())["brokers"]), 3)
        reply = await admin.create_topics(
            [NewTopic(name, partitions, replicas, None, configs[name]) for name in missing]
        )
        for name, code, why in reply.topic_errors:
            if code == NOT_OURS_TO_SEE and found:
                missing.remove(name)
            elif code not in (0, errors.TopicAlreadyExistsError.errno):
                raise ServiceError(f"{settings.place} cannot create topic {name}: {why or errors.for_code(code)}")
        # Until a broker knows of a new topic, using it could make the broker create it with its own defaults.
        while not (found := await _partitions(admin, configs)).keys() >= set(missing):
            await asyncio.sleep(0.05)
        await _check(admin, found, partitions, configs)
    return partitions


async def _partitions(admin: Any, configs: dict[str, dict[str, str]]) -> dict[str, int]:
    # Asking for topics by name would create them.
    counts = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
    return {name: counts[name] for name in configs if counts.get(name)}


async def _check(admin: Any, found: dict[str, int], partitions: int, configs: dict[str, dict[str, str]]) -> None:
    for name, count in found.items():
        if count != partitions:
            raise ServiceError(
                f"topic {name} has {count} partitions and must have {partitions}, as all of tidewatt's topics: "
                "check TIDEWATT_KAFKA_PARTITIONS, or create the topic anew"
            )
    for reply in await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name) for name in found]):
        for code, _, _, name, entries in reply.resources:
            if code:
                continue
            actual, wanted = {entry[0]: entry[1] for entry in entries}, configs[name]
            policy, least_ms = wanted["cleanup.policy"], wanted.get("retention.ms")
            if actual["cleanup.policy"] != policy:
                raise ServiceError(f"topic {name} has cleanup.policy={actual['cleanup.policy']} and needs {policy}")
            if least_ms and _span(actual["retention.ms"]) < _span(least_ms):
                raise ServiceError(f"topic {name} has retention.ms={actual['retention.ms']} and needs {least_ms}")


def _span(retention_ms: str) -> float:
    return float("inf") if retention_ms == "-1" else float(retention_ms)
