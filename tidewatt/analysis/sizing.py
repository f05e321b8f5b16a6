"""What each size of battery would earn, and whether that pays for it."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from math import fsum
from multiprocessing import active_children
from signal import SIG_IGN, SIGINT, signal
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from controller.billing import Bill, Flows, bill
from controller.errors import InputError, TidewattError
from controller.hindsight import hindsight
from controller.history import History
from controller.policies import policy_class
from controller.policy import Policy
from controller.site import NO_BATTERY, Battery, Site
from tidewatt.analysis import caveats
from tidewatt.analysis.backtest import Run, cycles, demand_savings_usd, try_policy

DAYS_IN_A_YEAR = 365
MAX_SIZES = 400
LARGEST = 1e9
HOURS_OF_LOAD = (0.125, 0.25, 0.5, 1, 2)
SHARES_OF_LOAD = (0.125, 0.25, 0.5, 1)


@dataclass(frozen=True)
class Costs:
    usd_per_kwh: float
    usd_per_kw: float
    years: float
    discount_rate: float

    def __post_init__(self) -> None:
        for name, value, allowed, words in (
            ("the cost for each kWh", self.usd_per_kwh, 0 <= self.usd_per_kwh <= LARGEST, "zero or more"),
            ("the cost for each kW", self.usd_per_kw, 0 <= self.usd_per_kw <= LARGEST, "zero or more"),
            ("the lifetime", self.years, 0 < self.years <= 100, "above 0 and at most 100 years"),
            ("the discount rate", self.discount_rate, 0 <= self.discount_rate < 1, "a fraction, such as 0.08 for 8%"),
        ):
            if not allowed:
                raise InputError(f"{name} is {value:g}: it must be {words}")

    @property
    def annuity(self) -> float:
        """Today's worth of one dollar at the end of each year of the lifetime."""
        rate = self.discount_rate
        return float(1 - (1 + rate) ** -self.years) / rate if rate else self.years


class Size(NamedTuple):
    usable_kwh: float
    power_kw: float
    cost_usd: float
    yearly_savings_usd: float
    yearly_hindsight_savings_usd: float
    yearly_cycles: float
    payback_years: float | None
    npv_usd: float


@dataclass(frozen=True)
class Sizing:
    site: Site
    history: History
    costs: Costs
    sizes: list[Size]
    notes: list[str]

    @property
    def best(self) -> Size:
        return _most_valuable(self.sizes)


