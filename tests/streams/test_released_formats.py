"""What a release stored must open whole in every later one. Never write these samples anew: add one for a new format.

`format_1.sqlite.xz` is a live store after `SLOTS` slots of `inputs`, with the older messages of each topic left out.
Kafka holds the same bytes for each state.
"""

import lzma
from datetime import date
from pathlib import Path

import pytest

from connectors.oasis.cache import Cache
from connectors.oasis.markets import market_named
from controller.modes import Mode
from streams import replay
from streams.embedded import EmbeddedBus
from streams.messages import Message, Result, seconds
from streams.topics import Topic
from tests.support.service import wait_for
from tests.support.sites import make_site
from tests.support.streams import SLOT, T0, reading, running, slot_inputs

SLOTS = 307
BUSY = {
    "market": {"settlement": "hourly"},
    "deferral": {"share": 0.2, "deadline_hours": 6},
    "tariff": {"demand": [{"usd_per_kw_month": 20}]},
}
POLICIES = {"adaptive": "adaptive", "lyapunov": "lyapunov", "threshold": "threshold", "paused": "none"}
FLEET = {name: replay.member(make_site(name=name, policy={"name": each}, **BUSY)) for name, each in POLICIES.items()}


def inputs(slots):
    for slot in slots:
        for name in FLEET:
            yield reading(slot, 2800.0 if 100 <= slot < 160 else 2000.0, site=name)
            yield from slot_inputs(slot, 20.0 + slot % 97 * 3, site=name)


def newest_results(bus):
    return {name: record.read(Result) for name, record in bus.latest(Topic.RESULTS).items()}


def test_a_store_of_format_1_carries_on(tmp_path):
    path = tmp_path / "live.sqlite"
    path.write_bytes(lzma.decompress(Path(__file__).with_name("format_1.sqlite.xz").read_bytes()))
    with EmbeddedBus(path) as bus:
        old = [record.read(Message) for topic in Topic for record in bus.read(topic, 0, 1000)]
        assert {"command", "result", "prices", "tick", "pause"} <= {each.__struct_config__.tag for each in old}
        before, end = newest_results(bus), bus.end()
        bus.publish(inputs(range(SLOTS, SLOTS + 12)))
        with running(bus.work, FLEET):
            wait_for(lambda: not (bus.lag(Topic.INPUTS, "merge") or bus.lag(Topic.SLOTS, "control")), "the stages")
        assert bus.read(Topic.DEAD_LETTERS, 0, 1) == []
        after = [record.read(Result) for record in bus.read(Topic.RESULTS, end, 1000)]

    assert before.keys() == FLEET.keys()
    assert before["adaptive"].backlog_kwh > 100
    for name, last in before.items():
        results = [result for result in after if result.site == name]
        assert seconds(results[-1].start) >= T0 + SLOTS * SLOT
        for result in results:
            gained_kwh = (result.charge_kw * 0.95 - result.discharge_kw / 0.95) / 12
            assert seconds(result.start) == seconds(last.start) + SLOT
            assert result.mode is (Mode.PAUSED if name == "paused" else Mode.NORMAL)
            assert result.stored_kwh == pytest.approx(last.stored_kwh + gained_kwh)
            assert result.backlog_kwh == pytest.approx(last.backlog_kwh + (result.demand_kw - result.served_kw) / 12)
            assert result.month_savings_usd == pytest.approx(last.month_savings_usd + result.savings_usd)
            assert result.month_peak_kw >= last.month_peak_kw > 2100
            last = result


def test_a_cached_day_of_format_1_is_read(tmp_path):
    path = tmp_path / "5min/DLAP_PGAE-APND-9c8e7ee3/2024-06-03.json"
    path.parent.mkdir(parents=True)
    path.write_text(
        '{"version":1,"crc32":2410086239,"day":{"prices":{"1717398000":31.5,"1717398300":-4.25},"ask_again_at":null}}'
    )
    day = Cache(tmp_path, "DLAP_PGAE-APND", market_named("5min")).get(date(2024, 6, 3))
    assert (day.prices, day.ask_again_at) == ({T0: 31.5, T0 + SLOT: -4.25}, None)
