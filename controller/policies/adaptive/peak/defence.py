"""Fits a wish that knows only prices to the site's demand charges."""

from typing import Any, ClassVar

from controller.policy import Memory, Proposal, View
from controller.site import Site


class PeakDefence:
    recent_type: ClassVar[Any] = Any
    learned_type: ClassVar[Any] = Any

    def __init__(self, site: Site) -> None:
        self._kept_kwh = site.battery.reserve_kwh + site.battery.usable_kwh / 2

    def start(self) -> Memory:
        return Memory()

    def adjust(self, memory: Memory, view: View, wish: Proposal, worth_usd_per_mwh: float) -> tuple[Memory, Proposal]:
        work_kw = view.deferrable_kw if wish.work_kw is None else wish.work_kw
        room_kw = view.ceiling_kw - view.urgent_kw - work_kw
        if room_kw < min(wish.battery_kw, 0.0):
            return memory, Proposal(room_kw, "discharge: holding the month's peak", wish.work_kw)
        if view.stored_kwh < self._kept_kwh:
            return memory, Proposal(max(room_kw, 0.0), "charge: to defend the month's peak", wish.work_kw)
        return memory, wish

    def prepare(self, memory: Memory) -> None:
        pass
