"""The battery and the deferrable work, each as a store of energy that the planner can value.

Deferral is a store without losses. It is full when nothing waits, and empty when the oldest work is due.
"""

from typing import NamedTuple

from controller.site import Site

# Load varies, so a store that the mean load would block is still planned with this share of its rating.
LEAST_SHARE_OF_RATING = 0.1


class Store(NamedTuple):
    """It has no size, so stores of equal proportions share a plan."""

    fill: float
    """The share of the store that one step can add."""
    drain: float
    charge_efficiency: float
    discharge_efficiency: float
    buying_extra_usd_per_mwh: float
    selling_extra_usd_per_mwh: float
    """What a MWh delivered earns on top of the price. Wear makes it negative."""
    holding_extra_usd_per_mwh: float


def battery_store(site: Site, step_seconds: int, load_kw: float) -> Store | None:
    battery = site.battery
    if not (battery.usable_kwh and battery.discharge_kw):
        return None
    charge_kw = min(battery.charge_kw, max(site.grid.limit_kw - load_kw, LEAST_SHARE_OF_RATING * battery.charge_kw))
    discharge_kw = min(battery.discharge_kw, max(load_kw, LEAST_SHARE_OF_RATING * battery.discharge_kw))
    buying, selling, holding = _surcharges(site, load_kw, charge_kw, discharge_kw)

    def spread_over_a_slot(usd: float, kw: float) -> float:
        return usd / min(kw * site.slot_hours, battery.usable_kwh) * 1000 if kw else 0.0

    share_per_kw = step_seconds / 3600 / battery.usable_kwh
    return Store(
        _share(charge_kw * battery.charge_efficiency * share_per_kw),
        _share(discharge_kw / battery.discharge_efficiency * share_per_kw),
        battery.charge_efficiency,
        battery.discharge_efficiency,
        buying + spread_over_a_slot(battery.charge_cost_usd, charge_kw),
        selling - battery.wear_usd_per_mwh - spread_over_a_slot(battery.discharge_cost_usd, discharge_kw),
        holding,
    )


def work_store(site: Site, step_seconds: int, load_kw: float, deferrable_kw: float) -> Store | None:
    if site.deferral is None:
        return None
    drain = step_seconds / (site.deadline_slots * site.slot_seconds)
    catch_up_kw = max(min(site.max_load_kw, site.grid.limit_kw) - load_kw, LEAST_SHARE_OF_RATING * deferrable_kw)
    fill = drain * catch_up_kw / deferrable_kw if deferrable_kw else 1.0
    return Store(_share(fill), _share(drain), 1.0, 1.0, *_surcharges(site, load_kw, catch_up_kw, deferrable_kw))


def _surcharges(site: Site, load_kw: float, more_kw: float, less_kw: float) -> tuple[float, float, float]:
    """The surcharge on a MWh more and on a MWh less, at half of each rate, and at the usual load."""
    surcharge = site.market.surcharge
    if surcharge is None:
        return 0.0, 0.0, 0.0
    marginal, usual = surcharge.marginal_usd_per_mwh(load_kw), surcharge.usd_per_hour(load_kw)
    more, less = (
        (surcharge.usd_per_hour(load_kw + kw) - usual) / kw * 1000 if kw else marginal
        for kw in (more_kw / 2, -min(less_kw / 2, load_kw))
    )
    return more, less, marginal


def _share(value: float) -> float:
    return float(f"{min(value, 1.0):.3g}")
