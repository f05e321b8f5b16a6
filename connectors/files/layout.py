"""Find the table among a file's rows: below titles, above totals, and perhaps with a column for each hour."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice

from connectors.files import names
from connectors.files.limits import MAX_COLUMNS
from connectors.files.numbers import is_missing, is_number
from connectors.files.stamps import is_clock, is_date, is_numeric_date
from connectors.files.table import NothingHereError, NoValuesError, Table
from connectors.files.text import counted, listed, quoted
from controller.errors import InputError

HEAD_ROWS = 120
DATE_COLUMNS = 40
"""A date is looked for this far from either side of a row."""
HOUR_COLUMNS = range(23, 27)
FOOTER = re.compile(
    r"\W*(grand |sub)?(totals?|sum|average|avg|mean|min|max|minimum|maximum|count|source|notes?|\d+ (lines|rows))\b",
    re.I,
)

Row = tuple[int, list[str]]
"""A line number and the cells of that line."""


def date_column(cells: list[str]) -> int | None:
    near_a_side = (column for column in range(len(cells)) if min(column, len(cells) - column) < DATE_COLUMNS)
    return next((column for column in near_a_side if is_date(cells[column])), None)


def find_table(source: str, rows: Iterable[Row], separator: str = ",", line_word: str = "line") -> Table:
    rows = iter(rows)
    head = list(islice((row for row in rows if "".join(row[1]).strip()), HEAD_ROWS))
    if not head:
        raise NothingHereError(f"{source} is empty")
    if max(len(cells) for _, cells in head) > MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {MAX_COLUMNS:,} columns")
    first, key = _first_data_row(source, [cells for _, cells in head])
    above = [cells for _, cells in head[:first]]
    if first == len(head):
        raise NoValuesError(f"{source} has a header but no rows of data")
    usual_width = Counter(len(cells) for _, cells in head[first:]).most_common(1)[0][0]
    header, titles = _header(above, usual_width, key)
    if key >= len(header):
        line, cells = head[first]
        raise InputError(f"{source}, {line_word} {line}: has {len(cells)} fields, but the header has {len(header)}")
    empty = Table(source, header, [], [], line_word, "\n".join(" ".join(cells) for cells in titles), separator)
    return _filled(empty, chain(head[first:], rows), key, usual_width, above)


def _first_data_row(source: str, head: list[list[str]]) -> tuple[int, int]:
    """The row at which data begins, and the column that holds its date."""
    dated = [date_column(cells) if len(cells) > 1 else None for cells in head]
    runs = [(list(rows), key) for key, rows in groupby(range(len(head)), dated.__getitem__) if key is not None]
    run, key = max(reversed(runs), key=lambda run: len(run[0]), default=([], 0))
    if len(run) < 2 and len(head) - 1 not in run:
        # Dates may be split over columns or be plain numbers. Then only the names show where the header is.
        for row, cells in enumerate(head):
            timed = [column for column, cell in enumerate(cells) if cell in names.TIME and dated[row] is None]
            if len(cells) > 1 and timed and (row + 1 == len(head) or any(map(is_number, head[row + 1]))):
                return row + 1, 0 if hour_columns(cells) else timed[0]
    if not run:
        raise NothingHereError(
            f"{source} has no table with a time column and a value column; it begins {quoted(','.join(head[0]))}"
        )
    # A bad row breaks the run. What stands above it is still data, and must not pass for a title.
    width = len(head[run[0]])
    first = next(
        (row for row in range(run[0]) if dated[row] == key and len(head[row]) == width and _has_value(head[row], key)),
        run[0],
    )
    while first and (dated[first - 1] == key or _has_value(head[first - 1], key)) and not _ends_in_header(head[:first]):
        first -= 1
    return first, key


def _has_value(cells: list[str], key: int) -> bool:
    return any(is_number(cell) for column, cell in enumerate(cells) if column != key)


def _ends_in_header(rows: list[list[str]]) -> bool:
    """A header may hold numbers: hours, a node's number, or the 0 by which pandas calls a nameless series."""
    named = [
        len(cells) == len(rows[-1]) and any(c in names.TIME and not is_date(c) for c in cells) for cells in rows[-2:]
    ]
    return (named[-1] and not any(named[:-1])) or rows[-1] == ["", "0"] or bool(hour_columns(rows[-1]))


def _header(above: list[list[str]], width: int, key: int) -> tuple[list[str], list[list[str]]]:
    """The columns' names, and the rows above them."""
    if not above or len(above[-1]) < 2:
        return [""] * width, above
    if len(above) > 1 and {"String", "Number"} <= set(above[-1]):
        above = above[:-1]  # ISO New England gives each column's type below its name.
    *titles, header = ([cell.strip() for cell in cells] for cells in above)
    upper = titles[-1] + [""] * len(header) if titles and len(titles[-1]) > 1 else []
    filled = [name for name in header if name]
    if upper and upper[key] in names.TIME and not any(map(is_date, upper)) and _are_units(filled):
        header = [f"{name} {unit}".strip() for name, unit in zip(upper, header, strict=False)]
        titles.pop()
    elif upper and len(set(filled)) < len(filled):
        groups = [next((group for group in upper[column::-1] if group), "") for column in range(len(header))]
        header = [f"{group} {name}" if name else "" for group, name in zip(groups, header, strict=True)]
    while len(header) > 2 and not header[-1]:
        header.pop()
    seen: Counter[str] = Counter()
    for column, name in enumerate(header):
        seen[name] += 1
        if name and seen[name] > 1:
            header[column] = f"{name} ({seen[name]})"
    return header, titles


