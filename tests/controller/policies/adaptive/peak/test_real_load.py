import numpy as np
import pandas as pd
import pytest

from connectors.urdb import read_urdb
from controller.history import History
from controller.slot import Price
from tests.support.needs import sample
from tests.support.peaks import billed_site, column, outcome


def july(name):
    series = pd.read_csv(sample(name), index_col=0).iloc[:, 0].loc["2019-07-01T07":"2019-08-01T07"]
    return pd.to_datetime(series.index).as_unit("s").asi8, series.to_numpy(float)


@pytest.fixture(scope="module")
def history():
    starts, load_kw = july("load/google_3mw_2019-07_08.csv.gz")
    price_starts, prices = july("prices/DLAP_PGAE_RTM5_2019.csv.gz")
    assert np.array_equal(starts, price_starts)
    day_ahead = tuple(map(Price, *(values.tolist() for values in july("prices/DLAP_PGAE_DAM_2019.csv.gz"))))
    return History(starts, prices, load_kw, day_ahead=day_ahead)


@pytest.mark.parametrize("settlement", ["5min", "15min", "hourly", "day-ahead", "tariff"])
def test_battery_and_deferral_lower_the_peak_and_the_bill_under_every_settlement(history, settlement):
    site = billed_site(
        39.08,
        tariff=read_urdb(sample("tariffs/pge_b19.json")) if settlement == "tariff" else None,
        market={"settlement": settlement},
        deferral={"share": 0.2, "deadline_hours": 6},
    )
    decisions, baseline, result = outcome(site, history)
    assert result.total_usd < baseline.total_usd - 2000
    assert sum(result.months[0].billed_kw.values()) < sum(baseline.months[0].billed_kw.values()) - 20
    assert not column(decisions, "missed_kwh").any()
