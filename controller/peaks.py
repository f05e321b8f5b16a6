"""The month's billed peaks, and the draw that would raise them."""

from math import inf
from typing import NamedTuple

from msgspec import Struct

from controller.billing_calendar import QUARTER_SECONDS, Calendar
from controller.rates import demand_charges
from controller.site import Site


class Record(Struct, frozen=True, array_like=True, gc=False):
    """A quarter hour's mean draw."""

    start: int
    kw: float


class Peaks(Struct, frozen=True, gc=False):
    month: int = 0
    records: tuple[Record, ...] = ()
    """The quarter hours that hold a peak. They name no charge, so they keep their meaning under a changed tariff."""
    quarter_start: int = -1
    quarter_kw: tuple[float, ...] = ()
    """The draw in each slot so far of the running quarter hour."""


class Exposure(Struct, frozen=True):
    """One demand charge that applies now: each kW of 15-minute average above `reached_kw` costs `usd_per_kw`."""

    key: str
    reached_kw: float
    usd_per_kw: float
    month_end: int


class Standing(NamedTuple):
    """What a month's records amount to."""

    highest_kw: float
    usd: float
    exposures: dict[int, Exposure]
    """By the index of each charge in season."""
    watched_kw: list[float]
    """For each charge, the month's highest record in the hours that it watches."""
    by_group: list[tuple[Exposure, ...]]
    lowest_kw: list[float]


class DemandMeter:
    def __init__(self, site: Site) -> None:
        self._calendar = Calendar(site)
        self._charges = charges = demand_charges(site)
        self._typical_kw = site.load.typical_kw or 0.0
        self._months_kept = max((charge.ratchet.lookback_months for charge in charges if charge.ratchet), default=0)
        self._watches: list[list[bool]] = [charge.watches.tolist() for charge in charges]
        # Cells in which the same charges apply form a group.
        groups: dict[tuple[bool, ...], int] = {}
        cells = zip(*(charge.applies.tolist() for charge in charges), strict=True)
        self._group_by_cell = [groups.setdefault(applying, len(groups)) for applying in cells]
        self._groups = list(groups)
        self._last: tuple[int, tuple[Record, ...], Standing] | None = None
        self.billed = bool(charges)
        self.slots_per_quarter = max(QUARTER_SECONDS // site.slot_seconds, 1)

    def open(self, peaks: Peaks, start: int) -> Peaks:
        """The peaks as the slot begins: a finished quarter counts, and a new month starts from nothing."""
        quarter_start = start - start % QUARTER_SECONDS
        if quarter_start == peaks.quarter_start:
            return peaks
        month, records = self._calendar.day(start).month, self.close(peaks).records
        return Peaks(month, records if month == peaks.month else self._worth_keeping(records, month), quarter_start)

    def record(self, peaks: Peaks, grid_kw: float) -> Peaks:
        return Peaks(peaks.month, peaks.records, peaks.quarter_start, (*peaks.quarter_kw, grid_kw))

    def amend(self, peaks: Peaks, grid_kw: float) -> Peaks:
        """Replace the draw last recorded with what the meter measured."""
        return Peaks(peaks.month, peaks.records, peaks.quarter_start, (*peaks.quarter_kw[:-1], grid_kw))

    def close(self, peaks: Peaks) -> Peaks:
        """Count the running quarter hour as it stands."""
        if not peaks.quarter_kw:
            return peaks
        kw, records, standing = sum(peaks.quarter_kw) / len(peaks.quarter_kw), peaks.records, self.standing(peaks)
        cell = self._calendar.cell(peaks.quarter_start)
        watched = zip(self._watches, standing.watched_kw, strict=True)
        if kw > standing.highest_kw or any(watches[cell] and kw > peak_kw for watches, peak_kw in watched):
            records = self._worth_keeping((*records, Record(peaks.quarter_start, kw)), peaks.month)
        return Peaks(peaks.month, records, peaks.quarter_start)

    def exposures(self, peaks: Peaks, start: int) -> tuple[Exposure, ...]:
        """The charges that apply at `start`, which may be any time in the month of `peaks`."""
        return self.standing(peaks).by_group[self._group_by_cell[self._calendar.cell(start)]] if self.billed else ()

    def month_exposures(self, peaks: Peaks) -> tuple[Exposure, ...]:
        """Each charge of the month, whether or not it applies at this hour."""
        return tuple(self.standing(peaks).exposures.values())

    def ceiling_kw(self, peaks: Peaks, start: int, load_kw: float) -> float:
        """The most that this slot can draw and set no new peak, if the load holds for the rest of the quarter."""
        if not self.billed:
            return inf
        reached_kw = self.standing(peaks).lowest_kw[self._group_by_cell[self._calendar.cell(start)]]
        room_kw = reached_kw * (len(peaks.quarter_kw) + 1) - sum(peaks.quarter_kw)
        later_slots = self.slots_per_quarter - len(peaks.quarter_kw) - 1
        return room_kw - later_slots * (load_kw - reached_kw) if load_kw > reached_kw else room_kw

    def standing(self, peaks: Peaks) -> Standing:
        """Records change a few times a month, so the last answer is kept."""
        last = self._last
        if last is None or last[0] != peaks.month or last[1] is not peaks.records:
            last = self._last = peaks.month, peaks.records, self._standing(peaks.month, peaks.records)
        return last[2]

    def _standing(self, month: int, records: tuple[Record, ...]) -> Standing:
        highest, *watched = ({m: r.kw for m, r in by_month.items()} for by_month in self._holders(records))
        usd, exposures = 0.0, {}
        for index, charge in enumerate(self._charges):
            if charge.in_season(month):
                kw = max(charge.billed_kw(month, watched[index]), charge.free_kw)
                usd += charge.tiers.usd(kw)
                # Early in a month the peak is far below where it will end, and so may be in another tier.
                rate = charge.tiers.rate_at(max(kw, self._typical_kw))
                exposures[index] = Exposure(charge.name, kw, rate, self._calendar.month_end(month))
        by_group = [tuple(e for index, e in exposures.items() if applying[index]) for applying in self._groups]
        lowest_kw = [min((exposure.reached_kw for exposure in group), default=inf) for group in by_group]
        watched_kw = [by_month.get(month, 0.0) for by_month in watched]
        return Standing(highest.get(month, 0.0), usd, exposures, watched_kw, by_group, lowest_kw)

    def _holders(self, records: tuple[Record, ...]) -> list[dict[int, Record]]:
        """Each month's highest record: at any hour, then in the hours of each charge."""
        holders: list[dict[int, Record]] = [{} for _ in range(len(self._charges) + 1)]
        for record in sorted(records, key=lambda record: record.kw):
            month, cell = self._calendar.day(record.start).month, self._calendar.cell(record.start)
            for by_month, counts in zip(holders, (True, *(watches[cell] for watches in self._watches)), strict=True):
                if counts:
                    by_month[month] = record
        return holders

    def _worth_keeping(self, records: tuple[Record, ...], month: int) -> tuple[Record, ...]:
        first = month - self._months_kept
        held = {record for by_month in self._holders(records) for m, record in by_month.items() if m >= first}
        return tuple(record for record in records if record in held)
