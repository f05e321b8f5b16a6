"""What the user has said about a file, and the flags with which they can say more."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

from connectors.files.text import quoted
from controller.errors import InputError


@dataclass(frozen=True)
class Role:
    noun: str
    pick_flag: str
    unit_flag: str = "--unit"
    zone_flag: str = "--timezone"
    stamps_flag: str = "--stamps"


PRICES = Role("price", "--node")
DAY_AHEAD = Role("price", "--day-ahead-node")
LOAD = Role("load", "--load-column", "--load-unit", "--load-timezone", "--load-stamps")


@dataclass(frozen=True)
class Request:
    role: Role
    pick: str | None = None
    """A column, a label such as a node, or several of these with commas between."""
    hint: str | None = None
    """A pick that counts only where there is a choice."""
    zone: tzinfo | None = None
    unit: str | None = None
    date_order: str | None = None
    stamps: str | None = None
    duplicates: str | None = None


def one_of(flag: str, given: str | None, *allowed: str) -> str | None:
    if given is not None and str(given).lower() not in allowed:
        raise InputError(f"{flag} is {quoted(str(given))}; it can be {' or '.join(allowed)}")
    return given and given.lower()


def zone_named(name: str) -> tzinfo | None:
    """An IANA zone, or a fixed offset such as UTC-8."""
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "GMT", "Z") else name)
    except (KeyError, ValueError, OSError):
        return None


def zone_given(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if zone := zone_named(name):
        return zone
    close = get_close_matches(name.title(), available_timezones(), 1, 0.7)
    advice = f"did you mean {close[0]}?" if close else "use a name such as America/Los_Angeles, UTC or UTC-8"
    raise InputError(f"{quoted(name)} is not a time zone; {advice}")
