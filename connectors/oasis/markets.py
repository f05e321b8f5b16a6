"""CAISO's three markets."""

from dataclasses import dataclass

from connectors.files.text import quoted
from controller.errors import InputError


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
