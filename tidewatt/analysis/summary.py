"""A backtest's result as plain data: what `--json` prints, and what the tables and the report show."""

from datetime import UTC, datetime
from typing import Any

import numpy as np
from msgspec import to_builtins

from controller.billing import Bill, MonthBill
from tidewatt.analysis import caveats
from tidewatt.analysis.backtest import Run, Study, cycles, demand_savings_usd

Summary = dict[str, Any]
STUB_MONTH_SHARE = 0.25


def summarise(study: Study) -> Summary:
    site, history = study.site, study.history
    return {
        "site": site.name,
        "start_utc": _utc(int(history.starts[0])),
        "end_utc": _utc(int(history.starts[-1]) + site.slot_seconds),
        "slots": len(history.starts),
        "slots_without_price": caveats.slots_without_price(site, history),
        "slots_without_load": int(np.isnan(history.load_kw).sum()),
        "settlement": site.market.settlement,
        "price_lag_slots": site.market.price_lag_slots or 0,
        "baseline_usd": _usd(study.baseline.total_usd),
        **_policy(study, study.run),
        "hindsight_savings_usd": _usd(study.saved_usd(study.hindsight)),
        "policies": [_policy(study, run) for run in study.runs],
        "months": _months(study.baseline, study.run.bill, study.hindsight),
        "assumptions": {"Battery": caveats.battery_in_words(site)} | caveats.assumptions(site, history),
        "guarantees": _guarantees(study),
        "notes": _notes(study),
    }


def _policy(study: Study, run: Run) -> Summary:
    share = study.share_of_hindsight(run.bill)
    return {
        "policy": run.policy,
        "cost_usd": _usd(run.bill.total_usd),
        "savings_usd": _usd(study.saved_usd(run.bill)),
        "share_of_hindsight": None if share is None else round(share, 4) + 0.0,
        "cycles": round(cycles(study.site, run.discharged_kwh), 2),
        "missed_deadline_kwh": round(run.missed_kwh, 3),
        "guarded_slots": run.guarded_slots,
    }


def _months(*bills: Bill) -> list[Summary]:
    return [
        {
            "month": baseline.month,
            "savings_usd": _usd(baseline.total_usd - result.total_usd),
            "hindsight_savings_usd": _usd(baseline.total_usd - best.total_usd),
            "baseline": _month(baseline),
            "tidewatt": _month(result),
            "hindsight": _month(best),
        }
        for baseline, result, best in zip(*(bill.months for bill in bills), strict=True)
    ]


def _month(month: MonthBill) -> Summary:
    return {
        "total_usd": _usd(month.total_usd),
        "items_usd": {item: _usd(usd) for item, usd in month.items_usd.items()},
        "energy_kwh": round(month.energy_kwh, 3),
        "peak_kw": round(month.peak_kw, 3),
    }


def _guarantees(study: Study) -> list[Summary]:
    if study.run.policy != "lyapunov":
        return []
    from controller.policies.lyapunov.guarantees import guarantees

    return [to_builtins(guarantee) for guarantee in guarantees(study.site, study.history)]


def _notes(study: Study) -> list[str]:
    notes = caveats.data_warnings(study.site, study.history)
    before_kw, after_kw = (max(month.peak_kw for month in bill.months) for bill in (study.baseline, study.run.bill))
    if not study.site.tariff.demand and after_kw >= before_kw + 1:
        notes.append(
            f"The peak rises from {before_kw:,.0f} to {after_kw:,.0f} kW, which is free only with no demand charge. "
            "If the site pays one, add it to the site file."
        )
    notes += _stub_months(study)
    if study.run.missed_kwh:
        notes.append(f"{study.run.missed_kwh:,.1f} kWh of deferred work missed its deadline. None was dropped.")
    return list(dict.fromkeys([*notes, *study.run.bill.notes, *study.hindsight.notes]))


def _stub_months(study: Study) -> list[str]:
    """A file cut at UTC midnight has a few local hours of another month, whose peak is far too easy to shave."""
    covered = caveats.months_covered(study.site, study.history)
    saved, best = (demand_savings_usd(study.baseline, bill) for bill in (study.run.bill, study.hindsight))
    return [
        f"The period has only {share:.1%} of {month.month}, yet that month's demand charge moves the savings by "
        f"${abs(usd):,.0f} and hindsight's by ${abs(best_usd):,.0f}. Choose whole months for a fair figure."
        for month, share, usd, best_usd in zip(study.baseline.months, covered, saved, best, strict=True)
        if len(covered) > 1 and share < STUB_MONTH_SHARE and max(abs(usd), best_usd) >= 1
    ]


def _usd(amount: float) -> float:
    """Finer than a cent, so that the parts still add up to the total. Adding zero turns -0.0 into 0.0."""
    return round(amount, 6) + 0.0


def _utc(moment: int) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%SZ}"
