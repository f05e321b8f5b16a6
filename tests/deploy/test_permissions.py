"""The table of Kafka permissions in the docs is enough: each role runs apart, with a login that has nothing more."""

import os
import re
import subprocess
import time
from contextlib import ExitStack

import pytest
from aiokafka.protocol.admin import CreateAclsRequest

from controller.errors import ServiceError
from streams.bus import open_bus
from streams.messages import Telemetry, at
from streams.topics import Topic
from tests.support import kafka
from tests.support.cli import TIDEWATT, tidewatt
from tests.support.needs import ROOT, program, require
from tests.support.results import command
from tests.support.service import wait_for
from tests.support.sites import write_site

TABLE = (ROOT / "docs/deployment.md").read_text().partition("### Kafka permissions")[2].partition("\n## ")[0]
GRANTS = {
    login: [re.findall("`(.+?)`", cell) for cell in cells]
    for login, *cells in re.findall(r"^\| `(\w+)` \|(.*)\|(.*)\|(.*)\|$", TABLE, re.M)
}
# Kafka's own numbers.
TOPIC, GROUP, READ, WRITE, LITERAL, ALLOW = 2, 3, 3, 4, 3, 3
FLAT_RATE = {"market": {"settlement": "tariff"}, "tariff": {"energy": [{"usd_per_kwh": 0.1}]}}
OUTSIDE_METER = {"slot_minutes": 1, "battery": None, "telemetry": {"kind": "kafka", "power_unit": "kW"}}


def grant(bus):
    for login, columns in GRANTS.items():
        for (kind, operation), names in zip([(TOPIC, READ), (TOPIC, WRITE), (GROUP, READ)], columns, strict=True):
            for name in names:
                acl = CreateAclsRequest(kind, f"tidewatt.{name}", LITERAL, f"User:{login}", "*", operation, ALLOW)
                assert bus.call(bus._admin._send_request(acl)).creation_responses[0][0] == 0


def test_each_role_needs_no_more_than_the_docs_grant_it(influx, tmp_path, monkeypatch):
    require(not kafka.missing(), kafka.missing())
    program("openssl")
    (sites := tmp_path / "sites").mkdir()
    write_site(sites / "shadow.toml", name="shadow", policy={"name": "none"}, **FLAT_RATE, **OUTSIDE_METER)
    live = {"actuator": {"kind": "gauge"}, "deferral": {"share": 0.2, "deadline_hours": 1}, "policy": {"name": "none"}}
    write_site(sites / "live.toml", name="live", **live, **FLAT_RATE, **OUTSIDE_METER)

    with ExitStack() as stack:
        broker = stack.enter_context(kafka.SecureBroker(tmp_path / "kafka", dict.fromkeys(["admin", *GRANTS], "pw")))
        settings = influx.settings() | {"TIDEWATT_BROKER": broker.address, "TIDEWATT_KAFKA_PARTITIONS": "1"}
        settings |= {"TIDEWATT_KAFKA_CA_FILE": str(broker.ca_file), "TIDEWATT_KAFKA_PASSWORD": "pw"}
        for name, value in settings.items():
            monkeypatch.setenv(name, value)

        def bus_of(login):
            monkeypatch.setenv("TIDEWATT_KAFKA_USERNAME", login)
            return stack.enter_context(open_bus())

        admin = bus_of("admin")
        grant(admin)
        log, roles = stack.enter_context((tmp_path / "roles.log").open("w")), []
        for role in ("merge", "control", "sink", "actuator", "connectors"):
            environment = os.environ | {"TIDEWATT_KAFKA_USERNAME": role}
            roles.append(
                subprocess.Popen([*TIDEWATT, "run", "--site", sites, "--role", role], env=environment, stderr=log)
            )
            stack.callback(roles[-1].wait)
            stack.callback(roles[-1].kill)
        producer, database = bus_of("producer"), settings["TIDEWATT_INFLUX_DATABASE"]
        influx.query(f"CREATE DATABASE {database}")

        now = at(int(time.time()))
        producer.publish(Telemetry(site=site, time=now, load=1000.0) for site in ("shadow", "live"))

        def through_every_role():
            assert [role.poll() for role in roles] == [None] * 5, (tmp_path / "roles.log").read_text()
            stored = all(influx.query(f"SELECT mode FROM {name}", database) for name in ("commands", "results"))
            return stored and admin.latest(Topic.ACHIEVED) and not admin.lag(Topic.TELEMETRY, "relay")

        wait_for(through_every_role, "each role to do its work", 200)
        operator = {"TIDEWATT_KAFKA_USERNAME": "operator"}
        tidewatt("pause", "--site", sites / "live.toml", env=operator)
        assert "paused" in tidewatt("status", env=operator).stdout.lower()
        assert "authoriz" not in (tmp_path / "roles.log").read_text().lower()
        with pytest.raises(ServiceError, match=r"(?i)authoriz|permission"):
            producer.publish([command(int(time.time()), "live")])
