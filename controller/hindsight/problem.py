"""All that any policy could do over a period, as bounds on each slot. Where they err, they allow more."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from controller.billing import Flows, billed_prices, filled_prices
from controller.billing_calendar import QUARTER_SECONDS, Calendar, Indexes, Layout
from controller.guard import LEAST_REFILL_SHARE
from controller.hindsight.envelopes import energy_tier_line
from controller.history import History
from controller.rates import Charge, EnergyRates, demand_charges
from controller.series import Floats, Seconds
from controller.site import Site
from controller.tariff import Mask


class Ending(NamedTuple):
    """Each kWh by which the battery ends below `kwh` costs `usd_per_kwh`, and `usd` is added in any case."""

    kwh: float
    usd_per_kwh: float
    usd: float = 0.0


class Plan(NamedTuple):
    flows: Flows
    least_usd: float
    """No policy's bill is lower. The tariff's fixed charges are left out."""


@dataclass(frozen=True)
class Problem:
    site: Site
    starts: Seconds
    hours: Floats
    """The length of each slot."""
    layout: Layout
    charges: list[Charge]
    usd_per_kwh: Floats
    tier_usd: dict[int, float]
    """What tiers add to each month's energy at `usd_per_kwh`."""
    mean_usd_per_kwh: float
    urgent_kw: Floats
    arriving_kw: Floats
    most_work_kw: Floats
    most_backlog_kwh: Floats
    most_charge_kw: Floats
    most_discharge_kw: Floats
    least_stored_kwh: Floats
    least_grid_kw: Floats
    most_grid_kw: Floats

    def endings(self) -> list[Ending]:
        """The buy-back is concave at a negative mean price, so then each of its two lines is tried."""
        battery, mean = self.site.battery, self.mean_usd_per_kwh
        if battery.start_kwh <= battery.reserve_kwh:
            return [Ending(battery.start_kwh, 0.0)]
        if mean >= 0:
            return [Ending(battery.start_kwh, mean)]
        linear = Ending(battery.capacity_kwh, mean, mean * (battery.start_kwh - battery.capacity_kwh))
        return [Ending(battery.start_kwh, 0.0), linear]

    def quarters(self, slots: slice) -> Indexes:
        """The quarter hour of each slot, numbered from zero."""
        return np.unique(self.starts[slots] // QUARTER_SECONDS, return_inverse=True)[1]

    def by_quarter_hour(self) -> "Problem":
        """A smaller problem with the same peaks."""
        quarter = self.quarters(slice(None))
        last = np.cumsum(np.bincount(quarter)) - 1
        rates = [field.name for field in fields(self) if field.name.endswith("_kw")] + ["usd_per_kwh"]
        means: dict[str, Any] = {name: quarter_means(quarter, getattr(self, name)) for name in rates}
        return replace(
            self,
            starts=self.starts[last],
            hours=np.bincount(quarter, self.hours).astype(np.float64),
            layout=Calendar(self.site).layout(self.starts[last]),
            most_backlog_kwh=self.most_backlog_kwh[last],
            least_stored_kwh=self.least_stored_kwh[last],
            **means,
        )


def quarter_means(quarter: Indexes, values: Floats) -> Floats:
    return np.bincount(quarter, values) / np.bincount(quarter)


def pose(site: Site, history: History) -> Problem:
    battery, layout, charges = site.battery, Calendar(site).layout(history.starts), demand_charges(site)
    usd_per_kwh, load_kw = filled_prices(site, history) / 1000, Flows.baseline(site, history).grid_kw
    arriving_kw = _arriving_kw(site, history, load_kw)
    urgent_kw = load_kw - arriving_kw
    room_kw = np.maximum(site.grid.limit_kw - urgent_kw, 0.0)
    work_kw = np.maximum(site.max_load_kw - urgent_kw, 0.0) * (site.deferral is not None)

    read, priced = ~np.isnan(history.load_kw), _has_fresh_price(site, history)
    refill_kw, least_stored_kwh = _refill(site, np.maximum(site.grid.limit_kw - load_kw, 0.0) * read, bool(charges))
    if charges:  # how fast the refill goes depends on the month's peak
        refill_kw = np.where(refill_kw > 0, battery.charge_kw, 0.0)
    charge_kw = read * np.minimum(np.where(priced, battery.charge_kw, refill_kw), room_kw)
    # With no price the battery may still hold the grid limit, or defend a billed peak.
    served_kw = urgent_kw + work_kw
    useful_kw = np.where(priced | bool(charges), served_kw, np.maximum(served_kw - site.grid.limit_kw, 0.0))
    discharge_kw = read * np.minimum(useful_kw, battery.discharge_kw if battery.usable_kwh else 0.0)
    backlog_kwh = _most_backlog_kwh(site, arriving_kw, np.minimum(work_kw, room_kw))
    work_kw = np.minimum(work_kw, room_kw + discharge_kw)
    least_grid_kw = np.maximum(urgent_kw - discharge_kw, 0.0)
    most_grid_kw = urgent_kw + np.minimum(work_kw + charge_kw, room_kw)

    mean_usd_per_kwh, tier_usd, rates = float(usd_per_kwh.mean()), dict.fromkeys(layout.months, 0.0), EnergyRates(site)
    for month, slots in layout.months.items() if rates.tiered else ():
        moved_kwh = battery.capacity_kwh / battery.charge_efficiency + float(backlog_kwh.max())
        lost_kwh = (
            charge_kw[slots].sum() * site.slot_hours * (1 - battery.charge_efficiency * battery.discharge_efficiency)
        )
        periods, kwh = rates.period_by_cell[layout.cells[slots]], load_kw[slots] * site.slot_hours
        extra, tier_usd[month] = energy_tier_line(rates, month, periods, kwh, moved_kwh, moved_kwh + lost_kwh)
        usd_per_kwh[slots] += extra
    return Problem(
        site, history.starts, np.full(len(load_kw), site.slot_hours), layout, charges, usd_per_kwh, tier_usd,
        mean_usd_per_kwh, urgent_kw, arriving_kw, work_kw, backlog_kwh, charge_kw, discharge_kw, least_stored_kwh,
        least_grid_kw, most_grid_kw,
    )  # fmt: skip


def _arriving_kw(site: Site, history: History, load_kw: Floats) -> Floats:
    if site.deferral is None:
        return np.zeros(len(load_kw))
    share_kw, told_kw = site.deferral.share * load_kw, history.deferrable_kw
    return share_kw if told_kw is None else np.where(np.isnan(told_kw), share_kw, np.minimum(told_kw, load_kw))


def _has_fresh_price(site: Site, history: History) -> Mask:
    """The slot has its own price, or the one that a lag would show it."""
    if site.market.settlement in ("day-ahead", "tariff"):
        return ~np.isnan(billed_prices(site, history))
    lag, own = site.market.price_lag_slots or 0, ~np.isnan(history.price_usd_per_mwh)
    opening = np.full(lag, history.opening_price is not None)
    fresh: Mask = own | np.append(opening, own)[: len(own)]
    return fresh


def _refill(site: Site, room_kw: Floats, spares_peak: bool) -> tuple[Floats, Floats]:
    """The slowest refill of the reserve that the guard may choose, and the level that it gives."""
    battery, kwh_per_kw = site.battery, site.battery.charge_efficiency * site.slot_hours
    rate_kw = battery.refill_kw or battery.charge_kw * (LEAST_REFILL_SHARE if spares_peak else 1.0)
    level_kwh = battery.start_kwh + np.cumsum(np.minimum(room_kw, rate_kw)) * kwh_per_kw
    level_kwh = np.minimum(level_kwh, battery.reserve_kwh)
    return np.diff(level_kwh, prepend=min(battery.start_kwh, battery.reserve_kwh)) / kwh_per_kw, level_kwh


def _most_backlog_kwh(site: Site, arriving_kw: Floats, servable_kw: Floats) -> Floats:
    """What arrived within the deadline, and what a load beyond the site's declared limits may leave overdue."""
    if site.deferral is None:
        return np.zeros(len(arriving_kw))
    arrived_kwh = np.cumsum(arriving_kw) * site.slot_hours
    in_time_kwh = arrived_kwh - np.append(np.zeros(site.deadline_slots), arrived_kwh)[: len(arrived_kwh)]
    sure_kw = min(site.max_load_kw, site.grid.limit_kw) - site.max_urgent_kw
    behind_kwh = np.cumsum(np.maximum(arriving_kw, sure_kw) - servable_kw) * site.slot_hours
    most_kwh: Floats = in_time_kwh + behind_kwh - np.minimum.accumulate(np.minimum(behind_kwh, 0.0))
    return most_kwh
