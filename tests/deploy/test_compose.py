"""No Docker engine runs here. So each service's own command and environment run outside it, as far as they can.

Only places change: a service's name becomes 127.0.0.1, its ports free ones, and its mounts folders of the test's.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest
import requests
import yaml

from controller.series import Series
from tests.support import kafka
from tests.support.cli import TIDEWATT
from tests.support.needs import ROOT, program, require
from tests.support.oasis import FakeOasis
from tests.support.service import lasting_port, wait_for

DOCKERFILE = (ROOT / "Dockerfile").read_text()
PROVISIONING = ROOT / "deploy/grafana/provisioning"


def compose(folder=ROOT, **variables):
    """The services, once Compose has held the file to its schema and filled in the variables."""
    environment = {"PATH": os.environ["PATH"]} | variables
    with tempfile.NamedTemporaryFile() as empty:  # in place of a developer's own .env
        command = [program("docker-compose"), "--env-file", empty.name, "config"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode or done.stderr:
        raise ValueError(done.stderr)
    return yaml.safe_load(done.stdout)["services"]


def mounts(service):
    return dict(reversed(volume.split(":")[:2]) for volume in service["volumes"])


def make_secrets(service, folder):
    places = mounts(service) | {"/secrets": folder}
    command = [places.get(word, word) for word in service["entrypoint"] + service["command"]]
    subprocess.run(command, env=os.environ | service["environment"], check=True)
    return {path.name: path.read_text() for path in folder.iterdir()}


class Outside:
    def __init__(self, folder, influx):
        self.folder, self.influx = folder, influx
        self.ports = {"8086": str(influx.port)}
        (folder / "secrets").mkdir()

    def moved(self, text):
        text = re.sub(
            r":(\d{4,5})\b", lambda port: f":{self.ports.setdefault(port[1], str(lasting_port()))}", str(text)
        )
        text = re.sub(r"(\b(kafka|influxdb|localhost|0\.0\.0\.0)|(?<=//))(?=:\d)", "127.0.0.1", text)
        return re.sub(r"^/(?=secrets|var/lib)", f"{self.folder}/", text).replace("/sites", f"{ROOT}/deploy/sites")

    def pipeline(self, service, **more):
        of_image = dict(re.findall(r"(TIDEWATT_\w+)=(\S+)", DOCKERFILE))
        environment = {name: self.moved(value) for name, value in (of_image | service["environment"]).items()}
        return {"args": [*TIDEWATT, *map(self.moved, service["command"])], "env": os.environ | environment | more}

    def count(self, measurement, replay):
        rows = self.influx.query(f"SELECT count(mode) FROM {measurement} WHERE replay = '{replay}'", "tidewatt")
        return rows[0]["count"] if rows else 0


class ComposedBroker(kafka.Broker):
    """The image makes a property of each KAFKA_ variable, and adds none."""

    def __init__(self, outside, environment):
        self._properties = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): outside.moved(value)
            for name, value in environment.items()
        }
        super().__init__(outside.folder / "kafka")

    def properties(self):
        return self._properties


@pytest.fixture(scope="module")
def demo():
    return compose()


@pytest.fixture(scope="module")
def live():
    return compose(PIPELINE="live")


@pytest.fixture(scope="module")
def outside(demo, influx, tmp_path_factory):
    require(not kafka.missing(), kafka.missing())
    outside = Outside(tmp_path_factory.mktemp("compose"), influx)
    make_secrets(demo["secrets"], outside.folder / "secrets")
    with ComposedBroker(outside, demo["kafka"]["environment"]):
        yield outside


def test_the_schema_check_catches_a_misspelt_key(tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    text = (ROOT / "docker-compose.yml").read_text()
    (tmp_path / "docker-compose.yml").write_text(text.replace("healthcheck:", "helthcheck:"))
    with pytest.raises(ValueError, match="helthcheck"):
        compose(tmp_path)


def test_images_are_pinned_ports_are_local_and_servers_are_checked(live):
    images = [service["image"] for service in live.values() if "image" in service]
    for image in [*images, *re.findall(r"^FROM (\S+)", DOCKERFILE, re.M)]:
        assert re.search(r":\d+\.\d+\.\d+", image)
    assert f"<version>{live['kafka']['image'].partition(':')[2]}</version>" in kafka.POM.read_text()
    for name in ("pipeline", "kafka", "influxdb", "grafana"):
        assert all(port.startswith("127.0.0.1:") for port in live[name]["ports"])
        assert live[name]["healthcheck"]["test"]
        assert name in mounts(live[name]).values()
    assert int(re.findall(r"^USER (\d+)", DOCKERFILE, re.M)[-1]) > 0
    assert 'ENTRYPOINT ["tidewatt"]' in DOCKERFILE


def test_secrets_are_given_or_random_and_then_kept(demo, tmp_path):
    first = make_secrets(compose(GRAFANA_PASSWORD="my own %s")["secrets"], tmp_path)
    assert make_secrets(demo["secrets"], tmp_path) == first
    assert first["grafana-password"] == "my own %s"
    assert first["influx-token"] != first["influx-password"]
    assert len(first["influx-token"]) == 48
    used = json.dumps(demo) + (PROVISIONING / "datasources/influxdb.yml").read_text()
    assert set(re.findall(r"/secrets/([\w-]+)", used)) == first.keys()


def test_grafana_is_pointed_at_the_dashboards_and_at_what_the_pipeline_writes(demo):
    grafana, pipeline = demo["grafana"], demo["pipeline"]["environment"]
    assert mounts(grafana)["/etc/grafana/provisioning"] == str(PROVISIONING)
    [provider] = yaml.safe_load((PROVISIONING / "dashboards/tidewatt.yml").read_text())["providers"]
    assert mounts(grafana)[provider["options"]["path"]] == str(ROOT / "deploy/grafana/dashboards")
    for name in re.findall(r"\$\{(\w+)}", (PROVISIONING / "datasources/influxdb.yml").read_text()):
        assert grafana["environment"][name] == pipeline[name]
    assert demo["influxdb"]["environment"]["DOCKER_INFLUXDB_INIT_BUCKET"] == pipeline["TIDEWATT_INFLUX_DATABASE"]


def test_the_demo_fills_the_dashboard_and_may_run_again(demo, outside):
    for _ in range(2):
        done = subprocess.run(**outside.pipeline(demo["pipeline"]), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert outside.count("results", "demo") == outside.count("commands", "demo") == 7 * 288
    dashboard = json.loads((ROOT / "deploy/grafana/dashboards/site.json").read_text())
    opening_range = dashboard["time"]["from"].replace("now", "now()")
    assert outside.influx.query(f"SELECT * FROM results WHERE replay = 'demo' AND time > {opening_range}", "tidewatt")


def test_one_setting_switches_to_live_prices(live, outside):
    service = live["pipeline"]
    starts = int(time.time()) // 300 * 300 + 300 * np.arange(-600, 12)
    health_check = [sys.executable, *map(outside.moved, service["healthcheck"]["test"][2:])]
    assert subprocess.run(health_check, capture_output=True).returncode == 1
    with FakeOasis() as oasis:
        oasis.now = time.time
        oasis.serve("DLAP_PGAE-APND", "5min", Series(starts, np.full(len(starts), 42.0), 300))
        with subprocess.Popen(**outside.pipeline(service, **oasis.env)) as pipeline:
            try:
                wait_for(lambda: pipeline.poll() is not None or outside.count("commands", "(live)"), "a command", 240)
                assert subprocess.run(health_check).returncode == 0
                metrics = requests.get(outside.moved("http://127.0.0.1:9464/metrics")).text
                assert 'tidewatt_decisions_total{mode="' in metrics
            finally:
                pipeline.terminate()
        assert pipeline.returncode == 0
        assert oasis.requests
