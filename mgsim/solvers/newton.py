"""Newton's method: when to stop, when to renew the Jacobian, and when to damp.

A problem holds its own iterate, and does its own linear algebra. PETSc's SNES takes this module's
place for a closure or a steady state, and `pointwise` for many small systems at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

# A species that is smaller than this share of the largest may hold nothing but rounding error.
NOISE = 1e-13
_LEAST_RATE = 0.1  # a few updates cannot show that every part of the error falls faster than this


class Update(NamedTuple):
    size: float  # in units of the error that may be left; infinite if there is no update
    length: float = 0.0  # in units that stay the same, so that it shows whether updates grow
    is_cut: bool = False  # whether part of it will stop short, at a level where a rate is steep
    is_held_back: bool = False  # whether such steepness may make it far smaller than the error


class Problem(Protocol):
    def propose(self, *, renew: bool) -> Update:
        """Find the next update, with the Jacobian at the iterate if `renew`, and else the last."""

    def apply(self, fraction: float, *, is_last: bool) -> None: ...


def newton(problem: Problem, most: int, *, renew: bool = True, patience: int = 0) -> bool:
    """Iterate at most so many times, and return whether the problem converged.

    A Jacobian is kept while it promises convergence within `patience` more iterations. With
    `renew`, the first iteration makes a new one.
    """
    previous, last_length, damping = math.inf, math.inf, 1.0
    for iteration in range(most):
        size, length, is_cut, is_held_back = problem.propose(renew=renew)
        is_smooth, has_grown = not (is_cut or is_held_back), length > last_length
        rate = max(size / previous, 1.0 * (has_grown and size > 1))
        if not (size < math.inf and (renew or rate < 1)):
            if renew:
                return False
            renew = True
            continue
        trusted = max(rate, _LEAST_RATE) if 0 < rate < 0.5 else 0.5
        if is_smooth and size * trusted / (1 - trusted) <= 1:
            problem.apply(1.0, is_last=True)
            return True
        damping = damping / 2 if is_smooth and has_grown else min(1.0, 2 * damping)
        problem.apply(damping, is_last=False)
        is_slow = not patience or size * min(rate, 1) ** patience > 1
        renew = is_slow or is_cut or (is_held_back and iteration > 0)
        previous, last_length = (math.inf, math.inf) if is_cut or not size else (size, length)
    return False


def find_root(
    correction: Callable[[np.ndarray], tuple[np.ndarray, float]], start: np.ndarray, most: int
) -> np.ndarray | None:
    """For a problem with no state of its own. `correction` gives Newton's update at a point, and
    its `Update.size`. No update is damped.
    """
    problem = _Plain(correction, start)
    with np.errstate(all="ignore"):
        return problem.point if newton(problem, most) else None


class _Plain:
    def __init__(self, correction: Callable, point: np.ndarray) -> None:
        self._correction, self.point = correction, point

    def propose(self, *, renew: bool) -> Update:
        try:
            self._update, size = self._correction(self.point)
        except np.linalg.LinAlgError:
            return Update(math.inf)
        return Update(size if size < math.inf else math.inf)

    def apply(self, fraction: float, *, is_last: bool) -> None:
        if self._update.any():
            self.point = self.point + fraction * self._update
