"""What running roles say of each site on the status topic. These are for tidewatt's own processes, and not public."""

from collections.abc import Iterable
from typing import ClassVar, TypeVar

from msgspec import DecodeError, Struct, json

from controller.errors import StateError
from streams.records import Outgoing, Record
from streams.topics import Topic

VERSION = 1


class Notice(Struct, frozen=True, kw_only=True):
    suffix: ClassVar[str] = ""

    version: int = VERSION
    site: str

    def record(self) -> Outgoing:
        return Outgoing(Topic.STATUS, self.site + self.suffix, json.encode(self))


class Presence(Notice, frozen=True, kw_only=True):
    """From the connectors, with each tick and when they stop."""

    running: bool = False
    started: int = 0
    live: bool = False
    timezone: str = "UTC"
    priced_until: int | None = None
    """The end of the newest price published, from where a restart fills in."""
    price_lag_seconds: float | None = None
    price_fault: str = ""


class Claim(Notice, frozen=True, kw_only=True):
    """From the actuator that drives a site's equipment, every few seconds."""

    suffix = "/actuator"

    host: str
    since: float
    """When its process started. Of two, the older one drives."""
    held: bool = True


N = TypeVar("N", bound=Notice)


def read_notices(records: Iterable[Record], kind: type[N]) -> list[tuple[Record, N]]:
    """Those of one kind. A damaged one is passed over, since the next replaces it and nothing is decided from it."""
    found = []
    for record in records:
        try:
            if json.decode(record.value, type=Notice).version > VERSION:
                raise StateError(f"the status of {record.key} was written by a newer version: upgrade")
            notice = json.decode(record.value, type=kind)
        except (DecodeError, UnicodeDecodeError, RecursionError):
            continue
        if record.key == notice.site + kind.suffix:
            found.append((record, notice))
    return found
