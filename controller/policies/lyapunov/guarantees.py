"""Which promises of Theorems 1 and 2 hold for a site over a period, and why the others do not."""

from math import inf, sqrt

import numpy as np
from msgspec import Struct

from controller.billing import billed_prices
from controller.guard import NEGLIGIBLE_KW
from controller.history import History
from controller.policies.lyapunov.weights import Weights, is_lossless, margins_kwh, weights
from controller.policies.price_band import Band, BandTracker
from controller.policies.wording import usd
from controller.series import Floats
from controller.site import Site

# Independent draws pass this many standard errors of correlation about once in 15,000 tries.
CORRELATION_ERRORS = 4
LAGS = 12
MOVING_BAND = "the price band moves with the last week's prices (the site file does not give both of its ends)"


class Guarantee(Struct, frozen=True):
    name: str
    holds: bool
    text: str
    """A sentence for the summary. It says why, where the guarantee does not hold."""
    value: float | None = None
    unit: str = ""


def guarantees(site: Site, history: History) -> tuple[Guarantee, ...]:
    """What the `lyapunov` policy promises by itself. The guard holds limits and deadlines either way."""
    band, prices = BandTracker(site).fixed, billed_prices(site, history)
    tuned = weights(site, band, fixed_band=True) if band else None
    surcharge = site.market.surcharge
    unbounded = _outside(band, prices) if band else [MOVING_BAND]
    if surcharge and surcharge.steps:
        unbounded.append("a stepped surcharge has no highest marginal cost")
    hindered = _hindrances(site, history, prices)
    found = []
    if site.battery.usable_kwh:
        found += [_battery_size(site, tuned), _battery_range(site, unbounded)]
    if site.deferral:
        hindered += _undeclared_load(site, history, tuned)
        found.append(_worst_delay(site, tuned, unbounded + hindered))
    if found:
        found.append(_cost_gap(site, tuned, unbounded + hindered + _unlike_the_model(site, history, prices)))
    return tuple(found)


def cost_gap_usd_per_slot(site: Site, tuned: Weights) -> float:
    """B/V (21), or B_ext/V (47) with each part of B_ext over its own V."""
    battery, hours = site.battery, site.slot_hours
    rise_kwh = battery.charge_kw * battery.charge_efficiency * hours
    fall_kwh = battery.discharge_kw / battery.discharge_efficiency * hours
    gap = max(rise_kwh, fall_kwh) ** 2 / 2 / tuned.v
    if work := tuned.work:
        service_kwh = (site.grid.limit_kw + battery.discharge_kw) * hours
        gap += (service_kwh**2 + (work.most_arrival_kwh**2 + work.epsilon_kwh**2) / 2) / work.v
    return gap / 1000


def _battery_size(site: Site, tuned: Weights | None) -> Guarantee:
    usable_kwh, needed_kwh = site.battery.usable_kwh, margins_kwh(site)
    asks = f"Theorem 1 needs more than {needed_kwh:,.0f} kWh"
    instead = "Each slot stops where worth meets price instead."
    if usable_kwh > needed_kwh and tuned and tuned.work and site.policy.price_floor_usd_per_mwh is not None:
        # (41), solved for the capacity at the V that the deadline gives.
        work = tuned.work
        share = (work.chi_usd_per_mwh - site.policy.price_floor_usd_per_mwh) / (
            work.chi_usd_per_mwh - work.origin_usd_per_mwh
        )
        needed_kwh += share * work.reach_kwh + work.most_arrival_kwh + work.epsilon_kwh
        asks = f"Theorem 2 needs {needed_kwh:,.0f} kWh at this deadline"
        instead = "The battery runs on a smaller V of its own, and the cost gap allows for that."
    holds = usable_kwh > needed_kwh
    text = (
        f"The battery is {'large enough' if holds else 'too small'}: it has {usable_kwh:,.0f} kWh to use, and {asks}."
    )
    return Guarantee("battery_size", holds, text if holds else f"{text} {instead}", needed_kwh, "kwh")


def _battery_range(site: Site, faults: list[str]) -> Guarantee:
    if site.battery.start_kwh < site.battery.reserve_kwh:
        faults = [*faults, "the battery starts below its reserve"]
    if faults:
        return Guarantee(
            "battery_range", False, f"The guard, not the rule, keeps the battery in range: {_list(faults)}."
        )
    return Guarantee("battery_range", True, "The rule alone keeps the battery between its reserve and its capacity.")


