"""The report of a backtest."""

import gzip
from base64 import b64encode
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from msgspec import json
from msgspec.structs import replace

from controller.billing import billed_prices
from tidewatt.analysis import caveats, tables
from tidewatt.analysis.backtest import Study, try_policy
from tidewatt.analysis.summary import Summary, summarise
from tidewatt.report.page import write_page

BEST_DAYS = 10


class BestDays(NamedTuple):
    table: tables.Table
    usd: float
    share: float | None
    days: int
    losing: int


def write_backtest_report(path: Path, study: Study) -> None:
    summary, slots = summarise(study), _slots(study)
    days = slots.groupby("day").agg(saved_usd=("saved_usd", "sum"), high=("price", "max"))
    days = days.sort_values("saved_usd", ascending=False, kind="stable")
    write_page(
        path,
        "backtest.html",
        summary=summary,
        headline=tables.headline(summary),
        period=caveats.period(study.site, study.history),
        understood=study.history.understood,
        timezone=study.site.timezone,
        slot_minutes=study.site.slot_minutes,
        policies=tables.policy_table(summary),
        months=tables.month_table(summary),
        month_chart=_month_chart(summary["months"]),
        items=tables.item_table("The bill by item", summary["months"]),
        month_items=[tables.item_table(month["month"], [month]) for month in summary["months"]],
        best_days=_best_days(days),
        later_usd=_saved_one_slot_later(study),
        slots=_packed(study, slots, best_day=slots[slots.day == days.index[0]]),
    )


def _slots(study: Study) -> pd.DataFrame:
    utc = pd.to_datetime(study.history.starts, unit="s")
    local = utc.tz_localize("UTC").tz_convert(ZoneInfo(study.site.timezone)).tz_localize(None)
    return pd.DataFrame(
        {
            "day": local.normalize(),
            "offset_seconds": (local - utc).total_seconds(),
            "price": billed_prices(study.site, study.history),
            "saved_usd": study.baseline.slot_usd - study.run.bill.slot_usd,
        }
    )


def _best_days(days: pd.DataFrame) -> BestDays:
    def price(usd_per_mwh: float) -> str:
        return "none" if np.isnan(usd_per_mwh) else tables.dollars(usd_per_mwh)

    def name(day: datetime) -> str:
        return f"{day:%a} {day.day} {day:%b %Y}"

    best = days.head(BEST_DAYS)
    rows = [[name(day), tables.dollars(usd), price(high)] for day, usd, high in best.itertuples()]
    best_usd, total_usd = best.saved_usd.sum(), days.saved_usd.sum()
    return BestDays(
        tables.Table("The best days", ["Day", "Saved", "Highest price per MWh"], rows),
        best_usd,
        share=best_usd / total_usd if total_usd >= 1 and len(days) > BEST_DAYS else None,
        days=len(days),
        losing=int((days.saved_usd <= -0.005).sum()),
    )


def _saved_one_slot_later(study: Study) -> float | None:
    site = study.site
    if caveats.prices_are_known_ahead(site):
        return None
    later = replace(site, market=replace(site.market, price_lag_slots=(site.market.price_lag_slots or 0) + 1))
    return study.saved_usd(try_policy(later, study.history, study.run.policy, study.policy).bill)


def _month_chart(months: list[Summary]) -> dict[str, object]:
    bars = [
        {"type": "bar", "name": name, "x": [m["month"] for m in months], "y": [m[key] for m in months], **style}
        for name, key, style in (
            ("Saved", "savings_usd", {}),
            ("Hindsight", "hindsight_savings_usd", {"marker": {"color": "#c5cfd6"}}),
        )
    ]
    axes = {"xaxis": {"type": "category", "fixedrange": True}, "yaxis": {"tickformat": "$,.0f", "fixedrange": True}}
    return {"data": bars, "layout": axes}


def _packed(study: Study, slots: pd.DataFrame, best_day: pd.DataFrame) -> str:
    """Every slot as gzipped JSON in base 64: a year of reasons takes 8 MB as plain text."""
    site, decisions = study.site, study.decisions
    offsets = slots.offset_seconds[slots.offset_seconds.diff() != 0]
    columns = {
        "first": decisions[0].start,
        "step": site.slot_seconds,
        "offsets": list(zip(offsets.index.tolist(), offsets.tolist(), strict=True)),
        "best_day": int(best_day.index[0]),
        "best_slot": int(best_day.saved_usd.nlargest(1).index[0]),
        "reserve": site.battery.reserve_kwh,
        "price": slots.price.round(2).tolist(),
        "demand": [round(decision.demand_kw, 1) for decision in decisions],
        "grid": [round(decision.grid_kw, 1) for decision in decisions],
        "reason": [decision.reason for decision in decisions],
    }
    if site.battery.capacity_kwh:
        columns["stored"] = [round(decision.stored_kwh, 1) for decision in decisions]
    if site.deferral:
        columns["backlog"] = [round(decision.backlog_kwh, 1) for decision in decisions]
    return b64encode(gzip.compress(json.encode(columns), compresslevel=6, mtime=0)).decode()
