"""Choose the column of values, and the rows of one node, market or meter."""

from collections.abc import Callable
from dataclasses import dataclass

from connectors.files import names
from connectors.files.numbers import is_number
from connectors.files.request import LOAD, Request
from connectors.files.stamps import is_clock, is_date, is_numeric_date
from connectors.files.table import NothingHereError, OtherNodeError, Table
from connectors.files.text import folded, listed, quoted
from controller.errors import InputError

WHOLE_PRICE = ("lmp", "lmp_prc", "lbmp")
PRICE_PARTS = {"mcc", "mce", "mcl", "mlc", "congestion", "loss", "energy"}


@dataclass(frozen=True)
class Choice:
    table: Table
    column: int
    labels: dict[str, str]
    """What the rows are of, by kind: node, market, meter, unit."""
    is_oasis: bool


def choose(table: Table, request: Request) -> Choice:
    spelt = set(map(names.squashed, table.names))
    is_oasis = any(name in names.COMPONENT for name in table.names) or {"intervalstarttimegmt", "node"} <= spelt
    numeric = [column for column in range(len(table.names)) if _holds_values(table, column)]
    if request.role is LOAD:
        if is_oasis:
            raise NothingHereError(f"{table.source} is an OASIS report, not a site's load")
        likely = _load_columns(table, numeric)
    else:
        table = _whole_prices(table)
        likely = _price_columns(table, numeric, is_oasis)
    for pick in _picks(table, request):
        table, likely = _picked(table, likely, pick, request)

    labels: dict[str, str] = {}
    for kind, column in _label_columns(table, request):
        if len(set(map(folded, table.labels(column)))) > 1:
            table = table.where(column, _hinted(table, table.labels(column), f"{kind}s", request))
        if found := table.labels(column):
            labels.setdefault(kind, found[0])
    if not likely:
        advice = f"; {request.role.pick_flag} can name one" if numeric else ""
        raise NothingHereError(f"{table.source} has no {request.role.noun} column among {listed(table.names)}{advice}")
    if len(likely) > 1:
        name = _hinted(table, [table.names[column] for column in likely], f"{request.role.noun} columns", request)
        likely = [table.names.index(name)]
    return Choice(table, likely[0], labels, is_oasis)


def _holds_values(table: Table, column: int) -> bool:
    name, sample = table.names[column], table.sample(column)
    if name in names.PRICE or name in names.LOAD:
        # A column that is empty or has a bad cell is still the one meant, unless it holds labels or times.
        if name in names.TIME and not any(name in meaning for meaning in (names.HOUR, names.PERIOD, names.IDENTIFIER)):
            return not sample or any(is_number(cell) and not is_date(cell) for cell in sample)
        return name not in names.TIME and name not in names.IDENTIFIER and (not sample or any(map(is_number, sample)))
    if any(name in meaning for meaning in (names.HOUR, names.MINUTE, names.PERIOD, names.IDENTIFIER, names.ZONE)):
        return False
    if name in names.TIME and any(is_numeric_date(cell) or is_date(cell) for cell in sample):
        return False
    if name in names.NOT_A_VALUE and (name or _counts_rows(table.columns[column])):
        return False
    return name not in names.REPEATED_HOUR and 2 * sum(map(is_number, sample)) >= max(len(sample), 1)


def _counts_rows(cells: list[str]) -> bool:
    """The nameless index that pandas and R write first."""
    return (
        all(cell.isdecimal() for cell in cells[:3])
        and len({int(cell) - row for row, cell in enumerate(cells[:3])}) == 1
    )


def _price_columns(table: Table, numeric: list[int], is_oasis: bool) -> list[int]:
    def those(wanted: Callable[[str], bool]) -> list[int]:
        return [c for c in numeric if table.names[c] not in names.PRICE_PART and wanted(table.names[c])]

    def is_price(name: str) -> bool:
        return name in names.MARKET_PRICE or (name in names.PRICE and not (has_parts and name in names.ENERGY_PART))

    has_parts = any(name in names.PRICE_PART for name in table.names)
    if is_oasis and (values := those(lambda name: names.words(name) in ("mw", "value", "prc"))):
        return values
    if any(name in names.LOAD for name in table.names):
        # What a meter export says that an interval cost is no price.
        numeric = [column for column in numeric if table.names[column] not in names.SUM_OF_MONEY]
    return (
        those(lambda name: names.words(name) == "price usd per mwh")
        or those(is_price)
        or _named_but_unreadable(table, names.PRICE)
        or those(lambda name: not any(name in meaning for meaning in (names.LOAD, names.NOT_LOAD, names.WEATHER)))
    )


