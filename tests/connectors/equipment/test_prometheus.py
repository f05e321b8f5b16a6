import pytest

from connectors.equipment.sensors import Sensors
from controller.errors import InputError
from controller.modes import Mode
from tests.support.equipment import SECRET, START, Clock, Prometheus, Receiver, rig, site_file
from tests.support.service import wait_for

MINUTES = range(START - 600, START + 3600, 60)


def steady(value):
    return [(time, value) for time in MINUTES]


SERIES = {
    'pdu_watts{pdu="a"}': steady(1_200_000),
    'pdu_watts{pdu="b"}': steady(800_000),
    'row_kw{row="fresh"}': steady(1000),
    'row_kw{row="late"}': [(START - 240, 1000)],
    "site_kw": steady(2000),
    "patchy_kw": [(time, 2000 + time % 7) for time in MINUTES if not START < time < START + 900],
    "meter_kw": steady(-2500),
    "battery_kw": steady(500),
    "charge_ratio": steady(0.8),
    "not_a_number": steady("NaN"),
    "mains": steady(1),
    "queue_running_kw": steady(100),
    "queue_arriving_kw": steady(400),
    "queue_waiting_kwh": steady(250),
}
DEFERRAL = {"share": 0.2, "deadline_hours": 6}


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    with Prometheus(tmp_path_factory.mktemp("prometheus"), SERIES) as server:
        yield server


def sensors(telemetry, clock=None):
    site = site_file(telemetry=telemetry)
    return Sensors(site, site.telemetry, site.actuator, clock or Clock())


WATTS = {"load_query": "sum(pdu_watts)"}
GRID_METER = {"load_query": "meter_kw", "battery_query": "battery_kw"}


@pytest.mark.parametrize(
    ("queries", "settings", "named"),
    [
        (WATTS, {"power_unit": "W"}, 'power_unit = "W"'),
        (GRID_METER, {"import_sign": "negative", "measures": "grid"}, 'import_sign = "negative"'),
        ({"load_query": "site_kw / 1000"}, {"power_unit": "MW"}, 'power_unit = "MW"'),
        ({"load_query": "site_kw", "charge_query": "charge_ratio"}, {"charge_unit": "fraction"}, '"fraction"'),
    ],
)
def test_another_unit_or_sign_is_refused_until_it_is_configured(prometheus, queries, settings, named):
    with rig(
        telemetry=prometheus.telemetry(**queries, charge_from=prometheus.telemetry(charge_query="charge_ratio"))
    ) as site:
        decision = site.decide(price=10)
        assert named in decision.reason
        assert not site.simulator.writes
    reading = sensors(prometheus.telemetry(**queries, **settings)).read()
    assert (reading.mode, reading.load_kw) == (Mode.NORMAL, 2000)
    assert reading.charge_percent == (80 if "charge_query" in queries else None)


@pytest.mark.parametrize(
    ("query", "said"),
    [
        ("absent_kw", "no data"),
        ("sum(absent_kw)", "no data"),
        ("pdu_watts", "2 series"),
        ("not_a_number", "returns nan"),
        ("site_kw / 0", "returns inf"),
        ("site_kw[5m]", "one number"),
        ('row_kw{row="late"}', "240 s old"),
        ("sum(row_kw)", "240 s old"),
        ('site_kw + scalar(avg_over_time(row_kw{row="late"}[10m]))', "240 s old"),
    ],
)
def test_an_answer_that_is_missing_ambiguous_or_old_gives_no_load(prometheus, query, said):
    reading = sensors(prometheus.telemetry(load_query=query)).read()
    assert (reading.mode, reading.load_kw) == (Mode.STALE, None)
    assert said in reading.note


@pytest.mark.parametrize(
    "query",
    [
        "scalar(site_kw)",
        "site_kw offset 5m",
        "absent_kw or site_kw",
        'sum({__name__=~"pdu_.+", pdu!~"x\\\\d\\"y"}) / 1e3',
    ],
)
def test_any_form_of_query_that_gives_one_fresh_number_is_read(prometheus, query):
    reading = sensors(prometheus.telemetry(load_query=query)).read()
    assert (reading.note, reading.load_kw) == ("", 2000)


