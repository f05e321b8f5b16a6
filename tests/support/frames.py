"""Prices and load as the pandas objects and clean files that users hand in."""

import pandas as pd


def series(values, first="2024-06-03", every="5min", name="price_usd_per_mwh"):
    """`first` is a Los Angeles clock time."""
    start = pd.Timestamp(first, tz="America/Los_Angeles").tz_convert("UTC")
    index = pd.date_range(start, periods=len(values), freq=every, name="interval_start_utc")
    return pd.Series(values, index=index, name=name, dtype=float)


def write_clean(path, values):
    values.to_csv(path, date_format="%Y-%m-%dT%H:%M:%SZ")
    return path


def like_days(count):
    """Negative at midday, dear in the evening, and $30 otherwise."""
    day = [30] * 10 + [-40] * 4 + [30] * 3 + [80] * 4 + [30] * 3
    return series([price for price in day * count for _ in range(12)])
