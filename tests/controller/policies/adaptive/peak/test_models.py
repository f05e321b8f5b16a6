from math import nan

import numpy as np
import pytest

from controller.policies.adaptive.peak.journal import DAYS_KEPT, ENTRY, GAP, Days, Page, shifted
from controller.policies.adaptive.peak.load_model import fit_load
from controller.policies.adaptive.peak.price_model import PRICE_SHARES, fit_prices
from controller.policies.adaptive.peak.recursion import DRIFTS, ENERGIES, PEAKS, Chances, Hours, Store, recurse

MONDAY = 4 * 96
QUARTERS = np.arange(28 * 96)
OFFICE_KW = np.where((QUARTERS // 96 % 7 < 5) & (abs(QUARTERS % 96 - 52) < 16), 2400.0, 1500.0)


def days_of(load_kw, prices=50.0):
    return Days.read(b"".join(map(ENTRY.pack, *np.broadcast_arrays(load_kw, prices))), MONDAY + len(load_kw))


def noise(spread):
    return np.random.default_rng(0).normal(0, spread, len(QUARTERS))


def test_a_page_holds_means_and_marks_what_it_missed():
    page = Page().turned_to(10).noting(100, None).noting(None, None).noting(200, -40).turned_to(13)
    assert page.entries == ENTRY.pack(150, -40) + 2 * GAP
    assert len(page.turned_to(10**9).entries) == DAYS_KEPT * 96 * ENTRY.size
    assert shifted(page.entries, -2) == ENTRY.pack(150, -40)


def test_weekdays_and_weekends_have_their_own_shape():
    model = fit_load(days_of(OFFICE_KW + noise(30)))
    assert model.usual_kw[:, [3, 13]].mean(axis=2) == pytest.approx(np.array([[1500, 2400], [1500, 1500]]), abs=20)
    assert model.scale_kw.mean() == pytest.approx(30, rel=0.25)


def test_noise_is_not_taken_for_a_shape_or_a_drift():
    model = fit_load(days_of(2000 + noise(100)))
    assert model.usual_kw.std() < 15
    assert model.gain < 0.15


def test_a_change_of_level_is_followed():
    load_kw = (OFFICE_KW + noise(10))[: 25 * 96]
    load_kw[-2 * 96 :] += 100
    model = fit_load(days_of(load_kw))
    assert model.usual_kw[0, 0].mean() + model.scale_kw[0, 0] * model.drift == pytest.approx(1600, abs=35)


def test_an_outage_and_a_gap_do_not_raise_the_peak_expected():
    load_kw = 2000 + noise(30)
    load_kw[1000:1016], load_kw[2000:2200] = 0, nan
    model = fit_load(days_of(load_kw))
    highest_kw = model.usual_kw + model.scale_kw[..., None] * (model.drifts[-1] + model.surprises.max())
    assert 2050 < highest_kw.mean() < 2170


def test_price_bands_keep_the_mean_and_the_spikes():
    prices = np.where(QUARTERS % 96 // 4 == 18, 80.0, 30.0)
    prices[18 * 4 :: 96 * 7] = 1000
    bands = fit_prices(days_of(OFFICE_KW, prices))
    assert bands[0, 3] == pytest.approx(30)
    assert bands[0, 18, -1] > 500
    assert (bands @ PRICE_SHARES).mean() == pytest.approx(prices.mean(), rel=0.01)


def test_the_recursion_finds_the_peak_that_a_known_load_allows():
    """Two hours at 1,000 kW with free energy: each kWh in store takes half a kW off the peak, up to the rating."""
    two = np.ones(2)
    hours = Hours(np.full((2, 4), 1000.0), 0 * two, np.zeros((2, 1)), two > 0, 9000 * two, 0 * two, 0 * two)
    chances = Chances(np.zeros(DRIFTS), 0.9, np.zeros((1, 4)), np.ones(1), np.ones(1))
    peaks_kw, kwh = 850 + 10.0 * np.arange(PEAKS), np.linspace(0, 300, ENERGIES)
    final = np.tile(20 * peaks_kw[:, None], (DRIFTS, 1, ENERGIES))
    costs = recurse(final, hours, chances, Store(300.0, 100.0, 100.0, 1.0, 1.0, 0.0), peaks_kw, final[None][:0])
    error_kw = costs[0] / 20 - np.maximum(peaks_kw[:, None], 1000 - np.minimum(kwh / 2, 100))
    assert -1e-9 < error_kw.min() <= error_kw.max() < 5 + 1e-9  # interpolation can lose half a step, and never gains
