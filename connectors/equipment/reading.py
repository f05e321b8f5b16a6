"""What a source said, and what is believed of it. None means unknown, never zero."""

from msgspec import Struct

from controller.modes import Mode


class Raw(Struct, frozen=True, kw_only=True, gc=False):
    """Values in the source's own units and signs."""

    time: float
    """When the oldest of them was measured, in UTC seconds."""
    load: float | None = None
    battery: float | None = None
    charge: float | None = None
    on_mains: bool | None = None
    alarm: str = ""
    work: float | None = None
    """The power that deferrable work draws now. It is part of the load."""
    deferrable: float | None = None
    """The rate at which deferrable work arrives, as a power."""
    backlog_kwh: float | None = None
    problems: tuple[str, ...] = ()
    """Why the source cannot be used."""
    doubts: tuple[str, ...] = ()
    """Why its load, though shown, should not be acted on."""
    warnings: tuple[str, ...] = ()


class Reading(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    time: int
    mode: Mode = Mode.NORMAL
    note: str = ""
    """Why the mode is not normal."""
    load_kw: float | None = None
    """What the site draws, apart from the battery."""
    demand_kw: float | None = None
    """What it would draw if no work were deferred: the load of a `Slot`."""
    deferrable_kw: float | None = None
    battery_kw: float | None = None
    """Positive charges."""
    charge_percent: float | None = None
    stored_kwh: float | None = None
    """Set only where the battery obeys us."""
    backlog_kwh: float | None = None
    """Set only where the scheduler obeys us."""
    on_mains: bool | None = None
    released: bool = False
    """The actuator has refused or ended this slot's command, so the battery is at rest unless measured otherwise."""
    warnings: tuple[str, ...] = ()
