import socket

import pytest
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from controller.errors import InputError, ServiceError, StateError
from streams.bus import open_bus
from streams.fleet import Member
from streams.kafka import admin
from streams.records import Outgoing
from streams.topics import Topic
from tests.support.needs import free_port
from tests.support.service import wait_for
from tests.support.sites import make_site
from tests.support.streams import own_bus, read, running, slot_inputs


def test_topics_are_created_with_their_partitions_retention_and_compaction(request, monkeypatch):
    bus = own_bus(request, "kafka", partitions=3)
    resources = [ConfigResource(ConfigResourceType.TOPIC, bus.settings.name(topic)) for topic in Topic]
    [reply] = bus.call(bus._admin.describe_configs(resources))
    configs = {each[3].rpartition(".")[2]: {entry[0]: entry[1] for entry in each[4]} for each in reply.resources}
    compacted = {name for name, config in configs.items() if config["cleanup.policy"] == "compact"}
    assert compacted == {"operator", "status", "merge-state", "control-state"}
    assert configs["results"]["retention.ms"] == str(35 * 86_400_000)

    monkeypatch.setenv("TIDEWATT_KAFKA_PARTITIONS", "4")
    with pytest.raises(ServiceError, match="has 3 partitions and must have 4"):
        open_bus()
    monkeypatch.delenv("TIDEWATT_KAFKA_PARTITIONS")
    with open_bus() as again:
        assert again.partitions == 3


@pytest.mark.parametrize(
    ("topic", "config", "words"),
    [
        (Topic.CONTROL_STATE, {"cleanup.policy": "delete"}, "needs compact"),
        (Topic.INPUTS, {"cleanup.policy": "compact"}, "needs delete"),
        (Topic.RESULTS, {"retention.ms": "60000"}, "retention.ms=60000"),
    ],
)
def test_a_topic_that_would_lose_data_is_refused(request, monkeypatch, topic, config, words):
    bus = own_bus(request, "kafka", partitions=1)
    name = f"{bus.settings.namespace}-2.{topic}"
    bus.call(bus._admin.create_topics([NewTopic(name, 1, 1, None, config)]))
    monkeypatch.setenv("TIDEWATT_KAFKA_PREFIX", f"{bus.settings.namespace}-2")
    with pytest.raises(ServiceError, match=f"topic {name} has .*{words}"):
        open_bus()


def test_added_partitions_do_not_make_state_look_empty(request, monkeypatch):
    bus = own_bus(request, "kafka", partitions=1)
    bus.send([Outgoing(Topic.MERGE_STATE, site, b"state") for site in "abcd"])
    names = dict.fromkeys(map(bus.settings.name, Topic), NewPartitions(2))
    bus.call(bus._admin.create_partitions(names))
    wait_for(lambda: set(bus.call(admin._partitions(bus._admin, names)).values()) == {2}, "the new partitions")
    monkeypatch.delenv("TIDEWATT_KAFKA_PARTITIONS")
    with open_bus() as grown, pytest.raises(StateError, match="fewer than its 2"), running(grown.work, {}) as work:
        work.result()


def test_a_broker_that_is_absent_or_silent_gives_one_clear_line(monkeypatch):
    with pytest.raises(ServiceError, match=r"^Kafka at 127.0.0.1:\d+ cannot be reached: Connection refused$"):
        open_bus(f"127.0.0.1:{free_port()}")
    monkeypatch.setattr(admin, "CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(ServiceError, match="did not answer"):
        open_bus(f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize(
    ("broker", "settings", "words"),
    [
        ("127.0.0.1:port", {}, "HOST:PORT"),
        ("me:secret@127.0.0.1:9", {}, "no login"),
        ("127.0.0.1:9", {"PARTITIONS": "0"}, "PARTITIONS"),
        ("127.0.0.1:9", {"PREFIX": "a/b"}, "PREFIX"),
        ("127.0.0.1:9", {"TLS": "maybe"}, "true or false"),
        ("127.0.0.1:9", {"CA_FILE": __file__}, "CA_FILE"),
        ("127.0.0.1:9", {"USERNAME": "me"}, "both"),
        ("127.0.0.1:9", {"USERNAME": "me", "PASSWORD": "secret"}, "unencrypted"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is(monkeypatch, broker, settings, words):
    for name, value in settings.items():
        monkeypatch.setenv(f"TIDEWATT_KAFKA_{name}", value)
    with pytest.raises(InputError, match=words) as refusal:
        open_bus(broker)
    assert "secret" not in str(refusal.value)


def test_sasl_over_tls(secure_kafka, monkeypatch, tmp_path):
    """One test, so that only one process starts the broker."""

    def connect(**changes):
        settings = {"CA_FILE": secure_kafka.ca_file, "USERNAME": secure_kafka.username, "PARTITIONS": 1}
        with monkeypatch.context() as patch:
            for name, value in (settings | {"PASSWORD_FILE": password_file} | changes).items():
                patch.setenv(f"TIDEWATT_KAFKA_{name}", str(value))
            return open_bus(secure_kafka.address)

    password_file = tmp_path / "password"
    password_file.write_text(f"{secure_kafka.password}\n")
    for changes, words in [
        ({"PASSWORD_FILE": "", "PASSWORD": "guess"}, "refused the login"),
        ({"PASSWORD_FILE": "", "PASSWORD": "guess", "SASL_MECHANISM": "SCRAM-SHA-512"}, "refused the login"),
        ({"CA_FILE": "", "TLS": "true"}, "not trusted"),
        ({"TLS": "false"}, "TIDEWATT_KAFKA_TLS"),
        ({"USERNAME": "", "PASSWORD_FILE": ""}, "login"),
    ]:
        with pytest.raises(ServiceError, match=words) as refusal:
            connect(**changes)
        assert "guess" not in str(refusal.value)
    with connect(SASL_MECHANISM="scram-sha-512") as bus:
        bus.publish(slot_inputs(0))
        with running(bus.work, {"sjc-1": Member(make_site(policy={"name": "none"}))}):
            assert read(bus, Topic.DISPATCH, 1)[0].site == "sjc-1"
