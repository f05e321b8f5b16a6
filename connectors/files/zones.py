"""The time zone that a heading or a title names."""

import re
from datetime import datetime, timedelta, tzinfo

from connectors.files import names
from connectors.files.request import Role, zone_named
from connectors.files.stamps import OFFSET_HOURS
from connectors.files.text import quoted
from controller.errors import InputError

ZONE_WORDS = {
    "UTC": r"\b(utc|gmt)|(utc|gmt)\b",
    "America/Los_Angeles": r"pacific(?! standard| daylight)|\bppt\b|\bpt$",
    "America/Denver": r"mountain (prevailing )?time|\bmpt\b",
    "America/Chicago": r"central (prevailing )?time|\bcpt\b",
    "America/New_York": r"eastern (prevailing )?time|\bept\b|\bet$",
}
WINTER_AND_SUMMER = ("2024-01-15", "2024-07-15")


def zone_in(text: str) -> tzinfo | None:
    for name in re.findall(r"(?i)(?:UTC|GMT) ?[+-]\d[\d:]*|[A-Z]+/[A-Z_]+", text):
        if zone := zone_named(name.replace(" ", "")):
            return zone
    return next((zone_named(zone) for zone, said in ZONE_WORDS.items() if re.search(said, names.words(text))), None)


def check_agrees(source: str, text: str, given: tzinfo, role: Role) -> None:
    """'PST' may or may not keep summer time, so the flag settles it. But the flag may be meant for another file."""

    def seasons(zone: tzinfo) -> list[datetime]:
        return [datetime.fromisoformat(day).replace(tzinfo=zone) for day in WINTER_AND_SUMMER]

    letters = [word for word in names.words(text).split() if word in OFFSET_HOURS]
    stated = zone_in(text)
    said = (
        {day.utcoffset() for day in seasons(stated)}
        if stated
        else {timedelta(hours=OFFSET_HOURS[word]) for word in letters}
    )
    if said and not any(day.utcoffset() in said or str(day.tzname()).lower() in letters for day in seasons(given)):
        raise InputError(
            f"{source} says {quoted(text)} of its times, which is not {given}; pass its own zone with {role.zone_flag}"
        )
