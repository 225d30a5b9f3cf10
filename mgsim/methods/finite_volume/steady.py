"""The finite-volume equations as the solvers of steady states need them."""

import functools
from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.general.equations import GeneralEquations
from mgsim.methods.finite_volume.jacobian import Assembly
from mgsim.methods.finite_volume.method import is_direct_when_steady
from mgsim.methods.finite_volume.schemes import is_general
from mgsim.parallel.collective import summed
from mgsim.solvers.steady.assembled import Assembled, AssembledEquations, Outer

Assembler = tuple[tuple[np.ndarray, np.ndarray], Callable[[float], Assembled]]  # at a time


class FiniteVolumeSteady(AssembledEquations):
    """With a wide stencil of some `order`, finite volumes on the same cells precondition it."""

    remedy = 'set solver.linear = "direct", or use fewer cells'

    def __init__(
        self, equations: Equations | GeneralEquations, time: float, order: int = 2
    ) -> None:
        super().__init__(model := equations.model, domain := equations.domain, time)
        self._equations = self._compact = equations
        self.order, self.is_monotone = order, order == 2
        if order > 2:
            self._compact = (GeneralEquations if is_general(model) else Equations)(model, domain)
        self.takes_any_time = isinstance(equations, GeneralEquations)
        self._state, self._rates = equations.zeros(), equations.zeros()
        self._evaluate = equations.bind(self._state, self._rates)
        has_scalars = isinstance(self._compact, GeneralEquations) and self._compact.balance.scalars
        self.is_direct = is_direct_when_steady(model)
        self.is_whole = order == 2 and (self.is_direct or not has_scalars)

    def rates(self, state: np.ndarray) -> np.ndarray:
        np.copyto(self._state, state)
        self._evaluate(self.time, 1.0)
        return self._rates.copy()

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._assembler[0]

    def assemble(self, state: np.ndarray) -> Assembled:
        np.copyto(self._state, state)
        found = self._assembler[1](self.time)
        if self.order > 2:
            assert isinstance(self._equations, Equations)
            return found._replace(product=self._equations.jacobian(self._state, self.time))
        return found

    @functools.cached_property
    def _assembler(self) -> Assembler:
        """It works at `_state`."""
        equations, own = self._compact, self.numbers
        if isinstance(equations, GeneralEquations):
            return _of_general(equations, own, self._state, is_whole=self.is_whole)
        assembly, state = Assembly(equations), self._state
        equations.neighbourhood.exchange(own.astype(float))
        places = np.hstack([own.reshape(len(own), -1), equations.neighbourhood.halo.astype(int)])
        rows = assembly.rows[0] * own[0].size + assembly.rows[1]

        def assemble(time: float) -> Assembled:
            jacobian = equations.jacobian(state, time)
            return Assembled(jacobian, assembly.values(jacobian))

        return (rows, places[*assembly.columns]), assemble


def _of_general(
    equations: GeneralEquations, own: np.ndarray, state: np.ndarray, *, is_whole: bool
) -> Assembler:
    """J v = A v + B y, where the scalars change by y = C v + E y. The sparse part is A.

    If it `is_whole`, the rest is given as outer products. Each rank then holds all of C.
    """
    from scipy.sparse import csr_matrix

    mesh, comm = equations.balance.mesh, equations.domain.comm
    count, (rows, columns) = len(equations.balance.scalars), equations.plan.pattern
    height, width = own.size, len(own) * mesh.cells.size
    mesh.extend(own, places := np.zeros(width, own.dtype))
    kept = (rows < height) & (columns < width)

    others = np.flatnonzero(~kept)

    def outer(values: np.ndarray) -> list[Outer]:
        i, j, size = rows[others], columns[others], comm.allreduce(height)
        borders, defining = np.zeros((count, height)), np.zeros((count, size + count))
        is_rate, numbers = i < height, np.append(places, size + np.arange(count))
        borders[j[is_rate] - width, i[is_rate]] = values[is_rate]
        np.add.at(defining, (i[~is_rate] - height, numbers[j[~is_rate]]), values[~is_rate])
        defining = summed(comm, defining)
        sums = np.linalg.solve(np.eye(count) - defining[:, size:], defining[:, own.ravel()])
        return list(map(Outer, *(part.reshape(count, *own.shape) for part in (borders, sums))))

    def assemble(time: float) -> Assembled:
        values = equations.jacobian(state, time).values

        @functools.cache  # a factorisation of the whole J needs no products
        def matrices() -> tuple[csr_matrix, csr_matrix, np.ndarray]:
            whole = csr_matrix((values, (rows, columns)), (height + count, width + count))
            loop = np.eye(count) - summed(comm, whole[height:, width:].toarray())
            return whole[:height], whole[height:], loop

        def product(change: np.ndarray) -> np.ndarray:
            (rates, scalars, loop), extended = matrices(), np.zeros(width + count)
            mesh.extend(change, extended[:width])
            if count:
                extended[width:] = np.linalg.solve(loop, summed(comm, scalars @ extended))
            return (rates @ extended).reshape(change.shape)

        return Assembled(product, values[kept], outer(values[others]) if count and is_whole else ())

    return (rows[kept], places[columns[kept]]), assemble
