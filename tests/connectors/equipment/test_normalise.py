from math import isfinite

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.equipment.normalise import normalise
from connectors.equipment.reading import Raw
from connectors.equipment.settings import Kafka
from controller.modes import Mode
from tests.support.sites import make_site

SITE = make_site()
DEFERRING = make_site(deferral={"share": 0.2, "deadline_hours": 6})


def believed(source=None, site=SITE, live=True, now=None, **values):
    raw = Raw(**{"time": 1000, "load": 2000, "charge": 50, "on_mains": True} | values)
    return normalise(raw, site, source or Kafka(), live=live, now=now)


@pytest.mark.parametrize("charge", [174, 65535, -3, float("nan")])
def test_an_impossible_charge_is_never_accepted(charge):
    reading = believed(charge=charge)
    assert (reading.mode, reading.charge_percent, reading.stored_kwh) == (Mode.SUSPECT, None, None)


@pytest.mark.parametrize(
    ("unit", "charge", "kwh"), [(None, 0, 0), ("percent", 0.8, 8.8), ("kWh", 550, 550), (None, 100.4, 1100)]
)
def test_a_charge_is_read_in_its_unit(unit, charge, kwh):
    assert believed(Kafka(charge_unit=unit), charge=charge).stored_kwh == pytest.approx(kwh)


@pytest.mark.parametrize(
    ("source", "values", "said"),
    [
        (Kafka(), {"load": None}, "no load"),
        (Kafka(), {"charge": None}, "charge_from"),
        (Kafka(), {"on_mains": None}, "status_from"),
        (Kafka(), {"battery": 500_000}, 'power_unit = "W"'),
        (Kafka(power_unit="W"), {}, 'power_unit = "kW"'),
        (Kafka(power_unit="MW"), {}, 'power_unit = "kW"'),
        (Kafka(import_sign="negative"), {}, 'import_sign = "positive"'),
        (Kafka(measures="grid"), {}, "needs the battery's power"),
        (Kafka(measures="grid"), {"load": 300, "battery": 900}, "charging_sign"),
        (Kafka(), {"now": 1900}, "900 s old"),
        (Kafka(), {"now": 100}, "in the future"),
    ],
)
def test_what_cannot_be_acted_on_is_stale_and_says_why(source, values, said):
    reading = believed(source, **values)
    assert reading.mode is Mode.STALE
    assert said in reading.note


def test_zero_is_a_reading_and_an_outage_outranks_all_else():
    assert (believed(load=0).mode, believed(load=0).load_kw) == (Mode.NORMAL, 0)
    assert believed(load=None, alarm="hot", on_mains=False).mode is Mode.OUTAGE
    assert believed(load=None, alarm="hot").mode is Mode.ALARM


def test_shadow_mode_needs_only_the_load_and_measures_no_level():
    assert believed(live=False, charge=None, on_mains=None).mode is Mode.NORMAL
    reading = believed(site=DEFERRING, live=False, work=300, backlog_kwh=50)
    assert (reading.demand_kw, reading.deferrable_kw, reading.stored_kwh, reading.backlog_kwh) == (
        2000,
        300,
        None,
        None,
    )


@pytest.mark.parametrize("work_kw", [0, 400, 1400])
def test_demand_does_not_depend_on_how_much_work_we_let_run(work_kw):
    reading = believed(site=DEFERRING, load=1600 + work_kw, work=work_kw)
    assert (reading.load_kw, reading.demand_kw, reading.deferrable_kw) == (1600 + work_kw, 2000, 400)


@pytest.mark.parametrize("values", [{}, {"work": -5}, {"work": 3000}, {"work": 0, "backlog_kwh": float("nan")}])
def test_live_deferral_needs_believable_work(values):
    reading = believed(site=DEFERRING, **values)
    assert (reading.mode, reading.demand_kw) == (Mode.STALE, None)


NUMBERS = st.none() | st.floats() | st.floats(0, 3000)


@given(
    st.fixed_dictionaries(dict.fromkeys(["load", "battery", "charge", "work", "deferrable", "backlog_kwh"], NUMBERS)),
    st.booleans(),
)
def test_whatever_comes_in_only_sound_numbers_go_out(values, live):
    reading = believed(Kafka(measures="grid"), DEFERRING, live, **values)
    for name in ("load_kw", "demand_kw", "deferrable_kw", "stored_kwh", "backlog_kwh"):
        value = getattr(reading, name)
        assert value is None or (isfinite(value) and value >= 0)
    assert reading.note if reading.mode is not Mode.NORMAL else reading.demand_kw is not None
