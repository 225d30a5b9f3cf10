"""Keeps an adaptive step from passing over what its error estimate cannot see.

An estimate samples the rates at a few instants. If they are flat at all of those, it is zero,
whatever happened in between.
"""

import math

import numpy as np
from sympy import Symbol

from mgsim.expressions.nodes import is_polynomial
from mgsim.model.model import Model
from mgsim.stepping.stepper import floored_sizes

_SHARE = 0.25  # of a reaction's time, or of a species' largest size so far, in one step


class StepLimiter:
    def __init__(self, model: Model) -> None:
        self._case, fastest = model.case, 0.0
        #: The species on which a rate may have a threshold or a window. No polynomial has one.
        self.watched: list[int] = []
        if model.species and not model.case.is_closure:
            kinetics = model.kinetics
            fastest = np.abs(kinetics.linear).sum(axis=1).max()
            terms = [remainder.expression for remainder in kinetics.remainders]
            found = {u for term in terms for u in term.free_symbols if not is_polynomial(term, u)}
            self.watched = [n for n, phi in enumerate(kinetics.deviations) if phi in found]
        state = {*model.case.unknowns, *model.reductions, *map(Symbol, model.rates)}
        parts = *model.boundary_terms, *(equation.source for equation in model.species)
        #: Whether a term may jump with the state, or set in at a threshold.
        self.has_thresholds = bool(self.watched) or any(
            not is_polynomial(part, u) for part in parts for u in part.free_symbols & state
        )
        #: Short enough to show the transient that follows a start, or any other jump.
        self.first_step = min(1 / 1024, _SHARE / fastest if fastest else math.inf)
        #: Those of the unknowns after the last step, and the largest so far.
        self.sizes: tuple[list[float], list[float]] | None = None

    def longest_step(self, length: float, sizes: np.ndarray) -> float:
        """After a step of this length, which left the unknowns with these sizes."""
        if not self.watched:
            return math.inf
        before, peaks = self.sizes or (sizes, sizes)
        peaks = np.maximum(peaks, sizes)
        self.sizes = sizes.tolist(), peaks.tolist()
        scales = floored_sizes(peaks, self._case.dtype, self._case.time.tolerance)
        change = float((np.abs(sizes - before) / scales)[self.watched].max())
        return length * _SHARE / change if change else math.inf
