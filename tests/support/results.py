"""Results and commands made up for the sink, the dashboards and the alerts."""

from controller.modes import Mode
from streams.messages import Dispatch, Result, at


def result(start, site="sjc-1", **changes):
    fields = dict(  # noqa: C408
        mode=Mode.NORMAL, price_usd_per_mwh=40.5, demand_kw=2000.0, served_kw=1900.0, grid_kw=2400.0, charge_kw=500.0,
        discharge_kw=0.0, stored_kwh=600.0, reserve_kwh=100.0, capacity_kwh=1100.0, backlog_kwh=8.0, work_kw=300.0,
        missed_kwh=0.0, guarded=False, reason="charge: power is cheap", savings_usd=-1.25, month_savings_usd=310.0,
        month_peak_kw=2400.0, basis="modelled", month_basis="modelled", replay=None,
    )  # fmt: skip
    return Result(site=site, start=at(start), **fields | changes)


def command(start, site="sjc-1", slot_seconds=300, **changes):
    fields = dict(  # noqa: C408
        id=f"{site}-{start}", mode=Mode.NORMAL, battery_kw=500.0, work_kw=300.0, reason="charge: power is cheap",
        price_usd_per_mwh=40.5, stored_kwh=600.0, reserve_kwh=100.0, guarded=False, replay=None,
    )  # fmt: skip
    return Dispatch(site=site, start=at(start), expires=at(start + slot_seconds), **fields | changes)
