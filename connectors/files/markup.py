"""XML: OASIS reports, and Green Button meter data."""

import io
from collections.abc import Iterator

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from connectors.files.limits import MAX_XML_DEPTH
from connectors.files.table import NothingHereError, Table
from connectors.files.text import quoted
from controller.errors import InputError

OASIS_FIELDS = ("INTERVAL_START_GMT", "INTERVAL_END_GMT", "RESOURCE_NAME", "DATA_ITEM", "VALUE")
ROOTS = ("OASISReport", "feed")
RECORDS = ("REPORT_HEADER", "REPORT_DATA", "ERROR", "ReadingType", "IntervalReading")
GREEN_BUTTON_UNITS = {"72": "Wh", "38": "W"}


class OasisReportError(InputError):
    """The document is OASIS's way of saying that a request failed."""

    def __init__(self, source: str, code: str, description: str) -> None:
        self.code = code
        self.answer = f"error {code if code.isdigit() else quoted(code)}, {quoted(description)}"
        super().__init__(f"{source} holds no prices: OASIS answered with {self.answer}")


def xml_table(source: str, text: str) -> Table:
    rows: list[list[str]] = []
    readings: list[dict[str, str]] = []
    reading_types: list[dict[str, str]] = []
    market = ""
    for kind, fields in _records(source, text):
        if kind == "ERROR":
            raise OasisReportError(source, fields.get("ERR_CODE", ""), fields.get("ERR_DESC", ""))
        if kind == "REPORT_HEADER":
            market = fields.get("MKT_TYPE", "")
        elif kind == "REPORT_DATA":
            rows.append([*(fields.get(name, "") for name in OASIS_FIELDS), market])
        else:
            (readings if kind == "IntervalReading" else reading_types).append(fields)
    if rows:
        return _table(source, [*OASIS_FIELDS, "MARKET_RUN_ID"], rows)
    if readings:
        return _green_button(source, readings, reading_types)
    raise NothingHereError(f"{source} is XML, but holds no OASIS prices and no Green Button readings")


def _records(source: str, text: str) -> Iterator[tuple[str, dict[str, str]]]:
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            if depth == 1 and event == "start" and element.tag.rpartition("}")[2] not in ROOTS:
                return
            if depth > MAX_XML_DEPTH:
                raise InputError(f"{source} is nested deeper than the limit of {MAX_XML_DEPTH} levels")
            if event == "end" and (kind := element.tag.rpartition("}")[2]) in RECORDS:
                yield kind, {field.tag.rpartition("}")[2]: (field.text or "").strip() for field in element.iter()}
                element.clear()
    except ParseError as error:
        raise InputError(f"{source} is damaged XML: {error}") from error
    except DefusedXmlException as error:
        raise InputError(f"{source} declares a DTD or entities, which are not read") from error


def _green_button(source: str, readings: list[dict[str, str]], types: list[dict[str, str]]) -> Table:
    kinds = {(t.get("uom", ""), t.get("powerOfTenMultiplier") or "0", t.get("flowDirection", "1")) for t in types}
    unit, power, direction = kinds.pop() if len(kinds) == 1 else ("", "", "")
    if unit not in GREEN_BUTTON_UNITS or direction == "19":
        raise InputError(f"{source} must hold one kind of reading, of electricity delivered; export that alone")
    rows = [[r.get("start", ""), f"{r['value']}e{power}" if r.get("value") else ""] for r in readings]
    return _table(source, ["start", f"usage ({GREEN_BUTTON_UNITS[unit]})"], rows)


def _table(source: str, header: list[str], rows: list[list[str]]) -> Table:
    return Table(source, header, [*map(list, zip(*rows, strict=True))], range(1, len(rows) + 1), "record")
