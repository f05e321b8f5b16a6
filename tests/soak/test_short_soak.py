import pytest

from tests.soak.run import Soak
from tests.support import kafka
from tests.support.needs import program, require


@pytest.mark.timeout(600)
def test_nothing_is_lost_or_changed_by_kills_rebalances_outages_and_bad_messages(tmp_path):
    require(not kafka.missing(), kafka.missing())
    program("influxd")
    with Soak(tmp_path, ["kill", "freeze", "restart_broker", "stop_influx"], site_count=3, seed=1) as soak:
        assert soak.run() == []
    assert all(soak.tally[f"{kind} messages"] for kind in ("duplicate", "late", "malformed"))
