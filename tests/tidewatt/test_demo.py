import re
import shlex
import time

from controller.durations import DAY
from streams.bus import open_bus
from streams.messages import seconds
from streams.topics import Topic
from tests.support.cli import tidewatt
from tests.support.streams import own_environment, read
from tidewatt import demo


def test_it_needs_no_service_and_ends_with_the_command_for_real_prices(tmp_path):
    lines = tidewatt("demo", cwd=tmp_path, env={"PYTHONIOENCODING": "ascii"}).stdout.splitlines()
    assert "synthetic" in lines[0]
    for action in (r"\+[\d,]+ kW .* charge: ", r"-[\d,]+ kW .* discharge: "):
        assert sum(bool(re.search(action, line)) for line in lines) >= 5
    assert re.search(r"2,016 decisions saved \$[1-9]", "\n".join(lines))

    init, replay = (shlex.split(line)[1:] for line in lines[-2:])
    tidewatt(*init, cwd=tmp_path, input="")
    assert tidewatt(*replay, "--help", cwd=tmp_path).stdout.startswith("Usage: tidewatt replay")
    assert (tmp_path / replay[replay.index("--site") + 1]).exists()


def test_a_named_run_ends_now_and_running_it_again_later_changes_nothing(tmp_path, monkeypatch):
    for name, value in own_environment(tmp_path).items():
        monkeypatch.setenv(name, value)
    now = time.time()
    demo.run_demo(None, "demo", 0)
    with monkeypatch.context() as later:
        later.setattr(time, "time", lambda: now + 3 * DAY)
        demo.run_demo(None, "demo", 0)
    with open_bus(None, "demo") as bus:
        results = read(bus, Topic.RESULTS, 2016)
    assert len(results) == 2016
    assert abs(now - seconds(results[-1].start)) < 4000
