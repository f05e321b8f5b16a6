from itertools import pairwise

from tests.support.cli import tidewatt
from tests.support.exports import AUTUMN, LA, clean, days_around, export, saved
from tests.support.oasis import FakeOasis

SERIES = days_around(AUTUMN)
FETCH = ("fetch", "--market", "day-ahead", "--start", "2024-10-01", "--end", "2024-11-04", "--node")


def test_prices_prints_clean_csv_and_one_line_on_how_it_read(tmp_path):
    path = saved(tmp_path, export(SERIES, "Ending;North;South", lambda _, e, p: f"{e:%d.%m.%Y %H:%M};1;{p / 1000}"))
    flags = ["--node", "South", "--timezone", LA, "--unit", "usd_per_kwh", "--date-order", "day-first"]
    done = tidewatt("prices", path, path, *flags)
    assert done.stdout == clean(SERIES)
    (line,) = done.stderr.splitlines()
    assert f"column 'South', $/kWh, interval ends in {LA}; 73 prices every hour" in line
    assert "no gaps" in line

    refused = tidewatt("prices", path, status=2)
    assert (refused.stdout, refused.stderr.count("\n")) == ("", 1)


def test_reading_a_csv_file_imports_no_pandas(tmp_path):
    done = tidewatt("prices", saved(tmp_path, clean(SERIES)), env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "numpy" in done.stderr
    assert "pandas" not in done.stderr


def test_fetches_show_progress_and_keep_one_pace_between_processes(tmp_path):
    with FakeOasis() as oasis:
        env = oasis.env | {"TIDEWATT_CACHE_DIR": str(tmp_path), "TIDEWATT_OASIS_PACE_SECONDS": "1"}
        for node in "AB":
            oasis.serve(node, "day-ahead", SERIES)
            done = tidewatt(*FETCH, node, env=env)
            assert done.stdout == clean(SERIES)
            assert "2024-10-31 to 2024-11-04 (2 of 2)" in done.stderr
    times = [request["at"] for request in oasis.requests]
    assert len(times) == 4
    assert min(later - earlier for earlier, later in pairwise(times)) >= 1


def test_an_unreachable_oasis_is_one_line():
    done = tidewatt("fetch", "--node", "A", "--start", "2024-10-01", "--end", "2024-10-01", status=1)
    assert (done.stdout, done.stderr) == ("", "error: cannot reach OASIS at 127.0.0.1:9: Connection refused\n")
