"""The base: the price to expect in each coming step, before anything is known of today's surprises."""

import numpy as np

from controller.policies.adaptive.arrays import excerpt
from controller.policies.adaptive.timing import Timing
from controller.series import Floats

PAST_DAYS = 14
AHEAD_DAYS = 4
PROFILE_DAYS = 7
SMOOTHING_HOURS = 0.5
# Real-time prices have lately stood above or below day-ahead ones at some hours. This share of that is expected again.
PREMIUM_KEPT = 0.7
# With fewer days than this, a median still holds the spikes.
ENOUGH_DAYS = 3


def real_time_base(timing: Timing, past: Floats, latest: Floats, day_ahead: Floats, held_steps: int) -> Floats:
    """Day-ahead prices with their usual premium where there are any, and the usual day elsewhere.

    `past` has `PAST_DAYS` of steps. The result and `latest` follow it, and the hourly `day_ahead` spans both.
    """
    usual = np.tile(_usual_day(timing, past[-PROFILE_DAYS * timing.day :], np.append(past, latest)), AHEAD_DAYS)
    if np.isnan(day_ahead[(PAST_DAYS - 1) * 24 :]).all():
        return np.nan_to_num(usual)
    published = _by_step(_repeating(day_ahead, 1), timing.hour, smooth=held_steps < timing.hour)
    premiums = past - published[: len(past)]
    days = np.count_nonzero(~np.isnan(premiums)) / timing.day
    base = published[len(past) :]
    if days:
        base = base + np.tile(_usual_day(timing, premiums, premiums), AHEAD_DAYS) * PREMIUM_KEPT * days / (days + 2)
    if np.isnan(past).sum() > len(past) - timing.day:
        usual = certain_base(timing, day_ahead)
    return np.where(np.isnan(base), usual, base)


def certain_base(timing: Timing, day_ahead: Floats) -> Floats:
    """Day-ahead prices as they stand. An hour not yet published repeats the day before."""
    hourly = _repeating(day_ahead, PAST_DAYS + AHEAD_DAYS)[PAST_DAYS * 24 :]
    known = hourly[~np.isnan(hourly)]
    return np.repeat(np.nan_to_num(hourly, nan=known.mean() if len(known) else 0.0), timing.hour)


def smoothed(day: Floats, steps_per_hour: int) -> Floats:
    """A Gaussian blur that wraps around."""
    reach = 2 * steps_per_hour - 1 if steps_per_hour > 1 else 0
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (SMOOTHING_HOURS * steps_per_hour)) ** 2)
    return np.convolve(day.take(np.arange(-reach, len(day) + reach), mode="wrap"), weights / weights.sum(), "valid")


def _usual_day(timing: Timing, values: Floats, fallback: Floats) -> Floats:
    """The median by time of day, smoothed as far as the days disagree. `fallback` stands in for too short a past."""
    ranked = np.sort(values.reshape(-1, timing.day), axis=0)
    last, steps = np.count_nonzero(~np.isnan(ranked), axis=0) - 1, np.arange(timing.day)
    median: Floats = (ranked[last // 2, steps] + ranked[(last + 1) // 2, steps]) / 2
    few = last + 1 < ENOUGH_DAYS
    if few.any():
        known = np.sort(fallback[~np.isnan(fallback)])
        if not len(known):
            return median
        low, middle, high = (known[round(share * (len(known) - 1))] for share in (0.1, 0.5, 0.9))
        median = np.where(few, np.nan_to_num(median.clip(low, high), nan=middle), median)
    smooth = smoothed(median, timing.hour)
    return np.where(few, smooth, smooth.clip(ranked[0], ranked[last, steps]))


def _repeating(hourly: Floats, days: int) -> Floats:
    """Each missing hour takes the price of the same hour up to `days` before."""
    for _ in range(days):
        hourly = np.where(np.isnan(hourly), excerpt(hourly, -24, len(hourly)), hourly)
    return hourly


def _by_step(hourly: Floats, steps_per_hour: int, smooth: bool) -> Floats:
    held = np.repeat(hourly, steps_per_hour)
    if not smooth:
        return held
    sloped = np.interp((np.arange(len(held)) + 0.5) / steps_per_hour, np.arange(len(hourly)) + 0.5, hourly)
    return np.where(np.isnan(sloped), held, sloped)
