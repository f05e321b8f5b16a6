"""A tariff from the OpenEI Utility Rate Database, rewritten as the keys of a site file's `[tariff]` section."""

import json
from collections import defaultdict
from itertools import groupby, pairwise
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from connectors.files.text import read_text
from controller.errors import InputError
from controller.settings import Fraction, NonNegative, Signed
from controller.tariff import Tariff

MAX_BYTES = 5_000_000
UNBOUNDED = 1e30
# Fields that describe a tariff or say who may take it, and rules for export, which never happens.
NO_EFFECT_ON_THE_BILL = frozenset(
    """
    _id approved basicinformationcomments country demandcomments demandunits description dgrules eiaid enddate
    energycomments is_default isdefault label latest_update name peakkwcapacityhistory peakkwcapacitymax
    peakkwcapacitymin peakkwhusagehistory peakkwhusagemax peakkwhusagemin phasewiring revisions sector servicetype
    source sourceparent startdate supercedes supersedes uri usenetmetering utility voltagecategory voltagemaximum
    voltageminimum coincidentrateunit coincidentrateschedule
    """.split()  # noqa: SIM905
)
ATTRIBUTE_LISTS = ("demandattrs", "energyattrs", "fixedattrs")

Table = dict[str, Any]
Year = Meta(min_length=12, max_length=12)
Index = Annotated[float, Meta(ge=0, le=1000, multiple_of=1)]
Schedule = Annotated[list[Annotated[list[Index], Meta(min_length=24, max_length=24)]], Year]


class Tier(Struct, frozen=True):
    rate: Signed = 0.0
    adj: Signed = 0.0
    max: Annotated[float, Meta(gt=0)] = UNBOUNDED
    unit: str = ""
    sell: Signed = 0.0


Structure = list[tuple[Tier, ...]]


class Urdb(Struct):
    """The fields that are billed."""

    energyratestructure: Structure = []
    energyweekdayschedule: Schedule | None = None
    energyweekendschedule: Schedule | None = None
    fueladjustmentsmonthly: Annotated[list[Signed], Year] | None = None
    demandratestructure: Structure = []
    demandweekdayschedule: Schedule | None = None
    demandweekendschedule: Schedule | None = None
    demandrateunit: str = "kW"
    demandwindow: float = 15
    flatdemandstructure: Structure = []
    flatdemandmonths: Annotated[list[Index], Year] | None = None
    flatdemandunit: str = "kW"
    lookbackpercent: Fraction = 0.0
    lookbackrange: Annotated[int, Meta(ge=0, le=36)] = 0
    lookbackmonths: Annotated[list[bool], Year] | None = None
    fixedchargefirstmeter: NonNegative = 0.0
    fixedchargeunits: str = "$/month"
    fixedmonthlycharge: NonNegative = 0.0
    mincharge: NonNegative = 0.0
    minchargeunits: str = "$/month"
    minmonthlycharge: NonNegative = 0.0
    annualmincharge: NonNegative = 0.0


def resolve_tariff(section: Table, folder: Path) -> Table:
    """The section with its `urdb` key, a path from `folder`, replaced by what the file says."""
    if "urdb" not in section:
        return section
    name = section["urdb"]
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"tariff.urdb = {name!r} must be the path of a URDB JSON file")
    merged = read_urdb(folder / name)
    if section.get("demand") and "demand" in merged:
        merged["notes"].append(
            f"The site file's demand charges are billed on top of those in {Path(name).name}. If they are the same "
            "charges, their savings count twice: remove [[tariff.demand]]."
        )
    for key, value in section.items():
        if key in ("demand", "notes") and isinstance(value, list):
            merged[key] = value + merged.get(key, [])
        elif key in merged:
            raise InputError(f"tariff.{key} is also given by {name}: remove one of the two")
        elif key != "urdb":
            merged[key] = value
    return merged


def read_urdb(path: Path) -> Table:
    text = read_text(path, "tariff file", MAX_BYTES)
    try:
        fields = _the_tariff(json.loads(text, object_pairs_hook=_plain_object))
        urdb = msgspec.convert(fields, Urdb, strict=False)
        section = _section(urdb)
        if not (section.get("energy") or section.get("demand")):
            raise ValueError("no rates found: expected energyratestructure, demandratestructure or flatdemandstructure")
        msgspec.convert(section, Tariff)
        return section | {"notes": [f"{path.name}: {note}." for note in _not_billed(fields, urdb)]}
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError:
        raise InputError(f"{path}: not a URDB tariff: it is nested too deeply") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: {error}") from error


