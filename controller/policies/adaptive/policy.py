"""The policy itself: note each price, learn about once a day, and act on the plan that follows."""

from math import ceil
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from controller.peaks import DemandMeter
from controller.policies.adaptive.acting import Trader
from controller.policies.adaptive.arrays import pack, unpack
from controller.policies.adaptive.base import AHEAD_DAYS
from controller.policies.adaptive.curves import locate
from controller.policies.adaptive.lessons import (
    LARGEST_USD_PER_MWH,
    PRICE_BYTES,
    Lesson,
    Recent,
    drawn,
    noted,
    unlearned,
)
from controller.policies.adaptive.peak import PeakDefence
from controller.policies.adaptive.planning import Plan, Question, plan_for
from controller.policies.adaptive.states import Track, advance, trend
from controller.policies.adaptive.stores import battery_store, work_store
from controller.policies.adaptive.timing import Timing
from controller.policy import Memory, Policy, Proposal, View
from controller.rates import EnergyRates
from controller.site import Site

# With no day-ahead prices, nothing is bought to store until this much has been learned from.
WARY_DAYS = 1.25 / 24
# The share of a price beyond any seen before that is expected to be there a step later.
LASTING_SHARE = 0.7
# Besides its usual age, a price may have any age up to this. An older one is read as if it had the nearest.
OTHER_AGES_STEPS = 2
NO_PRICE = Proposal(0.0, "rest: no fresh price")


class _Ready(NamedTuple):
    """A lesson's plan, with what each slot needs to read it."""

    lesson: Lesson
    plan: Plan
    start: int
    interval_steps: int
    averaged_steps: int
    wary: bool


