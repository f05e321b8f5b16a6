"""Lays prices and load on a site's slots."""

import dataclasses
from collections.abc import Mapping
from datetime import UTC, date, datetime
from math import isnan
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from connectors.files import Reading
from controller.billing_calendar import QUARTER_SECONDS
from controller.durations import HOUR
from controller.errors import InputError
from controller.history import History
from controller.series import Series
from controller.site import Site
from controller.slot import Price
from controller.trading_days import ONE_DAY, midnight

DAY_AHEAD_REACH_SECONDS = 48 * HOUR
MAX_SLOTS = 4_000_000

AnySite = TypeVar("AnySite", bound=Site)


def align(
    site: Site,
    prices: Series | None = None,
    day_ahead: Series | None = None,
    load: Series | None = None,
    deferrable: Series | None = None,
    first_day: date | None = None,
    last_day: date | None = None,
) -> History:
    """The overlap of prices and load, within the Pacific days given."""
    settlement, step = site.market.settlement, site.slot_seconds
    if day_ahead is not None and _moves_within_quarters(day_ahead):
        raise InputError(
            "the day-ahead prices change within a quarter hour, so they are real-time prices, which nobody knows a day "
            "ahead: choose another file or column"
        )
    if settlement == "day-ahead" and day_ahead is None:
        if prices is not None and prices.step_seconds < HOUR:
            raise InputError(
                f"market.settlement = 'day-ahead' needs hourly day-ahead prices, and these come every "
                f"{prices.step_seconds / 60:g} minutes: give the day-ahead file with --day-ahead"
            )
        prices, day_ahead = None, prices
    if settlement != "tariff" and (day_ahead if settlement == "day-ahead" else prices) is None:
        raise InputError(f"market.settlement = {settlement!r} needs prices: give them with --prices")
    spanning = {"prices": prices, "day-ahead prices": day_ahead if settlement == "day-ahead" else None, "load": load}
    first, end = _overlap({name: s for name, s in spanning.items() if s is not None}, first_day, last_day, step)
    starts = np.arange(first, end, step)

    if load is not None:
        load_kw = load.resampled(first, end, step)
    elif site.load.typical_kw is not None:
        load_kw = np.full(len(starts), site.load.typical_kw)
    else:
        raise InputError("the load is unknown: give --load, or set load.typical_kw in the site file")
    if np.isnan(load_kw).all():
        raise InputError(f"the load has no reading from {_clock(first)} to {_clock(end)}")
    if prices is None or settlement == "tariff":
        price, opening = np.full(len(starts), np.nan), None
    else:
        price = prices.resampled(first, end, step)
        if np.isnan(price).all():
            raise InputError(f"there is no price from {_clock(first)} to {_clock(end)}")
        opening = _last_before(prices, first, step) if isnan(price[0]) else None
    deferrable_kw = None if deferrable is None else deferrable.resampled(first, end, step)
    hours = () if day_ahead is None or settlement == "tariff" else _hourly(day_ahead, first, end)
    return History(starts, price, load_kw, deferrable_kw, hours, opening)


def align_readings(site: Site, read: Mapping[str, Reading], first_day: date | None, last_day: date | None) -> History:
    """`read` may hold `prices`, `day_ahead` and `load`."""
    series = {name: reading.series for name, reading in read.items()}
    deferrable = read["load"].deferrable if "load" in read else None
    history = align(site, **series, deferrable=deferrable, first_day=first_day, last_day=last_day)
    return dataclasses.replace(history, understood={name: reading.understood for name, reading in read.items()})


def with_room_for_work(site: AnySite, history: History) -> AnySite:
    """Work can wait only where the load that cannot has a bound. If the site file implies none, the load shows it."""
    deferral, marked_kw = site.deferral, history.deferrable_kw
    if deferral is None or deferral.share or site.load.max_urgent_kw is not None or marked_kw is None:
        return site
    urgent_kw = float(np.nanmax(history.load_kw - np.nan_to_num(marked_kw)))
    return replace(site, load=replace(site.load, max_urgent_kw=min(max(urgent_kw, 0.0), site.max_load_kw)))


def _moves_within_quarters(prices: Series) -> bool:
    return bool(np.diff(prices.values)[np.diff(prices.starts // QUARTER_SECONDS) == 0].any())


def _overlap(series: dict[str, Series], first_day: date | None, last_day: date | None, step: int) -> tuple[int, int]:
    spans = {name: (int(each.starts[0]), each.end) for name, each in series.items()}
    firsts, ends = [span[0] for span in spans.values()], [span[1] for span in spans.values()]
    if first_day:
        firsts.append(midnight(first_day))
    if last_day:
        ends.append(midnight(min(last_day, date(9000, 1, 1)) + ONE_DAY))
    if not (firsts and ends):
        raise InputError("the period is unknown: give --load, or --start and --end")
    first, end = -(-max(firsts) // step) * step, min(ends) // step * step
    if first >= end:
        parts = [f"{name} from {_clock(a)} to {_clock(b)}" for name, (a, b) in spans.items()]
        parts += [f"{flag} {day}" for flag, day in (("--start", first_day), ("--end", last_day)) if day]
        raise InputError(f"no whole slot is common to {', '.join(parts)}")
    if (end - first) // step > MAX_SLOTS:
        raise InputError(f"the period has {(end - first) // step:,} slots, and the limit is {MAX_SLOTS:,}")
    return first, end


def _last_before(prices: Series, first: int, step: int) -> Price | None:
    index = int(np.searchsorted(prices.starts, first)) - 1
    if index < 0:
        return None
    last_slot = (int(prices.starts[index]) + prices.step_seconds - 1) // step * step
    return Price(last_slot, float(prices.values[index]))


def _hourly(day_ahead: Series, first: int, end: int) -> tuple[Price, ...]:
    first, end = first // HOUR * HOUR, end // HOUR * HOUR + DAY_AHEAD_REACH_SECONDS
    values = day_ahead.resampled(first, end, HOUR).tolist()
    return tuple(Price(first + hour * HOUR, value) for hour, value in enumerate(values) if not isnan(value))


def _clock(moment: int) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M} UTC"
