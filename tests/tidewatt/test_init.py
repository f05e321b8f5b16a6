import re

import pytest

from connectors.site_file import load_site
from controller.errors import InputError
from tests.support.cli import tidewatt


def test_flags_make_a_site_file_and_what_was_assumed_is_said(tmp_path):
    flags = ["--name", "sjc-2", "--load-kw", 600, "--demand-usd-per-kw", 39.08, "--deferrable-share", 0.1]
    done = tidewatt("init", *flags, "--node", 'A "B"\n[grid]', "--settlement", "hourly", cwd=tmp_path, input="")
    site = load_site(tmp_path / "site.toml")
    assert (site.name, site.load.typical_kw, site.market.node) == ("sjc-2", 600, 'A "B"\n[grid]')
    assert (site.tariff.demand[0].usd_per_kw_month, site.deferral.share) == (39.08, 0.1)
    assert f"assumed --reserve-kwh {site.battery.reserve_kwh}" in done.stderr


def test_answers_make_a_site_file(tmp_path):
    tidewatt("init", "lab.toml", cwd=tmp_path, input="lab\n\n\nhourly\n\nmany\n800\n\n500\n200\n\n\n")
    site = load_site(tmp_path / "lab.toml")
    assert (site.name, site.market.settlement, site.grid.limit_kw) == ("lab", "hourly", 1600)
    assert (site.battery.usable_kwh, site.deferral, site.tariff.demand) == (300, None, ())


def test_no_rate_is_made_up_for_a_tariff(tmp_path):
    assert "rates" in tidewatt("init", "--settlement", "tariff", cwd=tmp_path, input="").stdout
    path = tmp_path / "site.toml"
    with pytest.raises(InputError, match=r"needs \[\[tariff.energy\]\] rates"):
        load_site(path)
    filled = re.sub(r"(?m)^# (\[\[tariff.energy|hours|usd_per_kwh =)", r"\1", path.read_text())
    path.write_text(filled.replace("usd_per_kwh =", "usd_per_kwh = 0.1"))
    assert len(load_site(path).tariff.energy) == 2


@pytest.mark.parametrize(
    "flags",
    [
        ["--reserve-kwh", 5000, "--settlement", "tariff"],
        ["--reserve-kwh", 5000],
        ["--name", "two words"],
        ["--load-kw", "nan"],
    ],
)
def test_a_wrong_answer_writes_nothing(tmp_path, flags):
    tidewatt("init", *flags, cwd=tmp_path, input="", status=2)
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_left_alone(tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    assert "exists" in tidewatt("init", cwd=tmp_path, input="", status=2).stderr
    assert (tmp_path / "site.toml").read_text() == "mine"