def _are_units(cells: list[str]) -> bool:
    return not any(cell in names.TIME and names.words(cell) not in ("local time", "date time") for cell in cells)


def _filled(table: Table, rows: Iterator[Row], key: int, usual_width: int, above: list[list[str]]) -> Table:
    width = len(table.names)
    # Files that were joined end to end repeat their titles and header, and SCE repeats them for each day.
    unusual = {"", *(cells[key] for cells in above if key < len(cells))}
    dated_titles = {_without_digits(cells) for cells in above if _is_dated_title(cells)}
    flat: list[str] = []
    lines: list[int] = []
    ragged: Row | None = None
    for line, cells in rows:
        if len(cells) != width or cells[key] in unusual:
            if not "".join(cells).strip() or cells[0].startswith("#") or cells in above:
                continue
            if dated_titles and _without_digits(cells) in dated_titles:
                continue
            if not ragged and (len(cells) < min(width, usual_width) or "".join(cells[width:]).strip()):
                ragged = line, cells
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)

    notes: tuple[str, ...] = ()
    while lines and _is_footer(flat[-width:], key):
        notes = (f"the footer from {table.line_word} {lines.pop()} is skipped",)
        del flat[-width:]
    if not lines:
        raise NoValuesError(f"{table.source} has a header but no rows of data")
    if ragged and ragged[0] <= lines[-1]:
        line, cells = ragged
        advice = "; a number with a comma in it needs quotes" if len(cells) > width and table.separator == "," else ""
        raise InputError(
            f"{table.source}, {table.line_word} {line}: {quoted(table.separator.join(cells))} has "
            f"{counted(len(cells), 'field')}, but the header has {width}{advice}"
        )
    return replace(table, columns=[flat[column::width] for column in range(width)], lines=lines, notes=notes)


def _is_dated_title(cells: list[str]) -> bool:
    return bool(re.search(r"\d[-/]\d\d?[-/]\d", "".join(cells))) and date_column(cells) is None


def _without_digits(cells: list[str]) -> str:
    return re.sub(r"\d+", "", "".join(cells))


def _is_footer(cells: list[str], key: int) -> bool:
    if is_date(cells[key]) or is_numeric_date(cells[key]):
        return False
    filled = [cell.strip() for cell in cells if cell.strip()]
    return any(map(FOOTER.match, filled)) or (len(filled) == 1 and not filled[0][0].isdigit())


def with_a_date_in_each_row(table: Table) -> Table:
    """Pivot tables and merged cells give a date only in its day's first row. A few lost dates stay an error."""
    columns = list(table.columns)
    for column, cells in enumerate(columns):
        sparse = table.names[column] in names.TIME and 2 * cells.count("") > len(cells) and is_date(cells[0])
        if sparse and not any(":" in cell.removesuffix("00:00:00") for cell in set(cells)):
            above = ""
            columns[column] = [above := cell or above for cell in cells]
    return replace(table, columns=columns)


def hour_columns(header: list[str]) -> list[int]:
    """The columns of a layout with one row for each day, such as HE1 to HE24 or 00:15 to 24:00."""
    found = [
        column for column, name in enumerate(header) if names.HOUR_OF_DAY.fullmatch(name.strip()) or is_clock(name)
    ]
    return found if len({header[column] for column in found}) >= HOUR_COLUMNS.start else []


def one_row_for_each_time(table: Table) -> Table:
    """A table with a column for each time of day becomes one with a time column and a value column."""
    timed = hour_columns(table.names)
    if not timed:
        return table
    kept = [c for c, name in enumerate(table.names) if c not in timed and not FOOTER.match(name)]
    spare = [c for c in timed if len(timed) in HOUR_COLUMNS and names.words(table.names[c]).endswith(("25", "x"))]
    cells = [
        (row, column)
        for row in range(len(table.lines))
        for column in timed
        if column not in spare or not is_missing(table.columns[column][row])
    ]
    example = table.names[timed[0]]
    time_name = "time" if is_clock(example) else re.sub(r"[\d_]", "", example).strip()
    if time_name not in names.TIME:
        time_name = "hour" if len(timed) in HOUR_COLUMNS else "period"
    header = [*(table.names[c] for c in kept), time_name, "value"]
    columns = [[table.columns[c][row] for row, _ in cells] for c in kept]
    columns += [[table.names[c] for _, c in cells], [table.columns[c][row] for row, c in cells]]
    if date_column([column[0] for column in columns[:-2]]) is None and not any(n in names.TIME for n in header[:-2]):
        dates = [title.strip() for title in table.titles.splitlines() if is_date(title.strip())]
        if len(dates) != 1:
            raise NothingHereError(
                f"{table.source} has a column for each hour, but no date among {listed(header[:-2])}"
            )
        header, columns = ["date", *header], [dates * len(cells), *columns]
    return replace(table, names=header, columns=columns, lines=[table.lines[row] for row, _ in cells])
