"""The trace file: one row for each slot, the same bytes from a backtest and from a replay."""

from collections.abc import Iterable, Sequence
from itertools import chain
from math import isnan
from pathlib import Path

import numpy as np

from controller.errors import InputError
from controller.slot import Decision

COLUMNS = (
    "interval_start_utc", "price_usd_per_mwh", "demand_kw", "served_kw", "grid_kw", "charge_kw", "discharge_kw",
    "stored_kwh", "backlog_kwh", "reason",
)  # fmt: skip
ROW = '%sZ,%s,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,%.4f,"%s"\n'
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_trace(path: Path, decisions: Sequence[Decision], prices_usd_per_mwh: Iterable[float]) -> None:
    """A price is what its slot is billed at, or NaN where the slot never had one."""
    starts = np.array([d.start for d in decisions], "datetime64[s]")
    # In pieces, since ten years of them as text would take 250 MB.
    times = chain.from_iterable(np.datetime_as_string(piece).tolist() for piece in np.array_split(starts, 100))
    # One format for the whole row takes half as long as the csv module, on a path that is a third of a backtest.
    rows = (
        ROW % (
            time, "" if isnan(price) else round(price, 6), d.demand_kw, d.served_kw, d.grid_kw,
            d.charge_kw, d.discharge_kw, d.stored_kwh, d.backlog_kwh, _as_text(d.reason),
        )
        for time, price, d in zip(times, prices_usd_per_mwh, decisions, strict=True)
    )  # fmt: skip
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(COLUMNS) + "\n")
            file.writelines(rows)
    except OSError as error:
        raise InputError(f"{path}: cannot write the trace: {error.strerror}") from error


def _as_text(reason: str) -> str:
    """A user's policy may give any reason, and a spreadsheet must not run it."""
    return ("'" + reason if reason.startswith(FORMULA_STARTS) else reason).replace('"', '""')
