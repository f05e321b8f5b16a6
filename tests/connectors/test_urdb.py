import json

import numpy as np
import pytest
from PySAM import Utilityrate5, UtilityRateTools
from pytest import approx  # noqa: PT013

from connectors.site_file import load_site
from controller.billing import billed_prices
from controller.errors import InputError
from controller.history import History
from tests.support.bills import baseline_bill
from tests.support.needs import sample
from tests.support.sites import make_history, write_site

NEW_YEAR_2018 = 1514793600  # at UTC-8
EVENINGS = [[0] * 16 + [1] * 5 + [0] * 3] * 12
SIMPLE = {"energyratestructure": [[{"rate": 0.1}]], "flatdemandstructure": [[{"rate": 10}]]}
TIERED = {
    "energyratestructure": [
        [{"rate": 0.1, "adj": 0.01, "max": 400_000, "unit": "kWh"}, {"rate": 0.07, "unit": "kWh"}],
        [{"rate": 0.2, "max": 400_000, "unit": "kWh"}, {"rate": 0.25, "unit": "kWh"}],
    ],
    "energyweekdayschedule": EVENINGS,
    "energyweekendschedule": [[0] * 24] * 12,
    "flatdemandstructure": [[{"rate": 10, "adj": 1, "max": 1500}, {"rate": 14}]],
    "flatdemandmonths": [0] * 12,
}


def site_on(folder, document, tariff=None, **changes):
    data = document if isinstance(document, bytes) else json.dumps(document).encode()
    (folder / "rate.json").write_bytes(data)
    tariff = {"urdb": "rate.json"} | (tariff or {})
    return load_site(write_site(folder / "site.toml", market={"settlement": "tariff"}, tariff=tariff, **changes))


def sample_tariff(name):
    return json.loads(sample(f"tariffs/{name}.json").read_text())


def pysam_months(tariff, load_kw):
    quarter_kw = load_kw.reshape(-1, 3).mean(axis=1)
    model = Utilityrate5.new()
    rates = UtilityRateTools.URDBv8_to_ElectricityRates(json.loads(json.dumps(tariff)))
    model.ElectricityRates.assign(rates | {"rate_escalation": [0], "ur_yearzero_usage_peaks": [0] * 12})
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"degradation": [0], "gen": [0] * len(quarter_kw)})
    model.Load.load = quarter_kw.tolist()
    model.execute()
    outputs = model.Outputs.export()
    return np.array([outputs[f"year1_monthly_{line}_without_system"] for line in ("ec_charge", "dc_fixed", "dc_tou")])


def our_months(folder, document, load_kw):
    history = History(NEW_YEAR_2018 + 300 * np.arange(len(load_kw)), np.full(len(load_kw), np.nan), load_kw)
    months = baseline_bill(site_on(folder, document, timezone="Etc/GMT+8"), history).months
    return np.array(
        [
            [sum(usd for item, usd in month.items_usd.items() if item.startswith(line)) for month in months]
            for line in ("energy", "monthly demand", "demand period")
        ]
    )


SHAPE = np.random.default_rng(7).uniform(0.2, 2 + np.sin(np.arange(105_120) / 12_000))


@pytest.mark.parametrize("scale_kw", [1000, 45])
@pytest.mark.parametrize("name", ["pge_b19", "urdbv7", "tiered"])
def test_energy_and_demand_agree_with_pysam_to_the_cent(tmp_path, name, scale_kw):
    document, load_kw = TIERED if name == "tiered" else sample_tariff(name), scale_kw * SHAPE
    theirs = pysam_months(document[0] if isinstance(document, list) else document, load_kw)
    assert our_months(tmp_path, document, load_kw) == approx(theirs, abs=0.005)


def test_a_ratchet_agrees_with_pysam_where_it_binds(tmp_path):
    # PySAM takes the share of the month's own peak too, so elsewhere it bills less than with no ratchet.
    document, load_kw = TIERED | {"lookbackpercent": 0.9, "lookbackrange": 3}, 1000 * SHAPE
    ratcheted, plain = pysam_months(document, load_kw), pysam_months(TIERED, load_kw)
    assert (ratcheted > plain + 1).any()
    assert our_months(tmp_path, document, load_kw) == approx(np.maximum(ratcheted, plain), abs=0.005)


JULY = make_history([np.nan] * 31 * 288, 1000, "2018-07-01")


def test_a_flat_july_on_b19_by_hand(tmp_path):
    billed = baseline_bill(site_on(tmp_path, sample_tariff("pge_b19")), JULY)
    assert {item: usd for item, usd in billed.items_usd.items() if usd} == approx(
        {
            "energy": 31_000 * (15 * 0.1116 + 4 * 0.1328 + 5 * 0.1629),
            "monthly demand": 21_080,
            "demand period 3": 5230,
            "demand period 4": 25_580,
            "fixed charge": 31 * 23.655,
        }
    )
    assert ["power-factor" in note for note in billed.notes] == [True]


