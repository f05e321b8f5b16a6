"""V, epsilon and the shift of X, from the site file and a price band.

Energies are kWh for one slot, prices are $/MWh, and V is kWh for each $/MWh.
"""

from math import inf

from msgspec import Struct

from controller.policies.price_band import Band
from controller.site import Site


class WorkWeights(Struct, frozen=True, gc=False):
    epsilon_kwh: float
    most_arrival_kwh: float
    """W1_max."""
    reach_kwh: float
    """V·chi: the U + Z at which work runs at any price in the band."""
    origin_usd_per_mwh: float
    """What work is worth when none waits. The paper has 0, and no negative prices."""
    chi_usd_per_mwh: float

    @property
    def v(self) -> float:
        span = self.chi_usd_per_mwh - self.origin_usd_per_mwh
        return self.reach_kwh / span if span else inf

    @property
    def most_z_kwh(self) -> float:
        """Z_max (43)."""
        return self.reach_kwh + self.epsilon_kwh

    @property
    def most_queued_kwh(self) -> float:
        """Q_max (44)."""
        return self.most_z_kwh + self.most_arrival_kwh

    def worth(self, queued_kwh: float) -> float:
        """(U + Z)/V, in $/MWh."""
        return self.origin_usd_per_mwh + queued_kwh / self.v


class Weights(Struct, frozen=True, gc=False):
    v: float
    """The battery's V. Infinite where no cycle within the band pays for its losses."""
    top_usd_per_mwh: float
    top_kwh: float
    """The level at which stored energy is worth `top_usd_per_mwh`. Below it, no price in the band discharges."""
    as_printed: bool
    """Full-power slots, as in the paper. Otherwise a slot stops at the level where worth meets price."""
    work: WorkWeights | None

    def worth(self, stored_kwh: float) -> float:
        """-X/V (16, 39), in $ for each MWh stored."""
        return self.top_usd_per_mwh - (stored_kwh - self.top_kwh) / self.v


def is_lossless(site: Site) -> bool:
    battery = site.battery
    return battery.charge_efficiency == battery.discharge_efficiency == 1 and not battery.wear_usd_per_mwh


def margins_kwh(site: Site) -> float:
    """R_max + D_max: the part of the battery that the theorems set aside for one slot's overshoot."""
    return (site.battery.charge_kw + site.battery.discharge_kw) * site.slot_hours


def work_can_outdraw_grid(site: Site) -> bool:
    return site.max_load_kw > site.grid.limit_kw


def weights(site: Site, band: Band, fixed_band: bool) -> Weights:
    battery, surcharge = site.battery, site.market.surcharge
    chi = band.ceiling + (surcharge.marginal_usd_per_mwh(site.grid.limit_kw) if surcharge else 0.0)
    work = _work_weights(site, band.floor, chi)
    # (39) shifts X by Q_max, not V·chi, because P6 may discharge to serve more work than the grid can carry.
    dearest = work.worth(work.most_queued_kwh) if work and work_can_outdraw_grid(site) else chi
    top = (dearest - battery.wear_usd_per_mwh) * battery.discharge_efficiency
    bottom = band.floor / battery.charge_efficiency
    if top <= bottom or not battery.usable_kwh:
        return Weights(inf, (top + bottom) / 2, battery.reserve_kwh, False, work)
    spare_kwh = battery.usable_kwh - margins_kwh(site)
    if fixed_band and is_lossless(site) and spare_kwh > 0:
        # V_max (19). Where the work's V is the same number, this is V_ext (41).
        top_kwh = battery.reserve_kwh + battery.discharge_kw * site.slot_hours
        return Weights(spare_kwh / (top - bottom), top, top_kwh, True, work)
    return Weights(battery.usable_kwh / (top - bottom), top, battery.reserve_kwh, False, work)


def _work_weights(site: Site, floor: float, chi: float) -> WorkWeights | None:
    """Epsilon is the typical arrival, and V the largest whose worst delay (46) is the deadline.

    A smaller epsilon shrinks V. With a larger one Z outgrows U and keeps it near zero, so that work hardly waits.
    """
    if site.deferral is None:
        return None
    arrival_kw = site.deferral.share * site.max_load_kw or site.max_load_kw - site.max_urgent_kw
    sure_kw = min(site.max_load_kw, site.grid.limit_kw) - site.max_urgent_kw
    typical_share = min(site.load.typical_kw / site.max_load_kw, 1.0) if site.load.typical_kw else 0.5
    arrival_kwh, epsilon_kwh = arrival_kw * site.slot_hours, min(arrival_kw * typical_share, sure_kw) * site.slot_hours
    reach_kwh = (epsilon_kwh * (site.deadline_slots - 1) - arrival_kwh) / 2
    if epsilon_kwh <= 0 or reach_kwh <= 0:
        return None
    return WorkWeights(epsilon_kwh, arrival_kwh, reach_kwh, min(floor, 0.0), chi)
