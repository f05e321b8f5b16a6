"""Whole `tidewatt` processes by the wall clock: help, a year, ten years and a sweep of sizes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.baselines import cpu_seconds, highs
from connectors.files import read_prices
from connectors.files.clean import clean_prices
from controller.series import Series
from tests.support.needs import DATA, ROOT
from tidewatt.market import DEMO_SITE, synthetic_history

TIDEWATT = Path(sys.executable).with_name("tidewatt")
YEAR_SECONDS = 365 * 86_400


def process(*command: object, runs: int) -> tuple[float, float]:
    """The median seconds, and the most memory in MB."""
    seconds, megabytes = [], []
    for _ in range(runs):
        began = time.perf_counter()
        child = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"failed: {command}")
        seconds.append(time.perf_counter() - began)
        megabytes.append(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
    return median(seconds), max(megabytes)


def a_year() -> tuple[str, Series, Series]:
    paths = [DATA / "prices" / f"DLAP_PGAE_{market}_2019.csv.gz" for market in ("RTM5", "DAM")]
    if paths[0].exists():
        return "PG&E 2019", read_prices(paths[0]).series, read_prices(paths[1]).series
    made = synthetic_history(DEMO_SITE, 365)
    hours = Series(made.starts[::12], np.array([hour.usd_per_mwh for hour in made.day_ahead]), 3600)
    return "the synthetic market", Series(made.starts, made.price_usd_per_mwh, 300), hours


def flags(folder: Path, years: int, prices: Series, day_ahead: Series) -> list[object]:
    found: list[object] = ["--site", ROOT / "examples" / "site.toml"]
    for flag, year in (("--prices", prices), ("--day-ahead", day_ahead)):
        starts = np.concatenate([year.starts + number * YEAR_SECONDS for number in range(years)])
        path = folder / f"{years}{flag}.csv"
        path.write_text(clean_prices(Series(starts, np.tile(year.values, years), year.step_seconds)))
        found += [flag, path]
    return found


def main() -> None:
    python, _ = process(sys.executable, "-c", "pass", runs=21)
    helped, _ = process(TIDEWATT, "--help", runs=21)
    print(f"--help: {helped:.3f} s, {helped / python:.1f} times starting Python ({python:.3f} s)")

    market, prices, day_ahead = a_year()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one, ten = (flags(folder, years, prices, day_ahead) for years in (1, 10))
        backtest = [TIDEWATT, "backtest", "--json", "--trace", folder / "trace.csv"]
        process(*backtest, *one, runs=1)  # compiles the planner
        year, year_mb = process(*backtest, *one, runs=3)
        solve = cpu_seconds(highs, prices.values)
        print(f"a year of {market}: {year:.1f} s in {year_mb:.0f} MB, {year / solve:.2f} times HiGHS ({solve:.1f} s)")
        decade, decade_mb = process(*backtest, *ten, runs=1)
        print(f"ten years: {decade:.1f} s in {decade_mb:.0f} MB, {decade / year:.1f} times one year")
        sweep, _ = process(TIDEWATT, "size", "--json", *one, runs=1)
        print(f"20 sizes over a year on {os.cpu_count()} cores: {sweep:.1f} s, {sweep / year:.1f} times one backtest")


if __name__ == "__main__":
    main()