def test_the_older_fixed_charge_by_hand(tmp_path):
    billed = baseline_bill(site_on(tmp_path, sample_tariff("urdbv7")), JULY)
    assert (billed.items_usd["fixed charge"], billed.items_usd["minimum charge"]) == approx((35.28, 0))
    assert not billed.notes


@pytest.mark.parametrize(
    ("fields", "line", "usd"),
    [
        ({"fixedchargefirstmeter": 1200, "fixedchargeunits": "$/year"}, "fixed charge", 100),
        ({"fixedChargeFirstMeter": "70", "fixedChargeUnits": "$/month", "mincharge": None}, "fixed charge", 70),
        ({"mincharge": 3000, "minchargeunits": "$/day"}, "minimum charge", 93_000 - 84_400),
        ({"fueladjustmentsmonthly": [0] * 6 + [0.02] + [0] * 5}, "energy", 744_000 * 0.12),
        ({"energyratestructure": [[{"rate": 1, "max": 10, "unit": "kWh daily"}, {"rate": 0}]]}, "energy", 310),
    ],
)
def test_fields_by_hand(tmp_path, fields, line, usd):
    billed = baseline_bill(site_on(tmp_path, SIMPLE | fields), JULY)
    assert (billed.items_usd[line], billed.notes) == (approx(usd), ())


def test_a_seasonal_ratchet_takes_earlier_peaks_from_the_site_file(tmp_path):
    document = SIMPLE | {"lookbackPercent": 0.8, "lookbackMonths": [month == 8 for month in range(1, 13)]}
    peaks = [{"month": "2017-08", "kw": 2000}, {"month": "2018-01", "kw": 3000}]
    assert baseline_bill(site_on(tmp_path, document, {"peak": peaks}), JULY).items_usd["monthly demand"] == 16_000


@pytest.mark.parametrize(
    "fields",
    [
        {"coincidentratestructure": [[{"rate": 4}]]},
        {"demandreactivepowercharge": 0.4},
        {"demandratchetpercentage": [0.5] * 12},
        {"demandwindow": 30},
        {"flatdemandunit": "kVA"},
        {"fixedattrs": [{"Meter rent": "$12"}]},
        {"energyratestructure": [[{"rate": 0.1, "rider": 0.01}]]},
        {"afieldofthefuture": 1},
        {"flatdemandstructure": [[{"rate": None}]]},
    ],
)
def test_a_field_that_is_not_handled_is_named(tmp_path, fields):
    (note,) = baseline_bill(site_on(tmp_path, SIMPLE | fields), JULY).notes
    assert next(iter(fields)) in note


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (b'{\n"a": }', "line 2: not valid JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b" " * 5_000_001, "at most 5,000,000 bytes"),
        (b'{"mincharge": 1, "minCharge": 2}', "given twice"),
        ([SIMPLE, SIMPLE], "holds 2 tariffs"),
        ({"items": []}, "holds 0 tariffs"),
        (7, "not a URDB tariff"),
        ({"name": "B-19"}, "no rates found"),
        (SIMPLE | {"energyratestructure": [[{"rate": float("nan")}]]}, r"energyratestructure\[0\]\[0\].rate"),
        (SIMPLE | {"energyratestructure": [[{"max": 9, "unit": "kWh/kW"}, {"rate": 1}]]}, "tiers in 'kWh/kW'"),
        (SIMPLE | {"energyweekdayschedule": EVENINGS}, "uses period 1"),
        (SIMPLE | {"energyweekdayschedule": EVENINGS[1:]}, "energyweekdayschedule"),
        (TIERED | {"energyweekendschedule": None}, "energyweekendschedule is missing"),
        (SIMPLE | {"flatdemandunit": "hp"}, "flatdemandunit = 'hp' cannot be billed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_billed_is_refused_by_name(tmp_path, document, message):
    with pytest.raises(InputError, match=f"rate.json.*{message}"):
        site_on(tmp_path, document)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_usual_encoding_and_the_apis_wrapper(tmp_path, encoding):
    text = json.dumps({"items": [SIMPLE | {"name": "SmartMeter™"}]}, ensure_ascii=False)
    assert billed_prices(site_on(tmp_path, text.encode(encoding)), JULY)[0] == 100


def test_the_site_file_adds_to_the_tariff_and_may_not_contradict_it(tmp_path):
    site = site_on(tmp_path, SIMPLE, {"demand": [{"name": "standby", "usd_per_kw_month": 1}]})
    assert baseline_bill(site, JULY).months[0].billed_kw == {"standby demand": 1000, "monthly demand": 1000}
    assert "on top of those in rate.json" in site.tariff.notes[-1]
    with pytest.raises(InputError, match=r"tariff.energy is also given by rate.json"):
        site_on(tmp_path, SIMPLE, {"energy": [{"usd_per_kwh": 1}]})
    with pytest.raises(InputError, match=r"absent.json: cannot read the tariff"):
        site_on(tmp_path, SIMPLE, {"urdb": "absent.json"})
