"""The examples and tables of docs/equipment.md are true."""

import re
import tomllib
from datetime import UTC, datetime

import msgspec
import pytest

from connectors.equipment import settings
from connectors.equipment.simulator import FAULTS
from connectors.equipment.supervisor import Supervisor
from controller.modes import RULES
from controller.slot import Price, Slot
from controller.step import Controller
from streams.live.sites import cautions
from tests.support.equipment import DOCS, SECRET, START, ByPrice, Clock, documented, site_file


def rows(heading):
    section = DOCS.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [tuple(line.strip("| ").split(" | ")) for line in section.splitlines() if line.startswith("| `")]


def test_the_table_of_modes_is_the_one_in_force():
    assert rows("Modes") == [(f"`{mode}`", *rule) for mode, rule in RULES.items()]


def test_the_table_of_faults_is_the_simulators():
    assert rows("The simulated battery") == [(f"`{name}`", meaning) for name, meaning in FAULTS.items()]


def test_every_setting_is_described():
    kinds = (*settings.Telemetry.__args__, *settings.Actuator.__args__)
    keys = {key for kind in kinds for key in kind.__struct_fields__}
    assert [key for key in keys if f"`{key}`" not in DOCS and f".{key}]" not in DOCS] == []


@pytest.mark.parametrize("text", re.findall(r"```toml\n(.*?)```", DOCS, re.S), ids=lambda text: str(len(text)))
def test_each_example_is_accepted(text, monkeypatch):
    monkeypatch.setenv("TIDEWATT_WEBHOOK_SECRET", SECRET)
    site = site_file(**tomllib.loads(text))
    assert Supervisor(site, site.telemetry, site.actuator, Clock()).outcome is None


def test_the_batch_queue_defers_its_work_while_power_is_dear():
    site = site_file(battery=None, **tomllib.loads(documented("toml", "batch_jobs_running")))
    controller = Controller(site, ByPrice)
    _, decision = controller.step(controller.start(), Slot(START, (Price(START, 300),), 2000, deferrable_kw=400))
    assert (decision.work_kw, cautions(site)) == (0, [])


def test_the_batch_queue_follows_the_allowance_until_it_expires():
    names = {"datetime": datetime}
    exec(documented("python", "def jobs_allowed"), names)
    message = msgspec.json.decode(documented("json", "sequence"))

    def jobs(seconds):
        return names["jobs_allowed"](message, datetime.fromtimestamp(START + seconds, UTC), running=20, most=500)

    assert (jobs(0), jobs(300)) == (75, 500)
    message["work"]["catch_up"] = False
    assert jobs(0) == 20
