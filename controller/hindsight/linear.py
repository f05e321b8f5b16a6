"""A linear program built from whole arrays of variables and rows, and solved by HiGHS."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.sparse import coo_array

from controller.billing_calendar import Indexes
from controller.errors import TidewattError
from controller.series import Floats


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

    def matrix(self, width: int) -> coo_array:
        factors, rows, variables = np.hstack(self._entries)
        return coo_array((factors, (rows.astype(int), variables.astype(int))), shape=(len(self.sides), width))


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

    def solve(self, interior_point: bool) -> tuple[Floats, Floats]:
        """The variables, and what one more on the side of each equation would cost."""
        width = len(self.cost)
        solved = linprog(
            self.cost,
            self.at_most.matrix(width),
            self.at_most.sides,
            self.equal.matrix(width),
            self.equal.sides,
            np.column_stack([self.low, self.high]),
            "highs-ipm" if interior_point else "highs-ds",
        )
        if solved.x is None or not solved.success:
            raise TidewattError(f"hindsight's linear program was not solved: {solved.message}")
        return solved.x, solved.eqlin.marginals
