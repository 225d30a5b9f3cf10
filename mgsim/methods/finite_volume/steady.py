"""The finite-volume equations as the solvers of steady states need them."""

import functools
from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.general.equations import GeneralEquations
from mgsim.methods.finite_volume.jacobian import Assembly
from mgsim.methods.finite_volume.method import suits_a_direct_solver
from mgsim.methods.finite_volume.schemes import is_general, reach
from mgsim.parallel.collective import summed
from mgsim.solvers.steady.assembled import SparseJacobian, Triplets, numbers
from mgsim.solvers.steady.equations import Frame, Map, SteadyEquations


class FiniteVolumeSteady(SteadyEquations):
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
        self._state, self._rates = equations.zeros(), equations.zeros()
        self._evaluate = equations.bind(self._state, self._rates)

    def rates(self, state: np.ndarray) -> np.ndarray:
        np.copyto(self._state, state)
        self._evaluate(self.time, 1.0)
        return self._rates.copy()

    def linearise(self, state: np.ndarray, scales: np.ndarray, frame: Frame) -> SparseJacobian:
        np.copyto(self._state, state)
        product, sparse = self._assemble()
        is_whole = self.order == 2
        if isinstance(self._compact, GeneralEquations):
            is_whole &= not self._compact.balance.scalars
        if self.order > 2:
            assert isinstance(self._equations, Equations)
            product = self._equations.jacobian(self._state, self.time)
        is_direct = suits_a_direct_solver(self.model, reach(self.model), is_hard=True)
        return SparseJacobian(
            self, product, sparse, scales, frame, is_whole=is_whole, is_direct=is_direct
        )

    @functools.cached_property
    def _assemble(self) -> Callable[[], tuple[Map, Triplets]]:
        """It gives J's product and its sparse part, at `_state`."""
        equations, own = self._compact, numbers(self)
        if isinstance(equations, GeneralEquations):
            return functools.partial(_of_general, equations, own, self._state, self.time)
        assembly, state, time = Assembly(equations), self._state, self.time
        equations.neighbourhood.exchange(own.astype(float))
        places = np.hstack([own.reshape(len(own), -1), equations.neighbourhood.halo.astype(int)])
        rows = assembly.rows[0] * own[0].size + assembly.rows[1]
        columns = places[*assembly.columns]

        def assemble() -> tuple[Map, Triplets]:
            jacobian = equations.jacobian(state, time)
            return jacobian, Triplets(rows, columns, assembly.values(jacobian))

        return assemble


def _of_general(
    equations: GeneralEquations, own: np.ndarray, state: np.ndarray, time: float
) -> tuple[Map, Triplets]:
    """J v = A v + B y, where the scalars change by y = C v + E y. The sparse part is A."""
    from scipy.sparse import csr_matrix

    mesh, count, comm = (
        equations.balance.mesh,
        len(equations.balance.scalars),
        equations.domain.comm,
    )
    values, (rows, columns) = equations.jacobian(state, time).values, equations.plan.pattern
    height, width = own.size, len(own) * mesh.cells.size
    whole = csr_matrix((values, (rows, columns)), (height + count, width + count))
    rates, scalars = whole[:height], whole[height:]
    loop = np.eye(count) - summed(comm, scalars[:, width:].toarray())
    mesh.extend(own, places := np.zeros(width, own.dtype))

    def product(change: np.ndarray) -> np.ndarray:
        extended = np.zeros(width + count)
        mesh.extend(change, extended[:width])
        if count:
            extended[width:] = np.linalg.solve(loop, summed(comm, scalars @ extended))
        return (rates @ extended).reshape(change.shape)

    kept = (rows < height) & (columns < width)
    return product, Triplets(rows[kept], places[columns[kept]], values[kept])
