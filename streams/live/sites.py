"""From the files and folders that a command was given to the sites that can run."""

from collections.abc import Callable, Sequence
from pathlib import Path

from msgspec.structs import replace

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
    paths: Sequence[Path], check: Callable[[SiteFile], object] = lambda _: None
) -> tuple[list[SiteFile], list[str]]:
    """The sites that can run, and why each other file cannot. It raises if none can, or if two share a name."""
    sites, faults = [], []
    named: dict[str, Path] = {}
    for path in site_paths(paths):
        try:
            site = load_site(path)
        except InputError as error:
            faults.append(str(error))
            continue
        if (first := named.setdefault(site.name, path)) != path:
            raise InputError(f"{first} and {path} both have name = {site.name!r}: give each site its own")
        if site.market.price_lag_slots is None:
            site = replace(site, market=replace(site.market, price_lag_slots=LIVE_PRICE_LAG_SLOTS))
        try:
            check(site)
            sites.append(site)
        except InputError as error:
            faults.append(f"{path}: {error}")
    if not sites:
        raise InputError(faults[0] + (f" (and {len(faults) - 1} more site files are wrong)" if faults[1:] else ""))
    return sites, faults
