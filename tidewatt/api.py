"""The Python API: what the commands do, on pandas objects."""

from collections.abc import Sequence
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from msgspec.structs import replace

from connectors import files
from connectors.site_file import load_site as load_site
from connectors.trace import COLUMNS
from controller.billing import billed_prices
from controller.errors import InputError as InputError
from controller.errors import TidewattError as TidewattError
from controller.history import History
from controller.policies import BUILT_IN
from controller.policy import Memory as Memory
from controller.policy import Policy as Policy
from controller.policy import Proposal as Proposal
from controller.policy import View as View
from controller.series import Seconds, Series
from controller.site import Site as Site
from tidewatt.analysis import sizing_summary
from tidewatt.analysis.backtest import Study, study
from tidewatt.analysis.sizing import Costs, Size, sweep
from tidewatt.analysis.summary import summarise
from tidewatt.inputs import with_policy
from tidewatt.keywords import errors_in_keywords, in_keywords
from tidewatt.period import align_readings, with_room_for_work

Source = str | Path | Sequence[str | Path] | pd.DataFrame | pd.Series
Day = date | str


@errors_in_keywords()
def read_prices(
    source: Source,
    *,
    node: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
    duplicates: str | None = None,
) -> "pd.Series[float]":
    """Prices in $/MWh by UTC interval start, from files or a frame. `.attrs["understood"]` says how they were read."""
    reading = files.read_prices(
        source, node=node, timezone=timezone, unit=unit, date_order=date_order, stamps=stamps, duplicates=duplicates
    )
    return _column(reading.series, "price_usd_per_mwh", reading.understood)


@errors_in_keywords()
def read_load(
    source: Source,
    *,
    column: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
    duplicates: str | None = None,
) -> pd.DataFrame:
    """`load_kw` by UTC interval start, and `deferrable_kw` where the source has it."""
    reading = files.read_load(
        source, column=column, timezone=timezone, unit=unit, date_order=date_order, stamps=stamps, duplicates=duplicates
    )
    frame = _column(reading.series, "load_kw", reading.understood).to_frame()
    if reading.deferrable:
        frame["deferrable_kw"] = _column(reading.deferrable, "deferrable_kw", reading.understood)
    return frame


@errors_in_keywords()
def fetch_prices(node: str, market: Literal["5min", "15min", "day-ahead"], start: Day, end: Day) -> "pd.Series[float]":
    """Prices from OASIS, through the cache. The days are Pacific, and both are included."""
    from connectors.oasis import Oasis

    reading = Oasis().history(node, market, _day(start), _day(end), progress=True)
    return _column(reading.series, "price_usd_per_mwh", reading.understood)


class Backtest:
    """What `backtest` found."""

    def __init__(self, result: Study) -> None:
        self._study = result
        self.understood = _understood(result.history)
        self.summary: dict[str, Any] = summarise(result)
        self.baseline_usd: float = self.summary["baseline_usd"]
        self.savings_usd: float = self.summary["savings_usd"]
        self.hindsight_savings_usd: float = self.summary["hindsight_savings_usd"]

    def __repr__(self) -> str:
        figures = ("baseline_usd", "savings_usd", "hindsight_savings_usd")
        return f"Backtest({', '.join(f'{name}={self.summary[name]:.2f}' for name in figures)})"

    @cached_property
    def trace(self) -> pd.DataFrame:
        """One row for each slot, with the columns of the trace file."""
        result, (_, price, *decided) = self._study, COLUMNS
        columns = {name: [getattr(decision, name) for decision in result.decisions] for name in decided}
        prices = billed_prices(result.site, result.history)
        return pd.DataFrame({price: prices, **columns}, index=_index(result.history.starts))

    @cached_property
    def bill(self) -> pd.DataFrame:
        """Dollars by month and item: without tidewatt, with it, and in hindsight."""
        sides = {
            f"{side}_usd": {
                (month["month"], item): usd
                for month in self.summary["months"]
                for item, usd in month[side]["items_usd"].items()
            }
            for side in ("baseline", "tidewatt", "hindsight")
        }
        return pd.DataFrame(sides).fillna(0.0).rename_axis(["month", "item"])

    def write_report(self, path: str | Path) -> None:
        """Write the HTML report. It also runs the built-in policies, to show them side by side."""
        from tidewatt.report.backtest import write_backtest_report

        write_backtest_report(Path(path), self._study.beside(BUILT_IN))


