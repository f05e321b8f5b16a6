"""The one way from what a source said to a reading that may be acted on."""

from math import isfinite

from connectors.equipment.reading import Raw, Reading
from connectors.equipment.settings import Kafka, Prometheus, Source
from controller.modes import Mode
from controller.site import Site

KW_PER_UNIT = {None: 1.0, "W": 0.001, "kW": 1.0, "MW": 1000.0}
# Shares of the most that the site can draw: a meter's noise around zero, and the most that any overload explains.
NOISE = 0.01
OVERLOAD = 2.0
# Below this share of the typical load, a unit that is a thousand times off is likelier than an idle site.
IMPLAUSIBLY_LOW = 0.005
GAUGE_OVERSHOOT_PERCENT = 102.0


def normalise(
    raw: Raw,
    site: Site,
    source: Source,
    *,
    live: bool,
    now: float | None = None,
    battery_source: Source | None = None,
    charge_source: Source | None = None,
    work_source: Source | None = None,
) -> Reading:
    """Pure, and never raises. `live` says that the equipment obeys us. Age is checked only where `now` is given.

    A value that came from another source than the load is read in that source's units.
    """
    faults = list(raw.problems)
    if now is not None and abs(now - raw.time) > source.max_age_seconds:
        age = f"{now - raw.time:,.0f} s old" if now > raw.time else f"{raw.time - now:,.0f} s in the future"
        faults.append(f"the newest reading is {age}, and telemetry.max_age_seconds is {source.max_age_seconds:g}")
        mode, note = _mode(raw, faults, "")
        return Reading(time=int(raw.time), mode=mode, note=note)

    battery_kw = _battery_kw(raw, site, battery_source or source, faults)
    load_kw = _load_kw(raw, site, source, battery_kw, faults)
    demand_kw, deferrable_kw, backlog_kwh = _demand(raw, site, work_source or source, load_kw, live, faults)
    percent, suspicion = _charge_percent(raw, site, charge_source or source)
    faults += raw.doubts
    dispatched = live and site.battery.capacity_kwh > 0
    if dispatched and not faults:
        if raw.charge is None:
            faults.append("no source gives the battery's charge, which live control needs: set telemetry.charge_from")
        if raw.on_mains is None:
            faults.append("no source says whether mains is on, which live control needs: set telemetry.status_from")
    mode, note = _mode(raw, faults, suspicion)
    return Reading(
        time=int(raw.time),
        mode=mode,
        note=note,
        load_kw=load_kw,
        demand_kw=None if raw.doubts else demand_kw,
        deferrable_kw=deferrable_kw,
        battery_kw=battery_kw,
        charge_percent=percent,
        stored_kwh=percent * site.battery.capacity_kwh / 100 if dispatched and percent is not None else None,
        backlog_kwh=backlog_kwh,
        on_mains=raw.on_mains,
        warnings=raw.warnings,
    )


def _mode(raw: Raw, faults: list[str], suspicion: str) -> tuple[Mode, str]:
    note = "; ".join(filter(None, dict.fromkeys([raw.alarm, *faults, suspicion])))
    if raw.on_mains is False:
        return Mode.OUTAGE, note
    return Mode.ALARM if raw.alarm else Mode.STALE if faults else Mode.SUSPECT if suspicion else Mode.NORMAL, note


def _most_kw(site: Site) -> float:
    return max(site.grid.limit_kw, site.max_load_kw, site.battery.charge_kw, site.battery.discharge_kw)


def _kw(name: str, value: float | None, site: Site, source: Source, faults: list[str]) -> float | None:
    if value is None:
        return None
    if not isfinite(value):
        faults.append(f"{name} reads {value}")
        return None
    has_units = isinstance(source, Prometheus | Kafka)
    kw = value * KW_PER_UNIT[getattr(source, "power_unit", None)]
    limit_kw = OVERLOAD * _most_kw(site)
    if abs(kw) <= limit_kw:
        return kw
    mend = "check the source, and grid.limit_kw"
    if has_units:
        for unit, word in (("kW", "kilowatts"), ("W", "watts")):
            if abs(value) * KW_PER_UNIT[unit] <= limit_kw:
                mend = f'if the source gives {word}, set power_unit = "{unit}"'
                break
    faults.append(f"{name} of {kw:,.0f} kW is impossible at a {_most_kw(site):,.0f} kW site: {mend}")
    return None


def _battery_kw(raw: Raw, site: Site, source: Source, faults: list[str]) -> float | None:
    kw = _kw("battery power", raw.battery, site, source, faults)
    return 0.0 - kw if kw is not None and source.charging_sign == "negative" else kw


