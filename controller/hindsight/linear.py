"""A linear program built from whole arrays of variables and rows, and its solvers."""

from typing import Literal, NamedTuple

import numpy as np
import piqp  # type: ignore[import-untyped, unused-ignore]
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix

from controller.billing_calendar import Indexes
from controller.errors import TidewattError
from controller.series import Floats

VARIABLES_FOR_SIMPLEX = 3000


class Term(NamedTuple):
    """Each variable times its factor is added to a row: by default the first to the first row, and so on."""

    factors: ArrayLike
    variables: Indexes
    rows: ArrayLike | None = None


class Rows:
    def __init__(self) -> None:
        self.sides = np.zeros(0)
        self._entries = [np.zeros((3, 0))]

    def add(self, sides: ArrayLike, *terms: Term) -> Indexes:
        first, self.sides = len(self.sides), np.append(self.sides, sides)
        for factors, variables, rows in terms:
            places = first + (np.arange(len(variables)) if rows is None else np.asarray(rows))
            self._entries.append(np.array(np.broadcast_arrays(factors, places, variables), float))
        return np.arange(first, len(self.sides))

    def matrix(self, width: int) -> csc_matrix:
        factors, rows, variables = np.hstack(self._entries)
        return csc_matrix((factors, (rows.astype(int), variables.astype(int))), shape=(len(self.sides), width))


class Program:
    def __init__(self) -> None:
        self.equal, self.at_most = Rows(), Rows()
        self.cost, self.low, self.high = np.zeros((3, 0))

    def variables(self, cost: ArrayLike, low: ArrayLike, high: ArrayLike) -> Indexes:
        first = len(self.cost)
        new = np.broadcast_arrays(cost, low, high)
        self.cost, self.low, self.high = map(np.append, (self.cost, self.low, self.high), new)
        return np.arange(first, len(self.cost))

    def constant(self, usd: float) -> Indexes:
        return self.variables(usd, 1.0, 1.0)

    def solve(self) -> tuple[Floats, Floats]:
        """The variables, and what one more on the side of each equation would cost."""
        free, width = self.high > self.low, len(self.cost)
        equal, at_most = self.equal.matrix(width), self.at_most.matrix(width)
        # An interior-point method fails on kW beside $/kWh, so both are brought near 1, and each range starts at 0.
        reach, cost = (self.high - self.low)[free], self.cost[free]
        unit, money = _typical(reach[np.isfinite(reach)]), 3 * _typical(np.abs(cost))
        scaled = Scaled(
            cost / money,
            equal[:, free],
            (self.equal.sides - equal @ self.low) / unit,
            at_most[:, free],
            (self.at_most.sides - at_most @ self.low) / unit,
            reach / unit,
        )
        large = len(cost) > VARIABLES_FOR_SIMPLEX
        found, duals = (large and _by_piqp(scaled)) or _by_highs(scaled, "highs-ipm" if large else "highs-ds")
        values = self.low.copy()
        values[free] += np.clip(found * unit, 0.0, reach)
        return values, duals * money


class Scaled(NamedTuple):
    cost: Floats
    equal: csc_matrix
    equal_sides: Floats
    at_most: csc_matrix
    at_most_sides: Floats
    high: Floats


def _typical(sizes: Floats) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _by_piqp(program: Scaled) -> tuple[Floats, Floats] | None:
    """It factorises directly, which suits a chain of slots: on a month with a backlog it is far ahead of HiGHS."""
    cost, equal, equal_sides, at_most, at_most_sides, high = program
    solver, no_squares = piqp.SparseSolver(), csc_matrix((len(cost), len(cost)))
    solver.setup(no_squares, cost, equal, equal_sides, at_most, None, at_most_sides, np.zeros(len(cost)), high)
    return (solver.result.x.copy(), -solver.result.y) if solver.solve() == piqp.PIQP_SOLVED else None


def _by_highs(program: Scaled, method: Literal["highs-ds", "highs-ipm"]) -> tuple[Floats, Floats]:
    from scipy.optimize import linprog

    cost, equal, equal_sides, at_most, at_most_sides, high = program
    if not len(cost):
        return cost, np.zeros(len(equal_sides))
    bounds = np.column_stack([np.zeros(len(cost)), high])
    solved = linprog(cost, at_most, at_most_sides, equal, equal_sides, bounds, method)  # type: ignore[call-overload]
    if solved.x is None or not solved.success:
        raise TidewattError(f"hindsight's linear program was not solved: {solved.message}")
    return solved.x, solved.eqlin.marginals