def test_bad_promql_is_refused_at_start(prometheus):
    with pytest.raises(InputError, match="load_query is not valid PromQL"):
        sensors(prometheus.telemetry(load_query="sum(site_kw"))


def test_an_exporter_that_repeats_itself_counts_as_frozen(prometheus):
    clock = Clock()
    strict = sensors(prometheus.telemetry(load_query="site_kw"), clock)
    lenient = sensors(prometheus.telemetry(load_query="site_kw", frozen_after_seconds=0), clock)
    assert strict.read().mode is lenient.read().mode is Mode.NORMAL
    clock.now += 900
    assert (strict.read().load_kw, lenient.read().load_kw) == (None, 2000)
    assert "frozen" in strict.read().note


def test_a_token_is_sent_from_the_environment_and_no_redirect_is_followed(monkeypatch):
    monkeypatch.setenv("METRICS_TOKEN", SECRET)
    with Receiver() as proxy:
        proxy.statuses = [302]
        settings = {"kind": "prometheus", "url": proxy.url, "load_query": "x", "token_env": "METRICS_TOKEN"}
        reading = sensors(settings | {"timeout_seconds": 20}).read()
    assert "HTTP 302" in reading.note
    assert SECRET not in reading.note
    assert [headers["Authorization"] for headers, _ in proxy.requests] == [f"Bearer {SECRET}"]


def queue(prometheus):
    return prometheus.telemetry(
        work_query="queue_running_kw", deferrable_query="queue_arriving_kw", backlog_query="queue_waiting_kwh"
    )


def test_a_gap_in_the_load_stops_charging_and_deferral_until_data_returns(prometheus):
    telemetry = prometheus.telemetry(load_query="patchy_kw", work_from=queue(prometheus))
    with rig(stored_kwh=200, telemetry=telemetry, deferral=DEFERRAL) as site:
        before = site.decide(price=10)
        assert site.plant.battery_kw == 1000
        assert "180 s old" in site.watch(180).note
        assert not site.plant.forced
        for _ in range(2):
            site.next_slot()
            decision = site.decide(price=10)
            assert (decision.mode, decision.charge_kw, site.plant.forced) == (Mode.STALE, 0, False)
            assert decision.backlog_kwh <= before.backlog_kwh + 1e-9
        assert "no data" in decision.reason
        site.next_slot()
        assert site.decide(price=10).mode is Mode.NORMAL
        assert site.plant.battery_kw == 1000


def test_a_battery_and_a_scheduler_are_driven_together_and_an_outage_ends_catch_up(prometheus, monkeypatch):
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", SECRET)
    with (
        Receiver() as scheduler,
        rig(
            telemetry={"work_from": queue(prometheus)},
            actuator={"scheduler": {"url": scheduler.url, "timeout_seconds": 20}},
            deferral=DEFERRAL,
        ) as site,
    ):
        decision = site.decide(price=-10)
        assert decision.demand_kw == 2000 - 100 + 400
        assert decision.backlog_kwh == pytest.approx(250 + (400 - 1100) / 12)
        assert site.plant.battery_kw == 1000
        assert scheduler.messages[-1]["work"] == {"allowed_kw": 1100, "catch_up": True}
        assert scheduler.messages[-1]["battery"] is None

        site.simulator.fault("outage")
        site.watch(1)
        wait_for(lambda: scheduler.messages[-1]["mode"] == "outage", "the scheduler to be told")
        assert scheduler.messages[-1]["work"] == {"allowed_kw": 400, "catch_up": False}

        told = len(scheduler.messages)
        site.watch(300)  # no command comes, as with Kafka down
        wait_for(lambda: len(scheduler.messages) > told, "the next slot's message")
        assert scheduler.messages[-1]["work"] == {"allowed_kw": 400, "catch_up": False}


def test_the_documented_guard_refuses_a_sum_that_lacks_a_series(prometheus):
    def load_kw(series):
        query = f"sum(pdu_watts) and count(pdu_watts) == {series}"
        return sensors(prometheus.telemetry(load_query=query, power_unit="W")).read().load_kw

    assert (load_kw(2), load_kw(12)) == (2000, None)
