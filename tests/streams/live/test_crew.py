from threading import Event

import pytest

from controller.errors import ServiceError, StateError
from streams.embedded import EmbeddedBus
from streams.live import crew, outbox
from streams.live.crew import Crew, join
from streams.live.outbox import Outbox
from streams.monitoring import Monitor
from streams.topics import Topic
from tests.support.service import wait_for
from tests.support.streams import tick


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(crew, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(crew, "monitor", Monitor())
    monkeypatch.setattr(outbox, "STUCK_SECONDS", 0)


def test_an_outage_starts_a_job_again_and_any_other_failure_stops_all():
    failures, team = [StateError("damaged"), ServiceError("down"), ServiceError("down")], Crew(Event())

    def job():
        raise failures.pop()

    join([team.keep("job", job)], 60)
    assert (team.stop.is_set(), str(team.failure)) == (True, "damaged")


def test_what_waits_through_an_outage_goes_out_in_order(tmp_path):
    messages, box, team = [tick(slot) for slot in range(3)], Outbox(), Crew(Event())
    with EmbeddedBus(tmp_path / "live.sqlite") as bus:
        bus._query("PRAGMA query_only = true")
        thread = team.start("publish", lambda: box.run(bus, team.stop))
        box.put(messages[:2])
        wait_for(lambda: box.stuck and crew.monitor.readiness().get("publish"), "the failure")
        box.put(messages[2:])
        bus._query("PRAGMA query_only = false")
        assert box.flush(60)
        assert not box.stuck
        team.stop.set()
        thread.join()
        assert [record.read(type(messages[0])) for record in bus.consumer(Topic.INPUTS).poll()] == messages
