"""The `[tariff]` section of a site file."""

from controller.settings import NonNegative, Section


class DemandCharge(Section, frozen=True):
    usd_per_kw_month: NonNegative


class Tariff(Section, frozen=True):
    demand: tuple[DemandCharge, ...] = ()
