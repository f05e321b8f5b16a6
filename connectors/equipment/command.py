"""What an actuator is told, and what it reports."""

from typing import Literal

from msgspec import Struct

from controller.modes import Mode
from controller.site import Site
from controller.slot import Decision


class Command(Struct, frozen=True, gc=False):
    """One slot's orders. Times are UTC seconds."""

    site: str
    start: int
    expires: int
    mode: Mode
    battery_kw: float
    """Positive charges, negative discharges, zero rests."""
    work_kw: float | None
    """The power allowed for deferrable work. None sets no limit."""
    reason: str
    replay: str | None = None
    """The name of the replay that made it. No actuator obeys such a command."""

    @property
    def id(self) -> str:
        return f"{self.site}-{self.start}"


def command_for(site: Site, decision: Decision, replay: str | None = None) -> Command:
    return Command(
        site.name,
        decision.start,
        decision.start + site.slot_seconds,
        decision.mode,
        decision.charge_kw - decision.discharge_kw,
        decision.work_kw if site.deferral or decision.work_kw else None,
        decision.reason,
        replay,
    )


class Outcome(Struct, frozen=True, gc=False):
    """What became of a command."""

    status: Literal["applied", "shadow", "ignored", "released", "failed"]
    detail: str
    battery_kw: float = 0.0
    """What the equipment accepted."""
    measured_kw: float | None = None
    """The battery's measured power since then, once it is known."""
