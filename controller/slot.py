"""What goes into one step, and what comes out. Times are UTC seconds and name an interval's start."""

from msgspec import Struct

from controller.modes import Mode


class Price(Struct, frozen=True, array_like=True, gc=False):
    start: int
    usd_per_mwh: float


class Metered(Struct, frozen=True, gc=False):
    """Mean measured power over one slot. Battery power is positive when charging."""

    load_kw: float
    battery_kw: float


class Slot(Struct, frozen=True, omit_defaults=True, gc=False):
    """All that became known since the slot before. None means unknown, never zero."""

    start: int
    prices: tuple[Price, ...] = ()
    """Real-time prices, one for each slot, oldest first. None is for a later slot than this."""
    load_kw: float | None = None
    """What the site would draw with no battery and no deferral."""
    deferrable_kw: float | None = None
    """The part of the load that may wait, where the source says."""
    day_ahead: tuple[Price, ...] = ()
    """Newly published day-ahead prices, one for each hour, oldest first."""
    stored_kwh: float | None = None
    """Measured, and set only where the battery obeys us."""
    backlog_kwh: float | None = None
    """Measured, and set only where the scheduler obeys us."""
    metered: Metered | None = None
    """What really happened in the slot before, where the equipment obeys us."""
    mode: Mode = Mode.NORMAL
    note: str = ""
    """Why the mode is not normal."""


class Decision(Struct, frozen=True, gc=False):
    """Powers are means over the slot, and levels are at its end."""

    start: int
    mode: Mode
    demand_kw: float
    served_kw: float
    grid_kw: float
    charge_kw: float
    discharge_kw: float
    stored_kwh: float
    backlog_kwh: float
    work_kw: float
    """The power allowed for deferrable work."""
    missed_kwh: float
    """Work whose deadline passed in this slot. It stays in the backlog."""
    guarded: bool
    """The guard changed what the policy proposed."""
    reason: str
