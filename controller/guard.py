"""The last word on each slot: reserve, capacity, ratings, grid limit, no export, deadlines and the billed peak."""

from math import isfinite

from controller.modes import RULES, Mode
from controller.policy import Proposal, View
from controller.site import Site

NEGLIGIBLE_KW = 1e-6
# A real battery may lose more than the site file says, and its gauge is coarse. Both must err away from the reserve.
MEASURED_EFFICIENCY_MARGIN = 0.8
MEASURED_LEVEL_MARGIN = 0.01
# With less room than this share of full power, a refill that spared the peak would take too long.
LEAST_REFILL_SHARE = 0.05


class Guard:
    def __init__(self, site: Site) -> None:
        self._battery = site.battery
        self._hours = site.slot_hours
        self._limit_kw = site.grid.limit_kw

    def reach_kw(self, stored_kwh: float, measured: bool) -> tuple[float, float]:
        """The most that the battery can charge and discharge in one slot."""
        battery = self._battery
        room_kwh, spare_kwh = battery.capacity_kwh - stored_kwh, stored_kwh - battery.reserve_kwh
        if measured:
            margin_kwh = MEASURED_LEVEL_MARGIN * battery.capacity_kwh
            room_kwh = room_kwh if room_kwh > margin_kwh or spare_kwh < 0 else 0.0
            spare_kwh = (spare_kwh - margin_kwh) * MEASURED_EFFICIENCY_MARGIN if spare_kwh > 2 * margin_kwh else 0.0
        return (
            _clamp(room_kwh / battery.charge_efficiency / self._hours, 0.0, battery.charge_kw),
            _clamp(spare_kwh * battery.discharge_efficiency / self._hours, 0.0, battery.discharge_kw),
        )

    def enforce(self, view: View, proposal: Proposal) -> tuple[float, float, str]:
        """Battery power (positive charges), power for deferrable work, and what overruled the policy, if anything."""
        battery_kw = proposal.battery_kw
        work_kw = view.deferrable_kw if proposal.work_kw is None else proposal.work_kw
        urgent_kw, can_discharge_kw, least_work_kw = view.urgent_kw, view.can_discharge_kw, view.least_work_kw
        cause = ""
        if not (isfinite(battery_kw) and isfinite(work_kw)):
            battery_kw, work_kw, cause = 0.0, view.deferrable_kw, "the policy's proposal is not a number"
        if view.mode is not Mode.NORMAL:
            rule = RULES[view.mode]
            battery_kw, work_kw = self._as_the_mode_allows(view, battery_kw, work_kw)
            can_discharge_kw = 0.0 if rule.battery == "released" else can_discharge_kw
            least_work_kw = 0.0 if rule.work == "no catch-up" else least_work_kw
        elif battery_kw > view.can_charge_kw:
            if battery_kw > view.can_charge_kw + NEGLIGIBLE_KW:
                cause = "the battery can take no more"
            battery_kw = view.can_charge_kw
        if battery_kw < -can_discharge_kw:
            if battery_kw < -can_discharge_kw - NEGLIGIBLE_KW:
                cause = "the reserve or the discharge rating allows no more"
            battery_kw = -can_discharge_kw

        if work_kw < least_work_kw - NEGLIGIBLE_KW and proposal.work_kw is not None:
            cause = "deferred work is due"
        work_kw = _clamp(work_kw, least_work_kw, view.most_work_kw)

        over_kw = urgent_kw + work_kw + battery_kw - view.ceiling_kw
        if over_kw > NEGLIGIBLE_KW and view.mode is Mode.NORMAL and not proposal.pays_for_peak:
            less_charge_kw = _clamp(battery_kw, 0.0, over_kw)
            less_work_kw = _clamp(work_kw - max(view.deferrable_kw, least_work_kw), 0.0, over_kw - less_charge_kw)
            if less_charge_kw + less_work_kw > NEGLIGIBLE_KW:
                cause = "more would set a new billed peak"
            battery_kw, work_kw = battery_kw - less_charge_kw, work_kw - less_work_kw

        over_kw = urgent_kw + work_kw + battery_kw - self._limit_kw
        if over_kw > 0:
            battery_kw, work_kw = _shed(over_kw, battery_kw, work_kw, least_work_kw, can_discharge_kw)
            if over_kw > NEGLIGIBLE_KW:
                cause = f"the grid limit is {self._limit_kw:,.0f} kW"
        if urgent_kw + work_kw + battery_kw < 0:
            if urgent_kw + work_kw + battery_kw < -NEGLIGIBLE_KW:
                cause = "the site may not export"
            battery_kw = -(urgent_kw + work_kw)
        return (battery_kw if abs(battery_kw) > NEGLIGIBLE_KW else 0.0), work_kw, cause

    def _as_the_mode_allows(self, view: View, battery_kw: float, work_kw: float) -> tuple[float, float]:
        load_kw = view.urgent_kw + max(view.deferrable_kw, view.least_work_kw)
        match RULES[view.mode].battery:
            case "limits only":
                # The policy may still defend the month's peak, and do no more than that.
                over_kw = max(load_kw - view.ceiling_kw, 0.0)
                battery_kw = _clamp(battery_kw, -over_kw, 0.0)
                return battery_kw, _clamp(work_kw, view.deferrable_kw - over_kw - battery_kw, view.deferrable_kw)
            case "refill":
                return self._refill_kw(view, battery_kw, view.ceiling_kw - load_kw), view.deferrable_kw
            case _:
                return 0.0, view.deferrable_kw

    def _refill_kw(self, view: View, proposed_kw: float, room_kw: float) -> float:
        battery = self._battery
        needed_kw = (battery.reserve_kwh - view.stored_kwh) / battery.charge_efficiency / self._hours
        rate_kw = battery.refill_kw or battery.charge_kw
        if battery.refill_kw is None and room_kw >= LEAST_REFILL_SHARE * rate_kw:
            rate_kw = min(rate_kw, room_kw)
        wanted_kw = 0.0 if view.price_usd_per_mwh is None else min(proposed_kw, room_kw)
        return min(max(needed_kw, wanted_kw), rate_kw, view.can_charge_kw)


def _shed(
    over_kw: float, battery_kw: float, work_kw: float, least_work_kw: float, can_discharge_kw: float
) -> tuple[float, float]:
    """Draw less, in this order: stop charging, put off work that can wait, discharge, put off work that is due."""
    for lowest_battery_kw, lowest_work_kw in ((0.0, least_work_kw), (-can_discharge_kw, 0.0)):
        less_kw = _clamp(battery_kw - lowest_battery_kw, 0.0, over_kw)
        battery_kw, over_kw = battery_kw - less_kw, over_kw - less_kw
        less_kw = _clamp(work_kw - lowest_work_kw, 0.0, over_kw)
        work_kw, over_kw = work_kw - less_kw, over_kw - less_kw
    return battery_kw, work_kw


def _clamp(value: float, low: float, high: float) -> float:
    """`high` wins where the two cross."""
    value = low if value < low else value
    return high if value > high else value
