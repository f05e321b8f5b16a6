"""The month's billed peaks, and the draw that would raise them."""

from datetime import datetime
from math import inf
from zoneinfo import ZoneInfo

from msgspec import Struct

from controller.site import Site

QUARTER_SECONDS = 900


class Peaks(Struct, frozen=True):
    month: int = 0
    reached_kw: float = 0.0
    quarter_start: int = 0
    quarter_kw: tuple[float, ...] = ()
    """The draw in each slot so far of the running quarter hour."""


class Exposure(Struct, frozen=True):
    """One demand charge that applies now: each kW of 15-minute average above `reached_kw` costs `usd_per_kw`."""

    key: str
    reached_kw: float
    usd_per_kw: float
    month_end: int


class DemandMeter:
    def __init__(self, site: Site) -> None:
        self._zone = ZoneInfo(site.timezone)
        self._rate = sum(charge.usd_per_kw_month for charge in site.tariff.demand)
        self.billed = self._rate > 0
        self.slots_per_quarter = max(QUARTER_SECONDS // site.slot_seconds, 1)

    def open(self, peaks: Peaks, start: int) -> Peaks:
        """The peaks as the slot begins: a finished quarter counts, and a new month starts from nothing."""
        quarter_start = start - start % QUARTER_SECONDS
        if quarter_start == peaks.quarter_start:
            return peaks
        local = datetime.fromtimestamp(start, self._zone)
        month = local.year * 12 + local.month - 1
        finished_kw = sum(peaks.quarter_kw) / len(peaks.quarter_kw) if peaks.quarter_kw else 0.0
        return Peaks(month, max(peaks.reached_kw, finished_kw) if month == peaks.month else 0.0, quarter_start)

    def record(self, peaks: Peaks, grid_kw: float) -> Peaks:
        return Peaks(peaks.month, peaks.reached_kw, peaks.quarter_start, (*peaks.quarter_kw, grid_kw))

    def amend(self, peaks: Peaks, grid_kw: float) -> Peaks:
        """Replace the draw last recorded with what the meter measured."""
        return Peaks(peaks.month, peaks.reached_kw, peaks.quarter_start, (*peaks.quarter_kw[:-1], grid_kw))

    def exposures(self, peaks: Peaks, start: int) -> tuple[Exposure, ...]:
        year, month = divmod(peaks.month + 1, 12)
        month_end = int(datetime(year, month + 1, 1, tzinfo=self._zone).timestamp())
        return (Exposure("month", peaks.reached_kw, self._rate, month_end),) if self.billed else ()

    def ceiling_kw(self, peaks: Peaks, start: int, load_kw: float) -> float:
        """The most that this slot can draw and set no new peak, if the load holds for the rest of the quarter."""
        reached_kw = min((exposure.reached_kw for exposure in self.exposures(peaks, start)), default=inf)
        room_kw = reached_kw * (len(peaks.quarter_kw) + 1) - sum(peaks.quarter_kw)
        later_slots = self.slots_per_quarter - len(peaks.quarter_kw) - 1
        return room_kw - later_slots * max(load_kw - reached_kw, 0.0) if self.billed else inf
