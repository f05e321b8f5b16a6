"""From a command's flags to a site and its history: files where given, OASIS otherwise."""

import sys
from datetime import date

from msgspec.structs import replace

from connectors.files import Reading, read_load, read_prices
from connectors.site_file import SiteFile, load_site
from controller.errors import InputError, TidewattError
from controller.history import History
from controller.policies import check_policy_name
from controller.site import Site
from controller.trading_days import trading_day
from tidewatt.options import InputFlags
from tidewatt.period import AnySite, align_readings, with_room_for_work
from tidewatt.progress import working


def say(line: str) -> None:
    print(line, file=sys.stderr)


def with_policy(site: AnySite, name: str | None) -> AnySite:
    if name is None:
        return site
    check_policy_name(name)
    return replace(site, policy=replace(site.policy, name=name))


def read_inputs(flags: InputFlags, policy: str | None = None) -> tuple[SiteFile, History]:
    """Says on standard error what each source was understood to be."""
    site = with_policy(load_site(flags.site), policy)
    first_day, last_day = (day.date() if day else None for day in (flags.start, flags.end))
    if first_day and last_day and first_day > last_day:
        raise InputError(f"--start {first_day} is after --end {last_day}")
    shared = {name: getattr(flags, name) for name in ("timezone", "unit", "date_order", "stamps", "duplicates")}
    read: dict[str, Reading] = {}
    if flags.prices:
        read["prices"] = _told(read_prices(flags.prices, node=flags.node, node_hint=site.market.node, **shared))
    if flags.day_ahead:
        hint = flags.node or site.market.node
        read["day_ahead"] = _told(
            read_prices(flags.day_ahead, node=flags.day_ahead_node, node_hint=hint, day_ahead=True, **shared)
        )
    if flags.load:
        read["load"] = _told(
            read_load(
                flags.load,
                column=flags.load_column,
                timezone=flags.load_timezone or flags.timezone,
                unit=flags.load_unit,
                date_order=flags.date_order,
                stamps=flags.load_stamps,
                duplicates=flags.duplicates,
            )
        )

    settlement = site.market.settlement
    if not (flags.prices or settlement == "tariff" or (settlement == "day-ahead" and flags.day_ahead)):
        if flags.load:
            load = read["load"].series
            first_day, last_day = first_day or trading_day(int(load.starts[0])), last_day or trading_day(load.end - 1)
        with working("Asking OASIS"):
            read |= _fetch(site, flags.node or site.market.node, first_day, last_day, "day_ahead" in read)
    history = align_readings(site, read, first_day, last_day)
    if settlement == "tariff" and (flags.prices or flags.day_ahead):
        say("warning: market.settlement is 'tariff', so market prices are not billed")
    elif "day_ahead" in read and not history.day_ahead:
        say("warning: the day-ahead prices lie outside the period, and are not used")
    return with_room_for_work(site, history), history


def _fetch(
    site: Site, node: str | None, first_day: date | None, last_day: date | None, has_day_ahead: bool
) -> dict[str, Reading]:
    from connectors.oasis import Oasis

    if not (first_day and last_day):
        raise InputError("give --prices FILE, or --start and --end to fetch prices from OASIS")
    if node is None:
        raise InputError("to fetch prices, set market.node in the site file, such as 'DLAP_PGAE-APND', or give --node")
    oasis, settlement = Oasis(), site.market.settlement

    def fetched(market: str) -> Reading:
        return _told(oasis.history(node, market, first_day, last_day, progress=True))

    if settlement == "day-ahead":
        return {"day_ahead": fetched("day-ahead")}
    read = {"prices": fetched("15min" if settlement == "15min" else "5min")}
    if not has_day_ahead:
        try:
            read["day_ahead"] = fetched("day-ahead")
        except TidewattError as error:
            say(f"warning: going on without day-ahead prices: {error}")
    return read


def _told(reading: Reading) -> Reading:
    say(reading.understood)
    return reading
