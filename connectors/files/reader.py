"""From sources to a series, and one line that says how they were read."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import IOBase
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from connectors.files import units
from connectors.files.join import Joined
from connectors.files.names import squashed
from connectors.files.part import Part, read_part
from connectors.files.request import DAY_AHEAD, LOAD, PRICES, Request, Role, one_of, zone_given
from connectors.files.sources import Found, tables_at
from connectors.files.table import NothingHereError, OtherNodeError
from connectors.files.text import counted, duration, listed
from controller.errors import InputError
from controller.series import Series

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | pd.Series[Any]"
Sources: TypeAlias = "Source | Sequence[Source]"
MOST_NOTES = 6


@dataclass(frozen=True)
class Reading:
    series: Series
    """Prices in $/MWh, or load in kW."""
    understood: str
    """One line for the user: column, node, unit, zone, spacing and gaps."""
    deferrable: Series | None = None
    """The part of the load that can wait, in kW, where the file says."""


def read_prices(
    sources: Sources,
    *,
    node: str | None = None,
    node_hint: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
    duplicates: str | None = None,
    day_ahead: bool = False,
) -> Reading:
    """`node_hint` counts only where there are several nodes. `day_ahead` makes messages name that file's flags."""
    role = DAY_AHEAD if day_ahead else PRICES
    unit = one_of(role.unit_flag, unit, *units.PRICE_UNITS)
    return read(_files(sources), _request(role, node, node_hint, timezone, unit, date_order, stamps, duplicates))


def read_load(
    sources: Sources,
    *,
    column: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    stamps: str | None = None,
    duplicates: str | None = None,
) -> Reading:
    unit = one_of(LOAD.unit_flag, unit, *units.LOAD_UNITS)
    return read(_files(sources), _request(LOAD, column, None, timezone, unit, date_order, stamps, duplicates))


def read(files: Iterable[Iterable[Found]], request: Request) -> Reading:
    parts, skipped = _parts(files, request)
    parts = _of_one_node(parts, request)
    joined = Joined(parts, request)
    deferrable = None
    if request.role is LOAD:
        series, deferrable = _load(parts, joined)
    else:
        series = joined.series(np.concatenate([part.values for part in parts]))
    source = parts[0].table.source + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    understood = dict.fromkeys(phrase for part in parts for phrase in part.understood)
    notes = list(dict.fromkeys([*skipped, *joined.notes, *(note for part in parts for note in part.notes)]))
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"and {len(notes) - MOST_NOTES} more such notes"]
    with_deferrable = ["with deferrable load"] if deferrable else []
    line = "; ".join(
        [
            ", ".join([*understood, *with_deferrable]),
            coverage(series, "reading" if request.role is LOAD else "price"),
            *notes,
        ]
    )
    return Reading(series, f"{source}: {line}", deferrable)


def coverage(series: Series, noun: str) -> str:
    """How many values there are, how far apart, from when to when, and what is missing."""

    def when(instant: int) -> str:
        return f"{np.datetime64(int(instant), 's').astype('datetime64[m]')}Z"

    holes = np.diff(series.starts) - series.step_seconds
    gaps = "no gaps"
    if holes.any():
        longest = int(holes.argmax())
        gaps = (
            f"{counted(holes.sum() // series.step_seconds, 'interval')} missing in "
            f"{counted(int(np.count_nonzero(holes)), 'gap')}, the longest {duration(int(holes[longest]))} "
            f"from {when(series.starts[longest] + series.step_seconds)}"
        )
    return (
        f"{counted(len(series.starts), noun)} every {duration(series.step_seconds).removeprefix('1 ')} "
        f"from {when(series.starts[0])} to {when(series.end)}, {gaps}"
    )


def _request(
    role: Role,
    pick: str | None,
    hint: str | None,
    timezone: str | None,
    unit: str | None,
    date_order: str | None,
    stamps: str | None,
    duplicates: str | None,
) -> Request:
    return Request(
        role,
        pick and str(pick),
        hint,
        zone_given(timezone and str(timezone)),
        unit,
        one_of("--date-order", date_order, "day-first", "month-first"),
        one_of(role.stamps_flag, stamps, "start", "end"),
        one_of("--duplicates", duplicates, "first", "last"),
    )


def _files(sources: Sources) -> Iterator[Iterable[Found]]:
    several = isinstance(sources, Iterable) and not isinstance(sources, str | bytes | Mapping | IOBase)
    several &= not hasattr(sources, "shape")
    for source in cast("Iterable[Source]", sources if several else [sources]):
        if isinstance(source, str | os.PathLike):
            yield tables_at(Path(os.path.expanduser(source)))  # noqa: PTH111 - pathlib's fails on "~$book.xlsx"
        else:
            from connectors.files.frames import frame_table

            yield [frame_table(source)]


def _parts(files: Iterable[Iterable[Found]], request: Request) -> tuple[list[Part], list[str]]:
    """Sheets and members with nothing of use are skipped, and so are files of other nodes."""
    parts: list[Part] = []
    skipped: list[NothingHereError] = []
    for tables in files:
        count, nothing = len(parts), list[NothingHereError]()
        for table in tables:
            try:
                if isinstance(table, NothingHereError):
                    raise table
                parts.append(read_part(table, request))
            except NothingHereError as error:
                nothing.append(error)
        if nothing and len(parts) == count and not any(isinstance(error, OtherNodeError) for error in nothing):
            raise nothing[0]
        skipped += nothing
    if not parts:
        other_node = (error for error in skipped if isinstance(error, OtherNodeError))
        raise next(other_node, InputError(f"no {request.role.noun} file was given"))
    return parts, [f"skipped: {str(error).split(';')[0]}" for error in skipped]


def _of_one_node(parts: list[Part], request: Request) -> list[Part]:
    for kind in ("node", "market", "meter"):
        labels = {squashed(part.labels[kind]): part.labels[kind] for part in parts if kind in part.labels}
        if len(labels) > 1:
            if (hint := squashed(request.hint or "")) not in labels:
                raise InputError(
                    f"{parts[0].table.source} and the files with it have several {kind}s: "
                    f"{listed(sorted(labels.values()))}; choose one with {request.role.pick_flag}"
                )
            parts = [part for part in parts if squashed(part.labels.get(kind, hint)) == hint]
    return parts


def _load(parts: list[Part], joined: Joined) -> tuple[Series, Series | None]:
    load, waits = [], []
    for part, lengths in zip(parts, joined.lengths, strict=True):
        load.append(units.in_kw(part.values, part.unit, lengths / 3600))
        waits.append(
            units.in_kw(*part.deferrable, lengths / 3600) if part.deferrable else np.full(len(lengths), np.nan)
        )
    load_kw, deferrable_kw = np.concatenate(load), np.concatenate(waits)
    if (over := deferrable_kw > load_kw).any():
        raise InputError(
            f"{joined.describe(int(over.argmax()))} has more deferrable load than load, of which it is part"
        )
    return joined.series(load_kw), None if np.isnan(deferrable_kw).all() else joined.series(deferrable_kw)
