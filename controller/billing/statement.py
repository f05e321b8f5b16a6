"""A period's bill, itemised by local month."""

from dataclasses import dataclass
from itertools import groupby
from math import fsum

import numpy as np

from controller.billing import terms
from controller.billing.flows import Flows
from controller.billing.prices import filled_prices
from controller.billing_calendar import QUARTER_SECONDS, Calendar, Layout, days_in, month_name
from controller.history import History
from controller.rates import EnergyRates, demand_charges
from controller.series import Floats
from controller.site import Site


@dataclass(frozen=True)
class MonthBill:
    month: str
    """Such as '2024-06'."""
    items_usd: dict[str, float]
    """Each month of a site's bill has the same lines, in the same order."""
    energy_kwh: float
    peak_kw: float
    """The highest 15-minute average."""
    billed_kw: dict[str, float]
    """By the line of each demand charge in season, after ratchets and peaks entered by hand."""

    @property
    def total_usd(self) -> float:
        return fsum(self.items_usd.values())


@dataclass(frozen=True)
class Bill:
    months: tuple[MonthBill, ...]
    slot_usd: Floats
    """Adds up to the total. A month's charges are spread evenly over its slots, and buy-backs fall on the last slot."""
    notes: tuple[str, ...] = ()

    @property
    def items_usd(self) -> dict[str, float]:
        return {item: fsum(month.items_usd[item] for month in self.months) for item in self.months[0].items_usd}

    @property
    def total_usd(self) -> float:
        return fsum(usd for month in self.months for usd in month.items_usd.values())


def bill(site: Site, history: History, flows: Flows) -> Bill:
    layout, price = Calendar(site).layout(history.starts), filled_prices(site, history)
    kwh = flows.grid_kw * site.slot_hours
    quarter = history.starts // QUARTER_SECONDS - history.starts[0] // QUARTER_SECONDS
    quarter_kw = np.bincount(quarter, flows.grid_kw)[quarter] / np.bincount(quarter)[quarter]

    bought, worn = _purchases(site, flows, price), _battery_costs(site, flows)
    billed_kw, demand_usd = _demand(site, layout, quarter_kw)
    items = {month: _sums(bought, slots) | demand_usd[month] for month, slots in layout.months.items()}
    _add_tiers(site, layout, kwh, items)
    _add_fixed_and_minimum(site, layout, items)

    slot_usd = np.sum([*bought.values(), *worn.values()], axis=0)
    closing = _buy_backs(site, flows, float(price.mean()))
    months = []
    for month, slots in layout.months.items():
        lines = items[month] | _sums(worn, slots)
        slot_usd[slots] += (fsum(lines.values()) - slot_usd[slots].sum()) / (slots.stop - slots.start)
        lines |= closing if slots.stop == len(kwh) else dict.fromkeys(closing, 0.0)
        energy_kwh, peak_kw = float(kwh[slots].sum()), float(quarter_kw[slots].max())
        months.append(MonthBill(month_name(month), lines, energy_kwh, peak_kw, billed_kw[month]))
    slot_usd[-1] += fsum(closing.values())
    return Bill(tuple(months), slot_usd, _notes(site, layout))


def _sums(lines: dict[str, Floats], slots: slice) -> dict[str, float]:
    return {item: float(usd[slots].sum()) for item, usd in lines.items()}


def _purchases(site: Site, flows: Flows, price: Floats) -> dict[str, Floats]:
    mwh = flows.grid_kw * site.slot_hours / 1000
    lines = {terms.ENERGY: mwh * price}
    if surcharge := site.market.surcharge:
        lines[terms.SURCHARGE] = mwh * surcharge.usd_per_mwh(flows.grid_kw)
    return lines