def sweep(
    site: Site,
    history: History,
    costs: Costs,
    usable_kwh: Sequence[float] = (),
    power_kw: Sequence[float] = (),
    policy: type[Policy] | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Sizing:
    """Every pair of a capacity and a power, on all cores. By default they are scaled to the site's load."""
    load_kw = float(np.nanmean(history.load_kw))
    pairs = list(
        product(
            _steps("capacity", usable_kwh, load_kw, HOURS_OF_LOAD), _steps("power", power_kw, load_kw, SHARES_OF_LOAD)
        )
    )
    if len(pairs) > MAX_SIZES:
        raise InputError(f"that makes {len(pairs):,} sizes, and the limit is {MAX_SIZES}")
    policy = policy or policy_class(site.policy.name)
    _check_portable(policy)
    sites = [replace(site, battery=_resized(site.battery, kwh, kw)) for kwh, kw in pairs]
    bare = replace(site, battery=NO_BATTERY)
    without = bill(bare, history, Flows.baseline(bare, history))

    notes = [*caveats.data_warnings(sites[0], history), *without.notes]
    sizes: dict[Size, tuple[str, ...]] = {}  # each with the notes on its hindsight
    with _workers(len(sites)) as pool:
        # What deferral alone would save is not the battery's doing.
        deferral_alone = pool.submit(try_policy, bare, history, site.policy.name, policy) if site.deferral else None
        trials = [pool.submit(_trial, history, policy, sized) for sized in sites]
        on_progress(0, len(sites))
        without = deferral_alone.result().bill if deferral_alone else without
        for sized in sites:
            run, best = trials.pop(0).result()
            sizes[_appraise(sized, history, costs, without, run, best)] = best.notes
            on_progress(len(sizes), len(sites))
    notes += sizes[_most_valuable(sizes)]
    if caveats.days(site, history) < DAYS_IN_A_YEAR - 1:
        span = caveats.span(site, history)
        notes.append(f"Yearly figures are scaled up from {span}. Seasons differ widely: use a whole year.")
    return Sizing(site, history, costs, list(sizes), list(dict.fromkeys(notes)))


def _most_valuable(sizes: Iterable[Size]) -> Size:
    return max(sizes, key=lambda size: size.npv_usd)


@contextmanager
def _workers(jobs: int) -> Iterator[ProcessPoolExecutor]:
    """On Ctrl-C or an error they are ended at once. Left alone, each would first finish the jobs that it holds."""
    others = set(active_children())
    with ProcessPoolExecutor(min(_cores(), jobs), initializer=signal, initargs=(SIGINT, SIG_IGN)) as pool:
        try:
            yield pool
        except BrokenExecutor as error:
            raise TidewattError(
                "a worker process died: it may have run out of memory, or a script may lack "
                "`if __name__ == '__main__':`"
            ) from error
        except BaseException:
            for worker in set(active_children()) - others:
                worker.terminate()
            raise


def _check_portable(policy: type[Policy]) -> None:
    try:
        pickle.dumps(policy)
    except (pickle.PicklingError, AttributeError):
        raise InputError(
            f"policy {policy.__name__} must be defined at the top of a module, so that worker processes can find it"
        ) from None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _steps(name: str, given: Sequence[float], load_kw: float, multiples: Sequence[float]) -> list[float]:
    steps = given if len(given) else [float(f"{load_kw * multiple:.2g}") for multiple in multiples]
    for step in steps:
        if not 0 < step <= LARGEST:
            raise InputError(f"a {name} of {step:g} cannot be tried: it must be above 0 and at most {LARGEST:,.0f}")
    return sorted(set(map(float, steps)))


def _resized(battery: Battery, usable_kwh: float, power_kw: float) -> Battery:
    capacity_kwh = battery.reserve_kwh + usable_kwh
    return replace(
        battery, capacity_kwh=capacity_kwh, charge_kw=power_kw, discharge_kw=power_kw, initial_kwh=None, refill_kw=None
    )


def _trial(history: History, policy: type[Policy], site: Site) -> tuple[Run, Bill]:
    return try_policy(site, history, site.policy.name, policy), hindsight(site, history)


def _appraise(site: Site, history: History, costs: Costs, without: Bill, run: Run, best: Bill) -> Size:
    years = caveats.days(site, history) / DAYS_IN_A_YEAR
    covered = caveats.months_covered(site, history)
    kwh, kw = round(site.battery.usable_kwh, 6), site.battery.charge_kw
    cost_usd = kwh * costs.usd_per_kwh + kw * costs.usd_per_kw
    yearly_usd = _yearly_savings_usd(without, run.bill, years, covered)
    return Size(
        kwh,
        kw,
        round(cost_usd, 2),
        round(yearly_usd, 2),
        round(_yearly_savings_usd(without, best, years, covered), 2),
        round(cycles(site, run.discharged_kwh) / years, 1),
        round(cost_usd / yearly_usd, 2) if yearly_usd >= 0.005 else None,
        round(yearly_usd * costs.annuity - cost_usd, 2),
    )


def _yearly_savings_usd(without: Bill, result: Bill, years: float, covered: list[float]) -> float:
    """A part of a month is billed a whole month's demand charge, so those savings scale by months and not by days.

    Each month weighs as much as the period covers of it: the peak of a few hours says little about a month's.
    """
    demand_usd = demand_savings_usd(without, result)
    monthly_usd = float(np.average(demand_usd, weights=covered))
    return (without.total_usd - result.total_usd - fsum(demand_usd)) / years + 12 * monthly_usd
