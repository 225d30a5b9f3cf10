"""Backward differentiation formulas of orders 2 to 5, with a fixed leading coefficient, as in DASSL
(Brenan, Campbell and Petzold 1996, section 5.2).

With P the polynomial through the last k + 1 states, a step of order k solves

    u - P(t + h) = tau (F(u, t + h) - P'(t + h)),        tau = h / (1 + 1/2 + ... + 1/k).

That is one stage where TR-BDF2 has two, and tau changes only with h and k, so an LU lasts.
u - P(t + h) measures the error, and the same for k - 1 and k + 1 chooses the next order.

The past is held as the changes in the last steps. So a steady state stays exactly steady, and a
total that the equations conserve is conserved.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.kernels.cache import compile_module
from mgsim.solvers.stages import StageSolver
from mgsim.stepping.times import inside
from mgsim.stepping.trbdf2 import Step

HIGHEST = 5
_LOWEST, _FIRST = 2, 3
_RATIOS = 0.2, 2.5  # of a step to the last, beyond which the past is no guide


class Past(NamedTuple):
    """What a checkpoint keeps besides the changes themselves."""

    lengths: tuple[float, ...] = ()  # of the last steps, the newest first
    order: int = _FIRST
    repeats: int = 0  # steps taken at that order


class Bdf:
    """`changes`, of shape (HIGHEST, species, *block), holds those of the last steps, the newest
    first. Any method may have made them. Every method is collective.
    """

    def __init__(self, stages: StageSolver, changes: np.ndarray, comm: MPI.Comm) -> None:
        self._stages, self._comm, self.past = stages, comm, Past()
        self._changes = changes.reshape(*changes.shape[:2], -1)
        work = np.zeros((3, *changes.shape[1:]), changes.dtype)
        self._work, self._flat = tuple(work), tuple(work.reshape(3, *self._changes.shape[1:]))
        stack, fields = (f"{changes.dtype.name}[{':, ' * n}::1], " for n in (2, 1))
        table = "float64[:, ::1]"
        signatures = (
            ("weigh", f"float64(float64[::1], intp, {table})"),
            ("predict", f"void({stack}{table}, intp, {fields * 2})"),
            ("misses", f"void({stack}{table}, intp, {fields * 3}{table})"),
            ("remember", f"void({stack}{fields * 2})"),
        )
        self._kernels = compile_module(Path(__file__).with_name("bdf_kernels.py"), signatures)

    def can_take(self, length: float) -> bool:
        lengths = self.past.lengths
        if lengths and not _RATIOS[0] <= length / lengths[0] <= _RATIOS[1]:
            self.past = Past()
        return len(self.past.lengths) >= self.past.order

    def step(self, fields: np.ndarray, time: float, length: float) -> tuple[Step, np.ndarray]:
        """Also returns each species' largest error for the orders k - 1, k and k + 1."""
        (lengths, order, _), (change, known, error) = self.past, self._work
        gaps = np.array([*itertools.accumulate([h / length for h in lengths], initial=1.0)])
        kernels, flat, shape = self._kernels, self._flat, self._flat[0].shape
        leading = kernels["weigh"](gaps, order, weights := np.zeros((5, HIGHEST + 1)))
        kernels["predict"](self._changes, weights, order, flat[0], flat[1])
        guess, end = self._stages.towards(fields, change), inside(time, length)[1]
        new = self._stages.solve(fields, known, guess, end, length / leading)
        maxima, pair = np.empty((3, len(fields))), (fields.reshape(shape), new.reshape(shape))
        count = min(order + 1, len(lengths))
        kernels["misses"](self._changes, weights, count, *pair, flat[2], maxima)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return Step(new, error), maxima

    def choose_order(self, errors: list[float]) -> float:
        """From the three orders' errors over the tolerance. Returns that of the one chosen, but
        still above 1 if the step has failed, and not if it has not.
        """
        lengths, order, repeats = self.past
        may_rise = errors[1] <= 1 and repeats > order and order < min(HIGHEST, len(lengths))
        choices = range(max(_LOWEST, order - 1), order + 1 + may_rise)
        # A new order costs a factorisation, so it must promise a step that is clearly longer.
        best = min(
            choices, key=lambda k: errors[k - order + 1] ** (1 / (k + 1)) * (1 + (k != order) / 8)
        )
        if best != order:
            self.past = Past(lengths, best)
        error = errors[best - order + 1]
        return min(error, 1.0) if errors[1] <= 1 else max(error, 1.5)

    def remember(self, old: np.ndarray, new: np.ndarray, length: float) -> None:
        shape = self._flat[0].shape
        self._kernels["remember"](self._changes, old.reshape(shape), new.reshape(shape))
        lengths, order, repeats = self.past
        self.past = Past((length, *lengths[: HIGHEST - 1]), order, repeats + 1)
