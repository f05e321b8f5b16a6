"""From the files and folders that a command was given to the sites that can run."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from msgspec.structs import replace

from connectors.equipment.settings import Kafka, Polled, Prometheus, Telemetry, is_live
from connectors.site_file import SiteFile, load_site
from controller.errors import InputError

LIVE_PRICE_LAG_SLOTS = 2


def site_paths(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its .toml files, hidden ones apart. A file named twice counts once."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        try:
            files = sorted(each for each in path.iterdir() if each.suffix.lower() == ".toml" and each.name[0] != ".")
        except OSError as error:
            raise InputError(f"{path}: cannot read the folder: {error.strerror}") from error
        if not files:
            raise InputError(f"{path}: the folder holds no .toml site file")
        found += files
    return list({path.resolve(): path for path in found}.values())


def load_sites(
    paths: Sequence[Path],
    check: Callable[[SiteFile], object] = lambda _: None,
    equipment: Callable[[SiteFile], str] | None = None,
) -> tuple[list[SiteFile], list[str]]:
    """The sites that can run, and why each other file cannot. It raises if none can.

    Of files that share a name or equipment, none runs: either could be the copy that was never edited.
    """
    loaded, faults = {}, []
    for path in site_paths(paths):
        try:
            loaded[path] = load_site(path)
        except InputError as error:
            faults.append(str(error))
    claims: defaultdict[str, list[Path]] = defaultdict(list)
    for path, site in loaded.items():
        claims[f"have name = {site.name!r}: give each site its own"].append(path)
        if equipment and (driven := equipment(site)):
            claims[f"drive {driven}: check their [actuator] tables"].append(path)
    for claim, (first, *others) in claims.items():
        for other in others:
            faults.append(f"{first} and {other} both {claim}")
            loaded.pop(first, None)
            loaded.pop(other, None)
    sites = []
    for path, site in loaded.items():
        if site.market.price_lag_slots is None:
            site = replace(site, market=replace(site.market, price_lag_slots=LIVE_PRICE_LAG_SLOTS))
        try:
            check(site)
            sites.append(site)
        except InputError as error:
            faults.append(f"{path}: {error}")
    if not sites:
        raise InputError(faults[0] + (f" (and {len(faults) - 1} more faults)" if faults[1:] else ""))
    return sites, faults


def cautions(site: SiteFile) -> list[str]:
    """What `run` and `doctor` say of a site that runs, but perhaps not as its file means it to."""
    found = list(site.tariff.notes)
    if is_live(site.actuator) and site.battery.capacity_kwh and not site.battery.reserve_kwh:
        found.append("battery.reserve_kwh is 0, so nothing is kept for an outage")
    if site.deferral and not (site.deferral.share or _tells_of_work(site.telemetry)):
        found.append("no work will wait: set deferral.share, or a deferrable_query in [telemetry]")
    elif site.deferral and site.max_urgent_kw >= (most_kw := min(site.max_load_kw, site.grid.limit_kw)):
        found.append(
            f"no work will wait: the load that cannot wait may reach {site.max_urgent_kw:,.0f} kW, which leaves no "
            f"sure room to catch up. Set load.max_urgent_kw below {most_kw:,.0f}, to the most that this load draws"
        )
    return found


def _tells_of_work(telemetry: Telemetry | None) -> bool:
    source = (isinstance(telemetry, Polled) and telemetry.work_from) or telemetry
    if isinstance(source, Prometheus):
        return bool(source.deferrable_query or source.work_query)
    return isinstance(source, Kafka)
