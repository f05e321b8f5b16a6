"""What both runtimes promise."""

import json
from itertools import count
from threading import Event

import pytest

from connectors.equipment.settings import Kafka
from controller.modes import Mode
from controller.policies.none import NoControl
from controller.policy import Memory
from streams.fleet import Member
from streams.messages import Pause, Resume, Tick, at
from streams.records import Outgoing
from streams.telemetry import relay
from streams.topics import Topic
from tests.support.service import wait_for
from tests.support.sites import make_site
from tests.support.streams import RUNTIMES, SLOT, T0, own_bus, read, reading, running, slot_inputs, tick


@pytest.fixture(params=RUNTIMES)
def bus(request):
    return own_bus(request, request.param)


def take(consumer, count):
    found = []
    wait_for(lambda: found.extend(consumer.poll()) or len(found) >= count, f"{count} records")
    return [record.read(Tick) for record in found]


def test_a_group_carries_on_from_what_it_committed_and_from_nothing_else(bus):
    bus.publish([tick(0), tick(1)])
    with bus.consumer(Topic.INPUTS, "g") as consumer, bus.consumer(Topic.INPUTS, from_end=True) as newcomer:
        assert take(consumer, 2) == [tick(0), tick(1)]
        assert bus.lag(Topic.INPUTS, "g") == 2
        consumer.commit()
        bus.publish([tick(2)])
        assert take(consumer, 1) == take(newcomer, 1) == [tick(2)]
    assert bus.lag(Topic.INPUTS, "g") == 1
    with bus.consumer(Topic.INPUTS, "g") as consumer:
        assert take(consumer, 1) == [tick(2)]


def test_latest_finds_each_sites_newest_however_far_back(bus):
    bus.publish([tick(0, site="quiet"), *(tick(slot, site=site) for slot in range(200) for site in "abcd")])
    found = {site: record.read(Tick) for site, record in bus.latest(Topic.INPUTS, ["quiet", "a", "nobody"]).items()}
    assert found == {"quiet": tick(0, site="quiet"), "a": tick(199, site="a")}
    assert bus.latest(Topic.INPUTS).keys() == {"quiet", *"abcd"}


def test_bad_messages_stop_nothing_and_a_pause_survives_a_restart(bus):
    fleet = {name: Member(make_site(name=name, policy={"name": "none"})) for name in ("a", "d")}
    junk = [b"", b"\xff{", b'{"type":"tick","version":9}']
    bus.send([Outgoing(topic, "a", value) for topic in (Topic.INPUTS, Topic.SLOTS) for value in junk])
    bus.publish([Pause(site="a", time=at(T0)), *slot_inputs(0, site="a"), *slot_inputs(0, site="d")])
    with running(bus.work, fleet):
        read(bus, Topic.DISPATCH, 2)
        letters = read(bus, Topic.DEAD_LETTERS, 6)
    assert sorted(each.value for each in letters) == sorted(["", "\\xff{", junk[2].decode()] * 2)
    assert bus.lag(Topic.INPUTS, "merge") == bus.lag(Topic.SLOTS, "control") == 0
    assert isinstance(bus.latest(Topic.OPERATOR)["a"].read(Pause), Pause)

    bus.publish([*slot_inputs(1, site="a"), Resume(site="a", time=at(T0)), *slot_inputs(2, site="a")])
    with running(bus.work, fleet, stages=["merge"]), running(bus.work, fleet, stages=["control"]):
        commands = read(bus, Topic.DISPATCH, 4)
    assert [each.mode for each in commands if each.site == "a"] == [Mode.PAUSED, Mode.PAUSED, Mode.NORMAL]


class Planning(NoControl):
    prepared = Event()

    def propose(self, memory, view):
        return Memory("decided"), super().propose(memory, view)[1]

    def prepare(self, memory):
        if memory.recent:
            self.prepared.set()


def test_the_next_slot_is_prepared_though_readings_never_stop(bus):
    Planning.prepared.clear()
    seconds = count(31)
    bus.publish(slot_inputs(0))
    with running(bus.work, {"sjc-1": Member(make_site(policy={"name": f"{__name__}:Planning"}), Kafka())}):
        wait_for(lambda: bus.publish([reading(0, second=next(seconds))]) or Planning.prepared.is_set(), "prepare")


def test_outside_telemetry_is_normalised_whatever_its_key(bus):
    source = Kafka(power_unit="W", charge_unit="fraction", measures="grid", import_sign="negative")
    fleet = {"a": Member(make_site(name="a"), source), "b": Member(make_site(name="b"), Kafka())}
    fleet["live"] = Member(make_site(name="live"), source, live=True)
    values = {"load": -2_500_000, "battery": 500_000, "charge": 0.8, "on_mains": True}
    sent = [
        {"site": "live", "time": at(T0).isoformat(), **values},
        {"site": "a", "time": at(T0).isoformat(), **values},
        {"site": "b", "time": at(T0).isoformat(), "load": 2_000_000},
        {"site": "a", "time": at(T0 + 10 * SLOT).isoformat(), **values},
        {"site": "c", "time": at(T0).isoformat()},
        {"site": "a", "time": at(T0).isoformat(), "load_kw": 1},
    ]
    bus.send([Outgoing(Topic.TELEMETRY, "", json.dumps(each).encode()) for each in sent])
    with running(relay, bus, fleet, now=lambda: T0):
        readings = {each.site: each.reading for each in read(bus, Topic.INPUTS, 2)}
        whys = [letter.why for letter in read(bus, Topic.DEAD_LETTERS, 3)]
    assert readings.keys() == {"a", "b"}
    assert (readings["a"].demand_kw, readings["a"].charge_percent, readings["a"].mode) == (2000, 80, Mode.NORMAL)
    assert (readings["b"].demand_kw, readings["b"].mode) == (None, Mode.STALE)
    assert 'power_unit = "W"' in readings["b"].note
    assert [words in why for words, why in zip(["future", "named c", "load_kw"], whys, strict=True)] == [True] * 3
