"""Deferred work, served first in, first out, and how much of it each deadline calls for."""

from itertools import accumulate

from msgspec import Struct

from controller.site import Site

NEGLIGIBLE_KWH = 1e-6


class Backlog(Struct, frozen=True, gc=False):
    """The oldest work is served first, so what waits is always the newest `kwh` of all that arrived."""

    kwh: float = 0.0
    arrivals_kwh: tuple[float, ...] = ()
    """What arrived in each slot within the deadline, newest first."""
    overdue_kwh: float = 0.0


class Deadlines:
    def __init__(self, site: Site) -> None:
        self._slots = site.deadline_slots
        self._hours = site.slot_hours
        sure_kw = min(site.max_load_kw, site.grid.limit_kw) - site.max_urgent_kw
        self._sure_kwh = max(sure_kw, 0.0) * site.slot_hours

    def arrive(self, backlog: Backlog, arrival_kw: float, skipped_slots: int) -> Backlog:
        arrival_kwh = arrival_kw * self._hours
        arrivals = (arrival_kwh, *(0.0,) * min(skipped_slots, self._slots), *backlog.arrivals_kwh)
        return Backlog(backlog.kwh + arrival_kwh, arrivals[: self._slots], backlog.overdue_kwh)

    def due_kw(self, backlog: Backlog) -> float:
        """The least to serve now, if later slots can serve only what the site's declared limits leave for sure."""
        arrivals, sure_kwh = backlog.arrivals_kwh, self._sure_kwh
        may_wait_kwh = sum(arrivals)
        if arrivals and max(arrivals) > sure_kwh + NEGLIGIBLE_KWH:
            # By the time that only the newest n slots' work may wait, `slots - n` more slots have been served.
            newest = enumerate(accumulate(arrivals, initial=0.0))
            may_wait_kwh = min(may_wait_kwh, *(kwh + (self._slots - n) * sure_kwh for n, kwh in newest))
        return max(backlog.kwh - may_wait_kwh, 0.0) / self._hours

    def serve(self, backlog: Backlog, work_kw: float) -> tuple[Backlog, float]:
        """The backlog at the slot's end, and the kWh whose deadline has just passed."""
        served_kwh = work_kw * self._hours
        left_kwh = _or_nothing(backlog.kwh - served_kwh)
        overdue_kwh = _or_nothing(left_kwh - sum(backlog.arrivals_kwh))
        missed_kwh = _or_nothing(overdue_kwh - max(backlog.overdue_kwh - served_kwh, 0.0))
        return Backlog(left_kwh, backlog.arrivals_kwh, overdue_kwh), missed_kwh


def _or_nothing(kwh: float) -> float:
    return kwh if kwh > NEGLIGIBLE_KWH else 0.0
