"""Prices to $/MWh and load to kW."""

import re
from collections.abc import Callable

import numpy as np

from connectors.files.limits import MAX_USD_PER_MWH
from connectors.files.names import words
from connectors.files.request import DAY_AHEAD, Request
from controller.errors import InputError
from controller.series import Floats

PRICE_UNITS = {"usd_per_mwh": ("$/MWh", 1), "usd_per_kwh": ("$/kWh", 1000), "cents_per_kwh": ("cents/kWh", 10)}
LOAD_UNITS = {
    "w": ("W", 1e-3),
    "kw": ("kW", 1),
    "mw": ("MW", 1e3),
    "wh": ("Wh", 1e-3),
    "kwh": ("kWh", 1),
    "mwh": ("MWh", 1e3),
}
LOW_USD_PER_MWH = 1
"""No market stays below this, and no tariff in $/kWh stays above it."""
CENTS_LIKE_USD_PER_MWH = 12
"""A market's prices in cents/kWh mostly lie below this. In $/MWh they do so only in a rare week."""
HIGH_USD_PER_MWH = 10_000
STAND_INS = (-9999, -99999, -999999, 99999, 999999)
"""What some exports write for a missing price."""
CENTS = r"¢|\b(cents?|ct|pence)\b"
DECIMALS = 10
"""A converted value is rounded to these, so that 0.0348036 $/kWh is 34.8036 $/MWh and not a hair off."""


def price_unit_in(text: str) -> str | None:
    said = _short(text)
    if re.search(r"kwh\b", said):
        if re.search(r"\bmills?\b", said):  # a thousandth of a dollar
            return "usd_per_mwh"
        return "cents_per_kwh" if re.search(rf"{CENTS}|\b[cp] (per )?kwh|\bkwh c$", said) else "usd_per_kwh"
    return "usd_per_mwh" if re.search(r"mwh\b|(\$|per) mw\b", said) else None


def load_unit_in(text: str) -> str | None:
    found = set(re.findall(r"\b[km]?wh?\b", _short(text)))
    return found.pop() if len(found) == 1 else None


def _short(text: str) -> str:
    said = " ".join(words(line) for line in text.splitlines())
    said = re.sub(r"\b(?:(k)(?:ilo)? ?|(m)ega ?)?watts?(?: ?(h)ours?)?\b", r"\1\2w\3", said)
    said = re.sub(r"\b([km]) (?=w(h|hrs?)?\b)", r"\1", said)
    said = re.sub(r"\b([km]?w) ?(h|hrs?|hours)\b", r"\1h", said)
    return re.sub(r"\b([km]?w)h (per )?(h|hr|hour)$", r"\1", said)


def in_usd_per_mwh(
    values: Floats, said: list[str], request: Request, source: str, place: Callable[[int], str]
) -> tuple[Floats, str]:
    """`said` holds the texts that may state a unit, most trusted first."""
    stated = next(filter(None, map(price_unit_in, said)), None)
    sizes = np.abs(values[np.abs(values) > 0])
    typical = float(np.median(sizes)) if len(sizes) else LOW_USD_PER_MWH
    low = typical < LOW_USD_PER_MWH and np.quantile(sizes, 0.9) < 2 * LOW_USD_PER_MWH
    in_cents = any(re.search(CENTS, words(text)) for text in said[:-1])
    like_cents = request.unit == "cents_per_kwh" and typical < CENTS_LIKE_USD_PER_MWH
    # The flag is meant for the real-time file. A day-ahead file takes it only where it is in doubt itself.
    given = request.unit if request.role is not DAY_AHEAD or (not stated and (low or in_cents or like_cents)) else None
    if low and not given and not stated and not in_cents:
        raise InputError(
            f"{source}: prices around {typical:.3g} look like $/kWh, and the file names no unit; "
            "pass --unit usd_per_kwh, or --unit usd_per_mwh if they are that low"
        )
    if not given and in_cents and stated != "cents_per_kwh":
        raise InputError(
            f"{source}: the prices are in cents, but not plainly for each kWh; pass --unit cents_per_kwh if they are, "
            "or convert them to dollars"
        )
    name, factor = PRICE_UNITS[given or stated or "usd_per_mwh"]
    if factor > 1 and typical * factor > HIGH_USD_PER_MWH:
        raise InputError(f"{source}: prices around {typical:.3g} are too high for {name}; pass --unit usd_per_mwh")
    if (stand_in := np.isin(values, STAND_INS) | (np.abs(values) > MAX_USD_PER_MWH / factor)).any():
        row = int(stand_in.argmax())
        raise InputError(f"{place(row)}: {values[row]:.0f} is not a real price; empty the cell to leave a gap")
    if given and stated and given != stated:
        name += f" by --unit, though the file says {PRICE_UNITS[stated][0]}"
    elif not given and not stated:
        doubt = ", and low: if they are cents/kWh, pass --unit cents_per_kwh" * (typical < CENTS_LIKE_USD_PER_MWH)
        name += f" (assumed{doubt})"
    elif not given and low and factor == 1:
        name += " (very low: if they are $/kWh, pass --unit usd_per_kwh)"
    if money := re.search(r"[€£]|\b(eur|gbp|cad|aud|pence|p(?= (per )?kwh))\b", words(" ".join(said[:-1]))):
        name += f" (the file has {money[0].upper()}, which is not converted)"
    return (values if factor == 1 else np.round(values * factor, DECIMALS)), name


def load_unit(said: list[str], request: Request, source: str) -> tuple[str, str]:
    """The unit's key, and how to tell of it."""
    stated = next(filter(None, map(load_unit_in, said)), None)
    unit = request.unit or stated
    if unit is None:
        raise InputError(f"{source} names no unit for its load; pass --load-unit with one of {', '.join(LOAD_UNITS)}")
    name = LOAD_UNITS[unit][0] + (" in each interval" if is_energy(unit) else "")
    return unit, name + (
        f" by --load-unit, though the file says {LOAD_UNITS[stated][0]}" if stated and stated != unit else ""
    )


def is_energy(unit: str) -> bool:
    return unit.endswith("h")


def in_kw(values: Floats, unit: str, hours: Floats) -> Floats:
    if unit == "kw":
        return values
    return np.round(values * LOAD_UNITS[unit][1] / (hours if is_energy(unit) else 1), DECIMALS)
