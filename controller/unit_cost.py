"""A unit cost that rises with the power drawn: the paper's C(P), less the market's price."""

from itertools import pairwise
from math import inf, sqrt
from typing import Annotated, NamedTuple, TypeVar

from msgspec import Meta

from controller.series import Floats
from controller.settings import NonNegative, Section

Draw = TypeVar("Draw", float, Floats)
# A draw aimed exactly at a step must not be pushed over it by rounding.
STEP_TOLERANCE_KW = 1e-3


class Step(Section, frozen=True):
    """A slot that draws more than `above_kw` pays `usd_per_mwh` more for all of its energy. Steps add up."""

    above_kw: NonNegative
    usd_per_mwh: NonNegative


class Line(NamedTuple):
    """A cost in $/h of `usd_per_mwh * grid_kw / 1000 + usd_per_hour`."""

    usd_per_mwh: float
    usd_per_hour: float


class Surcharge(Section, frozen=True):
    """The `[market.surcharge]` section: what each MWh costs on top of the price, given the slot's grid draw."""

    usd_per_mwh_per_mw: NonNegative = 0.0
    usd_per_mwh_per_mw_squared: NonNegative = 0.0
    steps: Annotated[tuple[Step, ...], Meta(max_length=20)] = ()

    def usd_per_mwh(self, grid_kw: Draw) -> Draw:
        mw = grid_kw / 1000
        return (self.usd_per_mwh_per_mw + self.usd_per_mwh_per_mw_squared * mw) * mw + self._steps_usd_per_mwh(grid_kw)

    def usd_per_hour(self, grid_kw: Draw) -> Draw:
        return self.usd_per_mwh(grid_kw) * grid_kw / 1000

    def marginal_usd_per_mwh(self, grid_kw: Draw) -> Draw:
        """C(P) + P·C'(P): the cost of one more MWh. It leaves out the jump at a step."""
        mw = grid_kw / 1000
        smooth = (2 * self.usd_per_mwh_per_mw + 3 * self.usd_per_mwh_per_mw_squared * mw) * mw
        return smooth + self._steps_usd_per_mwh(grid_kw)

    def best_draw_kw(self, margin_usd_per_mwh: float, low_kw: float, high_kw: float) -> float:
        """The draw in the range that gains most, where each MWh earns the margin and pays the surcharge."""
        edges = sorted({low_kw, high_kw, *(step.above_kw for step in self.steps if low_kw < step.above_kw < high_kw)})
        candidates = edges + [
            min(max(self._stationary_kw(margin_usd_per_mwh - self._steps_usd_per_mwh(right)), left), right)
            for left, right in pairwise(edges)
        ]
        return max(candidates, key=lambda kw: ((margin_usd_per_mwh - self.usd_per_mwh(kw)) * kw, kw))

    def lower_lines(self, limit_kw: float, pieces: int = 16) -> tuple[Line, ...]:
        """Lines that never exceed `usd_per_hour` from 0 to the limit. Their maximum is a convex lower bound of it."""
        draws = {limit_kw * piece / pieces for piece in range(pieces + 1)}
        draws |= {step.above_kw for step in self.steps if step.above_kw < limit_kw}
        corner, lines = 0.0, []
        while corner < limit_kw:
            # The next corner of the lower hull is the farthest of those that the gentlest slope reaches.
            slope, corner = min(
                ((self._chord_usd_per_mwh(corner, kw), kw) for kw in draws if kw > corner),
                key=lambda chord: (round(chord[0], 9), -chord[1]),
            )
            touch_kw = self.best_draw_kw(slope, 0.0, limit_kw)
            lines.append(Line(slope, self.usd_per_hour(touch_kw) - slope * touch_kw / 1000))
        return tuple(lines)

    def _chord_usd_per_mwh(self, left_kw: float, right_kw: float) -> float:
        return (self.usd_per_hour(right_kw) - self.usd_per_hour(left_kw)) / (right_kw - left_kw) * 1000

    def _steps_usd_per_mwh(self, grid_kw: Draw) -> Draw:
        total = grid_kw * 0.0
        for step in self.steps:
            total = total + step.usd_per_mwh * (grid_kw > step.above_kw + STEP_TOLERANCE_KW)
        return total

    def _stationary_kw(self, margin_usd_per_mwh: float) -> float:
        """Where the smooth part's marginal cost, 2aP + 3bP², meets the margin."""
        if margin_usd_per_mwh <= 0:
            return 0.0
        linear = self.usd_per_mwh_per_mw
        divisor = linear + sqrt(linear**2 + 3 * self.usd_per_mwh_per_mw_squared * margin_usd_per_mwh)
        return 1000 * margin_usd_per_mwh / divisor if divisor else inf
