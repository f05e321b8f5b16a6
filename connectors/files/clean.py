"""The clean form of a price file."""

import numpy as np

from controller.series import Series


def clean_prices(series: Series) -> str:
    """Each price has the fewest digits that read back as the same number."""
    times = np.datetime_as_string(series.starts.astype("datetime64[s]")).tolist()
    rows = (f"{time}Z,{price!r}\n" for time, price in zip(times, series.values.tolist(), strict=True))
    return "interval_start_utc,price_usd_per_mwh\n" + "".join(rows)
