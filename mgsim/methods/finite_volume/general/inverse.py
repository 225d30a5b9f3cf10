"""Solves (m - tau dF/du) x = b for general equations, where m is 0 for a field and else 1.

With the scalars' changes y as further unknowns, that is the sparse system

    (m - tau A) x - tau B y = b,        y = C x + E y.

The few columns of B are solved for once, and then eliminated. While a step is so short that the
diagonal of 1 - tau A dominates, a few sweeps of Jacobi's iteration replace a factorisation.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from mgsim.methods.finite_volume.general.equations import GeneralEquations, Jacobian
from mgsim.methods.finite_volume.general.sparse import Diagonals
from mgsim.parallel.collective import summed
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.stages import Inverse

_MOST_SWEEPS, _LEFT = 30, 0.03  # those that are cheaper than a factorisation, and the error left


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

    @functools.cached_property
    def _layout(self) -> tuple[Diagonals, np.ndarray]:
        """The pattern of A, and which of its entries join an unknown to itself."""
        rows, columns, own = (
            self._rows[self._is_sparse],
            self._columns[self._is_sparse],
            self._mesh.own,
        )
        row, cell = np.divmod(rows, len(own))
        return Diagonals(rows, columns), columns == row * self._mesh.cells.size + own[cell]

    def _sweeps(self, values: np.ndarray) -> Inverse | None:
        """None unless they converge quickly. With D the decay on the diagonal of 1 - tau A, each is

            x += (b + tau A x - x) / D.

        The last has D = 1, and so keeps every total that the equations conserve.
        """
        equations, extended = self._equations, np.zeros(self._shape[1])
        if equations.is_linear or equations.model.constraints:  # one exact solve does, or is needed
            return None
        (pattern, is_own), shape = self._layout, equations.zeros().shape

        def product(multiply: Callable, array: np.ndarray) -> np.ndarray:
            self._mesh.extend(array, extended)
            multiply(extended, (result := np.empty(shape)).reshape(-1))
            return result

        decays = np.where(is_own & (values < 0), -values, 0)
        diagonal = 1 + np.bincount(self._rows[self._is_sparse], decays, self._shape[0]).reshape(
            shape
        )
        # Collatz's bound on the spectral radius, with weights that even out the species' units.
        sizes, weights = pattern.with_values(np.abs(values + decays)), np.ones(shape)
        for _ in range(3):
            weights = product(sizes, weights) / diagonal + weights / 4
        ratios = product(sizes, weights) / weights
        bounds = np.nan_to_num(
            [(ratios / diagonal).max(), (ratios + diagonal).max() - 1], nan=np.inf
        )
        equations.domain.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        radius, gain = np.maximum(bounds, 1e-30).tolist()
        if not radius**_MOST_SWEEPS * gain < _LEFT or radius >= 1:
            return None
        count = max(1, math.ceil(math.log(_LEFT / gain, radius)))
        others, whole = map(pattern.with_values, (values + decays, values))

        def solve(right_side: np.ndarray) -> np.ndarray:
            found = right_side / diagonal
            for _ in range(count - 1):
                found = product(others, found)
                found += right_side
                found /= diagonal
            right_side += product(whole, found)
            return right_side

        return solve

    def _inverse(self, values: np.ndarray, tau: float) -> Inverse:
        own = values[self._is_sparse]
        sweeps = None if self._is_banded else self._sweeps(tau * own)
        sparse = sweeps or self._factorise(own, tau, self._mass)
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

        responses = np.array([sparse(border.reshape(shape)) for border in borders])
        small = np.eye(count) - summed(comm, defining[:, width:].copy())
        small -= np.transpose([sums(response) for response in responses])

        try:
            responses = np.tensordot(np.linalg.inv(small), responses, (0, 0))
        except np.linalg.LinAlgError:
            responses[...] = np.nan

        def solve(right_side: np.ndarray) -> np.ndarray:
            found = sparse(right_side)
            for weight, response in zip(sums(found), responses, strict=True):
                found += weight * response
            return found

        return solve
