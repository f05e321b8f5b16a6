"""A period of the past, and the slots in which a site would have learned of it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, repeat
from math import isnan

from controller.series import Floats, Seconds
from controller.site import Site
from controller.slot import Price, Slot
from controller.trading_days import day_ahead_published


@dataclass(frozen=True)
class History:
    """Each array has one value for each slot, with no slot left out. NaN marks a gap."""

    starts: Seconds
    price_usd_per_mwh: Floats
    """Real-time prices. All NaN where the site has none, as on a tariff."""
    load_kw: Floats
    deferrable_kw: Floats | None = None
    day_ahead: tuple[Price, ...] = ()
    """Hourly, oldest first."""
    opening_price: Price | None = None
    """The last price before the period, where the period opens in a gap."""
    understood: dict[str, str] = field(default_factory=dict)
    """How each of `prices`, `day_ahead` and `load` was read."""


def slots(site: Site, history: History) -> Iterator[Slot]:
    """Each slot carries only what was published by its start."""
    first = int(history.starts[0])
    prices = chain(repeat((), site.market.price_lag_slots or 0), _prices(history.starts, history.price_usd_per_mwh))
    if history.opening_price:
        prices = chain([(history.opening_price, *next(prices))], prices)
    published: defaultdict[int, tuple[Price, ...]] = defaultdict(tuple)
    for price in history.day_ahead:
        published[max(day_ahead_published(price.start), first)] += (price,)
    deferrable = repeat(None) if history.deferrable_kw is None else _known(history.deferrable_kw)
    for start, new, load_kw, deferrable_kw in zip(
        map(int, history.starts), prices, _known(history.load_kw), deferrable, strict=False
    ):
        yield Slot(start, new, load_kw, deferrable_kw, published.get(start, ()))


def prices_after_the_end(site: Site, history: History) -> tuple[Price, ...]:
    """The prices of the last slots, which a lag delays past the period. They only settle results."""
    first = max(len(history.starts) - (site.market.price_lag_slots or 0), 0)
    return tuple(chain.from_iterable(_prices(history.starts[first:], history.price_usd_per_mwh[first:])))


def _prices(starts: Seconds, prices: Floats) -> Iterator[tuple[Price, ...]]:
    for start, price in zip(map(int, starts), map(float, prices), strict=True):
        yield () if isnan(price) else (Price(start, price),)


def _known(values: Floats) -> Iterator[float | None]:
    return (None if isnan(value) else value for value in map(float, values))