def _battery_costs(site: Site, flows: Flows) -> dict[str, Floats]:
    battery, lines = site.battery, {}
    if battery.capacity_kwh:
        lines[terms.WEAR] = flows.discharge_kw * site.slot_hours / 1000 * battery.wear_usd_per_mwh
    if battery.charge_cost_usd or battery.discharge_cost_usd:
        charging, discharging = flows.charge_kw > 0, flows.discharge_kw > 0
        lines[terms.SLOT_COSTS] = charging * battery.charge_cost_usd + discharging * battery.discharge_cost_usd
    return lines


def _buy_backs(site: Site, flows: Flows, mean_usd_per_mwh: float) -> dict[str, float]:
    lines = {}
    if site.battery.start_kwh > site.battery.reserve_kwh:
        lines[terms.BUY_BACK] = terms.buy_back_usd(site.battery.start_kwh - flows.final_stored_kwh, mean_usd_per_mwh)
    if site.deferral:
        lines[terms.WAITING_WORK] = terms.buy_back_usd(flows.final_backlog_kwh, mean_usd_per_mwh)
    return lines


ByMonth = dict[int, dict[str, float]]


def _demand(site: Site, layout: Layout, quarter_kw: Floats) -> tuple[ByMonth, ByMonth]:
    """The kW billed by each charge, and what they cost."""
    billed_kw: ByMonth = {month: {} for month in layout.months}
    usd: ByMonth = {month: {} for month in layout.months}
    for charge in demand_charges(site):
        item, watched_kw = terms.demand_item(charge.name), quarter_kw * charge.watches[layout.cells]
        peaks_kw = {month: float(watched_kw[slots].max()) for month, slots in layout.months.items()}
        for month in layout.months:
            usd[month].setdefault(item, 0.0)
            if charge.in_season(month):
                billed_kw[month][item] = charge.billed_kw(month, peaks_kw)
                usd[month][item] += charge.tiers.usd(billed_kw[month][item])
    return billed_kw, usd


def _add_tiers(site: Site, layout: Layout, kwh: Floats, items: ByMonth) -> None:
    rates = EnergyRates(site)
    if rates.tiered:
        for month, slots in layout.months.items():
            period_kwh = np.bincount(rates.period_by_cell[layout.cells[slots]] + 1, kwh[slots])[1:]
            items[month][terms.ENERGY] += rates.tier_usd(month, float(kwh[slots].sum()), period_kwh.tolist())


def _add_fixed_and_minimum(site: Site, layout: Layout, items: ByMonth) -> None:
    """A minimum tops up what the supplier bills. The yearly one falls on the last month of each calendar year."""
    tariff = site.tariff
    days = layout.days
    for month, lines in items.items():
        if tariff.fixed_usd_per_day or tariff.fixed_usd_per_month:
            lines[terms.FIXED] = terms.fixed_usd(site, month, days[month])
        if tariff.minimum_usd_per_day or tariff.minimum_usd_per_month or tariff.minimum_usd_per_year:
            least_usd = terms.minimum_usd(site, month, days[month])
            lines[terms.MINIMUM] = max(least_usd - fsum(lines.values()), 0.0) if least_usd else 0.0
    if tariff.minimum_usd_per_year:
        for _, group in groupby(items, lambda month: month // 12):
            months = list(group)
            least_usd = terms.yearly_minimum_usd(site, {month: days[month] for month in months})
            billed_usd = fsum(usd for month in months for usd in items[month].values())
            items[months[-1]][terms.MINIMUM] += max(least_usd - billed_usd, 0.0)


def _notes(site: Site, layout: Layout) -> tuple[str, ...]:
    notes = list(site.tariff.notes)
    if site.tariff.energy and site.market.settlement != "tariff":
        notes.append(
            "The tariff's energy rates are billed on top of the market price. "
            "If they are the whole price, set market.settlement = 'tariff'."
        )
    partial = [month_name(month) for month, days in layout.days.items() if days < days_in(month) - 1e-6]
    if partial and demand_charges(site):
        notes.append(
            f"The period covers only part of {' and '.join(partial)}, and a whole month's demand charge is counted, "
            "so its savings do not scale by days."
        )
    return tuple(notes)
