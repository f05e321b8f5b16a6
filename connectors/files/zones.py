"""The time zone of a table's times: from their cells, a column of zones, a heading, a title or the flag."""

import re
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo

import numpy as np

from connectors.files import names
from connectors.files.request import Request, zone_named
from connectors.files.stamps import NO_OFFSET, OFFSET_HOURS, Stamps, is_clock, read_stamps
from connectors.files.table import Table
from connectors.files.text import listed, quoted
from controller.durations import DAY
from controller.errors import InputError

REGIONS = {
    "pacific": "America/Los_Angeles",
    "mountain": "America/Denver",
    "central": "America/Chicago",
    "eastern": "America/New_York",
}
ZONE_WORDS = {r"\b(utc|gmt)|(utc|gmt)\b": "UTC"} | {
    rf"{region}(?! standard| daylight| europe)|\b{region[0]}(pt\b|t$)": zone for region, zone in REGIONS.items()
}
SEASONAL_LETTERS = {f"{region[0]}{season}t": zone for region, zone in REGIONS.items() for season in "sd"}
SAID_OF_TIMES = re.compile(
    r"(?im)(?:time ?zone|times(?:tamps)?(?: are)?(?: in)?|hours\b.* are(?: in)?)\b[ :=]+(.*)"
    r"|^[^:\n]*\(((?:UTC|GMT).*)\)"
)
WINTER_AND_SUMMER = ("2024-01-15", "2024-07-15")


def with_zone(table: Table, stamps: Stamps, columns: list[int], request: Request) -> tuple[Stamps, tzinfo | None]:
    """The zone is that of the times with no offset. What the columns say outranks the flag, which files share."""
    headings = [table.names[column] for column in columns]
    zone, labels = next(filter(None, map(zone_in, headings)), None), list[str]()
    if zone is None and (stamps.offsets == NO_OFFSET).any():
        stamps, labels = _with_zone_column(table, stamps)
    if in_doubt := _is_out_of_season(stamps):
        stamps = replace(stamps, offsets=np.full_like(stamps.offsets, NO_OFFSET))
    if (stamps.offsets != NO_OFFSET).all():
        return stamps, None
    labels += sorted(letters.upper() for letters in stamps.letters)
    if len(zones := set(filter(None, map(zone_in, labels)))) > 1:
        raise InputError(f"{table.source} has times in several zones, {listed(labels)}; give a file for each")
    if zone := next(iter(zones), zone):
        return stamps, zone
    titled = [said[1] or said[2] or "" for said in SAID_OF_TIMES.finditer(table.titles)]
    if request.zone is None and in_doubt:
        letters = min(stamps.letters)
        raise InputError(
            f"{table.source} says {letters.upper()} of times in the other season; pass {request.role.zone_flag} "
            f"{SEASONAL_LETTERS[letters]} if they follow the clock changes, or UTC{OFFSET_HOURS[letters]} if not"
        )
    if request.zone is None:
        return stamps, next(filter(None, map(zone_in, titled)), None)
    for text in (*headings, *labels, *titled):
        if not _agrees(text, request.zone):
            raise InputError(
                f"{table.source} says {quoted(text)} of its times, which is not {request.zone}; "
                f"pass its own zone with {request.role.zone_flag}"
            )
    return stamps, request.zone


def zone_in(text: str) -> tzinfo | None:
    for name in re.findall(r"(?i)(?:UTC|GMT) ?[+-]\d[\d:]*|[A-Z]+/[A-Z_/]+", text):
        if zone := zone_named(name.replace(" ", "")):
            return zone
    return next((zone_named(zone) for said, zone in ZONE_WORDS.items() if re.search(said, names.words(text))), None)


def _with_zone_column(table: Table, stamps: Stamps) -> tuple[Stamps, list[str]]:
    """A column of offsets or letters is read as if they ended the times. Of any other, the labels are returned."""
    for column, name in enumerate(table.names):
        if name in names.ZONE and (labels := table.labels(column)):
            clocks = {cell: f"00:00 {'utc' * cell.startswith(('+', '-'))}{cell}" for cell in set(table.columns[column])}
            if not all(map(is_clock, clocks.values())):
                return stamps, labels
            zoned = read_stamps([clocks[cell] for cell in table.columns[column]], table.place, None, dated=False)
            return replace(stamps, offsets=zoned.offsets, letters=zoned.letters), []
    return stamps, []


def _is_out_of_season(stamps: Stamps) -> bool:
    """'PST' on every row of July may mean UTC-8, but as often it means the clock on the wall."""
    if len(stamps.letters) != 1 or (letters := min(stamps.letters)) not in SEASONAL_LETTERS:
        return False
    zone, instants = zone_named(SEASONAL_LETTERS[letters]), stamps.days + stamps.seconds - OFFSET_HOURS[letters] * 3600
    one_a_day = instants[np.unique(instants // DAY, return_index=True)[1]]
    return any(str(datetime.fromtimestamp(t, zone).tzname()).lower() != letters for t in one_a_day.tolist())


def _agrees(text: str, given: tzinfo) -> bool:
    """'PST' may or may not keep summer time, so the flag settles it. But the flag may be meant for another file."""

    def seasons(zone: tzinfo) -> list[datetime]:
        return [datetime.fromisoformat(day).replace(tzinfo=zone) for day in WINTER_AND_SUMMER]

    said = names.words(text)
    initials = [f"{region[0]}{season[0]}t" for region, season in re.findall(r"(\w+) (standard|daylight)", said)]
    letters = [word for word in (*said.split(), *initials) if word in OFFSET_HOURS]
    stated = zone_in(text)
    offsets = (
        {day.utcoffset() for day in seasons(stated)}
        if stated
        else {timedelta(hours=OFFSET_HOURS[word]) for word in letters}
    )
    same_letters = any(str(day.tzname()).lower() in letters for day in seasons(given))
    return not offsets or same_letters or {day.utcoffset() for day in seasons(given)} <= offsets
