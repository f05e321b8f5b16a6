"""Whether to believe a measured battery level, and how far to lean on it."""

from msgspec import Struct

from controller.site import Site

# Gauges round, drift and recalibrate, so a reading may differ by this share of capacity from what power explains.
GAUGE_TOLERANCE = 0.05
READINGS_TO_ACCEPT_A_JUMP = 3


class Level(Struct, frozen=True, gc=False):
    """The last reading believed, and a run of later ones that disagree with it."""

    start: int
    kwh: float
    doubted_kwh: tuple[float, ...] = ()


def check_level(site: Site, last: Level | None, start: int, kwh: float) -> tuple[Level | None, str]:
    """The new memory, and why this reading is not believed, or an empty string."""
    battery = site.battery
    tolerance_kwh = GAUGE_TOLERANCE * battery.capacity_kwh
    if not 0 <= kwh <= battery.capacity_kwh + tolerance_kwh:
        return last, f"{kwh:,.0f} kWh is impossible in a {battery.capacity_kwh:,.0f} kWh battery"
    if last is None:
        return Level(start, kwh), ""
    slot_kwh = max(battery.charge_kw, battery.discharge_kw / battery.discharge_efficiency) * site.slot_hours
    # Only one slot's reach counts while a jump is doubted, or waiting would soon explain any jump.
    slots = max((start - last.start) // site.slot_seconds - len(last.doubted_kwh), 1)
    if abs(kwh - last.kwh) <= slots * slot_kwh + tolerance_kwh:
        return Level(start, kwh), ""
    persists = last.doubted_kwh and abs(kwh - last.doubted_kwh[-1]) <= tolerance_kwh
    doubted = (*last.doubted_kwh, kwh) if persists else (kwh,)
    if len(doubted) >= READINGS_TO_ACCEPT_A_JUMP:
        return Level(start, kwh), ""
    believed = Level(start - len(doubted) * site.slot_seconds, last.kwh, doubted)
    return believed, f"it jumped from {last.kwh:,.0f} to {kwh:,.0f} kWh"
