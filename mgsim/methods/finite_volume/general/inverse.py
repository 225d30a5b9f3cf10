"""Solves (m - tau dF/du) x = b for general equations, where m is 0 for a field and else 1.

With the scalars' changes y as further unknowns, that is the sparse system

    (m - tau A) x - tau B y = b,        y = C x + E y.

The few columns of B are solved for once, and then eliminated. While a step is not too long for
them, `sweeps` or `turns` replace a factorisation.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.methods.finite_volume.general.evolution import Evolution
from mgsim.methods.finite_volume.general.sweeps import Splitting, Sweeps
from mgsim.methods.finite_volume.general.turns import Attempt, Turns
from mgsim.methods.finite_volume.schemes import has_waves
from mgsim.model.traces import regrowing_rows
from mgsim.parallel.collective import summed
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.stages import Inverse
from mgsim.solvers.woodbury import with_scalars

if TYPE_CHECKING:
    from mgsim.solvers.petsc.sparse import SparseKrylov

_WORTH_OF_LU, _WORTH_OF_GMRES = 2, 16  # explicit steps that cost less than an implicit one
_STAKE = 5  # exact solves, which is about a quarter of a factorisation
_OVERHEAD = 10_000  # the entries that take as long as the calls of one iteration


class GeneralInverse:
    """By LU if it `is_factorised`, which needs the whole grid, and otherwise by PETSc's GMRES.

    An incomplete LU stands in for an exact one while it has `credit`, which counts its iterations.
    Each matrix begins with a stake, and each solve earns what an exact one would have cost. Later
    solves depend on the credit, so a checkpoint keeps it.
    """

    is_direct = True  # each solve stands by itself
    patience = 3

    def __init__(self, equations: GeneralEquations, *, is_factorised: bool) -> None:
        self._equations, self._mesh = equations, (mesh := equations.balance.mesh)
        model, count = equations.model, len(equations.model.species)
        self._shape = count * len(mesh.own), count * mesh.cells.size
        self._mass = np.repeat(
            [float(row not in model.constraints) for row in range(count)], len(mesh.own)
        )
        self.credit, self._is_factorised = 0.0, is_factorised
        # Traces, scalars, bound species and fixed steps need more digits than a few sweeps give.
        needs_digits = (
            equations.balance.scalars or model.surface_species or len(regrowing_rows(model))
        )
        self._may_be_rough = not needs_digits and model.case.time.step is None

    def __call__(self, jacobian: Jacobian, tau: float) -> Inverse:
        values = jacobian.values
        sparse = values[self._is_sparse] if self._equations.balance.scalars else values
        return self._bordered(self._sparse_inverse(sparse, tau), values, tau)

    @property
    def is_costly(self) -> bool:
        return self._is_factorised and not self._matrix.is_banded

    @functools.cached_property
    def evolution(self) -> Evolution | None:
        """If explicit steps may stand in."""
        equations, model = self._equations, self._equations.model
        if model.surface_species or model.reductions or model.case.noises or not self._mass.any():
            return None
        if model.constraints and not (self._is_factorised and equations.has_linear_fields):
            return None
        worth = _WORTH_OF_LU if self._is_factorised else _WORTH_OF_GMRES
        return None if has_waves(model) else Evolution(equations, self.of_constraints, worth)

    def of_constraints(self, jacobian: Jacobian) -> Inverse:
        """For the fields' own equations, with the other rows held fixed."""
        mass = np.pad(self._mass, (0, len(self._equations.balance.scalars)))
        values = np.where(mass[self._rows], 0, jacobian.values)
        if not self._is_factorised:
            sparse = self._krylov.factorise(values[self._is_sparse], 1.0, self._mass)
        else:
            values[mass[self._columns] > 0] = 0
            sparse = self._of_fields.factorise(values[self._is_sparse], 1.0, self._mass)
        return self._bordered(sparse, values, 1.0)

    def close(self) -> None:
        if krylov := vars(self).get("_krylov"):
            krylov.close()

    # All that needs the Jacobian's pattern waits, since explicit steps may take the whole run.

    @property
    def _rows(self) -> np.ndarray:
        return self._equations.plan.pattern[0]

    @property
    def _columns(self) -> np.ndarray:
        return self._equations.plan.pattern[1]

    @functools.cached_property
    def _is_sparse(self) -> np.ndarray:
        """For each entry, whether it belongs to A."""
        return (self._rows < self._shape[0]) & (self._columns < self._shape[1])

    @property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Of A."""
        return self._rows[self._is_sparse], self._columns[self._is_sparse]

    @functools.cached_property
    def _matrix(self) -> SparseLU:
        return SparseLU(*self._pattern, are_comparable=not self._equations.model.constraints)

    @functools.cached_property
    def _of_fields(self) -> SparseLU:
        rows, columns = self._pattern
        is_held = self._mass[rows] + self._mass[columns] > 0
        return SparseLU(np.where(is_held, -1, rows), columns, are_comparable=False)

    @functools.cached_property
    def _krylov(self) -> "SparseKrylov":
        from mgsim.solvers.petsc.sparse import SparseKrylov

        (rows, columns), model = self._pattern, self._equations.model
        krylov = SparseKrylov(self._equations.domain, len(model.species), model.constraints)
        self._mesh.extend(krylov.numbers, numbers := np.zeros(self._shape[1], np.int64))
        krylov.set_pattern(rows, numbers[columns])
        return krylov

    @functools.cached_property
    def _earning(self) -> float:
        return self._matrix.entries / (np.count_nonzero(self._is_sparse) + _OVERHEAD)

    @functools.cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self._mesh, len(self._equations.model.species), *self._pattern)

    @functools.cached_property
    def _turns(self) -> Turns:
        return Turns(self._rows, self._columns, self._mass > 0)

    def _sparse_inverse(self, values: np.ndarray, tau: float) -> Inverse:
        """Of m - tau A, by the cheapest means that serves."""
        equations = self._equations

        def factorise() -> Inverse:
            solver = self._matrix if self._is_factorised else self._krylov
            return solver.factorise(values, tau, self._mass)

        is_banded = self._is_factorised and not self.is_costly
        if is_banded or equations.is_linear:  # for the last, one exact solve does
            return factorise()
        may_iterate = self._is_factorised and self._may_be_rough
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

    def _bordered(self, sparse: Inverse, values: np.ndarray, tau: float) -> Inverse:
        """The whole inverse, from that of m - tau A."""
        if not (count := len(self._equations.balance.scalars)):
            return sparse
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
