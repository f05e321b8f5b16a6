"""Reading a site file."""

import tomllib
from pathlib import Path
from typing import Any

import msgspec

from connectors.equipment.settings import Actuator, Shadow, Telemetry
from connectors.files.text import read_text
from connectors.site_errors import explain
from connectors.urdb import resolve_tariff
from controller.errors import InputError
from controller.policies import check_policy_name
from controller.site import Site

MAX_BYTES = 1_000_000


class SiteFile(Site, frozen=True):
    """The site, and how to reach its equipment."""

    telemetry: Telemetry | None = None
    actuator: Actuator = Shadow()


def load_site(path: str | Path) -> SiteFile:
    """Read and check a site file. A mistake raises `InputError`, naming the key, the value and what is allowed."""
    path = Path(path)
    text = read_text(path, "site file", MAX_BYTES)
    try:
        return parse_site(text, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_site(text: str, folder: Path) -> SiteFile:
    """`folder` is where the files that the text names are looked for."""
    settings = _tables(text)
    if isinstance(settings.get("tariff"), dict):
        settings["tariff"] = resolve_tariff(settings["tariff"], folder)
    try:
        site = msgspec.convert(settings, SiteFile)
    except msgspec.ValidationError as error:
        raise InputError(explain(error, settings, SiteFile)) from error
    check_policy_name(site.policy.name)
    return site


def _tables(text: str) -> dict[str, Any]:
    # Word processors and old Macs leave these behind, and TOML accepts neither.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        curly = any(quote in text for quote in "\u201c\u201d")
        raise InputError(f"not valid TOML: {error}{'. Use straight quotes' if curly else ''}") from error