def _load_columns(table: Table, numeric: list[int]) -> list[int]:
    others = (names.NOT_LOAD, names.PRICE, names.DEFERRABLE, names.WEATHER)
    possible = [column for column in numeric if not any(table.names[column] in meaning for meaning in others)]
    return (
        [column for column in possible if names.words(table.names[column]) == "load kw"]
        or [column for column in possible if table.names[column] in names.LOAD]
        or _named_but_unreadable(table, names.LOAD)
        or possible
    )


def _named_but_unreadable(table: Table, meaning: names.Meaning) -> list[int]:
    """Reading such a column gives a better message than saying that there is none: it names a line."""
    others = (names.TIME, names.KIND, names.NODE, names.UNIT, names.IDENTIFIER)
    return [
        column
        for column, name in enumerate(table.names)
        if name in meaning
        and not any(name in other for other in others)
        and not any(map(is_number, table.sample(column)))
    ]


def _whole_prices(table: Table) -> Table:
    """Drop the rows of congestion, loss and the other parts of a price."""
    for column in text_columns(table):
        labels = {label.lower() for label in table.labels(column)}
        whole = next((label for label in WHOLE_PRICE if label in labels), None)
        if whole and (table.names[column] in names.COMPONENT or labels & PRICE_PARTS):
            return table.where(column, whole)
        if table.names[column] in names.COMPONENT:
            raise NothingHereError(
                f"{table.source} holds no LMP prices, only {listed(table.labels(column))}; the OASIS reports to "
                "download are PRC_INTVL_LMP, PRC_RTPD_LMP and PRC_LMP"
            )
    return table


def text_columns(table: Table) -> list[int]:
    samples = {column: table.sample(column) for column in range(len(table.names))}
    return [
        column
        for column, sample in samples.items()
        if sample and not any(is_number(cell) or is_date(cell) or is_clock(cell) for cell in sample)
    ]


def _label_columns(table: Table, request: Request) -> list[tuple[str, int]]:
    """Names come before numbers, so that a message lists what a person knows."""
    kinds = {"unit": names.UNIT} | (
        {"meter": names.METER, "site": names.NODE}
        if request.role is LOAD
        else {"node": names.NODE, "market": names.MARKET}
    )
    text = text_columns(table)
    numbered = [c for c, name in enumerate(table.names) if name in names.IDENTIFIER and c not in text]
    found = []
    for column in text + numbered:
        name = table.names[column]
        kind = next((kind for kind, meaning in kinds.items() if name in meaning), None)
        if kind and (name not in names.KIND or kind == "market"):
            found.append((kind, column))
    return found


def _picks(table: Table, request: Request) -> list[str]:
    if not request.pick:
        return []
    whole = request.pick.strip()
    known = "," not in whole or whole in table.names or any(whole in cells for cells in table.columns)
    return [whole] if known else [pick.strip() for pick in whole.split(",")]


def _picked(table: Table, likely: list[int], pick: str, request: Request) -> tuple[Table, list[int]]:
    labelled = [column for _, column in _label_columns(table, request)]
    text = text_columns(table)
    named = [c for c, name in enumerate(table.names) if names.squashed(name) == names.squashed(pick) and c not in text]
    if named:
        return table, [c for c in named if table.names[c] == pick] or named
    for column in labelled + text:
        if folded(pick) in map(folded, table.labels(column)):
            return table.where(column, pick), likely
    if folded(pick) == folded(table.sheet):
        return table, likely
    if partly := [column for column in likely if f" {names.words(pick)} " in f" {names.words(table.names[column])} "]:
        return table, partly
    choices = [label for column in labelled[:1] for label in table.labels(column)] + [table.names[c] for c in likely]
    advice = f"{request.role.pick_flag} can be {listed(choices or table.names)}"
    raise OtherNodeError(f"{table.source} has no node or column called {quoted(pick)}; {advice}")


def _hinted(table: Table, choices: list[str], what: str, request: Request) -> str:
    for choice in choices:
        if request.hint and names.squashed(choice) == names.squashed(request.hint):
            return choice
    flag = request.role.pick_flag
    how = f"{flag} {quoted(f'{request.pick},{choices[0]}')}" if request.pick else flag
    raise InputError(f"{table.source} has several {what}: {listed(choices)}; choose one with {how}")
