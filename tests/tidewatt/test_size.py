import json
import threading

import pandas as pd
import pytest

import tidewatt as api
from tests.support.cli import tidewatt
from tests.support.frames import like_days, series, write_clean
from tests.support.sites import make_site, write_site

TERMS = {"usd_per_kwh": 100, "usd_per_kw": 50, "years": 10, "discount_rate": 0.08}


def test_each_size_is_appraised_on_what_its_own_backtest_earns():
    prices = like_days(5)
    sizes = api.size(make_site(), prices, usable_kwh=[2000, 500], power_kw=[250], **TERMS)
    assert sizes.usable_kwh.tolist() == [500, 2000]
    for size in sizes.itertuples():
        battery = {"capacity_kwh": 100 + size.usable_kwh, "charge_kw": 250, "discharge_kw": 250}
        alone = api.backtest(make_site(battery=battery), prices)
        yearly_usd, cost_usd = alone.savings_usd * 365 / 5, 100 * size.usable_kwh + 50 * 250
        assert size.yearly_savings_usd == pytest.approx(yearly_usd, abs=0.01)
        assert size.yearly_hindsight_savings_usd == pytest.approx(alone.hindsight_savings_usd * 365 / 5, abs=0.01)
        assert size.yearly_cycles == pytest.approx(alone.summary["cycles"] * 365 / 5, abs=0.5)
        assert size.payback_years == pytest.approx(cost_usd / yearly_usd, abs=0.01)
        discounted_usd = sum(yearly_usd / 1.08**year for year in range(1, 11))
        assert size.npv_usd == pytest.approx(discounted_usd - cost_usd, abs=0.01)
    assert any("scaled up from 5 days" in note for note in sizes.attrs["notes"])


def test_the_battery_gets_no_credit_for_what_deferral_saves():
    site, prices = make_site(deferral={"share": 0.3, "deadline_hours": 12}), like_days(5)
    assert api.backtest(site, prices).savings_usd * 365 / 5 > 10_000
    [tiny] = api.size(site, prices, usable_kwh=[1], power_kw=[1], **TERMS).itertuples()
    assert abs(tiny.yearly_savings_usd) < 500


def test_a_few_days_of_demand_savings_are_not_scaled_as_if_billed_every_few_days():
    site = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]})
    load = series(([2000] * 285 + [2500] * 3) * 3, name="load_kw")
    [size] = api.size(site, series([0] * 864), load=load, usable_kwh=[500], power_kw=[100], **TERMS).itertuples()
    assert size.yearly_hindsight_savings_usd == pytest.approx(12 * 100 * 20, rel=0.01)


def test_one_hour_of_another_month_does_not_count_as_a_month():
    site = make_site(tariff={"demand": [{"usd_per_kw_month": 20}]}, slot_minutes=60)
    prices = series([0] * (15 * 24 + 1), "2024-06-16", "1h")
    [size] = api.size(site, prices, usable_kwh=[500], power_kw=[400], policy="none", **TERMS).itertuples()
    # The battery can take 400 kW off July's one hour, and nothing off a flat June.
    assert size.yearly_hindsight_savings_usd < 400 * 20
    assert "only 0.1% of 2024-07" in " ".join(api.backtest(site, prices, policy="none").summary["notes"])


class FailsOrHangs(api.Policy):
    def propose(self, memory, view):
        if self.site.battery.charge_kw > 1:
            threading.Event().wait()
        raise ValueError


def test_a_sweep_that_fails_does_not_wait_for_its_other_workers():
    with pytest.raises(api.InputError, match="ValueError"):
        api.size(make_site(), series([30]), usable_kwh=[1], power_kw=[1, 2], policy=FailsOrHangs, **TERMS)
    with pytest.raises(api.InputError, match="top of a module"):
        api.size(make_site(), series([30]), policy=type("Nameless", (FailsOrHangs,), {}), **TERMS)


@pytest.fixture
def flags(tmp_path):
    prices = write_clean(tmp_path / "prices.csv", like_days(3))
    return ["size", "--site", write_site(tmp_path / "site.toml"), "--prices", prices, "--policy", "threshold"]


def test_json_and_csv_hold_the_same_twenty_sizes(tmp_path, flags):
    answer = json.loads(tidewatt(*flags, "--usd-per-kwh", 20, "--json", "--csv", tmp_path / "sizes.csv").stdout)
    assert pd.read_csv(tmp_path / "sizes.csv").to_dict("records") == answer["sizes"]
    assert len(answer["sizes"]) == 20
    assert answer["best"] == max(answer["sizes"], key=lambda size: size["npv_usd"])


def test_it_says_when_no_size_pays(flags):
    assert "No size pays" in tidewatt(*flags, "--usd-per-kwh", 9000, "--usable-kwh", "100,200", "--power-kw", 50).stdout


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        (["--discount-rate", 8], "such as 0.08"),
        (["--usable-kwh", "1,000"], "plain numbers"),
        (["--power-kw", "0"], "must be above 0"),
        (["--power-kw", ",".join(map(str, range(1, 100)))], "the limit is 400"),
    ],
)
def test_bad_terms_are_refused(flags, more, expected):
    assert expected in tidewatt(*flags, *more, status=2).stderr


def test_notes_on_hindsight_are_not_repeated_for_each_size():
    prices, sizes = series([-900] * 48 + [50] * 48), {"usable_kwh": [100, 900], "power_kw": [500, 1000]}
    notes = api.size(make_site(), prices, policy="none", **sizes, **TERMS).attrs["notes"]
    assert sum("at once" in note for note in notes) == 1
