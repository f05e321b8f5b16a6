"""The load's usual shape, and how far and for how long it departs from that."""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.typing import NDArray

from controller.compiled import compiled
from controller.policies.adaptive.peak.bands import band_means
from controller.policies.adaptive.peak.journal import Days
from controller.policies.adaptive.peak.recursion import DRIFTS
from controller.series import Floats

# The top bands are narrow, because one hour in a month sets its peak.
SURPRISE_EDGES = np.array([0.0, 0.25, 0.7, 0.93, 0.99, 0.998, 1.0])
SURPRISE_SHARES = np.diff(SURPRISE_EDGES)
DRIFT_STEPS = np.linspace(-1, 1, DRIFTS) * (DRIFTS - 1) ** 0.5
DRIFT_SHARES = np.array([comb(DRIFTS - 1, index) for index in range(DRIFTS)]) / 2 ** (DRIFTS - 1)
LAGS = np.arange(1, 25)
PERSISTENCES = 1 - np.geomspace(0.005, 0.2, 16)
# Until some days say otherwise, a departure lasts for many hours, and is as large at one hour as at another.
PRIOR_CORRELATION = 0.8 * 0.95**LAGS
PRIOR_DAYS = 2.0
DEEPEST_DIP_SPREADS = 2.0
TAIL_SHARE = 0.03
LEAST_SPREAD = 1e-3
WIDENING_DAYS = 2.0


@dataclass(frozen=True)
class LoadModel:
    """load = usual + scale × (drift + surprise). The drift fades hour by hour, and a surprise lasts one hour."""

    usual_kw: Floats
    """By weekday or weekend, hour and quarter."""
    scale_kw: Floats
    """By weekday or weekend, and hour."""
    drifts: Floats
    """The drifts that a plan considers, lowest first."""
    surprises: Floats
    """For each band, the four quarters of an hour, highest first."""
    persistence: float
    """The share of the drift that is left after an hour."""
    gain: float
    """The share of an hour's surprise that turns out to be drift."""
    carry: float
    """The share of a quarter's surprise that the next quarter keeps."""
    drift: float
    """As the journal ends."""


def fit_load(days: Days, typical_kw: float | None = None) -> LoadModel:
    known = ~np.isnan(days.load_kw)
    weight = known * days.weight[:, None, None]
    usual_kw, residual_kw = _shape(days, weight)
    scale_kw = _scale(days, residual_kw, weight)
    if typical_kw:
        # The site file may lower the guess for a time of day not yet seen. Raising it could set a peak for nothing.
        usual_kw = np.where(known.any(axis=0), usual_kw, np.minimum(usual_kw, typical_kw))

    departures = (residual_kw / scale_kw[days.weekend][..., None]).reshape(-1, 4)
    counts = known.reshape(-1, 4).sum(axis=1)
    hourly = departures.sum(axis=1) / np.maximum(counts, 1)
    persistence, lasting = _memory(hourly, days.seen)
    gain = _kalman_gain(persistence, lasting)
    expected, drift = _filter(hourly, counts, persistence, gain)
    drifts = DRIFT_STEPS * max(np.sqrt(lasting * (hourly @ hourly) / np.count_nonzero(counts)), LEAST_SPREAD)
    errors = (departures - expected[:, None])[counts == 4]
    surprises = _surprise_bands(errors)
    carry = np.clip((errors[:, 1:] * errors[:, :-1]).sum() / ((errors[:, 1:] ** 2).sum() + 1e-9), 0, 1)

    # A short journal has not shown the load's whole range, and the shape has absorbed some of what it did show.
    widening = 1 + WIDENING_DAYS / max(days.seen, 1.0)
    widening *= _tail_ratio(departures[known.reshape(-1, 4)], drifts, surprises)
    return LoadModel(
        usual_kw, scale_kw * widening, drifts, surprises, persistence, gain, float(carry), float(drift / widening)
    )


def _shape(days: Days, weight: Floats) -> tuple[Floats, Floats]:
    """The usual load, and each quarter hour's departure from it, which is zero in a gap."""
    known = weight > 0
    load_kw = np.where(known, days.load_kw, 0.0)
    mean_kw = (weight * load_kw).sum() / weight.sum()
    pooled_kw = mean_kw + _pattern(load_kw - mean_kw, weight)
    kinds = [days.weekend == kind for kind in (0, 1)]
    usual_kw = np.array([pooled_kw + _pattern(load_kw[kind] - pooled_kw, weight[kind]) for kind in kinds])
    usual_kw += np.median((load_kw - usual_kw[days.weekend])[known])
    residual_kw = (load_kw - usual_kw[days.weekend]) * known
    # A dip, such as a holiday or an outage, says nothing of how high the load can go.
    upward_spread_kw = np.sqrt(2 * (weight * np.maximum(residual_kw, 0.0) ** 2).sum() / weight.sum())
    return usual_kw, np.maximum(residual_kw, -DEEPEST_DIP_SPREADS * upward_spread_kw)


