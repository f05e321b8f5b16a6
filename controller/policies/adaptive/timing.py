"""The planner's clock. It counts steps from the epoch; a step is a slot, but no shorter than five minutes."""

from msgspec import Struct

from controller.durations import HOUR
from controller.quotes import WINDOW_SECONDS
from controller.site import Site

SHORTEST_STEP_SECONDS = 300


class Timing(Struct, frozen=True, array_like=True):
    step_seconds: int
    billed_steps: int
    """How many steps' prices are averaged into one billed price."""
    certain: bool
    """Billed prices are known ahead, so there is nothing to learn."""

    @classmethod
    def of(cls, site: Site) -> "Timing":
        settlement, step_seconds = site.market.settlement, max(site.slot_seconds, SHORTEST_STEP_SECONDS)
        billed_steps = max(WINDOW_SECONDS.get(settlement, 0) // step_seconds, 1)
        return cls(step_seconds, billed_steps, settlement in ("day-ahead", "tariff"))

    @property
    def hour(self) -> int:
        return HOUR // self.step_seconds

    @property
    def day(self) -> int:
        return 24 * self.hour
