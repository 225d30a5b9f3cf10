"""Solves (m - tau dF/du) x = b for general equations, where m is 0 for a field and else 1.

With the scalars' changes y as further unknowns, that is the sparse system

    (m - tau A) x - tau B y = b,        y = C x + E y.

The few columns of B are solved for once, and then eliminated.
"""

from collections.abc import Callable

import numpy as np

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.stages import Inverse


class GeneralInverse:
    """By LU if it `is_factorised`, which needs the whole grid, and otherwise by PETSc's GMRES."""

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
        self._factorise: Callable[[np.ndarray, float, np.ndarray], Inverse]
        if is_factorised:
            matrix = SparseLU(rows[kept], columns[kept])
            self._factorise, self.is_costly = matrix.factorise, not matrix.is_banded
        else:
            from mgsim.solvers.petsc.sparse import SparseKrylov

            numbers = np.zeros(self._shape[1], np.int64)
            self._krylov = SparseKrylov(equations.domain, count, model.constraints)
            mesh.extend(self._krylov.numbers, numbers)
            self._krylov.set_pattern(rows[kept], numbers[columns[kept]])
            self._factorise, self.is_costly = self._krylov.factorise, False
        self.patience = 3

    def __call__(self, jacobian: Jacobian, tau: float) -> Inverse:
        return self._inverse(jacobian.values, tau, self._mass)

    def of_constraints(self, jacobian: Jacobian) -> Inverse:
        """For the fields' own equations, with the other rows held fixed."""
        is_moving = np.pad(self._mass, (0, len(self._equations.balance.scalars)))[self._rows]
        return self._inverse(np.where(is_moving, 0, jacobian.values), 1.0, self._mass)

    def close(self) -> None:
        if hasattr(self, "_krylov"):
            self._krylov.close()

    def _inverse(self, values: np.ndarray, tau: float, mass: np.ndarray) -> Inverse:
        sparse = self._factorise(values[self._is_sparse], tau, mass)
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
            return comm.allreduce((defining[:, :width] * extended).sum(axis=1))

        responses = np.array([sparse(border.reshape(shape)) for border in borders])
        small = np.eye(count) - comm.allreduce(defining[:, width:].copy())
        small -= np.transpose([sums(response) for response in responses])

        def solve(right_side: np.ndarray) -> np.ndarray:
            found = sparse(right_side)
            try:
                found += np.tensordot(np.linalg.solve(small, sums(found)), responses, 1)
            except np.linalg.LinAlgError:
                found[...] = np.nan
            return found

        return solve
