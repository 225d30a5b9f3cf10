"""Fully implicit steps, which damp stiff modes and leave a steady state exactly where it is.

TR-BDF2 (Bank et al. 1985), second order and L-stable, with d = 1 - 1/sqrt(2) and w = (1 - d) / 2:

    U1 = u + d h (F0 + F1)            at t + 2 d h
    U2 = u + w h (F0 + F1) + d h F2   at t + h

Its error estimate is that of Hosea and Shampine (1996): the difference E from a third-order result,
divided by 1 - d h J. Adding E / (1 - d h J)^2 to U2 gives order 3, and is still L-stable. Adaptive
steps keep that result.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mgsim.solvers.stages import NoConvergenceError, StageSolver
from mgsim.stepping.bounds import Bounds, Extremes
from mgsim.stepping.times import inside

NEGLIGIBLE = 1e-9  # a negative concentration this small, relative to the step's change

_D = 1 - math.sqrt(0.5)
_W = (1 - _D) / 2
_SIGN_CHANGE = 1 + math.sqrt(2)  # a step reverses a mode whose h lambda is above this
_MOST_HALVINGS = 10


class Step(NamedTuple):
    fields: np.ndarray
    error: np.ndarray


class TrBdf2:
    """Every method is collective, and raises `NoConvergenceError` if a stage cannot be solved."""

    def __init__(self, stages: StageSolver, bounds: Bounds) -> None:
        self.stages, self.bounds = stages, bounds

    def adaptive_step(
        self, fields: np.ndarray, time: float, length: float, *, looks_ahead: bool = False
    ) -> Step:
        """If it `looks_ahead`, F0 is taken a moment later. A rate that jumps at this very state,
        as one does where a species begins to arrive, then has the value that it will keep.
        """
        ahead = None
        if looks_ahead:
            moment = inside(time, length)[0]
            ahead = self.stages.solve(fields, np.zeros_like(fields), fields, moment, 1e-6 * length)
        first, stage, change = self._stages(fields, time, length, ahead)
        # The three values of d h F are first, stage - first, and change - (w / d) stage.
        error = (1 + 2 * _W) / (3 * _D) * stage - 4 * _W / (3 * _D) * first
        error -= 2 / 3 * (change - fields)
        error = self.stages.filtered(error)
        change += self.stages.filtered(error.copy())
        return Step(change, error)

    def fixed_step(
        self, old: np.ndarray, time: float, length: float, halvings: int = _MOST_HALVINGS
    ) -> np.ndarray:
        """No second-order method is monotone at every step size, but backward Euler is.

        It stands in where the other would ring or go negative, as it may just after a jump.
        """
        new, rings = None, False
        with contextlib.suppress(NoConvergenceError):
            first, _, new = self._stages(old, time, length)
            found = self.bounds.extremes(old, new, first)
            rounding = 2e4 * np.finfo(old.dtype).eps * found.old_sizes.max()
            moves = found.changes > max(1e-6 * found.changes.max(), rounding)
            rings = bool((moves & (found.errors / _D > _SIGN_CHANGE * found.changes)).any())
            if not (rings or self._undershoots(found, old.dtype)):
                return self.bounds.repaired(new, found)
        with contextlib.suppress(NoConvergenceError):
            damped = self._backward_euler(old, time, length)
            after = self.bounds.extremes(old, damped, damped)
            if rings or not self._undershoots(after, old.dtype):
                return self.bounds.repaired(damped, after)
        if new is not None and not self.bounds.depths(found).any():
            return new  # the equations themselves lead below zero
        if halvings:
            middle = self.fixed_step(old, time, length / 2, halvings - 1)
            return self.fixed_step(middle, time + length / 2, length / 2, halvings - 1)
        if new is None:
            raise NoConvergenceError
        return self.bounds.repaired(new, found)

    def _stages(
        self, fields: np.ndarray, time: float, length: float, ahead: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """d h F0, U1 - u and U2."""
        (start, end), tau = inside(time, length), _D * length
        first = self.stages.rates(fields if ahead is None else ahead, start, tau)
        stage = self.stages.solve(fields, first, fields, start + 2 * tau, tau)
        stage -= fields
        guess = self.stages.towards(fields, stage / (2 * _D))
        return first, stage, self.stages.solve(fields, _W / _D * stage, guess, end, tau)

    def _backward_euler(self, fields: np.ndarray, time: float, length: float) -> np.ndarray:
        """In two halves. It is first order, but diffusion cannot make it overshoot."""
        lowest = self.bounds.lowest(fields)
        for start in (time, time + length / 2):
            end = inside(start, length / 2)[1]
            fields = self.stages.solve(
                fields, np.zeros_like(fields), fields, end, length / 2, lowest
            )
        return fields

    def _undershoots(self, found: Extremes, dtype: np.dtype) -> bool:
        before, after = -found.old_deficits, -found.deficits
        slack = NEGLIGIBLE * found.changes + 20 * np.finfo(dtype).eps * found.old_sizes + 1e-28
        return bool(((before >= -1000 * slack) & (after < np.minimum(before, 0) - slack)).any())
