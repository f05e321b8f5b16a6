"""Reading a gzipped year of 5-minute prices, beside pandas reading the same file with no checks."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.baselines import cpu_seconds
from connectors.files import read_prices
from connectors.files.clean import clean_prices
from controller.series import Series

ROWS = 105_120


def main() -> None:
    prices = np.random.default_rng(0).normal(40, 20, ROWS).round(5)
    year = Series(1_546_329_600 + 300 * np.arange(ROWS), prices, 300)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "year.csv.gz")
        path.write_bytes(gzip.compress(clean_prices(year).encode()))
        ours = cpu_seconds(read_prices, path, best_of=5)
        baseline = cpu_seconds(lambda: pd.read_csv(path, parse_dates=[0]), best_of=5)
    print(f"read a year of prices: {ours:.3f} s of CPU, {ours / baseline:.2f} times pandas.read_csv ({baseline:.3f} s)")


if __name__ == "__main__":
    main()
