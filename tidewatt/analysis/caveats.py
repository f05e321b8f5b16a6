"""What a savings figure assumes, and what in the data should make a reader careful."""

from datetime import datetime
from math import isnan
from zoneinfo import ZoneInfo

import numpy as np

from controller.billing import billed_prices, filled_prices
from controller.billing_calendar import Calendar, days_in
from controller.durations import DAY, HOUR
from controller.history import History
from controller.series import Floats
from controller.site import Site

SETTLEMENTS = {
    "5min": "each slot is billed at its own real-time price",
    "15min": "each slot is billed at the mean real-time price of its quarter hour",
    "hourly": "each slot is billed at the mean real-time price of its hour",
    "day-ahead": "each slot is billed at the day-ahead price of its hour",
    "tariff": "energy is billed at the tariff's rates",
}
FEWEST_TELLING_CHANGES = 12
HIGHEST_LIKELY_USD_PER_KWH = 3


def days(site: Site, history: History) -> float:
    return len(history.starts) * site.slot_seconds / DAY


def period(site: Site, history: History) -> str:
    zone = ZoneInfo(site.timezone)
    first, last = (datetime.fromtimestamp(int(start), zone) for start in history.starts[[0, -1]])
    return f"{first.day} {first:%b %Y} to {last.day} {last:%b %Y} ({span(site, history)})"


def span(site: Site, history: History) -> str:
    count = days(site, history)
    return f"{count:,.0f} days" if count >= 2 else f"{count * 24:.3g} hours"


def months_covered(site: Site, history: History) -> list[float]:
    """The share of each billed month that lies in the period."""
    return [count / days_in(month) for month, count in Calendar(site).layout(history.starts).days.items()]


def slots_without_price(site: Site, history: History) -> int:
    if prices_are_known_ahead(site):
        return int(np.isnan(billed_prices(site, history)).sum())
    return int(np.isnan(history.price_usd_per_mwh).sum())


def prices_are_known_ahead(site: Site) -> bool:
    return site.market.settlement in ("day-ahead", "tariff")


def assumptions(site: Site, history: History) -> dict[str, str]:
    """By topic, as parts of sentences."""
    battery, load_kw, prices = site.battery, history.load_kw, filled_prices(site, history)
    flat = np.nanmin(load_kw) == np.nanmax(load_kw)
    found = {
        "Settlement": _settlement(site),
        "Prices": f"${prices.mean():,.2f}/MWh on average as billed, from {prices.min():,.2f} to {prices.max():,.2f}",
        "Price lag": _lag(site, history),
        "Wear": f"${battery.wear_usd_per_mwh:g} for each MWh discharged" if battery.wear_usd_per_mwh else "not counted",
        "Gaps": _gaps(site, history),
        "Load": f"a constant {np.nanmax(load_kw):,.0f} kW"
        if flat
        else f"{np.nanmean(load_kw):,.0f} kW on average and {np.nanmax(load_kw):,.0f} kW at most",
    }
    if site.deferral:
        part = (
            f"{site.deferral.share:.0%} of the load" if history.deferrable_kw is None else "the load marked deferrable"
        )
        found["Deferral"] = f"{part} may wait up to {site.deferral.deadline_hours:g} h, at no cost"
        if history.deferrable_kw is not None:
            found["Deferral"] += f"; the rest is known never to pass {site.max_urgent_kw:,.0f} kW (load.max_urgent_kw)"
    return found


def battery_in_words(site: Site) -> str:
    battery = site.battery
    if not battery.usable_kwh:
        return "none to use"
    return (
        f"{battery.usable_kwh:,.0f} kWh above a {battery.reserve_kwh:,.0f} kWh reserve, "
        f"{battery.charge_kw:,.0f} kW in and {battery.discharge_kw:,.0f} kW out, "
        f"{battery.charge_efficiency * battery.discharge_efficiency:.0%} round trip"
    )