def backtest(
    site: Site,
    prices: Source | None = None,
    *,
    day_ahead: Source | None = None,
    load: Source | None = None,
    start: Day | None = None,
    end: Day | None = None,
    policy: str | type[Policy] | None = None,
) -> Backtest:
    """What this site would have saved over the overlap of `prices` and `load`."""
    site, own = _choose(site, policy)
    history = _history(site, prices, day_ahead, load, start, end)
    return Backtest(study(with_room_for_work(site, history), history, own))


def size(
    site: Site,
    prices: Source | None = None,
    *,
    usd_per_kwh: float,
    usd_per_kw: float,
    years: float,
    discount_rate: float,
    usable_kwh: Sequence[float] = (),
    power_kw: Sequence[float] = (),
    day_ahead: Source | None = None,
    load: Source | None = None,
    start: Day | None = None,
    end: Day | None = None,
    policy: str | type[Policy] | None = None,
) -> pd.DataFrame:
    """One row for each size, tried in worker processes. `.attrs` has `verdict`, `notes` and `understood`."""
    site, own = _choose(site, policy)
    costs = Costs(usd_per_kwh, usd_per_kw, years, discount_rate)
    capacities, powers = (np.atleast_1d(steps).tolist() for steps in (usable_kwh, power_kw))
    history = _history(site, prices, day_ahead, load, start, end)
    sizing = sweep(with_room_for_work(site, history), history, costs, capacities, powers, own)
    frame = pd.DataFrame(sizing.sizes, columns=list(Size._fields), dtype=float)
    frame.attrs = {
        "verdict": sizing_summary.verdict(sizing),
        "notes": sizing_summary.notes(sizing),
        "understood": _understood(history),
    }
    return frame


def _choose(site: Site, policy: str | type[Policy] | None) -> tuple[Site, type[Policy] | None]:
    if not isinstance(site, Site):
        raise InputError(f"site must be what load_site() returns, not a {type(site).__name__}")
    if policy is None or isinstance(policy, str):
        return with_policy(site, policy), None
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise InputError(f"policy must be a name or a subclass of tidewatt.Policy, not {policy!r}")
    return replace(site, policy=replace(site.policy, name=f"{policy.__module__}:{policy.__qualname__}")), policy


def _history(
    site: Site, prices: Source | None, day_ahead: Source | None, load: Source | None, start: Day | None, end: Day | None
) -> History:
    node = site.market.node
    first_day, last_day = (None if day is None else _day(day) for day in (start, end))
    read: dict[str, files.Reading] = {}
    with errors_in_keywords("read_load"):
        if load is not None:
            read["load"] = files.read_load(load)
    with errors_in_keywords("read_prices"):
        for name, source in ("prices", prices), ("day_ahead", day_ahead):
            if source is not None:
                read[name] = files.read_prices(source, node_hint=node, day_ahead=name == "day_ahead")
        return align_readings(site, read, first_day, last_day)


def _understood(history: History) -> dict[str, str]:
    return {name: in_keywords(line) for name, line in history.understood.items()}


def _day(day: Day) -> date:
    try:
        return date.fromisoformat(day) if isinstance(day, str) else date(day.year, day.month, day.day)
    except (ValueError, AttributeError, TypeError):
        raise InputError(f"{day!r} must be a date, such as '2024-07-01'") from None


def _index(starts: Seconds) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(starts, unit="s", utc=True), name="interval_start_utc")


def _column(series: Series, name: str, understood: str) -> "pd.Series[float]":
    column = pd.Series(series.values, index=_index(series.starts), name=name, dtype=float)
    column.attrs["understood"] = in_keywords(understood)
    return column