def _worst_delay(site: Site, tuned: Weights | None, faults: list[str]) -> Guarantee:
    hours = site.deadline_slots * site.slot_hours
    if tuned and not tuned.work:
        text = "The rule defers no work: the deadline is too short, or the declared loads leave no room to catch up."
        return Guarantee("worst_delay", False, text)
    if faults:
        text = f"The guard, not the rule, keeps the {hours:g} h deadline: {_list(faults)}."
        return Guarantee("worst_delay", False, text)
    return Guarantee("worst_delay", True, f"By the rule alone, no work waits longer than {hours:g} h.", hours, "hours")


def _cost_gap(site: Site, tuned: Weights | None, faults: list[str]) -> Guarantee:
    if site.battery.usable_kwh and site.battery.usable_kwh <= margins_kwh(site):
        faults = [*faults, "the battery is too small"]
    if tuned and tuned.v == inf and not tuned.work:
        return Guarantee("cost_gap", False, "No bound on cost holds: within the band the rule has nothing to gain.")
    if tuned is None:
        return Guarantee("cost_gap", False, f"No bound on cost holds: {_list(faults)}.")
    usd_per_day = cost_gap_usd_per_slot(site, tuned) * 24 / site.slot_hours
    if faults:
        text = f"The B/V bound, {usd(usd_per_day)} a day above the best possible cost, does not hold: {_list(faults)}."
    else:
        text = f"In the long run the cost is within {usd(usd_per_day)} a day (B/V) of the best possible."
    return Guarantee("cost_gap", not faults, text, usd_per_day, "usd_per_day")


def _outside(band: Band, prices: Floats) -> list[str]:
    count = int(((prices < band.floor) | (prices > band.ceiling)).sum())
    span = f"{usd(band.floor)} to {usd(band.ceiling)}/MWh"
    return [f"{count:,} of {len(prices):,} prices lie outside the band of {span}"] if count else []


def _hindrances(site: Site, history: History, prices: Floats) -> list[str]:
    """What keeps the rule from acting as it would."""
    gaps = int((np.isnan(history.load_kw) | np.isnan(prices)).sum())
    checks = {
        f"a price or a load is missing in {gaps:,} of {len(history.starts):,} slots": gaps > 0,
        "the paper has no demand charge": bool(site.tariff.demand),
        "the paper has no tiers on a month's energy": any(rate.tiers for rate in site.tariff.energy),
        "the load passes the grid limit": bool((history.load_kw > site.grid.limit_kw + NEGLIGIBLE_KW).any()),
    }
    return [fault for fault, found in checks.items() if found]


def _undeclared_load(site: Site, history: History, tuned: Weights | None) -> list[str]:
    """Theorem 2's assumptions on W1, W2 and P_peak."""
    if not (site.deferral and tuned and tuned.work):
        return []
    load_kw = history.load_kw
    work_kw = site.deferral.share * load_kw if history.deferrable_kw is None else history.deferrable_kw
    most_work_kw = tuned.work.most_arrival_kwh / site.slot_hours
    over_kw = np.maximum.reduce(
        [load_kw - site.max_load_kw, load_kw - work_kw - site.max_urgent_kw, work_kw - most_work_kw]
    )
    needed_kw = site.max_urgent_kw + most_work_kw + max(site.battery.charge_kw, site.battery.discharge_kw)
    checks = {
        "the load passes what the site file declares": bool((over_kw > NEGLIGIBLE_KW).any()),
        f"Theorem 2 needs a grid limit of {needed_kw:,.0f} kW": needed_kw > site.grid.limit_kw + NEGLIGIBLE_KW,
    }
    return [fault for fault, found in checks.items() if found]


def _unlike_the_model(site: Site, history: History, prices: Floats) -> list[str]:
    known_late = site.market.price_lag_slots and site.market.settlement not in ("day-ahead", "tariff")
    checks = {
        "the paper's battery has no losses or wear": site.battery.usable_kwh > 0 and not is_lossless(site),
        "prices are known late": bool(known_late),
        "prices are not independent from slot to slot": _correlated(prices),
        "the load is not independent from slot to slot": _correlated(history.load_kw),
    }
    return [fault for fault, found in checks.items() if found]


def _correlated(values: Floats) -> bool:
    """Whether a short lag shows more correlation than chance explains. It can refute independence, not prove it."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or values.min() == values.max():
        return False
    centred = values - values.mean()
    limit = CORRELATION_ERRORS / sqrt(len(values)) * (centred @ centred)
    return any(abs(centred[lag:] @ centred[:-lag]) > limit for lag in range(1, min(LAGS + 1, len(values))))


def _list(faults: list[str]) -> str:
    return "; ".join(faults)