def _load_kw(raw: Raw, site: Site, source: Source, battery_kw: float | None, faults: list[str]) -> float | None:
    if raw.load is None and not raw.problems:
        faults.append("the source gives no load")
    kw = _kw("a load", raw.load, site, source, faults)
    if kw is None:
        return None
    if source.import_sign == "negative":
        kw = 0.0 - kw
    noise_kw = NOISE * _most_kw(site)
    if kw < -noise_kw:
        other = "negative" if source.import_sign == "positive" else "positive"
        mend = f'if the meter shows import as {other}, set import_sign = "{other}"'
        if source.measures == "load":
            mend += ', and measures = "grid" if it also sees the battery'
        faults.append(f"a draw of {kw:,.0f} kW would be an export: {mend}")
        return None
    if source.measures == "grid" and site.battery.capacity_kwh > 0:
        if battery_kw is None:
            if not faults:
                faults.append('measures = "grid" needs the battery\'s power, and no source gives it')
            return None
        kw -= battery_kw
        if kw < -noise_kw:
            faults.append(
                f"the battery charges at {battery_kw:,.0f} kW, more than the meter shows: check charging_sign, "
                'or set measures = "load" if the meter does not see the battery'
            )
            return None
    if mend := _too_low(kw, site, source):
        faults.append(f"a load of {kw:,.4g} kW is far below load.typical_kw: {mend}")
        return None
    return max(kw, 0.0)


def _too_low(kw: float, site: Site, source: Source) -> str:
    if not isinstance(source, Prometheus | Kafka) or not 0 < kw < IMPLAUSIBLY_LOW * (site.load.typical_kw or 0):
        return ""
    if source.power_unit is None:
        return 'set power_unit = "MW" if the source gives megawatts, or "kW" if the reading is right'
    return 'if the source gives kilowatts, set power_unit = "kW"' if source.power_unit == "W" else ""


def _demand(
    raw: Raw, site: Site, source: Source, load_kw: float | None, live: bool, faults: list[str]
) -> tuple[float | None, float | None, float | None]:
    """The load with no deferral, its deferrable part, and the backlog.

    A scheduler that obeys us changes what the meter sees, so the work that runs is swapped for the work that arrives.
    """
    if site.deferral is None or load_kw is None:
        return load_kw, None, None
    known = len(faults)
    work_kw = _kw("running work", raw.work, site, source, faults)
    arriving_kw = _kw("arriving work", raw.deferrable, site, source, faults)
    for name, value in (("running work", work_kw), ("arriving work", arriving_kw), ("the backlog", raw.backlog_kwh)):
        if value is not None and not 0 <= value <= 1e9:
            faults.append(f"{name} cannot be {value:,g}")
    if work_kw is not None and work_kw > load_kw + NOISE * _most_kw(site):
        faults.append(f"running work of {work_kw:,.0f} kW is more than the whole load: check power_unit")
    if live and raw.work is None and not faults:
        faults.append("live deferral needs the power of the deferrable work that runs now: set work_query")
    if len(faults) > known or (live and work_kw is None):
        return None, None, None
    if not live or work_kw is None:
        # Nothing waits, so work runs as it arrives.
        part_kw = arriving_kw if work_kw is None else work_kw
        return load_kw, None if part_kw is None else min(part_kw, load_kw), None
    urgent_kw, share = max(load_kw - work_kw, 0.0), site.deferral.share
    if arriving_kw is None:
        if not 0 < share < 1:
            faults.append("live deferral needs the rate at which work arrives: set deferrable_query or deferral.share")
            return None, None, None
        arriving_kw = urgent_kw * share / (1 - share)
    return urgent_kw + arriving_kw, arriving_kw, raw.backlog_kwh


def _charge_percent(raw: Raw, site: Site, source: Source) -> tuple[float | None, str]:
    """The charge, or why it is not believed."""
    if raw.charge is None:
        return None, ""
    unit = source.charge_unit if isinstance(source, Prometheus | Kafka) else "percent"
    if unit is None and 0 < raw.charge <= 1:
        return None, (
            f'a charge of {raw.charge:g} looks like a fraction: set charge_unit = "fraction", '
            'or "percent" if the battery is really that low'
        )
    percent = raw.charge
    if unit == "fraction":
        percent *= 100
    elif unit == "kWh":
        if not site.battery.capacity_kwh:
            return None, ""
        percent *= 100 / site.battery.capacity_kwh
    if 0 <= percent <= GAUGE_OVERSHOOT_PERCENT:
        return min(percent, 100.0), ""
    mend = ": check charge_unit" if isinstance(source, Prometheus | Kafka) else ""
    return None, f"a charge of {percent:,g}% is impossible{mend}"
