"""General equations as du/dt = F(u, t) alone, for explicit steps.

Any fields p must obey a linear equation 0 = g(u, t) + A p with a constant A. One factorisation then
serves the whole run, and each evaluation of F begins with p = -A^-1 g.
"""

import functools
from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.model.traces import regrowing_rows
from mgsim.solvers.stages import Inverse
from mgsim.stepping.explicit import STABLE
from mgsim.stepping.radius import spectral_radius

_TRACE_SHARE = 0.25  # of its own time of growth or decay, in one step at the default tolerance


class Evolution:
    """`invert` gives the inverse of -A, and `worth` is as in `Spells`. The fields' rates are 0.

    Every method is collective.
    """

    def __init__(
        self, equations: GeneralEquations, invert: Callable[[Jacobian], Inverse], worth: int
    ) -> None:
        self._equations, self._invert, self._rows = equations, invert, equations.model.constraints
        self.domain, self.zeros, self.worth = equations.domain, equations.zeros, worth
        self._traces = regrowing_rows(equations.model)
        self.has_time = self.domain.comm.allreduce(equations.plan.has_time) > 0

    def bind(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float, float], object]:
        """As for a `System`. The function also brings the fields' rows up to date."""
        rates = self._equations.bind(fields, result)

        def evaluate(time: float, scale: float) -> None:
            self._solve(fields, time, result)
            rates(time, scale)
            result[self._rows] = 0

        return evaluate if self._rows else rates

    def radius(self, fields: np.ndarray, time: float) -> float:
        """The spectral radius of dF/du. It is raised to keep the steps short for a trace, and for a
        rate that is steepest where its species is gone, as that of Michaelis and Menten is.
        """
        model = self._equations.model

        def rates(state: np.ndarray) -> np.ndarray:
            self.bind(state, result := self.zeros())(time, 1.0)
            return result

        moving = [row for row in range(len(fields)) if row not in self._rows]
        found = spectral_radius(rates, fields, moving, model.backgrounds, self.domain)
        if len(self._traces):
            share = _TRACE_SHARE * min(1, model.case.time.tolerance / 1e-4) ** (1 / 3)
            found = max(found, STABLE / share * self._own_slopes(fields, time)[self._traces].max())
        for row, level, _ in self._equations.levels:
            state = fields.copy()
            state[row] = level
            found = max(found, self._own_slopes(state, time)[row])
        return found

    def _own_slopes(self, state: np.ndarray, time: float) -> np.ndarray:
        """The largest size of each dR_i/du_i."""
        self._equations.bind(state, self.zeros(), diagonal := self.zeros())(time, 1.0)
        return self.domain.largest_by_row(np.abs(diagonal)).astype(float)

    def _solve(self, fields: np.ndarray, time: float, spare: np.ndarray) -> None:
        """Always from p = 0, so that the result depends on nothing earlier."""
        inverse, fields[self._rows], spare[...] = self._inverse, 0, 0
        for row, values in zip(self._rows, self._equations.residuals(fields, time), strict=True):
            spare[row] = values.reshape(self.domain.shape)
        fields[self._rows] = inverse(spare)[self._rows]

    @functools.cached_property
    def _inverse(self) -> Inverse:
        return self._invert(self._equations.jacobian(self.zeros(), 0.0))
