"""Rules out places for eigenvalues, at far less cost than a search of them."""

import functools
import math

import numpy as np

from mgsim.solvers.steady.equations import Linearised
from mgsim.solvers.steady.problem import SteadyProblem

_GAIN, _MOST_PRODUCTS = 0.25, 12
_UNLUCKY = 1e-3  # the chance that a random vector holds so little of a mode that it is missed


class Enclosure:
    """Every method is collective."""

    def __init__(self, problem: SteadyProblem, linearised: Linearised) -> None:
        self._problem, self._linearised = problem, linearised

    def may_reach(self, cutoff: float, distance: float) -> bool:
        """Whether an eigenvalue may lie right of a cutoff, and at least so far from it."""
        linearised = self._linearised
        if self._wedge - cutoff < distance / 2 or 2 * linearised.fastest_rate < distance:
            return False
        if not distance and linearised.abscissa() < cutoff:
            return False
        is_near = linearised.approximate_wedge < cutoff + distance / 4
        return not (is_near and self._has_little_gain(cutoff + distance / 2))

    @functools.cached_property
    def _wedge(self) -> float:
        return self._linearised.wedge()

    def _has_little_gain(self, shift: float) -> bool:
        """Let J = A + R, where A is the preconditioner's. At an eigenvalue of J that A lacks,
        E = (lambda - A)^-1 R has the eigenvalue 1. While A's own keep to their wedge, E is at most
        a few times larger in the place in question than it is at this shift.

        Powers of E on a random vector show whether all its eigenvalues are below `_GAIN`.
        """
        problem, equations = self._problem, self._problem.equations
        _, defect, close = self._linearised.preconditioner(shift, problem.slow_rate)
        assert defect is not None
        vector, lengths = equations.random("gain") * equations.mass, [math.inf]
        for count in range(_MOST_PRODUCTS):
            vector = defect(vector * problem.scales) / (_GAIN * problem.scales)
            lengths.append(np.sqrt(equations.dot(vector, vector)))
            if not lengths[-1] > _UNLUCKY or (count > 2 and lengths[-1] > lengths[-3] / 2):
                break
        close()
        return bool(lengths[-1] <= _UNLUCKY)
