import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from threading import Event

import pytest

from controller.durations import DAY
from controller.errors import InputError, ServiceError, StateError
from streams.embedded import EmbeddedBus
from streams.fleet import Member
from streams.messages import Pause, Resume, at
from streams.topics import Topic
from tests.support.sites import make_site
from tests.support.streams import T0, own_bus, read, running, slot_inputs

FLEET = {"sjc-1": Member(make_site(policy={"name": "none"}))}
PAUSE = """
from streams.bus import open_bus
from streams.messages import Pause, at
with open_bus() as bus:
    print(*bus.latest("dispatch"))
    bus.publish([Pause(site="sjc-1", time=at(0))])
"""


@pytest.fixture
def bus(request):
    return own_bus(request, "embedded")


def test_another_process_can_read_and_pause_while_the_stages_run_but_not_run_them_too(bus):
    with running(bus.work, FLEET):
        bus.publish(slot_inputs(0))
        read(bus, Topic.DISPATCH, 1)
        assert subprocess.check_output([sys.executable, "-c", PAUSE], text=True) == "sjc-1\n"
        bus.publish(slot_inputs(1))
        assert read(bus, Topic.DISPATCH, 2)[1].mode == "paused"
        with EmbeddedBus(bus.path) as other, pytest.raises(InputError, match="already runs merge"):
            other.work(FLEET, Event())


def test_the_store_stops_growing_and_keeps_state_and_the_newest_order(bus):
    pages = []
    bus.publish([Resume(site="sjc-1", time=at(T0)), Pause(site="sjc-1", time=at(T0))])
    with running(bus.work, FLEET), closing(sqlite3.connect(bus.path)) as db:
        for day in range(4):
            bus.publish(message for slot in range(288) for message in slot_inputs(288 * day + slot))
            assert {command.mode for command in read(bus, Topic.DISPATCH, 288)} == {"paused"}
            bus.prune(time.time() + 6 * DAY)
            assert bus.lag(Topic.DISPATCH, "nobody") == 288
            bus.prune(time.time() + 40 * DAY)
            pages += db.execute("PRAGMA page_count").fetchone()
    assert pages[-1] < 1.1 * pages[0]
    assert [type(message) for message in read(bus, Topic.OPERATOR, 1)] == [Pause]
    assert "sjc-1" in bus.latest(Topic.CONTROL_STATE)


def test_a_file_that_is_damaged_newer_or_out_of_reach_is_reported(tmp_path):
    damaged, newer = tmp_path / "damaged", tmp_path / "newer"
    damaged.write_bytes(b"not a database" * 100)
    with closing(sqlite3.connect(newer)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(StateError, match="damaged is damaged"):
        EmbeddedBus(damaged)
    with pytest.raises(StateError, match="format 2"):
        EmbeddedBus(newer)
    with pytest.raises(ServiceError, match="TIDEWATT_STATE_DIR"):
        EmbeddedBus(damaged / "below")


def test_a_file_that_was_emptied_is_not_taken_for_a_new_one(tmp_path):
    path = tmp_path / "live.sqlite"
    EmbeddedBus(path).close()
    path.write_bytes(b"")
    with pytest.raises(StateError, match="is empty"):
        EmbeddedBus(path)
