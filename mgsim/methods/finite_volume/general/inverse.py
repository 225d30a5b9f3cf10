"""Solves (m - tau dF/du) x = b for general equations, where m is 0 for a field and else 1.

With the scalars' changes y as further unknowns, that is the sparse system

    (m - tau A) x - tau B y = b,        y = C x + E y.

The few columns of B are solved for once, and then eliminated. While a step is so short that tau A
is small, a few terms of 1 + tau A + (tau A)^2 + ... take the place of a factorisation.
"""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.stages import Inverse

_SMALL, _LEFT = 0.6, 0.03  # the size of tau A up to which the series serves, and what it may leave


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
        self._layout = columns[kept], np.searchsorted(rows[kept], np.arange(self._shape[0] + 1))
        self._factorise: Callable[[np.ndarray, float, np.ndarray], Inverse]
        if is_factorised:
            matrix = SparseLU(rows[kept], columns[kept], are_comparable=not model.constraints)
            self._factorise, self.is_costly = matrix.factorise, not matrix.is_banded
        else:
            from mgsim.solvers.petsc.sparse import SparseKrylov

            numbers = np.zeros(self._shape[1], np.int64)
            self._krylov = SparseKrylov(equations.domain, count, model.constraints)
            mesh.extend(self._krylov.numbers, numbers)
            self._krylov.set_pattern(rows[kept], numbers[columns[kept]])
            self._factorise, self.is_costly = self._krylov.factorise, False
        self._is_banded, self.patience = is_factorised and not self.is_costly, 3

    def __call__(self, jacobian: Jacobian, tau: float) -> Inverse:
        return self._inverse(jacobian.values, tau)

    def of_constraints(self, jacobian: Jacobian) -> Inverse:
        """For the fields' own equations, with the other rows held fixed."""
        is_moving = np.pad(self._mass, (0, len(self._equations.balance.scalars)))[self._rows]
        return self._inverse(np.where(is_moving, 0, jacobian.values), 1.0)

    def close(self) -> None:
        if hasattr(self, "_krylov"):
            self._krylov.close()

    def _series(self, values: np.ndarray) -> Inverse | None:
        """None unless it converges quickly. It keeps every total that the equations conserve."""
        equations, extended = self._equations, np.zeros(self._shape[1])
        if equations.is_linear or equations.model.constraints:  # one exact solve does, or is needed
            return None

        def product(matrix: csr_matrix, array: np.ndarray) -> np.ndarray:
            self._mesh.extend(array, extended)
            return (matrix @ extended).reshape(array.shape)

        # Collatz's bound on the spectral radius, with weights that even out the species' units.
        matrix, sizes = (
            csr_matrix((v, *self._layout), self._shape) for v in (values, np.abs(values))
        )
        weights = np.ones(equations.zeros().shape)
        for _ in range(3):
            weights = product(sizes, weights) + weights / 4
        radius = equations.domain.comm.allreduce(
            float((product(sizes, weights) / weights).max()), MPI.MAX
        )
        if not radius < _SMALL:
            return None

        def solve(right_side: np.ndarray) -> np.ndarray:
            term = right_side
            for _ in range(max(1, math.ceil(math.log(_LEFT, radius or _LEFT)) - 1)):
                right_side += (term := product(matrix, term))
            return right_side

        return solve

    def _inverse(self, values: np.ndarray, tau: float) -> Inverse:
        own = values[self._is_sparse]
        series = None if self._is_banded else self._series(tau * own)
        sparse = series or self._factorise(own, tau, self._mass)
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
