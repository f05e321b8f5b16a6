"""Hindsight and the bill, beside one HiGHS solve of a month with a battery alone."""

import numpy as np
from msgspec.structs import replace

from benchmarks.baselines import cpu_seconds, highs
from controller.billing import Flows, bill
from controller.hindsight import hindsight
from controller.history import History
from controller.site import Battery, Deferral, Grid, Load, Site
from controller.tariff import DemandCharge, Tariff

MONTH, YEAR = 8928, 105_120
BATTERY = Battery(capacity_kwh=1100, reserve_kwh=100, charge_kw=1000, discharge_kw=1000, wear_usd_per_mwh=10)
SITE = Site(name="bench", grid=Grid(4000), load=Load(2000, 3000), battery=BATTERY)


def made_up(slots: int) -> History:
    chance, day = np.random.default_rng(0), np.sin(np.arange(slots) / 288 * 2 * np.pi)
    prices = 35 + 20 * day + 5 * chance.standard_t(2, slots)
    return History(1_546_329_600 + 300 * np.arange(slots), prices, 2000 + 300 * day + chance.uniform(0, 300, slots))


def main() -> None:
    month, year, deferral = made_up(MONTH), made_up(YEAR), Deferral(deadline_hours=6, share=0.2)
    peaked = replace(SITE, tariff=Tariff(demand=(DemandCharge(usd_per_kw_month=39.08),)))
    hindsight(SITE, month)  # compiles the recursion
    baseline = cpu_seconds(highs, month.price_usd_per_mwh)
    for name, *call in [
        ("bill a year", bill, peaked, year, Flows.baseline(peaked, year)),
        ("hindsight, a year", hindsight, SITE, year),
        ("hindsight, a year with deferral", hindsight, replace(SITE, deferral=deferral), year),
        ("hindsight, a month with a demand charge", hindsight, peaked, month),
        ("hindsight, a month with both", hindsight, replace(peaked, deferral=deferral), month),
    ]:
        seconds = cpu_seconds(*call)
        print(f"{name}: {seconds:.3f} s of CPU, {seconds / baseline:.2f} times HiGHS on a month ({baseline:.2f} s)")


if __name__ == "__main__":
    main()
