"""Keeps an adaptive step from passing over what its error estimate cannot see.

An estimate samples the rates at a few instants. If they are flat at all of those, it is zero,
whatever happened in between.
"""

import math

import numpy as np

from mgsim.expressions.nodes import deviation
from mgsim.stepper import Stepper, floored_sizes
from mgsim.symbolic.kinetics import analyse

_SHARE = 0.25  # of a reaction's time, or of a species' largest size so far, in one step


class Pace:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper, case = stepper, stepper.case
        fastest = 0.0
        #: The species on which a rate may have a threshold or a window. No polynomial has one.
        self.watched: list[int] = []
        if case.species and not case.is_closure:
            kinetics = analyse(case)
            fastest = np.abs(kinetics.linear).sum(axis=1).max()
            self.watched = [
                number
                for number, phi in enumerate(map(deviation, case.species))
                if not all(r.expression.is_polynomial(phi) for r in kinetics.remainders)
            ]
        #: Short enough to show the transient that follows a start, or any other jump.
        self.first_step = min(1 / 1024, _SHARE / fastest if fastest else math.inf)

    def longest_step(self, length: float) -> float:
        """After a step of this length, a limit on the next."""
        if not self.watched:
            return math.inf
        stepper, sizes = self._stepper, self._stepper.sizes
        before, peaks = stepper.memory.get("pace", (sizes, sizes))
        peaks = np.maximum(peaks, sizes)
        stepper.memory["pace"] = sizes.tolist(), peaks.tolist()
        scales = floored_sizes(peaks, stepper.case.dtype, stepper.case.time.tolerance)
        change = float((np.abs(sizes - before) / scales)[self.watched].max())
        return length * _SHARE / change if change else math.inf
