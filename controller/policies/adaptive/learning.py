"""All that is known of a market, and how about a day of new prices changes it."""

from functools import lru_cache

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from controller.durations import HOUR
from controller.policies.adaptive.arrays import Indices, averaged, excerpt, pack, unpack
from controller.policies.adaptive.base import AHEAD_DAYS, PAST_DAYS, certain_base, real_time_base, smoothed
from controller.policies.adaptive.chain import NO_COUNTS, Counts, counted
from controller.policies.adaptive.states import NO_TRACK, Track, follow
from controller.policies.adaptive.timing import Timing
from controller.series import Floats

SCALE_HALF_LIFE_DAYS = 20
# With a scale this small no surprise is worth a trade, so prices that never surprise cause none.
LEAST_SCALE_USD_PER_MWH = 1e-4
# How much of one day's evidence goes into the ripple and into the level.
RIPPLE_RATE, LEVEL_RATE = 0.08, 0.07


class Knowledge(Struct, frozen=True, array_like=True):
    """It depends on prices alone, so sites at one node can share it."""

    timing: Timing
    start: int
    """A step on the hour. Prices before it are learned, and `base` and `spread` begin at it."""
    past: bytes = b""
    day_ahead: bytes = b""
    """By hour, from as far back as `past`."""
    held_steps: int = 1
    """How long each real-time price holds."""
    days: float = 0.0
    """How much has been learned from."""
    scale: float = LEAST_SCALE_USD_PER_MWH
    """The usual distance between price and base, in $/MWh."""
    scale_weight: float = 0.0
    level: float = 0.0
    """The usual size of the base, at which `scale` holds."""
    ripple: bytes = b""
    """By time of day: what the base misses from one step to the next, such as the saw-tooth of hourly schedules."""
    counts: Counts = NO_COUNTS
    track: Track = NO_TRACK
    base: bytes = b""
    spread: bytes = b""
    """Each step's scale, as a multiple of `scale`."""

    @property
    def interval_steps(self) -> int:
        """How long each billed price holds."""
        return max(self.held_steps, self.timing.billed_steps)

    @property
    def averaged_steps(self) -> int:
        return self.timing.billed_steps if self.held_steps < self.timing.billed_steps else 1

    def hours_and_phases(self, count: int) -> tuple[Indices, Indices]:
        steps = self.start + np.arange(count)
        return steps // self.timing.hour % 24, steps % self.interval_steps


@lru_cache(maxsize=32)
def learn(known: Knowledge, journal: bytes, day_ahead: tuple[tuple[int, float], ...], until: int) -> Knowledge:
    """`journal` has a price or NaN for each step from `known.start`. Those before the step `until` are learned."""
    timing, first = known.timing, known.start
    hourly = _with_day_ahead(known, day_ahead, until)
    if timing.certain:
        hourly = hourly[(until - first) // timing.hour :]
        return replace(known, start=until, day_ahead=pack(hourly), base=pack(certain_base(timing, hourly)))
    record = np.append(excerpt(unpack(known.past), 0, PAST_DAYS * timing.day), unpack(journal))
    held_steps = _held_steps(record[-7 * timing.day :], first + len(record) - PAST_DAYS * timing.day, timing.hour)
    if not known.base or held_steps != known.held_steps:
        known = _looking_ahead(replace(known, held_steps=held_steps, counts=NO_COUNTS), record, hourly)
    elif until == first:
        known = _looking_ahead(known, record, hourly)
    while known.start < until:
        steps = min(until - known.start, timing.day)
        prices = record[PAST_DAYS * timing.day :][:steps]
        record, hourly = record[steps:], hourly[steps // timing.hour :]
        known = _looking_ahead(replace(_digested(known, prices), start=known.start + steps), record, hourly)
    return known


def _with_day_ahead(known: Knowledge, day_ahead: tuple[tuple[int, float], ...], until: int) -> Floats:
    first_hour = known.start // known.timing.hour - PAST_DAYS * 24
    hourly = excerpt(unpack(known.day_ahead), 0, until // known.timing.hour + AHEAD_DAYS * 24 - first_hour)
    for start, usd_per_mwh in day_ahead:
        if 0 <= start // HOUR - first_hour < len(hourly):
            hourly[start // HOUR - first_hour] = usd_per_mwh
    return hourly


def _held_steps(prices: Floats, end: int, steps_per_hour: int) -> int:
    """The longest interval, an hour at most, in which the price never changed."""
    changes = np.flatnonzero(abs(np.diff(prices)) > 0) + 1 + end - len(prices)
    phases = np.flatnonzero(np.bincount(changes % steps_per_hour))
    return int(np.gcd.reduce(phases, initial=steps_per_hour))


def _digested(known: Knowledge, prices: Floats) -> Knowledge:
    """With the lessons of the prices that follow `known.start`, a day of them at most."""
    timing, steps = known.timing, len(prices)
    base, spread = unpack(known.base), unpack(known.spread)[:steps]
    surprises, level = (prices - base[:steps]) / spread, float(abs(base[: timing.day]).mean())
    sizes = np.sort(abs(surprises[~np.isnan(surprises)]))
    if not len(sizes):
        return known
    days = len(sizes) / timing.day
    weight = known.scale_weight * 0.5 ** (days / SCALE_HALF_LIFE_DAYS) + days
    # The mean stands in where most prices lie exactly on the base.
    usual = max(1.3 * sizes[len(sizes) // 2], 0.1 * sizes.mean())
    scale = max(known.scale + float(usual - known.scale) * days / weight, LEAST_SCALE_USD_PER_MWH)
    distances, path = surprises / scale, np.empty((2, steps + 1))
    track = follow(known.track, known.start, distances, known.averaged_steps, timing.hour, path)
    counts = counted(known.counts, path, *known.hours_and_phases(steps), days, scale / known.scale)

    ripple = _ripple(known)
    if days > 0.5:
        times = (known.start + np.arange(steps)) % timing.day
        misses = np.nan_to_num(distances.clip(-2, 2)) * scale * spread
        ripple[times] += RIPPLE_RATE * (misses - smoothed(misses, timing.hour))
    level = known.level + (level - known.level) * days * max(LEVEL_RATE, 1 / (known.days + days))
    known = replace(known, days=known.days + days, scale=scale, scale_weight=weight, level=level)
    return replace(known, counts=counts, track=track, ripple=pack(ripple))


def _looking_ahead(known: Knowledge, record: Floats, day_ahead: Floats) -> Knowledge:
    """With a new base and spread. `record` and `day_ahead` begin `PAST_DAYS` before `known.start`."""
    timing = known.timing
    past, latest = np.split(record[: (PAST_DAYS + 1) * timing.day], [PAST_DAYS * timing.day])
    day_ahead = day_ahead[: (PAST_DAYS + AHEAD_DAYS) * 24]
    times = (known.start + np.arange(AHEAD_DAYS * timing.day)) % timing.day
    base = real_time_base(timing, past, latest, day_ahead, known.held_steps)
    base = base + _ripple(known)[times]
    level = known.level if known.days else abs(base[: timing.day]).mean()
    floor = 2 * known.scale + 0.05 * level
    # Dear hours are the restless ones.
    spread = (abs(base) + floor) / (level + floor)
    base, spread = averaged(base, known.held_steps), averaged(spread, known.interval_steps)
    return replace(known, past=pack(past), day_ahead=pack(day_ahead), base=pack(base), spread=pack(spread))


def _ripple(known: Knowledge) -> Floats:
    return unpack(known.ripple) if known.ripple else np.zeros(known.timing.day)
