import sys
import time

from tidewatt.live_options import Broker, SomeSites
from tidewatt.options import Json


def status(site: SomeSites = None, broker: Broker = None, as_json: Json = False) -> None:
    """Show each site's mode, last decision and this month's savings. Without --site, all that have run."""
    from msgspec import json

    from streams.bus import open_bus
    from streams.live.status import known_sites, statuses
    from tidewatt.operating import describe, named_sites, place

    with open_bus(broker) as bus:
        names, faults = named_sites(bus, site) if site else (sorted(known_sites(bus)), [])
        found = statuses(bus, names, time.time())
    for fault in faults:
        print(f"warning: {fault}", file=sys.stderr)
    if as_json:
        print(json.format(json.encode({"version": 1, "sites": found})).decode())
    else:
        print("\n\n".join(map(describe, found)) or f"No site has run on {place(broker)}.")
