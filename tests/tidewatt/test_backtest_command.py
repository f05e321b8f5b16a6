import json
import os
import subprocess
from contextlib import suppress

import pandas as pd
import pytest

from controller.policies import BUILT_IN
from tests.support.cli import TIDEWATT, tidewatt
from tests.support.frames import like_days, series, write_clean
from tests.support.sites import write_site


@pytest.fixture
def flags(tmp_path):
    site = write_site(tmp_path / "site.toml", deferral={"share": 0.2, "deadline_hours": 2})
    return ["backtest", "--site", site, "--prices", write_clean(tmp_path / "prices.csv", like_days(4))]


def test_the_summary_follows_from_the_trace(tmp_path, flags):
    load = write_clean(tmp_path / "load.csv", series([1500, 2500] * 96, "2024-06-04", "15min", "load_kw"))
    done = tidewatt(*flags, "--load", load, "--policy", "all", "--json", "--trace", tmp_path / "trace.csv")
    summary, trace = json.loads(done.stdout), pd.read_csv(tmp_path / "trace.csv")
    assert (len(trace), trace.interval_start_utc[0]) == (2 * 288, "2024-06-04T07:00:00Z")
    usd_per_kwh = trace.price_usd_per_mwh / 1000
    baseline_usd = usd_per_kwh @ trace.demand_kw / 12
    cost_usd = (usd_per_kwh @ trace.grid_kw + 0.01 * trace.discharge_kw.sum()) / 12
    cost_usd += trace.backlog_kwh.iloc[-1] * usd_per_kwh.mean()
    assert summary["baseline_usd"] == pytest.approx(baseline_usd, abs=0.01)
    assert summary["savings_usd"] == pytest.approx(baseline_usd - cost_usd, abs=0.01)
    assert [run["policy"] for run in summary["policies"]] == list(BUILT_IN)
    assert max(run["savings_usd"] for run in summary["policies"]) <= summary["hindsight_savings_usd"]
    assert "prices.csv" in done.stderr


def test_the_answer_comes_first_with_its_assumptions_and_guarantees(flags):
    lines = tidewatt(*flags, "--policy", "lyapunov").stdout.splitlines()
    assert lines[0].startswith("sjc-1 would have saved $")
    assert lines[0].endswith("3 Jun 2024 to 6 Jun 2024 (4 days).")
    for start in ("Settlement:", "Price lag: 0 slots", "Wear: $10", "Gaps: none", "hindsight", "The peak rises"):
        assert any(line.startswith(start) for line in lines)
    assert any("deadline" in line for line in lines)


def test_a_policy_of_ones_own_runs_behind_the_guard_and_its_reason_stays_text(tmp_path, flags):
    (tmp_path / "mine.py").write_text(
        "from tidewatt import Policy, Proposal\n"
        "class Greedy(Policy):\n"
        "    def propose(self, memory, view):\n"
        "        return memory, Proposal(-1e9 if view.price_usd_per_mwh > 50 else 0, '=SUM(A1,\"x\")')\n"
    )
    tidewatt(*flags, "--policy", "mine:Greedy", "--trace", tmp_path / "trace.csv", env={"PYTHONPATH": str(tmp_path)})
    trace = pd.read_csv(tmp_path / "trace.csv")
    assert trace.stored_kwh.min() == 100
    assert trace.reason[0] == '\'=SUM(A1,"x")'


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        (["--policy", "adaptiv"], "Did you mean 'adaptive'?"),
        (["--policy", "absent:Policy"], "cannot be imported"),
        (["--start", "2023-01-01", "--end", "2023-01-02"], "no whole slot is common to prices from 2024-06-03"),
        (["--start", "2024-06-05", "--end", "2024-06-04"], "is after --end"),
        (["--trace", "absent/trace.csv"], "there is no folder absent"),
        (["--trace", "prices.csv"], "also reads or writes that file"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(tmp_path, flags, more, expected):
    done = tidewatt(*flags, *more, status=2, cwd=tmp_path)
    assert expected in done.stderr.splitlines()[-1]
    assert not done.stdout


def test_a_path_that_the_system_refuses_gives_one_line(flags):
    assert tidewatt(*flags, "--trace", "x" * 300, status=2).stderr.endswith("x: File name too long\n")


def test_a_terminal_is_shown_that_work_goes_on(flags):
    screen, terminal = os.openpty()
    command = [*TIDEWATT, *map(str, flags), "--policy", "none", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as run:
        os.close(terminal)
        shown = b""
        with os.fdopen(screen, "rb", buffering=0) as reader, suppress(OSError):  # Linux ends a terminal with an error
            while piece := reader.read(4096):
                shown += piece
        assert json.load(run.stdout)["slots"] == 1152
    assert b"hindsight on 1,152 slots" in shown
