"""Learns the load, renews the month's plan, and has it weigh each wish that knows only prices."""

from datetime import datetime, timedelta
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

from msgspec import Struct

from controller.billing_calendar import Calendar
from controller.durations import DAY, HOUR
from controller.peaks import DemandMeter, Peaks
from controller.policies.adaptive.peak.dispatch import Dispatcher, hold_ceiling
from controller.policies.adaptive.peak.journal import QUARTER, Page, seconds_in, shifted
from controller.policies.adaptive.peak.plan import Basis, Planner
from controller.policy import Memory, Proposal, View
from controller.rates import EnergyRates
from controller.site import Site

# A load that leaves the range of the plan earns a new one, but no more often than this.
LEAST_PLAN_SECONDS = 3 * HOUR


class Recent(Struct, frozen=True, array_like=True, gc=False):
    page: Page = Page()
    drift: float | None = None
    """None until a slot has used the newest plan."""
    deferrable_kw: float | None = None
    """The mean over about a day."""


class PeakDefence:
    recent_type: ClassVar[Any] = Recent
    learned_type: ClassVar[Any] = Basis | None

    def __init__(self, site: Site) -> None:
        self._site = site
        self._slot_seconds = site.slot_seconds
        self._zone = ZoneInfo(site.timezone)
        self._calendar = Calendar(site)
        self._meter = DemandMeter(site)
        self._rates = EnergyRates(site)
        self._planner = Planner(site)
        self._settles_ahead = site.market.settlement == "day-ahead"
        self._cached_basis: Basis | None = None
        self._cached: Dispatcher | None = None

    def start(self) -> Memory:
        return Memory(Recent(), None)

    def prepare(self, memory: Memory) -> None:
        if memory.learned:
            self._dispatcher(memory.learned)

    def adjust(self, memory: Memory, view: View, wish: Proposal, worth_usd_per_mwh: float) -> tuple[Memory, Proposal]:
        """Pure. `worth_usd_per_mwh` is what stored energy would be worth with no demand charge."""
        recent: Recent = memory.recent
        basis: Basis | None = memory.learned
        start, load_kw, price = view.slot.start, view.slot.load_kw, view.price_usd_per_mwh
        page, drift, deferrable_kw = recent.page, recent.drift, recent.deferrable_kw
        if page.quarter != start // QUARTER:
            page = page.turned_to(start // QUARTER)
        if deferrable_kw is None:
            deferrable_kw = None if load_kw is None else view.deferrable_kw
        elif load_kw is not None:
            deferrable_kw += (view.deferrable_kw - deferrable_kw) * self._slot_seconds / DAY
        if basis is None or basis.peaks.month != view.peaks.month or not 0 <= start - basis.start < DAY:
            basis = self._renewed(basis, page, start, view.peaks, view, deferrable_kw)
            page, drift = Page(page.quarter), None

        dispatcher = self._dispatcher(basis)
        if load_kw is None:
            proposal = wish
        elif dispatcher is None:
            proposal = hold_ceiling(view, wish)
        else:
            drift = dispatcher.drift_after(drift, start, load_kw)
            proposal = dispatcher.fit(view, drift, wish, worth_usd_per_mwh)

        page = page.noting(load_kw, None if price is None else price - self._rates.usd_per_mwh(start))
        end = start + self._slot_seconds
        if end % QUARTER == 0:
            page = page.turned_to(end // QUARTER, max(self._slot_seconds // QUARTER, 1))
            # The next plan starts with the next slot, so that `prepare` can work it out in between.
            new_month = self._calendar.day(end).month != view.peaks.month
            if new_month or self._is_due(basis, end, view, dispatcher, drift):
                peaks = self._meter.open(view.peaks, end) if new_month else view.peaks
                basis = self._renewed(basis, page, end, peaks, view, deferrable_kw)
                page, drift = Page(page.quarter), None
        return Memory(Recent(page, drift, deferrable_kw), basis), proposal

    def _is_due(self, basis: Basis, now: int, view: View, dispatcher: Dispatcher | None, drift: float | None) -> bool:
        age = now - basis.start
        if not basis.journal or age >= min(max(seconds_in(basis.journal) // 2, HOUR), DAY):
            return True
        if self._settles_ahead and max(view.quotes.day_ahead, default=0) > max(basis.day_ahead, default=0):
            return True
        return age >= LEAST_PLAN_SECONDS and dispatcher is not None and dispatcher.is_beyond_plan(drift or 0.0)

    def _renewed(
        self, old: Basis | None, page: Page, start: int, peaks: Peaks, view: View, deferrable_kw: float | None
    ) -> Basis:
        offset = int((datetime.fromtimestamp(start, self._zone).utcoffset() or timedelta()).total_seconds())
        journal = shifted(old.journal + page.entries, (offset - old.utc_offset_seconds) // QUARTER) if old else b""
        day_ahead = view.quotes.day_ahead if self._settles_ahead else {}
        return Basis(start, offset, journal, peaks, deferrable_kw or 0.0, day_ahead)

    def _dispatcher(self, basis: Basis) -> Dispatcher | None:
        if basis is not self._cached_basis:
            if basis != self._cached_basis:
                plan = self._planner.plan(basis)
                self._cached = Dispatcher(self._site, self._meter, plan) if plan else None
            self._cached_basis = basis
        return self._cached
