"""Bogacki and Shampine's Runge-Kutta method of order 3 (Appl. Math. Lett. 2, 1989).

    k1 = F(u)    k2 = F(u + h k1 / 2)    k3 = F(u + 3 h k2 / 4)
    u' = u + h (2 k1 + 3 k2 + 4 k3) / 9    k4 = F(u'), which is the next k1
    error = h (-5 k1 + 6 k2 + 8 k3 - 9 k4) / 72

Every cell goes through the same arithmetic on its near neighbours. So rounding error is relative to
the local values, and a region that is uniform stays exactly so, even while it oscillates.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mgsim.expressions.nodes import Absolute
from mgsim.kernels.program import Program
from mgsim.kernels.statements import Kernel
from mgsim.parallel.collective import summed
from mgsim.parallel.domain import Domain
from mgsim.stepping.times import inside

#: Of h times the spectral radius. The method is stable up to 2.51, and here it still damps well.
STABLE = 2.2
#: The same for an undamped wave, for which the limit is 1.73.
STABLE_ANGLE = 1.5


class Rates(Protocol):
    """As much of a `System` as explicit steps need."""

    domain: Domain

    def zeros(self) -> np.ndarray: ...

    def bind(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float, float], object]: ...


class Explicit:
    """`state` holds the result of `advance`. Unless F `has_time`, a step that starts from there
    saves its first evaluation, and gets the same bits.
    """

    def __init__(self, equations: Rates, *, has_time: bool = True) -> None:
        self.state = state = equations.zeros()
        self._comm, self._has_time, self._knows_first = equations.domain.comm, has_time, False
        stage, first, second, third = (equations.zeros() for _ in range(4))
        self._first = equations.bind(state, first)
        self._second, self._third = (equations.bind(stage, k) for k in (second, third))
        dtype = state.dtype
        self._halfway, self._further = (
            _stage(dtype).bind([state, k, stage]) for k in (first, second)
        )
        self._complete = _completion(dtype).bind([state, first, second, third])
        self._distance = _distance(dtype)
        self._errors = [self._distance.bind(pair) for pair in zip(third, first, strict=True)]

    def advance(self, fields: np.ndarray, time: float, length: float, count: int) -> np.ndarray:
        """Take `count` equal substeps. Returns each species' largest error in one, on this rank."""
        (start, end), h = inside(time, length), length / count
        if not self._knows_first or summed(self._comm, int(not np.array_equal(self.state, fields))):
            np.copyto(self.state, fields)
            self._first(start, 1.0)
        errors, self._knows_first = [], not self._has_time
        for substep in range(count):
            self._halfway(0.5 * h)
            self._second(min(start + (substep + 0.5) * h, end), 1.0)
            self._further(0.75 * h)
            self._third(min(start + (substep + 0.75) * h, end), 1.0)
            self._complete(h)
            self._first(min(start + (substep + 1) * h, end), 1.0)
            errors.append([h * error(9 / 72)[0] for error in self._errors])
        return np.max(errors, axis=0)

    def distances(self, fields: np.ndarray) -> list[list[float]]:
        """By species, on this rank: the largest change from some fields, and the largest size."""
        pairs = list(zip(self.state, fields, strict=True))
        return [[self._distance(pair, [weight])[0] for pair in pairs] for weight in (1.0, 0.0)]


def _stage(dtype: np.dtype) -> Kernel:
    """Writes u + s k."""
    program = Program(dtype, {})
    u, k = (program.load() for _ in range(2))
    program.store([u + program.scalar() * k])
    return program.compile()


def _completion(dtype: np.dtype) -> Kernel:
    """Turns u into u', and k3 into the error over h, without its last term."""
    program = Program(dtype, {})
    cells = [program.array() for _ in range(4)]
    u, k1, k2, k3 = map(program.load, cells)
    change, error = program.let([(2 * k1 + 3 * k2 + 4 * k3) / 9, (-5 * k1 + 6 * k2 + 8 * k3) / 72])
    program.store([u + program.scalar() * change, error], [cells[0], cells[3]])
    return program.compile()


def _distance(dtype: np.dtype) -> Kernel:
    """Returns max |a - s b|."""
    program = Program(dtype, {})
    a, b = (program.load() for _ in range(2))
    program.largest([Absolute(a - program.scalar() * b)])
    return program.compile()