def _plain_object(pairs: list[tuple[str, Any]]) -> Table:
    """The case of a key varies between versions, and an unset field may be absent, null or empty."""
    plain: Table = {}
    for key, value in pairs:
        if value in (None, ""):
            continue
        name = key.strip().lower()
        if name in plain and plain[name] != value:
            raise ValueError(f"{key!r} is given twice, with different values")
        plain[name] = value
    return plain


def _the_tariff(document: object) -> Table:
    if isinstance(document, dict):
        document = document.get("items", [document])
    if not isinstance(document, list) or not all(isinstance(item, dict) for item in document):
        raise ValueError("not a URDB tariff: expected an object, or a list of one")
    if len(document) != 1:
        raise ValueError(f"it holds {len(document)} tariffs: keep only the site's own")
    return {field: value for field, value in document[0].items() if value != []}


def _section(urdb: Urdb) -> Table:
    section: Table = {"energy": _energy(urdb), "demand": _flat_demand(urdb) + _timed_demand(urdb)}
    section |= {"minimum_usd_per_month": urdb.minmonthlycharge, "minimum_usd_per_year": urdb.annualmincharge}
    if urdb.mincharge:
        section[f"minimum_usd_per_{_time_unit('minchargeunits', urdb.minchargeunits)}"] = urdb.mincharge
    if not urdb.fixedchargefirstmeter:
        section["fixed_usd_per_month"] = urdb.fixedmonthlycharge
    elif (unit := _time_unit("fixedchargeunits", urdb.fixedchargeunits)) == "year":
        section["fixed_usd_per_month"] = urdb.fixedchargefirstmeter / 12
    else:
        section[f"fixed_usd_per_{unit}"] = urdb.fixedchargefirstmeter
    return {key: value for key, value in section.items() if value}


def _time_unit(field: str, text: str) -> str:
    unit = text.strip().lower().removeprefix("$/")
    if unit not in ("day", "month", "year"):
        raise ValueError(f"{field} = {text!r} must be '$/day', '$/month' or '$/year'")
    return unit


def _energy(urdb: Urdb) -> list[Table]:
    fuel, rates = urdb.fueladjustmentsmonthly or [0.0] * 12, []
    for period, hours in _hours_by_period(urdb, "energy").items():
        tiers = _tiers(urdb, "energyratestructure", period)
        bounds = [_energy_bound(tier, tiers) for tier in tiers[:-1]]
        for extra in sorted({fuel[month - 1] for month, _ in hours}):
            first, *later = (tier.rate + tier.adj + extra for tier in tiers)
            above = [bound | {"usd_per_kwh": rate} for bound, rate in zip(bounds, later, strict=True)]
            when = _when({day: spans for day, spans in hours.items() if fuel[day[0] - 1] == extra})
            rates.append(when | {"usd_per_kwh": first, "tiers": above})
    return rates


def _energy_bound(tier: Tier, tiers: tuple[Tier, ...]) -> Table:
    unit = tier.unit or tiers[0].unit or "kWh"
    key = {"kwh": "above_kwh", "kwh daily": "above_kwh_per_day"}.get(unit.strip().lower())
    if key is None:
        raise ValueError(f"energyratestructure has tiers in {unit!r}, and only 'kWh' and 'kWh daily' can be billed")
    return {key: tier.max}


def _flat_demand(urdb: Urdb) -> list[Table]:
    if not urdb.flatdemandstructure:
        return []
    if urdb.flatdemandmonths is None and len(urdb.flatdemandstructure) > 1:
        raise ValueError("flatdemandstructure has several periods, and flatdemandmonths is missing")
    seasons: defaultdict[tuple[Tier, ...], list[int]] = defaultdict(list)
    for month, period in enumerate(urdb.flatdemandmonths or [0] * 12, 1):
        seasons[_tiers(urdb, "flatdemandstructure", int(period))].append(month)
    ratchet = {}
    if urdb.lookbackpercent:
        months = [month for month, counts in enumerate(urdb.lookbackmonths or [], 1) if counts] or list(range(1, 13))
        ratchet["ratchet"] = {
            "share": urdb.lookbackpercent,
            "lookback_months": urdb.lookbackrange or 11,
            "months": months,
        }
    return [
        {"name": f"monthly demand {number}" if len(seasons) > 1 else "monthly demand", "months": months}
        | rates
        | ratchet
        for number, (tiers, months) in enumerate(seasons.items(), 1)
        if (rates := _demand_rates(tiers))
    ]


def _timed_demand(urdb: Urdb) -> list[Table]:
    return [
        {"name": f"demand period {period + 1}"} | _when(hours) | rates
        for period, hours in _hours_by_period(urdb, "demand").items()
        if (rates := _demand_rates(_tiers(urdb, "demandratestructure", period)))
    ]