class Adaptive(Policy):
    recent_type = tuple[Recent, PeakDefence.recent_type | None]
    learned_type = tuple[Lesson | None, PeakDefence.learned_type | None]

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._timing = Timing.of(site)
        self._steps_per_hour = self._timing.hour
        self._slots_per_day = 86400 // site.slot_seconds
        self._rates = EnergyRates(site)
        self._trader = Trader(site)
        self._defence = PeakDefence(site) if DemandMeter(site).billed else None
        self._latest: _Ready | None = None

    def start(self) -> Memory:
        peak = self._defence.start() if self._defence else Memory()
        return Memory((Recent(), peak.recent), (None, peak.learned))

    def prepare(self, memory: Memory) -> None:
        lesson, peak_learned = memory.learned
        if lesson and lesson.known.timing == self._timing:
            self._ready(lesson)
        if self._defence and memory.recent[1] is not None:
            self._defence.prepare(Memory(memory.recent[1], peak_learned))

    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        (recent, peak_recent), learned = memory.recent, memory.learned
        lesson, peak_learned = learned
        timing, price = self._timing, view.price_usd_per_mwh
        step = view.slot.start // timing.step_seconds
        in_force = lesson is not None and step <= lesson.last_step and lesson.known.timing == timing
        ready = self._ready(lesson) if in_force else None
        recent = self._noting(recent, view, step, ready)
        if price is None or not (timing.certain or recent.journal):
            wish, worth = NO_PRICE, self._worth_unpriced(view, lesson, step, ready)
        elif ready is None:
            recent, lesson = self._learning(recent, lesson, view)
            wish, worth = self._wish(view, price, step, recent.track, self._ready(lesson))
        else:
            wish, worth = self._wish(view, price, step, recent.track, ready)
            # The new lesson is first used in the next slot, so `prepare` can work out its plan in between.
            if recent.news or step == lesson.last_step:
                recent, lesson = self._learning(recent, lesson, view)

        if self._defence:
            peak = self._defence.start() if peak_recent is None else Memory(peak_recent, peak_learned)
            peak, wish = self._defence.adjust(peak, view, wish, worth)
            peak_recent, peak_learned = peak.recent, peak.learned
        if lesson is not learned[0] or peak_learned is not learned[1]:
            learned = lesson, peak_learned
        return Memory((recent, peak_recent), learned), wish

    def _noting(self, recent: Recent, view: View, step: int, ready: _Ready | None) -> Recent:
        slot, timing = view.slot, self._timing
        start, journal, track = recent.start, recent.journal, recent.track
        if slot.prices and not timing.certain:
            start, journal = noted(start, journal, slot.prices, timing)
            if ready:
                for price in slot.prices:
                    track = self._tracking(track, price.start // timing.step_seconds, price.usd_per_mwh, ready)
        slots, lag, load_kw, deferrable_kw = recent.slots, recent.lag_steps, recent.load_kw, recent.deferrable_kw
        if view.price_usd_per_mwh is not None:
            slots += slots < self._slots_per_day
            age_steps = step - (slot.start - view.price_age_slots * self.site.slot_seconds) // timing.step_seconds
            lag += (age_steps - lag) / slots
            load_kw += (view.urgent_kw + view.deferrable_kw - load_kw) / slots
            deferrable_kw += (view.deferrable_kw - deferrable_kw) / slots
        return Recent(start, journal, track, recent.news or bool(slot.day_ahead), slots, lag, load_kw, deferrable_kw)

    def _tracking(self, track: Track, step: int, price: float, ready: _Ready) -> Track:
        row, plan = step - ready.start, ready.plan
        if step <= track[0] or row < 0 or not abs(price) < LARGEST_USD_PER_MWH:
            return track
        distance = (price - plan.market_base[row]) / plan.scales[row]
        return advance(track, step, distance, ready.averaged_steps, self._steps_per_hour)

    def _learning(self, recent: Recent, last: Lesson | None, view: View) -> tuple[Recent, Lesson]:
        """The prices of the running hour stay in the journal, and are measured anew against the new base."""
        lesson = drawn(last, recent, view, self._timing)
        known = lesson.known
        if self._timing.certain:
            return replace(recent, start=0, journal=b"", news=False), lesson
        left = recent.journal[(known.start - recent.start) * PRICE_BYTES :]
        recent = replace(recent, start=known.start, journal=left, news=False)
        track, base, spread = known.track, unpack(known.base), unpack(known.spread)
        for step, price in unlearned(recent):
            distance = float((price - base[step - known.start]) / (known.scale * spread[step - known.start]))
            track = advance(track, step, distance, known.averaged_steps, self._steps_per_hour)
        return replace(recent, track=track), lesson

    def _wish(self, view: View, price: float, step: int, track: Track, ready: _Ready) -> tuple[Proposal, float]:
        plan, row = ready.plan, step - ready.start
        if not plan.expected:
            return self._trader.wish(view, plan, (row, 0.0, 0.0), price, True, False)
        age_steps = step - track[0]
        expected = plan.expected.get(age_steps)
        if expected is None:
            expected = plan.expected[min(plan.expected, key=lambda age: abs(age - age_steps))]
        same_interval = step // ready.interval_steps == track[0] // ready.interval_steps
        lasting = 1.0 if same_interval else LASTING_SHARE**age_steps
        bin_place, trend_place, distance = locate(plan.distances, expected, row, track[1], trend(track), lasting)
        sure = not age_steps and (ready.averaged_steps == 1 or not (step + 1) % ready.averaged_steps)
        if not sure:
            price = plan.base[row] + plan.scales[row] * distance
        return self._trader.wish(view, plan, (row, bin_place, trend_place), price, sure, ready.wary)

    def _worth_unpriced(self, view: View, lesson: Lesson | None, step: int, ready: _Ready | None) -> float:
        """With no price to tell the market's state, stored energy is worth what energy usually costs at this time."""
        if ready:
            return ready.plan.base[step - ready.start]
        return self._rates.usd_per_mwh(view.slot.start) + (lesson.known.level if lesson else 0.0)

    def _ready(self, lesson: Lesson) -> _Ready:
        ready = self._latest
        if ready is None or ready.lesson is not lesson:
            known = lesson.known
            wary = known.days < WARY_DAYS and bool(np.isnan(unpack(known.day_ahead)).all())
            plan = plan_for(self._question(lesson))
            ready = self._latest = _Ready(lesson, plan, known.start, known.interval_steps, known.averaged_steps, wary)
        return ready

    def _question(self, lesson: Lesson) -> Question:
        site, known, step_seconds = self.site, lesson.known, self._timing.step_seconds
        oldest_steps = ceil((site.market.price_lag_slots or 0) * site.slot_seconds / step_seconds)
        starts = (known.start + np.arange(AHEAD_DAYS * self._timing.day)) * step_seconds
        return Question(
            known,
            lesson.last_step + 1 - known.start,
            lesson.lag_steps,
            tuple(sorted({lesson.lag_steps, *range(min(oldest_steps, OTHER_AGES_STEPS) + 1)})),
            pack(self._rates.over(starts)),
            battery_store(site, step_seconds, lesson.load_kw),
            work_store(site, step_seconds, lesson.load_kw, lesson.deferrable_kw),
        )
