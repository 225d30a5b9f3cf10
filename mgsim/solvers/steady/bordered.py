"""Solves a singular or nearly singular system with a few constraints, which make it regular:

    (shift M - J) x + B y = r,        C x + D y = s.

With a preconditioner P, b = P^-1 B and E = P^-1 (shift M - J) - 1, the y can be eliminated:

    x + Q(E x, 0) = Q(P^-1 r, s),        Q(z, s) = z - b (C b - D)^-1 (C z - s).

A Krylov method solves that. Its residual is near the error itself, and it needs no more unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import daxpy

from mgsim.solvers.petsc.shells import Krylov
from mgsim.solvers.steady.equations import Map, Preconditioner, SteadyEquations

_BYTES, _MOST_VECTORS = 1 << 26, 400  # for the basis of GMRES, on all ranks together


class Border(NamedTuple):
    """A column of B; a row of C, times the squares of the scales; and the diagonal of D."""

    column: np.ndarray
    row: np.ndarray
    corner: float = 0.0


class BorderedSystem:
    """`project` keeps x among the changes that are allowed. Every method is collective."""

    def __init__(
        self,
        equations: SteadyEquations,
        preconditioner: Preconditioner,
        project: Map,
        scales: np.ndarray,
        borders: Sequence[Border],
    ) -> None:
        self._comm, self._shape = equations.domain.comm, equations.shape
        self._preconditioner, self._project, self._scales = preconditioner, project, scales
        self._rows = [border.row for border in borders]
        self._responses = [project(preconditioner.solve(border.column)) for border in borders]
        small = np.transpose([self._sums(response) for response in self._responses])
        small = small.reshape([len(borders)] * 2) - np.diag([b.corner for b in borders])
        try:
            self._inverse = np.linalg.inv(small)
        except np.linalg.LinAlgError:
            self._inverse = small * np.nan
        whole = 8 * self._shape[0] * int(np.prod(equations.domain.grid.shape))
        vectors = min(_BYTES // whole, _MOST_VECTORS)
        self._krylov = preconditioner.defect and Krylov(
            self._comm, int(np.prod(self._shape)), self._product, vectors
        )

    @property
    def iterations(self) -> int:
        return self._krylov.iterations if self._krylov else 0

    def solve(self, right_side: np.ndarray, reduction: float) -> np.ndarray:
        """x, for s = 0. It is NaN if the solve fails."""
        return self._solved(self._preconditioner.solve(right_side), 0.0, reduction)

    def solve_all(
        self, right_side: np.ndarray, last: float, reduction: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and y. Of s, only the `last` entry may be other than 0."""
        given, defect = self._preconditioner.solve(right_side), self._preconditioner.defect
        s = last * (np.arange(len(self._rows)) == len(self._rows) - 1)
        x = self._solved(given.copy(), s, reduction)
        if defect and self._rows:
            given -= defect(x)
        return x, self._inverse @ (self._sums(self._project(given)) - s)

    def close(self) -> None:
        self._preconditioner.close()
        if self._krylov:
            self._krylov.close()
        self._krylov = None

    def _solved(self, given: np.ndarray, s: np.ndarray | float, reduction: float) -> np.ndarray:
        x = self._eliminated(given, s)
        if self._krylov:
            x /= self._scales
            x = self._krylov.solve(x.ravel(), reduction).reshape(self._shape)
            x *= self._scales
        return x

    def _product(self, scaled: np.ndarray) -> np.ndarray:
        assert self._preconditioner.defect is not None
        change = self._preconditioner.defect(scaled.reshape(self._shape) * self._scales)
        change = self._eliminated(change, 0.0)
        change /= self._scales
        change += scaled.reshape(self._shape)
        return change.ravel()

    def _eliminated(self, z: np.ndarray, s: np.ndarray | float) -> np.ndarray:
        """Q. It may overwrite z."""
        z = np.ascontiguousarray(self._project(z))
        if self._rows:
            weights = self._inverse @ (self._sums(z) - s)
            for weight, response in zip(weights, self._responses, strict=True):
                daxpy(response.reshape(-1), z.reshape(-1), a=-weight)
        return z

    def _sums(self, z: np.ndarray) -> np.ndarray:
        """C z."""
        weights = self._scales.ravel() ** -2
        sums = np.array([weights @ list(map(np.vdot, row, z)) for row in self._rows])
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums
