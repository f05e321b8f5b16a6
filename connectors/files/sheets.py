"""Excel workbooks."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

from python_calamine import CalamineError, CalamineWorkbook

from connectors.files.layout import find_table
from connectors.files.limits import MAX_CELLS
from connectors.files.table import NothingHereError, Table
from connectors.files.text import quoted
from controller.errors import InputError


def check_extent(source: str, sheet_xml: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell far away could take all memory."""
    cells = re.findall(rb"""\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^>/]*>""", sheet_xml)
    rows = max((int(row) for _, row in cells), default=0)
    widest = max({letters.upper() for letters, _ in cells}, key=lambda letters: (len(letters), letters), default=b"")
    columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(widest)))
    if rows * columns > MAX_CELLS:
        raise InputError(f"{source} has a sheet over the limit of {MAX_CELLS:,} cells")


def sheet_tables(source: str, data: bytes) -> Iterator[Table | NothingHereError]:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            where = f"{source}, sheet {quoted(name)}" if len(book.sheet_names) > 1 else source
            try:
                table = find_table(where, enumerate(([*map(_as_text, row)] for row in rows), 1), line_word="row")
                yield replace(table, sheet=name)
            except NothingHereError as nothing:
                yield nothing
    except CalamineError as error:
        raise InputError(f"{source} is a damaged or protected workbook: {error}") from error


def _as_text(cell: object) -> str:
    if isinstance(cell, timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
