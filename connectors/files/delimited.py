"""CSV and its kin, with any usual separator."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress

from connectors.files.layout import HEAD_ROWS, Row, date_column, find_table
from connectors.files.limits import MAX_CELLS, MAX_ROWS
from connectors.files.table import Table
from controller.errors import InputError

SEPARATORS = ",;\t|"
HEAD_CHARACTERS = 500_000


def delimited_table(source: str, text: str) -> Table:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    head = text[:HEAD_CHARACTERS].lstrip().split("\n", HEAD_ROWS)[:HEAD_ROWS]
    separator = max(SEPARATORS, key=lambda separator: _fit(head, separator))
    if text.count("\n") > MAX_ROWS or text.count(separator) > MAX_CELLS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    return find_table(source, _rows(source, text, separator), separator)


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator sets a date free in most rows. csv.Sniffer is misled by titles and decimal commas."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows += csv.reader((line for line in lines if separator in line), delimiter=separator, skipinitialspace=True)
    return sum(date_column(cells) is not None for cells in rows if len(cells) > 1), len(rows)


def _rows(source: str, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            last = reader.line_num
            # A quote that never closes would swallow the rows below it without a word.
            if last > line and any(separator in rest and date_column(rest.split(separator)) is not None
                                   for cell in cells for rest in cell.split("\n")[1:]):  # fmt: skip
                raise InputError(f"{source}, line {line}: a quote is opened and not closed")
            yield line, cells
            line = last + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: a field is over the size limit, or a quote is not closed") from error
