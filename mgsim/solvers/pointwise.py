"""Newton's method for a small system f(x) = 0 in each of many cells or faces, all at once.

Each cell stops by itself, so its result does not depend on which others are solved with it.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from sympy import Expr

from mgsim.kernels.program import Program
from mgsim.model.kinetics import are_linear, sparse_jacobian
from mgsim.solvers.kernels import level_table, pointwise_kernels

_MOST_ITERATIONS = 1000  # from far off, a power of degree n is followed down by only 1 / n in each


class PointwiseSystem:
    """The equations, in the unknowns, in `fields` that have a value in each cell, and in `scalars`.

    An unknown has converged when its update is below its floor, or is small beside its value plus
    its origin. `levels` are as in `newton_kernels`.
    """

    def __init__(
        self,
        equations: Sequence[Expr],
        unknowns: Sequence[Expr],
        *,
        fields: Sequence[Expr],
        scalars: Sequence[Expr],
        floors: Sequence[Expr],
        origins: Sequence[float],
        levels: Iterable[tuple[int, float, float]] = (),
        dtype: np.dtype,
        coordinates: Mapping[Expr, np.ndarray],
        is_small: bool = False,
    ) -> None:
        jacobian = sparse_jacobian(equations, unknowns)
        self.dtype, self.size = dtype, len(unknowns)
        self.is_linear = not levels and are_linear(equations, jacobian.values(), unknowns)
        self.places = np.array(list(jacobian), np.intp)
        self.origins, self.levels = np.array(origins, np.float64), level_table(levels)
        program = Program(dtype, coordinates)
        values = {symbol: program.load() for symbol in (*unknowns, *fields)}
        values |= {symbol: program.scalar() for symbol in scalars}
        outputs = (*(-equation for equation in equations), *jacobian.values(), *floors)
        program.store([output.xreplace(values) for output in outputs])
        self.kernel = program.compile(is_small=is_small)


class PointwiseNewton:
    """A system in some cells. `values`, of shape (unknowns, cells), holds the guess and the root.

    The fields are the `chunk` of the block for which the system was compiled.
    """

    def __init__(
        self, system: PointwiseSystem, fields: Sequence[np.ndarray], chunk: slice = slice(None)
    ) -> None:
        cells, size, dtype = fields[0].size, system.size, system.dtype
        self.values, self._floors = np.zeros((2, size, cells), dtype)
        self._system, self._kernels = system, pointwise_kernels(dtype)
        self._entries = np.zeros((len(system.places), cells), dtype)
        self._update, self._history = (np.zeros((n, size, cells), dtype) for n in (1, 2))
        self._active, self._work = np.ones(cells, bool), np.zeros((size, size + 1))
        outputs = *self._update[0], *self._entries, *self._floors
        self._evaluate = system.kernel.bind([*self.values, *fields, *outputs], chunk)

    def solve(self, *scalars: float) -> None:
        """The values are NaN where it fails."""
        system, update, active = self._system, self._update, self._active
        eliminate, advance = self._kernels["eliminate"], self._kernels["advance"]
        active[:] = True
        for iteration in range(_MOST_ITERATIONS):
            self._evaluate(*scalars)
            eliminate(system.places, self._entries, update, active, self._work)
            if system.is_linear:
                self.values += update[0]
                return
            limits = self._floors, system.origins, system.levels, np.finfo(system.dtype).eps
            if not advance(self.values, update[0], *limits, iteration, self._history, active):
                return
        self.values[:, active] = np.nan

    def responses(self, count: int) -> np.ndarray:
        """After a solve: the root's derivatives with respect to the right sides of the first few
        equations, with the shape (count, unknowns, cells).
        """
        size, cells = self.values.shape
        vectors = np.zeros((count, size, cells), self.values.dtype)
        vectors[range(count), range(count)] = self._active[:] = 1
        work = np.zeros((size, size + count))
        self._kernels["eliminate"](self._system.places, self._entries, vectors, self._active, work)
        return vectors
