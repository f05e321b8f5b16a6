"""Table II: the battery, deferral and both, on hourly prices."""

import dataclasses
from math import ceil

import numpy as np
from msgspec.structs import replace

from controller.durations import HOUR
from controller.errors import InputError
from controller.history import History
from controller.series import Series
from controller.site import NO_BATTERY, Deferral, Grid, Load, PolicyChoice, Site
from tidewatt.market import synthetic_history
from tidewatt.paper.examples import SEED
from tidewatt.paper.findings import Findings, Row
from tidewatt.paper.runs import baseline_usd, history_of, ideal_battery, run

SLOTS_AN_HOUR = 12
SIZES_MW_SLOTS = (15, 30, 50)
PRINTED = {"Battery": (0.95, 0.92, 0.89), "Deferral": (0.96, 0.92, 0.88), "Both": (0.92, 0.85, 0.79)}
RATE_MW, EPSILON_MW, MOST_WORK_MW, MEAN_WORK_MW = 0.5, 0.75, 0.75, 0.4
LONGEST_DEADLINE_HOURS = 168
# P6 may give waiting work all that the grid and the battery can deliver, so that is the load's only cap.
MAX_KW = 2500
# The policy scales the largest arrival by typical over largest load to get epsilon. The paper takes all of it.
SITE = Site("paper", Grid(2000), load=Load(typical_kw=MAX_KW, max_kw=MAX_KW, max_urgent_kw=750))
TYPICAL_LOAD = replace(SITE.load, typical_kw=MAX_KW * MEAN_WORK_MW / MOST_WORK_MW)


def synthetic_prices(days: int) -> Series:
    market = synthetic_history(SITE, days)
    return Series(market.starts, market.price_usd_per_mwh, SITE.slot_seconds)


def market_history(prices: Series, days: int, source: str) -> History:
    """The first days of the prices, averaged by hour, with the paper's random load."""
    first = int(prices.starts[0]) // HOUR * HOUR
    end = min(ceil(prices.end / HOUR) * HOUR, first + days * 24 * HOUR)
    held = np.repeat(prices.resampled(first, end, HOUR), SLOTS_AN_HOUR)
    history = history_of(held, np.random.default_rng(SEED).uniform(0.1, 1.5, len(held)), SITE.slot_minutes)
    if np.nanmin(held) == np.nanmax(held) or baseline_usd(SITE, history) <= 0:
        raise InputError(f"{source}: Table II needs hourly prices that vary, and whose mean is above zero")
    return dataclasses.replace(history, deferrable_kw=history.load_kw / 2)


def table_two(history: History, source: str) -> Findings:
    floor, ceiling = float(np.nanmin(history.price_usd_per_mwh)), float(np.nanmax(history.price_usd_per_mwh))
    total_usd = baseline_usd(SITE, history)
    deadlines = [_deadline_hours(size, floor, ceiling) for size in SIZES_MW_SLOTS]
    schemes = [_schemes(size, hours) for size, hours in zip(SIZES_MW_SLOTS, deadlines, strict=True)]
    rows = []
    for scheme, printed in PRINTED.items():
        whole, by_default = (
            [run(replace(sites[scheme], load=load), history, policy).total_usd / total_usd for sites in schemes]
            for load, policy in (
                (SITE.load, PolicyChoice("lyapunov", floor, ceiling)),
                (TYPICAL_LOAD, PolicyChoice("lyapunov")),
            )
        )
        rows += [
            Row(f"{scheme}, paper", printed, "{:.0%}", printed=True, curve=scheme),
            Row(f"{scheme}, ours", whole, "{:.1%}", curve=scheme),
            Row(f"{scheme}, ours by default", by_default, "{:.1%}"),
        ]
    return Findings(
        "Table II: battery, deferral and both",
        "Cost, as a share of the cost with neither",
        "Battery size, MW-slots",
        SIZES_MW_SLOTS,
        [Row("Neither", [1.0] * len(schemes), "{:.0%}"), *rows, Row("Worst delay allowed", deadlines, "{:.1f} h")],
        f"Ours is {len(history.starts) / SLOTS_AN_HOUR / 24:.4g} days of {source}, averaged by hour: from {floor:,.2f} "
        f"to {ceiling:,.2f} $/MWh, and ${total_usd:,.0f} with neither. As in the paper, the rule is told that range in "
        "advance and epsilon is the largest arrival. By default the band trails the prices and epsilon is the typical "
        "arrival. The paper's prices are from Los Angeles in 2005, so the figures need not agree.",
    )


def _deadline_hours(size_mw_slots: float, floor: float, ceiling: float) -> float:
    """The worst delay (46) at V_ext (41). The policy derives that V back from it, to within the rounding up."""
    v = (size_mw_slots - 2 * RATE_MW - MOST_WORK_MW - EPSILON_MW) / (ceiling - floor)
    slots = ceil((2 * v * (ceiling - min(floor, 0.0)) + MOST_WORK_MW + EPSILON_MW) / EPSILON_MW)
    return min(slots / SLOTS_AN_HOUR, LONGEST_DEADLINE_HOURS)


def _schemes(size_mw_slots: float, deadline_hours: float) -> dict[str, Site]:
    battery = ideal_battery(size_mw_slots, SITE.slot_minutes, RATE_MW, RATE_MW, 0.1)
    # The history says what is deferrable. The share only declares its largest value.
    both = replace(SITE, battery=battery, deferral=Deferral(deadline_hours, MOST_WORK_MW * 1000 / MAX_KW))
    return {"Battery": replace(both, deferral=None), "Deferral": replace(both, battery=NO_BATTERY), "Both": both}
