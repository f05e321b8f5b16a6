"""CAISO's three markets, and its trading days."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from connectors.files.text import quoted
from controller.errors import InputError
from controller.history import PACIFIC

ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Market:
    name: str
    query: str
    run_id: str
    version: int
    step_seconds: int


MARKETS = (
    Market("5min", "PRC_INTVL_LMP", "RTM", 3, 300),
    Market("15min", "PRC_RTPD_LMP", "RTPD", 3, 900),
    Market("day-ahead", "PRC_LMP", "DAM", 12, 3600),
)


def market_named(name: str) -> Market:
    for market in MARKETS:
        if market.name == name:
            return market
    raise InputError(f"the market is {quoted(name)}; it can be {', '.join(market.name for market in MARKETS)}")


def midnight(day: date) -> int:
    """The UTC second at which a trading day begins."""
    return int(datetime.combine(day, time(), PACIFIC).timestamp())


def trading_day(instant: float) -> date:
    return datetime.fromtimestamp(instant, PACIFIC).date()
