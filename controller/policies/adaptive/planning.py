"""A plan: for each coming step and market state, the price to expect and what each store's energy is worth."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from controller.policies.adaptive.arrays import Indices, Singles, averaged, unpack
from controller.policies.adaptive.chain import estimate
from controller.policies.adaptive.learning import Knowledge
from controller.policies.adaptive.recursion import TREND_REACH, Halves, seen_a_step_earlier, worth_backward
from controller.policies.adaptive.states import BINS, STATES, TRENDS
from controller.policies.adaptive.stores import Store
from controller.series import Floats

LEVELS, LEVELS_WITH_CERTAIN_PRICES = 16, 240
# Past its last step in use, a plan looks this far ahead, and as long again as the store takes to fill and drain.
LOOK_AHEAD_HOURS, MOST_LOOK_AHEAD_HOURS = 6, 48


class Question(NamedTuple):
    """All that a plan depends on."""

    known: Knowledge
    steps: int
    """How long the plan is used, from `known.start`."""
    lag_steps: int
    """The age of the newest price in a usual step."""
    ages: tuple[int, ...]
    """All the ages to be ready for."""
    rates: bytes
    """The tariff's rate and the adder, for each step of the base."""
    battery: Store | None
    work: Store | None


@dataclass(frozen=True, slots=True, weakref_slot=True)
class Plan:
    """Each table has a row for each step from `known.start`."""

    market_base: list[float]
    base: list[float]
    """As billed: averaged over each settlement interval, with the tariff's rate and the adder."""
    scales: list[float]
    distances: Floats
    """The mean distance of each bin."""
    expected: dict[int, Singles]
    """By the age of the newest price: the billed price's mean distance, by step and state."""
    battery: Halves | None
    work: Halves | None


class _Motion(NamedTuple):
    """The chain, laid out for the recursion."""

    moves: Singles
    move_into_step: Indices
    trends: Singles

    def earlier(self, steps: int) -> "_Motion":
        """The moves seen from a state that is `steps` old."""
        return self._replace(move_into_step=self.move_into_step[(np.arange(len(self.move_into_step)) - steps).clip(0)])


_NO_MOTION = _Motion(np.zeros((1, 1, 1, 1), np.float32), np.zeros(1, np.int64), np.zeros((1, 1), np.float32))
# A plan lives as long as some site holds it.
_plans: WeakValueDictionary[Question, Plan] = WeakValueDictionary()


def plan_for(question: Question) -> Plan:
    plan = _plans.get(question)
    if plan is None:
        plan = _plans[question] = _planned(question)
    return plan


def _planned(question: Question) -> Plan:
    known, kept, stores = question.known, question.steps, (question.battery, question.work)
    hour, market_base = known.timing.hour, unpack(known.base)
    horizons = [min(kept + _look_ahead(store, hour), len(market_base)) if store else kept for store in stores]
    steps = max(horizons)
    base = averaged(market_base, known.averaged_steps) + unpack(question.rates)
    expected: dict[int, Singles] = {}
    if known.timing.certain:
        motion, distances, scales = _NO_MOTION, np.zeros(BINS), np.zeros(steps)
        prices = base[:steps, None].astype(np.float32)
    else:
        motion, distances, settled = _motion(known, steps)
        scales = known.scale * unpack(known.spread)[:steps]
        for age in range(max(question.ages) + 1):
            settled = seen_a_step_earlier(settled, *motion.earlier(age - 1)) if age else settled
            if age in question.ages:
                expected[age] = settled
        prices = expected[question.lag_steps] * scales[:, None].astype(np.float32)
        prices += base[:steps, None].astype(np.float32)
        motion = motion.earlier(question.lag_steps)
    battery, work = (
        _worth(store, prices[:horizon], base[:horizon], motion, kept, hour) if store else None
        for store, horizon in zip(stores, horizons, strict=True)
    )
    return Plan(
        market_base[:kept].tolist(), base[:kept].tolist(), scales[:kept].tolist(), distances,
        {age: table[:kept].copy() for age, table in expected.items()}, battery, work,
    )  # fmt: skip


def _look_ahead(store: Store, hour: int) -> int:
    cycle_steps = sum(1 / share for share in (store.fill, store.drain) if share)
    return ceil(min(LOOK_AHEAD_HOURS * hour + cycle_steps, MOST_LOOK_AHEAD_HOURS * hour))


def _motion(known: Knowledge, steps: int) -> tuple[_Motion, Floats, Singles]:
    """Also each bin's distance, and by step and state the distance at which the running interval will be billed."""
    chain, interval_steps = estimate(known.counts), known.interval_steps
    hours, phases = known.hours_and_phases(steps)
    within = (
        chain.within[:interval_steps] if known.averaged_steps > 1 else np.tile(np.eye(BINS), (interval_steps, 1, 1))
    )
    moves = np.empty((interval_steps + 24, TRENDS, BINS, BINS), np.float32)
    moves[:interval_steps], moves[interval_steps:] = within.swapaxes(1, 2)[:, None], chain.moves.swapaxes(2, 3)

    trends = np.zeros((2 * TREND_REACH + 1, TRENDS, BINS), np.float32)
    sides, next_sides = np.indices((TRENDS, TRENDS))
    shifts = (next_sides - sides).clip(-TREND_REACH, TREND_REACH) + TREND_REACH
    np.add.at(trends, (shifts, sides), chain.trends.swapaxes(1, 2))

    settled = [chain.distances]
    for phase in range(interval_steps - 1, 0, -1):
        settled.insert(0, within[phase] @ settled[0])
    motion = _Motion(moves, np.where(phases, phases, interval_steps + hours), trends.reshape(-1, STATES))
    return motion, chain.distances, np.tile(np.array(settled, np.float32), TRENDS)[phases]


def _worth(store: Store, prices: Singles, base: Floats, motion: _Motion, kept: int, hour: int) -> Halves:
    levels = LEVELS_WITH_CERTAIN_PRICES if motion is _NO_MOTION else LEVELS
    buy = (prices + np.float32(store.buying_extra_usd_per_mwh)) / np.float32(store.charge_efficiency)
    sell = (prices + np.float32(store.selling_extra_usd_per_mwh)) * np.float32(store.discharge_efficiency)
    # Far below zero, losses would pay for charging and discharging at once, which a battery cannot do.
    np.minimum(sell, buy, out=sell)
    worth = np.empty((kept, levels, prices.shape[1]), np.uint16)
    final = _final_worth(store, base[-24 * hour :] + store.holding_extra_usd_per_mwh, levels, hour)
    worth_backward(worth, final, buy, sell, base.astype(np.float32), store.fill * levels, store.drain * levels, *motion)
    return worth


def _final_worth(store: Store, last_day: Floats, levels: int, hour: int) -> Singles:
    """What is left when the plan ends. More than a day can use is worth only the lowest price, so none is hoarded."""
    days_of_use = np.linspace(0, 1, levels) / max(min(store.drain * 24 * hour, 1.0), 1e-9)
    high, low = last_day.mean() + last_day.std() / 2, last_day.mean() - last_day.std() / 2
    return np.array(np.interp(days_of_use, [0, 1, 1.5], [high, low, min(last_day.min(), low)]), np.float32)
