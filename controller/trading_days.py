"""CAISO's trading days, which follow Pacific time wherever a site is."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

PACIFIC = ZoneInfo("America/Los_Angeles")
ONE_DAY = timedelta(days=1)
DAY_AHEAD_PUBLISHED_HOUR = 13


def midnight(day: date) -> int:
    """The UTC second at which a trading day begins."""
    return int(datetime.combine(day, time(), PACIFIC).timestamp())


def trading_day(instant: float) -> date:
    return datetime.fromtimestamp(instant, PACIFIC).date()


def day_ahead_published(hour_start: int) -> int:
    """13:00 Pacific on the day before."""
    return int(datetime.combine(trading_day(hour_start) - ONE_DAY, time(DAY_AHEAD_PUBLISHED_HOUR), PACIFIC).timestamp())
