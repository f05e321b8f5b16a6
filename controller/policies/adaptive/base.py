"""The base: the price to expect in each coming step, before anything is known of today's surprises."""

import numpy as np

from controller.policies.adaptive.arrays import excerpt
from controller.policies.adaptive.timing import Timing
from controller.series import Floats

PAST_DAYS = 14
AHEAD_DAYS = 4
PROFILE_DAYS = 10
LEVEL_HALF_LIFE_DAYS = 1
SMOOTHING_HOURS = 0.5
# Real-time prices have lately stood above or below day-ahead ones at some hours. This share of that is expected again.
PREMIUM_KEPT = 0.7
# With fewer days than this, a median still holds the spikes.
ENOUGH_DAYS = 3


def real_time_base(timing: Timing, past: Floats, latest: Floats, day_ahead: Floats, held_steps: int) -> Floats:
    """Day-ahead prices with their usual premium where there are any, and the usual day elsewhere.

    `past` has `PAST_DAYS` of steps. The result and `latest` follow it, and the hourly `day_ahead` spans both.
    """
    base = np.full(AHEAD_DAYS * timing.day, np.nan)
    if not np.isnan(day_ahead[(PAST_DAYS - 1) * 24 :]).all():
        published = _by_step(_repeating(day_ahead, 24, 1), timing.hour, smooth=held_steps < timing.hour)
        premiums, base = past - published[: len(past)], published[len(past) :]
        if days := np.count_nonzero(~np.isnan(premiums)) / timing.day:
            premium = _median_day(premiums.reshape(-1, timing.day), premiums, timing.hour)
            base = base + np.tile(premium, AHEAD_DAYS) * PREMIUM_KEPT * days / (days + 2)
        if np.count_nonzero(~np.isnan(past)) < timing.day:
            base = np.where(np.isnan(base), certain_base(timing, day_ahead), base)
    first_day = base[: timing.day]
    if np.isnan(first_day).any():
        base[: timing.day] = np.where(np.isnan(first_day), _usual_day(timing, past, latest), first_day)
    return np.nan_to_num(_repeating(base, timing.day, AHEAD_DAYS - 1))


def certain_base(timing: Timing, day_ahead: Floats) -> Floats:
    """Day-ahead prices as they stand. An hour not yet published repeats the day before."""
    hourly = _repeating(day_ahead, 24, PAST_DAYS + AHEAD_DAYS)[PAST_DAYS * 24 :]
    known = hourly[~np.isnan(hourly)]
    return np.repeat(np.nan_to_num(hourly, nan=known.mean() if len(known) else 0.0), timing.hour)


def smoothed(day: Floats, steps_per_hour: int) -> Floats:
    """A Gaussian blur that wraps around."""
    reach = 2 * steps_per_hour - 1 if steps_per_hour > 1 else 0
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (SMOOTHING_HOURS * steps_per_hour)) ** 2)
    return np.convolve(day.take(np.arange(-reach, len(day) + reach), mode="wrap"), weights / weights.sum(), "valid")


def _usual_day(timing: Timing, past: Floats, latest: Floats) -> Floats:
    """The shape of many days at the level of the last few, since a market's level moves faster than its shape."""
    days = past.reshape(-1, timing.day)[-PROFILE_DAYS:]
    whole = days[np.isnan(days).mean(1) < 0.5]
    if len(whole) < 2:
        return _median_day(days, np.append(past, latest), timing.hour)
    levels = _medians(np.sort((whole - _medians(np.sort(whole, axis=0))).T, axis=0))
    shapes = whole - levels[:, None]
    level = np.average(levels, weights=2 ** (np.arange(len(levels)) / LEVEL_HALF_LIFE_DAYS))
    return _median_day(shapes, shapes.ravel(), timing.hour) + float(level)


def _median_day(days: Floats, fallback: Floats, steps_per_hour: int) -> Floats:
    """The median by time of day, smoothed as far as the days disagree. `fallback` stands in for too short a past."""
    ranked = np.sort(days, axis=0)
    median, counts = _medians(ranked), np.count_nonzero(~np.isnan(ranked), axis=0)
    few = counts < ENOUGH_DAYS
    if few.any():
        known = np.sort(fallback[~np.isnan(fallback)])
        if not len(known):
            return median
        low, middle, high = (known[round(share * (len(known) - 1))] for share in (0.1, 0.5, 0.9))
        median = np.where(few, np.nan_to_num(median.clip(low, high), nan=middle), median)
    smooth = smoothed(median, steps_per_hour)
    return np.where(few, smooth, smooth.clip(ranked[0], ranked[counts - 1, np.arange(len(counts))]))


def _medians(ranked: Floats) -> Floats:
    """Of each sorted column, leaving out NaN. It is many times faster than `np.nanmedian`."""
    last, columns = np.count_nonzero(~np.isnan(ranked), axis=0) - 1, np.arange(ranked.shape[1])
    medians: Floats = (ranked[last // 2, columns] + ranked[(last + 1) // 2, columns]) / 2
    return medians


def _repeating(values: Floats, per_day: int, days: int) -> Floats:
    """Each missing value is taken from the same time up to `days` before."""
    for _ in range(days):
        values = np.where(np.isnan(values), excerpt(values, -per_day, len(values)), values)
    return values


def _by_step(hourly: Floats, steps_per_hour: int, smooth: bool) -> Floats:
    held = np.repeat(hourly, steps_per_hour)
    if not smooth:
        return held
    sloped = np.interp((np.arange(len(held)) + 0.5) / steps_per_hour, np.arange(len(hourly)) + 0.5, hourly)
    return np.where(np.isnan(sloped), held, sloped)
