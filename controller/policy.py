"""What a policy sees and what it proposes. The guard has the last word."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from msgspec import Struct

from controller.backlog import Backlog
from controller.modes import Mode
from controller.peaks import Peaks
from controller.quotes import Quotes
from controller.site import Site
from controller.slot import Slot


class View(Struct, frozen=True, gc=False):
    """The site as a slot begins. It holds nothing that is not yet published."""

    slot: Slot
    mode: Mode
    price_usd_per_mwh: float | None
    """The best knowledge of this slot's billed price, adder included. None where no price is fresh enough."""
    price_age_slots: int
    quotes: Quotes
    stored_kwh: float
    can_charge_kw: float
    can_discharge_kw: float
    urgent_kw: float
    """Load that cannot wait."""
    deferrable_kw: float
    """Deferrable work that arrives in this slot."""
    backlog: Backlog
    """Work that waits, this slot's arrivals included."""
    least_work_kw: float
    """What deadlines call for."""
    most_work_kw: float
    """All that waits, or all that the site has room for."""
    peaks: Peaks
    ceiling_kw: float
    """The highest grid draw that sets no new billed peak. Infinite with no demand charge."""


class Proposal(Struct, frozen=True, gc=False):
    battery_kw: float
    """Positive charges, negative discharges."""
    reason: str
    work_kw: float | None = None
    """Power for deferrable work. None serves it as fast as it arrives."""
    pays_for_peak: bool = False
    """The policy has weighed the demand charge. Otherwise charging and catch-up work stop at the ceiling."""


class Memory(Struct, frozen=True, gc=False):
    """All that a policy keeps between slots: values that msgspec can store, never changed in place."""

    recent: Any = None
    """Saved with each slot, so keep it to a few kB."""
    learned: Any = None
    """Saved only when it is a new object, so it may be large if it changes about daily."""


class Policy(ABC):
    """A pure rule. It is asked in every slot and mode, so that it keeps learning when it may not act."""

    recent_type: ClassVar[Any] = Any
    learned_type: ClassVar[Any] = Any

    def __init__(self, site: Site) -> None:
        self.site = site

    def start(self) -> Memory:
        return Memory()

    @abstractmethod
    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]: ...

    def prepare(self, memory: Memory) -> None:  # noqa: B027
        """Called between live slots, to fill caches that the next slot needs. It changes no decision."""
