"""The accounting rules that the bill and the ledger share."""

from controller.billing_calendar import days_in
from controller.site import Site

ENERGY = "energy"
SURCHARGE = "surcharge"
FIXED = "fixed charge"
MINIMUM = "minimum charge"
WEAR = "wear"
SLOT_COSTS = "charge and discharge costs"
BUY_BACK = "battery buy-back"
WAITING_WORK = "waiting work"


def demand_item(name: str) -> str:
    """A demand charge's line on the bill. It always says 'demand', so that no name can take another line's place."""
    return name if "demand" in name.lower() else f"{name} demand"


def fixed_usd(site: Site, month: int, days: float) -> float:
    """For the days of the month that are billed."""
    return days * (site.tariff.fixed_usd_per_day + site.tariff.fixed_usd_per_month / days_in(month))


def minimum_usd(site: Site, month: int, days: float) -> float:
    return days * max(site.tariff.minimum_usd_per_day, site.tariff.minimum_usd_per_month / days_in(month))


def yearly_minimum_usd(site: Site, days_by_month: dict[int, float]) -> float:
    return site.tariff.minimum_usd_per_year * sum(days / days_in(month) for month, days in days_by_month.items()) / 12


def buy_back_usd(short_kwh: float, mean_usd_per_mwh: float) -> float:
    """For energy that was put off, in the battery or as work. A surplus earns nothing."""
    return short_kwh * mean_usd_per_mwh / 1000 if short_kwh > 0 else 0.0
