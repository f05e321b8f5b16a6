"""Grafana does not run here. Its queries do, on real InfluxDB, over points that the real sink wrote."""

import json
import operator
import re
import time

import pytest
import yaml

from controller.modes import Mode
from streams.bus import open_bus
from streams.sink import Sink
from tests.support.needs import ROOT
from tests.support.results import command, result

GRAFANA = ROOT / "deploy" / "grafana"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in (GRAFANA / "dashboards").glob("*.json")}
PANELS = {f"{name}: {panel['title']}": panel for name, board in DASHBOARDS.items() for panel in board["panels"]}
[ALERTS] = yaml.safe_load((GRAFANA / "provisioning/alerting/tidewatt.yml").read_text())["groups"]
RULES = {rule["uid"]: rule for rule in ALERTS["rules"]}
HOUR = 3600


def history(site, now, slot_seconds=300, silent_seconds=0, replay=None, newest=None):
    """Six hours of one site. `newest` changes its last command."""
    last = now - silent_seconds
    starts = range(last - 6 * HOUR + slot_seconds, last + 1, slot_seconds)
    return [
        *(result(start, site, replay=replay, savings_usd=5.0 if replay else 1.0) for start in starts),
        *(command(start, site, slot_seconds, replay=replay) for start in starts[:-1]),
        command(last, site, slot_seconds, replay=replay, **newest or {}),
    ]


@pytest.fixture(scope="module")
def ask(influx, tmp_path_factory):
    """Runs a query as Grafana would, over live sites that are named after what ails them, and one replay."""
    now, settings = int(time.time()), influx.settings()
    unpriced = {"mode": Mode.NO_PRICE, "price_usd_per_mwh": None}
    messages = [
        *history("sjc-1", now),
        *history("sjc-10", now, newest={"stored_kwh": 100 - 1e-9}),
        *history("quarterly", now, 900, silent_seconds=900),
        *history("hourly", now, HOUR, silent_seconds=HOUR),
        *history("recovered", now),
        command(now - 300, "recovered", stored_kwh=20.0, **unpriced),
        *history("unpriced", now, newest=unpriced),
        *history("drained", now, newest={"mode": Mode.OUTAGE, "stored_kwh": 20.0}),
        *history("refilling", now, newest={"mode": Mode.REFILL, "stored_kwh": 100.0}),
        *history("silent", now, silent_seconds=1260),
        *history("long-silent", now, silent_seconds=50 * HOUR),
        *history("hourly-silent", now, HOUR, silent_seconds=HOUR + 900),
        *history("sjc-1", now, replay="what-if", silent_seconds=HOUR, newest=unpriced | {"stored_kwh": 0.0}),
    ]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (settings | {"TIDEWATT_STATE_DIR": str(tmp_path_factory.mktemp("state"))}).items():
            patch.setenv(name, value)
        with open_bus() as bus:
            bus.publish(messages)
            Sink.configured(bus).drain()

    def ask(query, seconds=48 * HOUR, **variables):
        end_ms = int(time.time() * 1000)
        query = query.replace("$timeFilter", f"time >= {end_ms - 1000 * seconds}ms and time <= {end_ms}ms")
        query = re.sub(r"\$\{(\w+):regex}", lambda found: re.escape(variables[found[1]]), query)
        return influx.query(query.replace("$__interval", "2m"), settings["TIDEWATT_INFLUX_DATABASE"])

    return ask


def rows_of(ask, title, replay="(live)"):
    return ask(PANELS[title]["targets"][0]["query"], replay=replay, site="sjc-1")


@pytest.mark.parametrize("replay", ["(live)", "what-if"])
@pytest.mark.parametrize("title", sorted(PANELS))
def test_each_panel_has_data_in_each_column(ask, title, replay):
    columns = set()
    for target in PANELS[title]["targets"]:
        rows = ask(target["query"], replay=replay, site="sjc-1")
        assert rows
        assert all(any(row[column] is not None for row in rows) for column in rows[0])
        columns |= rows[0].keys()
    assert {override["matcher"]["options"] for override in PANELS[title]["fieldConfig"]["overrides"]} <= columns


def test_a_replay_and_its_sites_are_picked_by_name(ask):
    replays, sites = (variable["query"] for variable in DASHBOARDS["site"]["templating"]["list"])
    assert DASHBOARDS["fleet"]["templating"]["list"][0]["query"] == replays
    assert [row["value"] for row in ask(replays)] == ["(live)", "what-if"]
    assert [row["value"] for row in ask(sites, replay="what-if")] == ["sjc-1"]
    assert len(ask(sites, replay="(live)")) == 11


def test_savings_add_up_and_mix_neither_sites_nor_runs(ask):
    title = "site: Savings since the start of the chart"
    assert [rows_of(ask, title, replay)[-1]["cumulative_sum"] for replay in ("(live)", "what-if")] == [72, 360]
    by_site = {row["site"]: row["in the range"] for row in rows_of(ask, "fleet: Savings by site")}
    assert (by_site["sjc-1"], by_site["hourly"]) == (72, 6)
    assert rows_of(ask, "fleet: Saved in the range")[0]["sum"] == sum(by_site.values())


def test_the_fleets_power_counts_each_site_once_whatever_its_slot(ask):
    assert max(row["grid"] for row in rows_of(ask, "fleet: Power of all sites, hourly")) == 10 * 2400


@pytest.mark.parametrize(
    ("uid", "firing"),
    [
        ("tidewatt-stale-prices", {"unpriced"}),
        ("tidewatt-below-reserve", {"drained", "refilling"}),
        ("tidewatt-silent-site", {"silent", "long-silent"}),
        ("tidewatt-silent-site-long-slots", {"hourly-silent"}),
    ],
)
def test_each_alert_fires_for_the_ailing_sites_alone(ask, uid, firing):
    source, reduction, threshold = RULES[uid]["data"]
    assert (reduction["model"]["reducer"], reduction["model"]["expression"]) == ("last", source["refId"])
    assert (threshold["model"]["expression"], threshold["refId"]) == (reduction["refId"], RULES[uid]["condition"])
    rows = ask(source["model"]["query"], source["relativeTimeRange"]["from"])
    last = {row["site"]: list(row.values())[-1] for row in rows}
    evaluator = threshold["model"]["conditions"][0]["evaluator"]
    compare = getattr(operator, evaluator["type"])
    assert {site for site, value in last.items() if compare(value, *evaluator["params"])} == firing
    assert last.keys() > firing


def test_everything_names_the_provisioned_data_source():
    [source] = yaml.safe_load((GRAFANA / "provisioning/datasources/influxdb.yml").read_text())["datasources"]
    users = [*PANELS.values(), *(each for board in DASHBOARDS.values() for each in board["templating"]["list"])]
    named = {user["datasource"]["uid"] for user in users} | {
        rule["data"][0]["datasourceUid"] for rule in RULES.values()
    }
    assert named == {source["uid"]}
    assert len(RULES) == 4, "a new rule needs a case above"
