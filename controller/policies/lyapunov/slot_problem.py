"""The paper's problem for one slot, solved exactly: P6, which is P3 where the work has no range."""

from math import inf

from msgspec import Struct

from controller.site import Site

# The battery must be strictly better than resting, and rounding must not break a tie.
TIE_USD_PER_HOUR = 1e-7


class Offer(Struct, gc=False):
    """Worths are what one more MWh of draw is worth to that use, in $/MWh."""

    price_usd_per_mwh: float
    urgent_kw: float
    """W2, or all of W in P3."""
    top_kw: float
    """P_peak."""
    most_charge_kw: float
    most_discharge_kw: float
    charge_worth: float
    """-X/V, times the charge efficiency."""
    discharge_worth: float
    """-X/V, over the discharge efficiency, plus wear."""
    least_work_kw: float = 0.0
    most_work_kw: float = 0.0
    work_worth: float = 0.0
    """(U + Z)/V."""


class SlotProblem:
    """Maximise, in $/h, with grid draw P = W2 + s + R - D between 0 and P_peak:

        work_worth·s + charge_worth·R - discharge_worth·D - P·C(P) - C_rc·[R>0] - C_dc·[D>0]

    Without losses this is P6 over V. With s fixed it is P3 (18) over -V. Each differs only by a constant.
    """

    def __init__(self, site: Site) -> None:
        self._surcharge = site.market.surcharge
        self._charge_usd_per_hour = site.battery.charge_cost_usd / site.slot_hours
        self._discharge_usd_per_hour = site.battery.discharge_cost_usd / site.slot_hours

    def solve(self, offer: Offer) -> tuple[float, float]:
        """Battery power (positive charges) and the service s offered to work."""
        best, battery_kw, work_kw = self._within(offer, 0.0, 0.0, 0.0)
        for low_kw, high_kw, worth, fixed in (
            (0.0, offer.most_charge_kw, offer.charge_worth, self._charge_usd_per_hour),
            (-offer.most_discharge_kw, 0.0, offer.discharge_worth, self._discharge_usd_per_hour),
        ):
            if high_kw > low_kw:
                gain, kw, service_kw = self._within(offer, low_kw, high_kw, worth)
                if gain - fixed > best + TIE_USD_PER_HOUR:
                    best, battery_kw, work_kw = gain - fixed, kw, service_kw
        return battery_kw, work_kw

    def _within(self, offer: Offer, low_kw: float, high_kw: float, worth: float) -> tuple[float, float, float]:
        """The best gain with battery power in this range. Power goes first to the use that is worth more."""
        price, surcharge, work_worth = offer.price_usd_per_mwh, self._surcharge, offer.work_worth
        lowest_kw = offer.urgent_kw + offer.least_work_kw + low_kw
        work_span_kw, battery_span_kw = offer.most_work_kw - offer.least_work_kw, high_kw - low_kw
        work_first = work_span_kw > 0 and work_worth >= worth
        uses = ((work_worth, work_span_kw), (worth, battery_span_kw))
        best, left_kw = None, lowest_kw
        for use_worth, span_kw in uses if work_first else uses[::-1]:
            from_kw, to_kw = max(left_kw, 0.0), min(left_kw + span_kw, offer.top_kw)
            left_kw += span_kw
            if from_kw > to_kw or (best and not span_kw):
                continue
            if surcharge:
                grid_kw = surcharge.best_draw_kw(use_worth - price, from_kw, to_kw)
                unit_cost = price + surcharge.usd_per_mwh(grid_kw)
            else:
                grid_kw, unit_cost = (to_kw if use_worth >= price else from_kw), price
            more_kw = grid_kw - lowest_kw
            more_work_kw = min(more_kw, work_span_kw) if work_first else max(more_kw - battery_span_kw, 0.0)
            battery_kw = min(max(low_kw + more_kw - more_work_kw, low_kw), high_kw)
            gain = (work_worth * more_work_kw + worth * battery_kw - unit_cost * grid_kw) / 1000
            if best is None or gain >= best[0]:
                best = gain, battery_kw, offer.least_work_kw + min(more_work_kw, work_span_kw)
        return best or (-inf, 0.0, offer.least_work_kw)
