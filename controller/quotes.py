"""The prices known so far, and the best knowledge of what this slot will be billed at."""

from collections.abc import Sequence
from math import fsum

from msgspec import Struct

from controller.durations import HOUR
from controller.rates import EnergyRates
from controller.site import Site
from controller.slot import Price, Slot

WINDOW_SECONDS = {"15min": 900, "hourly": HOUR}


def interval_seconds(site: Site) -> int:
    """How long one billed price holds."""
    settlement = site.market.settlement
    return max(HOUR if settlement == "day-ahead" else WINDOW_SECONDS.get(settlement, 0), site.slot_seconds)


def interval_price(usd_per_mwh: Sequence[float]) -> float:
    """The mean of the prices that a settlement interval has. The sum is exact, so their order changes no bit."""
    return fsum(usd_per_mwh) / len(usd_per_mwh)


class Quotes(Struct, frozen=True, gc=False):
    window: tuple[Price, ...] = ()
    """The newest real-time price, after the others of its settlement interval."""
    day_ahead: dict[int, float] = {}
    """By the hour's start, from two hours ago on."""


class Quoter:
    def __init__(self, site: Site) -> None:
        self._settlement = site.market.settlement
        self._rates = EnergyRates(site)
        self._slot_seconds = site.slot_seconds
        self._max_age_slots = site.market.price_lag_slots or 0
        self._window_seconds = WINDOW_SECONDS.get(self._settlement, 0)

    def update(self, quotes: Quotes, slot: Slot) -> Quotes:
        window, day_ahead, span = quotes.window, quotes.day_ahead, self._window_seconds
        for price in slot.prices:
            if not window or price.start > window[-1].start:
                same_interval = span and window and price.start // span == window[-1].start // span
                window = (*window, price) if same_interval else (price,)
        if slot.day_ahead:
            known = day_ahead | {price.start: price.usd_per_mwh for price in slot.day_ahead}
            day_ahead = {start: price for start, price in known.items() if start > slot.start - 3 * HOUR}
        return Quotes(window, day_ahead)

    def quote(self, quotes: Quotes, start: int) -> tuple[float | None, int]:
        """The price in $/MWh, with adder and tariff rate, and its age in slots. None where none is fresh enough."""
        rate = self._rates.usd_per_mwh(start)
        if self._settlement == "tariff":
            return rate, 0
        if self._settlement == "day-ahead":
            price = quotes.day_ahead.get(start - start % HOUR)
            return (None if price is None else price + rate), 0
        window, span = quotes.window, self._window_seconds
        if not window:
            return None, 0
        newest = window[-1]
        age_slots = (start - newest.start) // self._slot_seconds
        if age_slots > self._max_age_slots:
            return None, age_slots
        if len(window) > 1 and start // span == newest.start // span:
            return interval_price([price.usd_per_mwh for price in window]) + rate, age_slots
        return newest.usd_per_mwh + rate, age_slots