def data_warnings(site: Site, history: History) -> list[str]:
    found = []
    for key, limit_kw in (("load.max_kw", site.load.max_kw), ("grid.limit_kw", site.grid.limit_kw)):
        if limit_kw and (over := int((history.load_kw > limit_kw).sum())):
            found.append(
                f"The load passes {key} = {limit_kw:g} in {over:,} slots, "
                f"and reaches {np.nanmax(history.load_kw):,.0f} kW."
            )
    if site.load.typical_kw and (mean_kw := np.nanmean(history.load_kw)) < site.load.typical_kw / 10:
        found.append(
            f"The load averages {mean_kw:,.4g} kW, but load.typical_kw = {site.load.typical_kw:g}: check its unit."
        )
    if (zeros := int((history.load_kw == 0).sum())) and np.nanmedian(history.load_kw):
        found.append(
            f"The load is zero in {zeros:,} slots. If the meter only failed to report, empty those cells, or "
            "they count as room to charge."
        )
    if (rate := max((rate.usd_per_kwh for rate in site.tariff.energy), default=0)) > HIGHEST_LIKELY_USD_PER_KWH:
        found.append(f"The tariff has usd_per_kwh = {rate:g}. Check that it is not in cents or for each MWh.")
    if _day_ahead_is_real_time(site, history):
        found.append(
            "The day-ahead prices are the hourly means of the real-time ones, so a policy knows a day ahead what "
            "nobody could, and the savings are too easily won. Give the real day-ahead prices, or none."
        )
    if history.deferrable_kw is not None and not site.deferral:
        found.append("The load marks some work as deferrable, but none waits: the site file has no [deferral].")
    if site.deferral and not site.deferral.share and history.deferrable_kw is None:
        found.append("No work waits: deferral.share is not set, and the load marks none as deferrable.")
    elif site.deferral and site.max_urgent_kw >= min(site.max_load_kw, site.grid.limit_kw):
        found.append(
            f"No work waits: the load that cannot wait may reach {site.max_urgent_kw:,.0f} kW, which leaves no sure "
            "room to catch up. Raise load.max_kw and grid.limit_kw, or lower load.max_urgent_kw."
        )
    if site.battery.start_kwh < site.battery.reserve_kwh:
        found.append("The battery starts below its reserve, and the refill counts against the savings.")
    return [*found, *_too_coarse(site, history)]


def _day_ahead_is_real_time(site: Site, history: History) -> bool:
    """As when one column is read for both. Prices that hardly move could agree by chance."""
    if prices_are_known_ahead(site) or not history.day_ahead:
        return False
    prices, first = history.price_usd_per_mwh, int(history.starts[0])
    step, alike = site.slot_seconds, []
    for hour in history.day_ahead:
        own = prices[max(hour.start - first, 0) // step : max(hour.start + HOUR - first, 0) // step].tolist()
        if own and not isnan(mean := sum(own) / len(own)):
            alike.append(mean if abs(mean - hour.usd_per_mwh) < 0.01 else None)
    return len(set(alike)) >= FEWEST_TELLING_CHANGES and alike.count(None) < len(alike) / 2


def _too_coarse(site: Site, history: History) -> list[str]:
    """Means over a long interval show a policy the future, and hide peaks from the bill."""
    found, market = [], site.market
    price_minutes = _minutes_held(site, history, history.price_usd_per_mwh)
    set_every_minutes = 5 if market.settlement == "5min" else 15
    late_minutes = (market.price_lag_slots or 0) * site.slot_minutes
    if not prices_are_known_ahead(site) and price_minutes > max(set_every_minutes, late_minutes):
        found.append(
            f"Each price holds for {price_minutes} minutes and is known before they are over. If it is a mean of "
            "shorter real-time prices, no site could know it so soon, and the savings are too easily won: use "
            "5-minute prices and slots. If it is a day-ahead price, set market.settlement = 'day-ahead'."
        )
    load_minutes = _minutes_held(site, history, history.load_kw)
    if site.tariff.demand and load_minutes > 15:
        found.append(
            f"The load is in means of {load_minutes} minutes, but demand is billed on quarter hours. "
            "The real peaks are higher and sharper than these."
        )
    return found


def _minutes_held(site: Site, history: History, values: Floats) -> int:
    """The longest interval of the clock within which the values never change, or the slot if they hardly do."""
    changes = history.starts[1:][np.abs(np.diff(values)) > 0]
    if len(changes) < FEWEST_TELLING_CHANGES:
        return site.slot_minutes
    return int(np.gcd.reduce(changes, initial=HOUR)) // 60


def _settlement(site: Site) -> str:
    market, charges = site.market, len(site.tariff.demand)
    extras = {
        f"${market.adder_usd_per_mwh:g}/MWh for delivery": market.adder_usd_per_mwh,
        "the tariff's rates": site.tariff.energy and market.settlement != "tariff",
        "a surcharge that rises with power": market.surcharge,
        "a demand charge" if charges == 1 else f"{charges} demand charges": charges,
    }
    text = ", plus ".join([SETTLEMENTS[market.settlement], *(words for words, applies in extras.items() if applies)])
    return text if charges else f"{text}, with no demand charge"


def _lag(site: Site, history: History) -> str:
    if prices_are_known_ahead(site):
        return "none, as prices are known ahead"
    lag = site.market.price_lag_slots
    text = (
        f"each price is known {lag} slot{'s' * (lag > 1)} ({lag * site.slot_minutes} minutes) after its slot begins"
        if lag
        else "0 slots, so each price is known as its slot begins, which a live feed may not manage"
    )
    return f"{text}; day-ahead prices are {'used from 13:00 the day before' if history.day_ahead else 'not given'}"


def _gaps(site: Site, history: History) -> str:
    no_price, no_load = slots_without_price(site, history), int(np.isnan(history.load_kw).sum())
    total = len(history.starts)
    found = {
        f"{no_price:,} of {total:,} slots have no price, and are billed at the last one known": no_price,
        f"{no_load:,} of {total:,} slots have no load reading, and the battery rests in them": no_load,
    }
    return "; ".join(text for text, count in found.items() if count) or "none"
