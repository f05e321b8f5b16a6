"""pandas objects."""

from typing import Any

import numpy as np
import pandas as pd

from connectors.files.table import NothingHereError, Table
from controller.errors import InputError


def frame_table(data: "pd.DataFrame | pd.Series[Any]") -> Table:
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise InputError(f"a source must be a path, or a DataFrame or Series with times, not {type(data).__name__}")
    source = f"the {type(data).__name__}"
    if data.empty:
        raise NothingHereError(f"{source} is empty")
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    columns = [(level.name, level.to_series()) for level in levels if level.name or level.dtype.kind not in "iu"]
    columns += [(data.name or "value", data)] if isinstance(data, pd.Series) else list(data.items())
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name or "") for name, _ in columns]
    for index, (name, column) in enumerate(columns):
        # Our own index keeps its name through tz_convert() and tz_localize(None), and is then in any zone.
        if name == "interval_start_utc" and column.dtype.kind == "M" and column.dt.tz is None:
            header[index] = "interval_start"
    return Table(source, header, [_as_text(column) for _, column in columns], range(len(data)), "row")


def _as_text(column: "pd.Series[Any]") -> list[str]:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind != "M":
        return [*map(str, column.tolist())]
    zoned = column.dt.tz is not None
    times = (column.dt.tz_convert(None) if zoned else column).to_numpy()
    cells: list[str] = np.datetime_as_string(times, "ms", "UTC" if zoned else "naive").tolist()
    return cells
