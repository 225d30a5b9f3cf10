"""Solves the rows that have no time derivative, 0 = F(u, t), for given values of the others.

The guess may be poor, so an update is halved until the next one, with the same matrix, would be
smaller. That test of Deuflhard's (2004) needs no scale for the residual.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mgsim.solvers.newton import Update, newton
from mgsim.solvers.stages import Inverse, System

_MOST_ITERATIONS, _MOST_HALVINGS = 200, 60


def solve_constraints(
    system: System,
    invert: Callable[[Any], Inverse],
    rows: Sequence[int],
    fields: np.ndarray,
    time: float,
) -> bool:
    """In place, if it succeeds. `invert` gives the inverse of -dF/du for those rows. Collective."""
    problem = _Constraints(system, invert, list(rows), fields, time)
    with np.errstate(all="ignore"):
        if is_solved := newton(problem, _MOST_ITERATIONS):
            np.copyto(fields, problem.state)
    return is_solved


class _Constraints:
    def __init__(
        self,
        system: System,
        invert: Callable[[Any], Inverse],
        rows: list[int],
        fields: np.ndarray,
        time: float,
    ) -> None:
        self._system, self._invert, self._rows, self._time = system, invert, rows, time
        self.state, self._trial, self._residual = fields.copy(), system.zeros(), system.zeros()
        self._rates = system.bind(self._trial, self._residual)
        self._iterations, self._accuracy = 0, max(1e-9, 100 * float(np.finfo(fields.dtype).eps))

    def propose(self, *, renew: bool) -> Update:
        inverse = self._invert(self._system.jacobian(self.state, self._time))
        self._update = self._correction(inverse, self.state)
        scales = np.maximum(self._sizes(self.state), self._sizes(self._update)) + 1e-300
        self._iterations += 1
        if self._iterations > 2:
            scales = np.maximum(scales, self._rounding(inverse) / self._accuracy)
        size = (self._sizes(self._update) / scales).max()
        for _ in range(_MOST_HALVINGS if size > self._accuracy else 0):
            following = self._correction(inverse, self.state + self._update)
            if (self._sizes(following) / scales).max() < size or size < 1000 * self._accuracy:
                break
            self._update /= 2
        return Update(size / self._accuracy if size < math.inf else math.inf)

    def apply(self, fraction: float, *, is_last: bool) -> None:
        self.state += self._update

    def _rounding(self, inverse: Inverse) -> np.ndarray:
        """How far the other rows' rounding error moves these. It may be all that they hold."""
        signs = np.sign(np.sin(self._system.domain.layout.indices().astype(float) ** 2 + 1))
        shaken = self.state + 8 * np.spacing(self.state) * signs.astype(self.state.dtype)
        shaken[self._rows] = self.state[self._rows]
        return self._sizes(self._correction(inverse, shaken) - self._update)

    def _correction(self, inverse: Inverse, state: np.ndarray) -> np.ndarray:
        np.copyto(self._trial, state)
        self._rates(self._time, 1.0)
        right_side, update = self._system.zeros(), self._system.zeros()
        right_side[self._rows] = self._residual[self._rows]
        update[self._rows] = inverse(right_side)[self._rows]
        return update

    def _sizes(self, array: np.ndarray) -> np.ndarray:
        return self._system.domain.largest_by_row(np.abs(array[self._rows])).astype(float)
