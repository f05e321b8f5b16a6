from datetime import datetime

import numpy as np
import pytest

from controller.errors import InputError
from controller.series import Series
from tests.support.frames import series, write_clean
from tests.support.oasis import FakeOasis
from tests.support.sites import local, write_site
from tidewatt import fetch_prices
from tidewatt.inputs import read_inputs
from tidewatt.options import InputFlags

NODE, DAY = "DLAP_PGAE-APND", datetime.fromisoformat("2024-06-03")
PRICES = {"5min": (300, 5.0), "15min": (900, 15.0), "day-ahead": (3600, 60.0)}


@pytest.fixture
def oasis(monkeypatch, tmp_path):
    with FakeOasis() as server:
        for name, value in (server.env | {"TIDEWATT_CACHE_DIR": str(tmp_path / "cache")}).items():
            monkeypatch.setenv(name, value)
        yield server


def serve(oasis, *markets):
    for market in markets:
        step, price = PRICES[market]
        starts = np.arange(local("2024-06-01"), local("2024-06-08"), step)
        oasis.serve(NODE, market, Series(starts, np.full(len(starts), price), step))


@pytest.mark.parametrize(("settlement", "price"), [("5min", 5), ("hourly", 5), ("15min", 15), ("day-ahead", np.nan)])
def test_without_a_file_the_settlements_own_market_is_fetched(tmp_path, oasis, settlement, price):
    serve(oasis, *PRICES)
    site = write_site(tmp_path / "site.toml", market={"node": NODE, "settlement": settlement})
    _, history = read_inputs(InputFlags(site, start=DAY, end=DAY))
    np.testing.assert_array_equal(history.price_usd_per_mwh, [price] * 288)
    assert {hour.usd_per_mwh for hour in history.day_ahead} == {60}


def test_the_load_file_gives_the_period_and_day_ahead_prices_are_optional(tmp_path, oasis, capsys):
    serve(oasis, "5min")
    load = write_clean(tmp_path / "load.csv", series([2000] * 30, "2024-06-03 20:00", "1h", "load_kw"))
    _, history = read_inputs(InputFlags(write_site(tmp_path / "site.toml", market={"node": NODE}), load=[load]))
    assert (history.starts[0], len(history.starts)) == (local("2024-06-03 20:00"), 30 * 12)
    assert "going on without day-ahead prices" in capsys.readouterr().err


def test_the_api_fetches_prices_as_a_series(oasis):
    serve(oasis, "15min")
    prices = fetch_prices(NODE, "15min", "2024-06-03", DAY)
    assert (len(prices), prices.index[0].isoformat(), set(prices)) == (96, "2024-06-03T07:00:00+00:00", {15})


def test_a_tariff_needs_no_prices(tmp_path):
    site = write_site(
        tmp_path / "site.toml", market={"settlement": "tariff"}, tariff={"energy": [{"usd_per_kwh": 0.1}]}
    )
    assert len(read_inputs(InputFlags(site, start=DAY, end=DAY))[1].starts) == 288
    with pytest.raises(InputError, match="give --load, or --start and --end"):
        read_inputs(InputFlags(site))


def test_real_time_prices_are_never_taken_as_known_a_day_ahead(tmp_path):
    site = write_site(tmp_path / "site.toml", market={"settlement": "day-ahead"})
    with pytest.raises(InputError, match="needs hourly day-ahead prices"):
        read_inputs(InputFlags(site, prices=[write_clean(tmp_path / "prices.csv", series([30] * 24))]))
    moving = [write_clean(tmp_path / "moving.csv", series([30, 40] * 12))]
    with pytest.raises(InputError, match="they are real-time prices"):
        read_inputs(InputFlags(site, day_ahead=moving))
    assert len(read_inputs(InputFlags(site, day_ahead=[tmp_path / "prices.csv"]))[1].day_ahead) == 2
