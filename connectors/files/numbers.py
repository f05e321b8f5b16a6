"""Numbers as people write them: with currency signs, units, grouped digits and decimal commas."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from connectors.files.limits import MAX_MAGNITUDE
from connectors.files.text import quoted
from controller.errors import InputError
from controller.series import Floats

MISSING = frozenset(
    {"", "nan", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "null", "none", "undefined", "missing", "-", "--", "–", "—"}
)

_CURRENCY = r"(?:us ?)?\$|[€£¢]|usd|eur|gbp|cents?|ct"
_NUMBER = re.compile(
    rf"'?(?P<open>\()? ?(?P<sign>[-+])? ?(?P<currency>{_CURRENCY})? ?(?P<inner>[-+(])? ?"
    r"(?P<digits>[.,]?\d(?:[\d.,]|[ '’](?=\d{3}(?!\d)))*)(?P<exponent>e[-+]?\d+)?(?P<trailing>-)?"
    rf" ?(?P<unit>(?:{_CURRENCY})? ?(?:/|per)? ?(?:[km]?wh?)?) ?(?P<close>\))?"
)
_WITH_POINT = re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_GROUP_SPACES = str.maketrans("", "", " '’")


@dataclass(frozen=True)
class Numbers:
    values: Floats
    """NaN where a cell is empty, or says that it is."""
    unit: str = ""
    """What the cells carry beside their digits, such as '$' or 'kwh'."""
    note: str = ""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def read_numbers(cells: list[str], place: Callable[[int], str], separator: str, usually_small: bool) -> Numbers:
    """The separator, and whether values usually lie below 1,000, help to tell what 1,234 and 1.234 mean."""
    numbers = None
    if "_" not in "".join(cells) and (usually_small or separator != ";"):
        filled = cells if all(cells) else [cell or "nan" for cell in cells]
        with suppress(ValueError):
            numbers = Numbers(np.fromiter(map(float, filled), float, len(cells)))
    numbers = numbers or _read_dressed(cells, place, separator, usually_small)
    if (huge := np.abs(numbers.values) > MAX_MAGNITUDE).any():
        row = int(huge.argmax())
        raise InputError(f"{place(row)}: {quoted(cells[row])} is too large to be a real value")
    return numbers


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > 60:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    match = _NUMBER.fullmatch(" ".join(cell.lower().split()))
    if not match:
        return None
    signs = [mark for mark in match.group("open", "sign", "inner", "trailing") if mark]
    return match if len(signs) <= 1 and ("(" in signs) == bool(match["close"]) else None


def _read_dressed(cells: list[str], place: Callable[[int], str], separator: str, usually_small: bool) -> Numbers:
    def error(row: int, why: str) -> InputError:
        return InputError(f"{place(row)}: {quoted(cells[row])} {why}")

    values = np.full(len(cells), np.nan)
    readings: dict[int, tuple[float | None, float | None]] = {}
    currency = unit = ""
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        match = _match(cell)
        if match is None or (both := _both_ways(match)) == (None, None):
            raise error(row, "is not a number; mend it, or empty the cell to leave a gap")
        if unit and match["unit"].strip() not in ("", unit):
            raise error(row, f"is not in {unit}, as earlier rows are")
        readings[row], currency, unit = both, currency or match["currency"] or "", unit or match["unit"].strip()

    unsure = [row for row, (point, comma) in readings.items() if point != comma]
    proof = next((row for row in unsure if None in readings[row]), None)
    decimal_comma, note = proof is not None and readings[proof][0] is None, ""
    if unsure and proof is None:
        has_comma = "," in cells[unsure[0]]
        if has_comma and usually_small and len(unsure) == len(readings):
            decimal_comma = True
        elif has_comma and separator == ",":
            note = "commas group thousands"
        elif has_comma or (separator == ";" and not usually_small):
            raise error(unsure[0], "could have a decimal mark or a thousands separator; save it without digit grouping")
    for row, both in readings.items():
        if (value := both[decimal_comma]) is None:
            raise error(row, f"has another decimal mark than {quoted(cells[proof or 0])} in the same column")
        values[row] = value
    return Numbers(values, f"{currency} {unit}".strip(), "decimal commas" if decimal_comma else note)


def _both_ways(match: re.Match[str]) -> tuple[float | None, float | None]:
    """The value if the decimal mark is a point, and if it is a comma. None where it cannot be."""
    digits = match["digits"].translate(_GROUP_SPACES)
    sign = "-" if {"-", "("} & set(match.group("open", "sign", "inner", "trailing")) else ""
    point, comma = (
        float(sign + text.replace(",", "") + (match["exponent"] or "")) if _WITH_POINT.fullmatch(text) else None
        for text in (digits, digits.translate(_SWAP_MARKS))
    )
    return point, comma
