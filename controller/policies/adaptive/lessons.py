"""What is noted in each slot, and the lesson that is drawn from it about once a day."""

from math import isnan, nan
from struct import Struct as Layout

from msgspec import Struct

from controller.policies.adaptive.arrays import unpack
from controller.policies.adaptive.learning import Knowledge, learn
from controller.policies.adaptive.states import NO_TRACK, Track
from controller.policies.adaptive.timing import Timing
from controller.policy import View
from controller.slot import Price

_pack_price = Layout("<f").pack
PRICE_BYTES = 4
GAP = _pack_price(nan)
LARGEST_USD_PER_MWH = 1e7
# Older prices are not learned from, and all that was learned before a longer stop is forgotten.
REMEMBERED_DAYS = 120


class Recent(Struct, frozen=True, array_like=True, gc=False):
    start: int = 0
    """The step of the journal's first entry."""
    journal: bytes = b""
    """A real-time price, or NaN, for each step not yet learned from."""
    track: Track = NO_TRACK
    news: bool = False
    """Day-ahead prices have come since the last lesson."""
    slots: int = 0
    lag_steps: float = 0.0
    load_kw: float = 0.0
    deferrable_kw: float = 0.0
    """The last three are means over about a day of the `slots` that had a price."""


class Lesson(Struct, frozen=True, array_like=True):
    """What a plan follows from, besides the site file."""

    known: Knowledge
    last_step: int
    """The plan's last step, in which the next lesson is drawn."""
    lag_steps: int
    load_kw: float
    deferrable_kw: float


def noted(start: int, journal: bytes, prices: tuple[Price, ...], timing: Timing) -> tuple[int, bytes]:
    """The journal's start and entries, with the first price of each new step."""
    step_seconds, entries = timing.step_seconds, [journal]
    end = start + len(journal) // PRICE_BYTES
    for price in prices:
        step = price.start // step_seconds
        if step > end:
            if prices[-1].start - price.start > REMEMBERED_DAYS * 86400:
                continue
            if end == start or step - end > REMEMBERED_DAYS * timing.day:
                start, entries = step - step % timing.hour, []
                end = start
            entries.append(GAP * (step - end))
        if step >= end:
            value = price.usd_per_mwh
            entries.append(_pack_price(value) if abs(value) < LARGEST_USD_PER_MWH else GAP)
            end = step + 1
    return start, b"".join(entries)


def unlearned(recent: Recent) -> list[tuple[int, float]]:
    """The journal's steps and prices."""
    return [
        (step, price) for step, price in enumerate(unpack(recent.journal).tolist(), recent.start) if not isnan(price)
    ]


def drawn(last: Lesson | None, recent: Recent, view: View, timing: Timing) -> Lesson:
    """Learns up to the hour of the newest price. While little is known, the next lesson follows soon."""
    step = view.slot.start // timing.step_seconds
    newest = step if timing.certain else recent.start + max(len(recent.journal) // PRICE_BYTES - 1, 0)
    until = newest - newest % timing.hour
    first = until if timing.certain else recent.start
    carries_on = last and last.known.timing == timing and (timing.certain or last.known.start == first)
    known = last.known if last and carries_on else Knowledge(timing, first)
    day_ahead = view.quotes.day_ahead | {price.start: price.usd_per_mwh for price in view.slot.day_ahead}
    known = learn(known, b"" if timing.certain else recent.journal, tuple(day_ahead.items()), until)
    steps = timing.day if timing.certain else min(max(round(known.days * timing.day), timing.hour), timing.day)
    return Lesson(
        known, step + steps, round(recent.lag_steps), _rounded(recent.load_kw), _rounded(recent.deferrable_kw)
    )


def _rounded(kw: float) -> float:
    """To two digits, so that like sites share a plan."""
    return float(f"{kw:.2g}")
