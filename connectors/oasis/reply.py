"""What a reply from OASIS means. Failures come with HTTP 200 as often as not."""

from collections.abc import Sequence
from contextlib import suppress

from connectors.files.markup import OasisReportError
from connectors.files.reader import read
from connectors.files.request import PRICES, Request
from connectors.files.sources import tables_in
from connectors.files.table import NothingHereError, NoValuesError, OtherNodeError
from connectors.files.text import duration
from connectors.oasis.markets import Market
from controller.errors import InputError, ServiceError

NO_DATA = {"1000", "1014"}
"""Nothing for the selection, and a start that is too early."""
SERVER_FAULTS = {"1003", "1006", "1007", "1008", "1009", "1010", "1012", "1013", "1015"}

Prices = dict[int, float]
"""$/MWh by interval start."""


class PassingError(ServiceError):
    """The same request may succeed later."""


def prices_in(status: int, body: bytes, nodes: Sequence[str], market: Market) -> dict[str, Prices]:
    """A node with no data is left out."""
    if status == 429 or b"acceptable use" in body[:1000].lower():
        raise PassingError("OASIS is throttling requests from this address")
    if status != 200:
        raise (PassingError if status >= 500 or status == 408 else ServiceError)(f"OASIS answered with HTTP {status}")
    if not body.startswith((b"PK", b"<?xml")):
        raise PassingError("OASIS answered with something other than a zip file, perhaps a maintenance page")
    try:
        tables = list(tables_in("its reply", body))
    except OasisReportError as error:
        if error.code in NO_DATA:
            return {}
        kind = PassingError if error.code in SERVER_FAULTS else ServiceError
        raise kind(f"OASIS answered with {error.answer}") from error
    except InputError as error:
        raise PassingError(f"OASIS failed: {error}") from error

    found = {}
    for node in nodes:
        try:
            with suppress(OtherNodeError, NoValuesError):
                # Where a price is there twice, the later one is its correction.
                series = read([tables], Request(PRICES, pick=node, duplicates="last")).series
                if series.step_seconds != market.step_seconds:
                    raise NothingHereError(f"its reply has intervals of {duration(series.step_seconds)}")
                found[node] = dict(zip(series.starts.tolist(), series.values.tolist(), strict=True))
        except InputError as error:
            raise ServiceError(f"OASIS sent no {market.name} prices: {str(error).split(';')[0]}") from error
    return found
