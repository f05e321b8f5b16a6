"""The flags that several commands share."""

import os
from collections.abc import Callable
from datetime import datetime
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from controller.errors import InputError
from tidewatt import file_options


def _day(flag: str, meaning: str) -> Any:
    return typer.Option(flag, formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help=meaning)


def _files(flag: str, meaning: str) -> Any:
    return typer.Option(flag, metavar="FILE", help=f"{meaning} Repeat it for several files.")


SitePath = Annotated[Path, typer.Option("--site", metavar="FILE", help="The site file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
TracePath = Annotated[Path | None, typer.Option("--trace", metavar="FILE", help="Write each slot's row as CSV.")]
ReportPath = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write a report as one HTML file.")]
PolicyName = Annotated[
    str | None,
    typer.Option("--policy", metavar="NAME", help="adaptive, lyapunov, threshold, none, or your own module:Class."),
]


class InputFlags(NamedTuple):
    """Which site and which period of the past."""

    site: SitePath
    prices: Annotated[list[Path] | None, _files("--prices", "Prices. Without them, OASIS is asked.")] = None
    day_ahead: Annotated[list[Path] | None, _files("--day-ahead", "Day-ahead prices.")] = None
    load: Annotated[list[Path] | None, _files("--load", "The site's load.")] = None
    start: Annotated[datetime | None, _day("--start", "The first Pacific day.")] = None
    end: Annotated[datetime | None, _day("--end", "The last Pacific day, included.")] = None
    node: file_options.Node = None
    day_ahead_node: file_options.DayAheadNode = None
    timezone: file_options.Timezone = None
    unit: file_options.Unit = None
    date_order: file_options.DateOrder = None
    stamps: file_options.Stamps = None
    duplicates: file_options.Duplicates = None
    load_column: file_options.LoadColumn = None
    load_unit: file_options.LoadUnit = None
    load_timezone: file_options.LoadTimezone = None
    load_stamps: file_options.LoadStamps = None


def with_input_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer each field of `InputFlags` as a flag, and hands them to the command as its first argument."""

    @wraps(command)
    def gathered(**flags: Any) -> None:
        command(InputFlags(*(flags.pop(name) for name in InputFlags._fields)), **flags)

    shared = list(signature(InputFlags).parameters.values())
    own = list(signature(command).parameters.values())[1:]
    first_for_files = InputFlags._fields.index("node")
    flags = [*shared[:first_for_files], *own, *shared[first_for_files:]]
    gathered.__signature__ = signature(command).replace(  # type: ignore[attr-defined]
        parameters=[flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    )
    gathered.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return gathered


def check_writable(flags: InputFlags, *outputs: Path | None) -> None:
    """Before any long work, so that a mistyped path costs neither the run nor an input file."""
    taken = {
        path.resolve() for path in (flags.site, *(flags.prices or ()), *(flags.day_ahead or ()), *(flags.load or ()))
    }
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: this command also reads or writes that file; choose another name")
        if path.is_dir():
            raise InputError(f"{path}: cannot write there: it is a folder")
        if not path.parent.is_dir():
            raise InputError(f"{path}: cannot write there: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot write there: permission denied")
        taken.add(path.resolve())
