"""Solves (m - tau dF/du) x = b for general equations, where m is 0 for a field and else 1.

With the scalars' changes y as further unknowns, that is the sparse system

    (m - tau A) x - tau B y = b,        y = C x + E y.

The few columns of B are solved for once, and then eliminated. While a step is not too long for
them, `sweeps` or `turns` replace a factorisation.
"""

import functools
from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.methods.finite_volume.general.sweeps import Splitting, Sweeps
from mgsim.methods.finite_volume.general.turns import Attempt, Turns
from mgsim.methods.finite_volume.schemes import has_waves
from mgsim.model.traces import regrowing_rows
from mgsim.parallel.collective import summed
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.stages import Inverse
from mgsim.solvers.woodbury import with_scalars

_STAKE = 5  # exact solves, which is about a quarter of a factorisation
_OVERHEAD = 10_000  # the entries that take as long as the calls of one iteration


class GeneralInverse:
    """By LU if it `is_factorised`, which needs the whole grid, and otherwise by PETSc's GMRES.

    An incomplete LU stands in for an exact one while it has `credit`, which counts its iterations.
    Each matrix begins with a stake, and each solve earns what an exact one would have cost. Later
    solves depend on the credit, so a checkpoint keeps it.
    """

    is_direct = True  # each solve stands by itself

    def __init__(self, equations: GeneralEquations, *, is_factorised: bool) -> None:
        self._equations, self._mesh = equations, (mesh := equations.balance.mesh)
        model, count = equations.model, len(equations.model.species)
        self._rows, self._columns = rows, columns = equations.plan.pattern
        self._shape = count * len(mesh.own), count * mesh.cells.size
        self._is_sparse = kept = (rows < self._shape[0]) & (columns < self._shape[1])
        self._mass = np.repeat(
            [float(row not in model.constraints) for row in range(count)], len(mesh.own)
        )
        self.credit = 0.0
        self._matrix: SparseLU | None = None
        self._factorise: Callable[[np.ndarray, float, np.ndarray], Inverse]
        if is_factorised:
            matrix = SparseLU(rows[kept], columns[kept], are_comparable=not model.constraints)
            self._factorise, self.is_costly = matrix.factorise, not matrix.is_banded
            self._matrix = matrix
        else:
            from mgsim.solvers.petsc.sparse import SparseKrylov

            numbers = np.zeros(self._shape[1], np.int64)
            self._krylov = SparseKrylov(equations.domain, count, model.constraints)
            mesh.extend(self._krylov.numbers, numbers)
            self._krylov.set_pattern(rows[kept], numbers[columns[kept]])
            self._factorise, self.is_costly = self._krylov.factorise, False
        self._is_banded, self.patience = is_factorised and not self.is_costly, 3
        # Traces, scalars, bound species and fixed steps need more digits than a few sweeps give.
        needs_digits = (
            equations.balance.scalars or model.surface_species or len(regrowing_rows(model))
        )
        self._may_be_rough = not needs_digits and model.case.time.step is None
        is_plain = not (needs_digits or model.constraints or model.case.noises or has_waves(model))
        #: Of a state, a time and a step: a bound on dF/du's spectral radius, if that tells whether
        #: an explicit step is stable.
        self.radius = self._radius if is_plain else None

    def __call__(self, jacobian: Jacobian, tau: float) -> Inverse:
        return self._inverse(jacobian.values, tau)

    def of_constraints(self, jacobian: Jacobian) -> Inverse:
        """For the fields' own equations, with the other rows held fixed."""
        is_moving = np.pad(self._mass, (0, len(self._equations.balance.scalars)))[self._rows]
        return self._inverse(np.where(is_moving, 0, jacobian.values), 1.0)

    def close(self) -> None:
        if hasattr(self, "_krylov"):
            self._krylov.close()

    @functools.cached_property
    def _earning(self) -> float:
        assert self._matrix is not None
        return self._matrix.entries / (np.count_nonzero(self._is_sparse) + _OVERHEAD)

    @functools.cached_property
    def _splitting(self) -> Splitting:
        pattern = self._rows[self._is_sparse], self._columns[self._is_sparse]
        return Splitting(self._mesh, len(self._equations.model.species), *pattern)

    @functools.cached_property
    def _turns(self) -> Turns:
        return Turns(self._rows, self._columns, self._mass > 0)

    def _radius(self, fields: np.ndarray, time: float, length: float) -> float:
        values = self._equations.jacobian(fields, time).values
        return Sweeps(self._splitting, values, length).gain / length

    def _sparse_inverse(self, values: np.ndarray, tau: float) -> Inverse:
        """Of m - tau A, by the cheapest means that serves."""
        equations = self._equations
        factorise = functools.partial(self._factorise, values, tau, self._mass)
        if self._is_banded or equations.is_linear:  # for the last, one exact solve does
            return factorise()
        may_iterate = self._matrix and self._may_be_rough
        if equations.model.constraints:
            may_pay = self._mass.any() and len(equations.model.axes) > 1
            if not (may_iterate and may_pay and self._turns.is_mild(values, tau)):
                return factorise()
            price = 1 + self._turns.entries / (len(values) + _OVERHEAD)
            return self._on_credit(self._turns.attempt(values, tau), price, factorise)
        sweeps = Sweeps(self._splitting, values, tau)
        if sweeps.count:
            return functools.partial(sweeps.by_jacobi, may_end_early=self._may_be_rough)
        if not (may_iterate and sweeps.is_mild):
            return factorise()
        return self._on_credit(sweeps.by_incomplete_lu, 1, factorise)

    def _on_credit(
        self, attempt: Attempt, price: float, factorise: Callable[[], Inverse]
    ) -> Inverse:
        """For iterations that each cost a `price`."""
        exact, self.credit = functools.cache(factorise), _STAKE * self._earning

        def solve(right_side: np.ndarray) -> np.ndarray:
            if self.credit and (count := attempt(right_side, int(self.credit / price))):
                self.credit = min(
                    self.credit - price * count + self._earning, _STAKE * self._earning
                )
                return right_side
            self.credit = 0.0
            return exact()(right_side)

        return solve

    def _inverse(self, values: np.ndarray, tau: float) -> Inverse:
        if not (count := len(self._equations.balance.scalars)):
            return self._sparse_inverse(values, tau)
        sparse = self._sparse_inverse(values[self._is_sparse], tau)
        (height, width), comm = self._shape, self._equations.domain.comm
        rows, columns, values = (a[~self._is_sparse] for a in (self._rows, self._columns, values))
        borders, defining = np.zeros((count, height)), np.zeros((count, width + count))
        is_rate = rows < height
        borders[columns[is_rate] - width, rows[is_rate]] = tau * values[is_rate]
        defining[rows[~is_rate] - height, columns[~is_rate]] = values[~is_rate]
        shape, extended = self._equations.zeros().shape, np.zeros(width)

        def sums(change: np.ndarray) -> np.ndarray:
            """C x."""
            self._mesh.extend(change, extended)
            return summed(comm, (defining[:, :width] * extended).sum(axis=1))

        loop = np.eye(count) - summed(comm, defining[:, width:].copy())
        return with_scalars(sparse, borders.reshape(count, *shape), sums, loop)
