"""Dates and times in their many spellings.

Cells are grouped by shape, which is the cell with each digit made 0. A shape is matched once, and the digits of all its
cells are then read as arrays. So a year of rows takes milliseconds, and day or month first is decided for the whole
column, where a parser of single cells would guess anew in each row.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from connectors.files.limits import FIRST_YEAR, LAST_YEAR
from connectors.files.text import quoted
from controller.durations import DAY
from controller.errors import InputError
from controller.series import Seconds

NO_OFFSET = -DAY
LONGEST_STAMP = 80
EXCEL_DAYS_TO_1970 = 25569
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
OFFSET_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip

_ZEROED = str.maketrans("123456789", "0" * 9)
_MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*"
_CLOCK = (
    r"(?P<hour>00?)(?:[:.h]?(?P<minute>00)(?:[:.]?(?P<second>00)(?:[.,](?P<tenth>0)0*)?)?)? *(?:(?P<half>[ap])\.?m\.?)?"
)
_OFFSET = r"(?P<sign>[+-])(?P<hours>00?)(?::?(?P<minutes>00))?(?: ?[\[(].*[\])]| [a-z]{3,4})?"
_ZONE = rf" *(?:(?P<zone>{'|'.join(OFFSET_HOURS)}|[pmce]p?t) *|dst)?(?:{_OFFSET})?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)(?!0)",
    r"(?P<first>00?)(?:[/.]|-(?=0+-0000))(?P<other>00?)[-/.](?P<year>0000|00)(?!0)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*(?P<year>0000|00)(?!0)",
    rf"{_MONTH}[-/. ]+(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)(?!0)",
    rf"(?P<year>0000)[-/. ]{_MONTH}[-/. ](?P<day>00?)(?!0)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=(?:00)*(?!0))",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_DATED = [
    re.compile(rf"[ ']*{_WEEKDAY}{date}(?:(?: at |t(?=00|0:)|[_:, -]*){_CLOCK})?{_ZONE}(?P<range> +(?:-|–|to) +0.*)? *")
    for date in _DATES
] + [
    # The time may come first, or between the day and the year, as `date` and Java write it.
    *(re.compile(rf" *(?=00?:){_CLOCK}[, ]+{date}{_ZONE} *") for date in _DATES[:4]),
    re.compile(rf" *{_WEEKDAY}{_MONTH} +(?P<day>00?) (?=00?:){_CLOCK}{_ZONE} +(?P<year>0000) *"),
]
_CLOCK_ONLY = re.compile(rf" *(?=00?(?::| *[ap])){_CLOCK}(?:(?P<range> *(?:-|–|to) *00?:00[ apm]*)|{_ZONE})[ x*]*")
_DIGITS = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_DIGITS_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d*)?|1\.\d+e\+?(09|12|15|18)", re.IGNORECASE)
_EXCEL_DAYS = re.compile(r"[3-6]\d{4}([.,]\d*)?")


@dataclass(frozen=True)
class Stamps:
    days: Seconds
    """Midnight of each date, as if in UTC."""
    seconds: Seconds
    """Since midnight, on the clock. 24:00 is a whole day."""
    offsets: Seconds
    """East of UTC, or NO_OFFSET."""
    date_order: str | None = None
    letters: frozenset[str] = frozenset()
    """What stands for a zone in the cells, such as 'pdt', or 'pt', which gives no offset."""


def is_date(cell: str) -> bool:
    if _DIGITS.fullmatch(cell.strip()):
        return bool(_EPOCH.fullmatch(cell.strip()) or _DIGITS_DATE.fullmatch(cell.strip()))
    return len(cell) <= LONGEST_STAMP and bool(_match(_shape(cell), True))


def is_clock(cell: str) -> bool:
    return len(cell) <= LONGEST_STAMP and bool(_match(_shape(cell), False))


def is_numeric_date(cell: str) -> bool:
    """Epoch time or a spreadsheet's day number. Only the column's name can tell these from other numbers."""
    return bool(_EPOCH.fullmatch(cell.strip()) or _EXCEL_DAYS.fullmatch(cell.strip()))


def is_range(cell: str) -> bool:
    """Such as '00:00 - 00:15', which is read as its start."""
    match = _match(_shape(cell), True) or _match(_shape(cell), False)
    return bool(match and match.groupdict().get("range"))


def read_stamps(cells: list[str], place: Callable[[int], str], date_order: str | None, dated: bool = True) -> Stamps:
    """`place` names a row in messages. Where `dated` is false, the cells are times of day."""

    def refuse(row: int, why: str = "") -> NoReturn:
        why = why or f"is not a {'date and time' if dated else 'time of day'}"
        raise InputError(f"{place(row)}: " + (f"{quoted(cells[row])} {why}" if cells[row].strip() else "has no time"))

    if dated and is_numeric_date(cells[0]) and not _DIGITS_DATE.fullmatch(cells[0].strip()):
        return _from_numbers(cells, refuse)
    fields, letters = _fields(cells, dated, refuse)
    seconds = fields["hour"] * 3600 + fields["minute"] * 60 + fields["second"]
    wrong = (seconds > DAY + (0 if dated else 3600)) | (fields["minute"] > 59) | (fields["second"] > 60)
    wrong |= (abs(fields["offset"]) > 14 * 3600) & (fields["offset"] != NO_OFFSET)
    days, order = np.zeros_like(seconds), None
    if dated:
        order = _settle_order(fields, date_order, refuse)
        year, month, day = fields["year"], fields["month"], fields["day"]
        months = ((year - 1970) * 12 + month - 1).clip(0, 12 * (LAST_YEAR - 1969) - 1)
        firsts = np.arange(months.max() + 2).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        days = (firsts[months] + day - 1) * DAY
        wrong |= (month < 1) | (month > 12) | (day < 1) | (days >= firsts[months + 1] * DAY)
        if (far := (year < FIRST_YEAR) | (year > LAST_YEAR)).any():
            refuse(int(far.argmax()), f"is outside the time span that can be read, {FIRST_YEAR} to {LAST_YEAR}")
    if wrong.any():
        refuse(int(wrong.argmax()))
    if fields["short_year"].any() and (leap := np.isin(np.abs(np.diff(days)) // DAY, (365, 366))).any():
        refuse(
            int(leap.argmax()) + 1, "is a year from the row before, so its year may come first; write all four digits"
        )
    return Stamps(days, seconds, fields["offset"], order, letters)


def _plain(text: str) -> str:
    return (
        (text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")).lower().replace("\t", " ")
    )


def _shape(cell: str) -> str:
    return _plain(cell).translate(_ZEROED)


@lru_cache(maxsize=4096)
def _match(shape: str, dated: bool) -> re.Match[str] | None:
    if len(shape) > LONGEST_STAMP:
        return None
    return next(filter(None, (pattern.fullmatch(shape) for pattern in (_DATED if dated else [_CLOCK_ONLY]))), None)


def _fields(
    cells: list[str], dated: bool, refuse: Callable[[int], NoReturn]
) -> tuple[dict[str, Seconds], frozenset[str]]:
    text = _plain("\n".join(cells)) + "\n"
    if text.count("\n") != len(cells):
        refuse(next(row for row, cell in enumerate(cells) if "\n" in cell))
    characters = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    begins = np.append(0, np.flatnonzero(characters == ord("\n"))[:-1] + 1)
    names = ("year", "month", "day", "first", "other", "hour", "minute", "second", "offset", "short_year")
    fields = {name: np.full(len(cells), -1 if name == "first" else 0, np.int64) for name in names}
    letters = set()
    for shape, rows in _by_shape(text.translate(_ZEROED), len(cells)).items():
        match = _match(shape, dated) or refuse(int(rows[0]))
        for name, values in _read_shape(match, characters, begins[rows]).items():
            fields[name][rows] = values
        if match["zone"] and not match["sign"]:
            letters.add(match["zone"])
    return fields, frozenset(letters)


def _by_shape(shapes: str, count: int) -> dict[str, NDArray[np.intp]]:
    first = shapes[: shapes.index("\n") + 1]
    if len(shapes) == len(first) * count and shapes == first * count:
        return {first[:-1]: np.arange(count)}
    rows: dict[str, list[int]] = {}
    for row, shape in enumerate(shapes.split("\n")[:-1]):
        rows.setdefault(shape, []).append(row)
    return {shape: np.array(found) for shape, found in rows.items()}


def _read_shape(match: re.Match[str], characters: NDArray[np.uint8], begins: Seconds) -> dict[str, Seconds | int]:
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Seconds:
        value = np.zeros(len(begins), np.int64)
        for position in range(*match.span(name)):
            value = value * 10 + (characters[begins + position] - ord("0"))
        return value

    fields: dict[str, Seconds | int] = {
        name: number(name) for name in ("year", "month", "day", "first", "other", "hour", "minute", "second")
        if name in found
    }  # fmt: skip
    if "name" in found:
        fields["month"] = MONTHS.index(found["name"]) + 1
    if found.get("year") == "00":
        fields["year"] = (number("year") - FIRST_YEAR) % 100 + FIRST_YEAR
        fields["short_year"] = 1
    if "tenth" in found:
        fields["second"] = number("second") + (number("tenth") >= 5)
    if "half" in found:
        hour = number("hour")
        fields["hour"] = np.where(hour > 12, 99, hour % 12 + 12 * (found["half"] == "p"))
    if "sign" in found:
        fields["offset"] = int(found["sign"] + "1") * (number("hours") * 3600 + number("minutes") * 60)
    else:
        fields["offset"] = OFFSET_HOURS[found["zone"]] * 3600 if found.get("zone") in OFFSET_HOURS else NO_OFFSET
    return fields


def _settle_order(fields: dict[str, Seconds], given: str | None, refuse: Callable[[int, str], NoReturn]) -> str | None:
    """Fill in day and month for dates like 01/02/2024. What the dates prove outranks the shared flag."""
    first, other = fields["first"], fields["other"]
    open_rows = first >= 0
    if not open_rows.any():
        return None
    proof = open_rows & ((first > 12) != (other > 12))
    order = ("day-first" if first[proof.argmax()] > 12 else "month-first") if proof.any() else given
    if order is None and (unsure := open_rows & (first != other) & (first <= 12)).any():
        refuse(
            int(unsure.argmax()), "could have the day or the month first; pass --date-order day-first or month-first"
        )
    day, month = (first, other) if order == "day-first" else (other, first)
    if (contrary := proof & (month > 12)).any():
        refuse(int(contrary.argmax()), f"is not {order}, as earlier dates are")
    fields["day"][open_rows], fields["month"][open_rows] = day[open_rows], month[open_rows]
    return order


def _from_numbers(cells: list[str], refuse: Callable[[int], NoReturn]) -> Stamps:
    epoch = bool(_EPOCH.fullmatch(cells[0].strip()))
    for row, cell in enumerate(cells):
        if not (_EPOCH if epoch else _EXCEL_DAYS).fullmatch(cell.strip()):
            refuse(row)
    numbers = np.array([float(cell.replace(",", ".")) for cell in cells])
    seconds = numbers / 1000 ** (np.log10(numbers) // 3 - 3) if epoch else (numbers - EXCEL_DAYS_TO_1970) * DAY
    whole = np.rint(seconds).astype(np.int64)
    return Stamps(whole - whole % DAY, whole % DAY, np.full(len(cells), 0 if epoch else NO_OFFSET))
