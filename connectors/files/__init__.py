"""The one reader of price and load files, as people have them."""

import csv
import gzip
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from controller.series import Series


@dataclass(frozen=True)
class Reading:
    series: Series
    understood: str
    deferrable: Series | None = None


def _clean(sources: Any, column: str) -> Series | None:
    rows = []
    for path in map(Path, [sources] if isinstance(sources, str | Path) else sources):
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
            rows += [
                (int(datetime.fromisoformat(row["interval_start_utc"]).timestamp()), float(row[column]))
                for row in csv.DictReader(file)
                if row.get(column, "") not in ("", "NaN", "nan")
            ]
    if not rows:
        return None
    starts, values = map(np.array, zip(*sorted(rows), strict=True))
    return Series(starts, values, int(np.diff(starts).min()))


def read_prices(
    sources: Any,
    *,
    node: str | None = None,
    node_hint: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
    day_ahead: bool = False,
) -> Reading:
    series = _clean(sources, "price_usd_per_mwh")
    assert series
    return Reading(series, f"{len(series.starts)} prices")


def read_load(
    sources: Any,
    *,
    column: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
) -> Reading:
    series = _clean(sources, "load_kw")
    assert series
    return Reading(series, f"{len(series.starts)} readings", _clean(sources, "deferrable_kw"))