def _demand_rates(tiers: tuple[Tier, ...]) -> Table:
    """Empty for a period that is free."""
    if not any(tier.rate + tier.adj for tier in tiers):
        return {}
    above = [{"above_kw": below.max, "usd_per_kw_month": tier.rate + tier.adj} for below, tier in pairwise(tiers)]
    return {"usd_per_kw_month": tiers[0].rate + tiers[0].adj, "tiers": above}


def _tiers(urdb: Urdb, field: str, period: int) -> tuple[Tier, ...]:
    structure: Structure = getattr(urdb, field)
    if period >= len(structure) or not structure[period]:
        raise ValueError(f"a schedule uses period {period} (counted from 0), and {field} has no rate for it")
    tiers = structure[period]
    if any(tier.max >= UNBOUNDED for tier in tiers[:-1]):
        raise ValueError(f"{field}[{period}]: each tier but the last needs a max")
    return tiers


def _hours_by_period(urdb: Urdb, kind: str) -> dict[int, dict[tuple[int, str], list[str]]]:
    """For each period, its spans of the clock by month and kind of day."""
    periods, hours = len(getattr(urdb, f"{kind}ratestructure")), defaultdict[int, Any](lambda: defaultdict(list))
    for days in ("weekday", "weekend") if periods else ():
        schedule = getattr(urdb, f"{kind}{days}schedule")
        if schedule is None and periods > 1:
            raise ValueError(f"{kind}ratestructure has several periods, and {kind}{days}schedule is missing")
        for month, by_hour in enumerate(schedule or [[0] * 24] * 12, 1):
            for period, run in groupby(range(24), by_hour.__getitem__):
                span = list(run)
                hours[int(period)][month, f"{days}s"].append(f"{span[0]}-{span[-1] + 1}")
    return dict(sorted(hours.items()))


def _when(hours: dict[tuple[int, str], list[str]]) -> Table:
    months: defaultdict[tuple[str, str], list[int]] = defaultdict(list)
    for (month, days), spans in hours.items():
        months[days, ", ".join(spans)].append(month)
    first, *also = ({"months": listed, "days": days, "hours": spans} for (days, spans), listed in months.items())
    return {**first, "also": also}


def _not_billed(fields: Table, urdb: Urdb) -> list[str]:
    """A note for all that could change the bill and is not handled, fields that we have never heard of included."""
    notes: list[str] = []
    known = {*NO_EFFECT_ON_THE_BILL, *ATTRIBUTE_LISTS, *Urdb.__struct_fields__}
    names = [field for field, value in fields.items() if field not in known and _is_set(value)]
    for field in ("energyratestructure", "demandratestructure", "flatdemandstructure"):
        tiers = [tier for period in fields.get(field, []) for tier in period]
        if any("rate" not in tier and "adj" not in tier for tier in tiers):
            notes.append(f"{field} has a tier with no rate, which is billed as free")
        names += sorted({f"{field}.{key}" for tier in tiers for key in tier if key not in Tier.__struct_fields__})
    for field in ATTRIBUTE_LISTS:
        listed = fields.get(field, [])
        for entry in listed if isinstance(listed, list) else [listed]:
            # The entries that start with "TOU" only give the periods their names.
            names += (
                f"{field}: {key}" for key in (entry if isinstance(entry, dict) else [entry]) if str(key)[:3] != "tou"
            )
    names += ["lookbackpercent"] * bool(urdb.lookbackpercent and not urdb.flatdemandstructure)
    names += ["fueladjustmentsmonthly"] * bool(_is_set(urdb.fueladjustmentsmonthly) and not urdb.energyratestructure)
    notes += [f"{name[:100]!r} is not handled, and is left out of the bill" for name in names]

    for field, structure in ("demandrateunit", urdb.demandratestructure), ("flatdemandunit", urdb.flatdemandstructure):
        units = {getattr(urdb, field), *(tier.unit for period in structure for tier in period if tier.unit)}
        for unit in sorted(unit for unit in units if structure and unit.strip().lower() != "kw"):
            if unit.strip().lower() != "kva":
                raise ValueError(f"{field} = {unit!r} cannot be billed: only 'kW' and 'kVA' can")
            notes.append(f"{field} = {unit!r} is billed as kW, as if the power factor were 1")
    if urdb.demandwindow not in (0, 15):
        notes.append(f"demandwindow = {urdb.demandwindow:g} is not handled: demand is averaged over 15 minutes")
    return notes


def _is_set(value: object) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    return any(map(_is_set, value)) if isinstance(value, list) else bool(value)
