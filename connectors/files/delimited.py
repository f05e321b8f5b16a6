"""CSV and its kin, with any usual separator."""

import csv
import io
import re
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
    if '="' in text:  # how an export keeps Excel from rewriting a cell
        text = re.sub(r'(?m)(^|[,;\t|])=(?="[^"\n]*")', r"\1", text)
    head = text[:HEAD_CHARACTERS].lstrip().split("\n", HEAD_ROWS)[:HEAD_ROWS]
    separator = max(SEPARATORS, key=lambda separator: _fit(head, separator))
    if _fit(head, separator)[1] < len(head) / 2 < _fit(head, " ")[0]:
        separator = " "
    if text.count("\n") > MAX_ROWS or text.count(separator) > MAX_CELLS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    has_quotes = '"' in text
    lines = io.StringIO(text) if has_quotes else text.split("\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return find_table(source, _rows(source, reader, separator) if has_quotes else enumerate(reader, 1), separator)
    except csv.Error as error:
        raise InputError(
            f"{source}, line {reader.line_num}: a field is over the size limit, or a quote above is not closed"
        ) from error


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """The right separator sets a date free in most rows. csv.Sniffer is misled by titles and decimal commas."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows += csv.reader((line for line in lines if separator in line), delimiter=separator, skipinitialspace=True)
    return sum(date_column(cells) is not None for cells in rows if len(cells) > 1), len(rows)


def _rows(source: str, reader: Iterator[list[str]], separator: str) -> Iterator[Row]:
    """Quoted cells may span lines. But a quote that never closes would swallow the rows below it without a word."""
    line = 1
    for cells in reader:
        if breaks := "".join(cells).count("\n"):
            swallowed = (rest for cell in cells for rest in cell.split("\n")[1:] if separator in rest)
            if any(date_column(rest.split(separator)) is not None for rest in swallowed):
                raise InputError(f"{source}, line {line}: a quote is opened and not closed")
        yield line, cells
        line += 1 + breaks
