"""General equations as du/dt = F(u, t) alone, for explicit steps.

Any fields p must obey a linear equation 0 = g(u, t) + A p with a constant A. One factorisation then
serves the whole run, and each evaluation of F begins with p = -A^-1 g.
"""

import functools
from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.solvers.stages import Inverse


class Evolution:
    """`invert` gives the inverse of -A. The fields' rates are 0. Every method is collective."""

    def __init__(self, equations: GeneralEquations, invert: Callable[[Jacobian], Inverse]) -> None:
        self._equations, self._invert, self._rows = equations, invert, equations.model.constraints
        self.domain, self.zeros = equations.domain, equations.zeros
        self.has_time = self.domain.comm.allreduce(equations.plan.has_time) > 0

    def bind(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float, float], object]:
        """As for a `System`. The function also brings the fields' rows up to date."""
        rates = self._equations.bind(fields, result)

        def evaluate(time: float, scale: float) -> None:
            self._solve(fields, time, result)
            rates(time, scale)
            result[self._rows] = 0

        return evaluate if self._rows else rates

    def rates(self, fields: np.ndarray, time: float) -> np.ndarray:
        """F, as a new array."""
        self.bind(fields, result := self.zeros())(time, 1.0)
        return result

    def _solve(self, fields: np.ndarray, time: float, spare: np.ndarray) -> None:
        """Always from p = 0, so that the result depends on nothing earlier."""
        inverse, fields[self._rows], spare[...] = self._inverse, 0, 0
        for row, values in zip(self._rows, self._equations.residuals(fields, time), strict=True):
            spare[row] = values.reshape(self.domain.shape)
        fields[self._rows] = inverse(spare)[self._rows]

    @functools.cached_property
    def _inverse(self) -> Inverse:
        return self._invert(self._equations.jacobian(self.zeros(), 0.0))