def _scale(days: Days, residual_kw: Floats, weight: Floats) -> Floats:
    squares = weight * residual_kw**2
    prior = PRIOR_DAYS * 3 * 4
    overall = prior * squares.sum() / weight.sum()
    kinds = [days.weekend == kind for kind in (0, 1)]
    variances = [(_nearby(squares[kind]) + overall) / (_nearby(weight[kind]) + prior) for kind in kinds]
    scale_kw: Floats = np.maximum(np.sqrt(variances), LEAST_SPREAD)
    return scale_kw


def _tail_ratio(departures: Floats, drifts: Floats, surprises: Floats) -> float:
    """The highest departures seen, over those of the model. Real loads flatten near their capacity, or spike."""
    values = (drifts[:, None, None] + surprises).ravel()
    shares = np.repeat(np.outer(DRIFT_SHARES, SURPRISE_SHARES), 4) / 4
    order = np.argsort(-values, kind="stable")
    totals = np.r_[0.0, (values * shares)[order].cumsum()]
    modelled = np.interp(TAIL_SHARE, np.r_[0.0, shares[order].cumsum()], totals) / TAIL_SHARE
    seen = band_means(np.sort(departures), np.array([1 - TAIL_SHARE, 1.0]))[0]
    return float(np.clip(seen / max(modelled, LEAST_SPREAD), 0.5, 1.5))


def _pattern(values: Floats, weight: Floats) -> Floats:
    """The mean over days, shrunk toward zero as far as chance could explain it."""
    total = weight.sum(axis=0)
    mean = (weight * values).sum(axis=0) / np.maximum(total, 1e-9)
    samples = total**2 / np.maximum((weight**2).sum(axis=0), 1e-18)
    seen = samples[total > 0].mean() if total.any() else 0.0
    noise_to_signal = 1.0
    if seen > 1.5:
        noise = (weight * (values - mean) ** 2).sum() / total.sum() * seen / (seen - 1)
        signal = (total * mean**2).sum() / total.sum() - noise / seen
        noise_to_signal = noise / max(signal, 1e-9)
    pattern: Floats = mean * samples / (samples + noise_to_signal + 1e-9)
    return pattern


def _nearby(values: Floats) -> Floats:
    """For each hour, the sum over all days of that hour and its two neighbours."""
    by_hour: Floats = values.sum(axis=(0, 2))
    return by_hour + np.roll(by_hour, 1) + np.roll(by_hour, -1)


def _memory(hourly: Floats, seen_days: float) -> tuple[float, float]:
    """Fits correlation = lasting × persistence ** lag."""
    measured = np.correlate(np.r_[hourly[1:], np.zeros(len(LAGS))], hourly) / (hourly @ hourly + 1e-9)
    correlation = (seen_days * measured + PRIOR_DAYS * PRIOR_CORRELATION) / (seen_days + PRIOR_DAYS)
    curves = PERSISTENCES[:, None] ** LAGS
    lasting = np.clip((curves / LAGS) @ correlation / (curves**2 / LAGS).sum(axis=1), 0.02, 0.98)
    best = ((lasting[:, None] * curves - correlation) ** 2 / LAGS).sum(axis=1).argmin()
    return float(PERSISTENCES[best]), float(lasting[best])


def _kalman_gain(persistence: float, lasting: float) -> float:
    """The steady-state gain for a drift that makes up `lasting` of the variance, seen through noise."""
    fresh, noise = lasting * (1 - persistence**2), 1 - lasting
    half = (fresh - noise * (1 - persistence**2)) / 2
    error = half + (half**2 + fresh * noise) ** 0.5
    return float(error / (error + noise))


@compiled
def _filter(hourly: Floats, counts: NDArray[np.int64], persistence: float, gain: float) -> tuple[Floats, float]:
    """The drift expected for each hour before it was seen, and after the last hour seen."""
    expected, drift, last = np.empty_like(hourly), 0.0, 0.0
    for hour in range(len(hourly)):
        expected[hour] = drift
        drift = persistence * (drift + gain * counts[hour] / 4 * (hourly[hour] - drift))
        last = drift if counts[hour] else last
    return expected, last


def _surprise_bands(surprises: Floats) -> Floats:
    ranked = -np.sort(-surprises)
    ranked = ranked[np.argsort(ranked.mean(axis=1) + ranked[:, 0], kind="stable")]
    return np.column_stack([band_means(quarter, SURPRISE_EDGES) for quarter in ranked.T])
