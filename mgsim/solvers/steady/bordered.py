"""Solves a singular or nearly singular system with a few constraints, which make it regular:

    (shift M - J) x + B y = r,        C x + D y = s.

With a preconditioner P, b = P^-1 B and E = P^-1 (shift M - J) - 1, the y can be eliminated:

    x + Q(E x, 0) = Q(P^-1 r, s),        Q(z, s) = z - b (C b - D)^-1 (C z - s).

A Krylov method solves that. Its residual is near the error itself, and it needs no more unknowns.

C b - D may be singular though the system is not. Where a pattern leaves a uniform state, B and so b
are uniform, and C is a wave. Then x - y z takes the place of x, for that wave z. It adds z + E z to
b, and C E z to C b - D.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import get_blas_funcs

from mgsim.parallel.collective import summed
from mgsim.solvers.petsc.shells import Krylov
from mgsim.solvers.steady.equations import Map, Preconditioner, SteadyEquations

_BYTES, _MOST_VECTORS = 1 << 26, 400  # for the basis of GMRES, on all ranks together
_SQUARE = 1e-3  # a cosine between b and C below which they count as at right angles


class Border(NamedTuple):
    """A column of B; a row of C, times the squares of the scales; and the diagonal of D."""

    column: np.ndarray
    row: np.ndarray
    corner: float = 0.0
    wave: np.ndarray | None = None  # a z, for the last border of a system that is to `solve_all`


class BorderedSystem:
    """`project` keeps x among the changes that are allowed. The `kind` of x is that of the shift,
    real or complex. Every method is collective.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        preconditioner: Preconditioner,
        project: Map,
        scales: np.ndarray,
        borders: Sequence[Border],
        kind: type,
    ) -> None:
        self._comm, self._shape = equations.domain.comm, equations.shape
        self._preconditioner, self._project, self._scales = preconditioner, project, scales
        self._kind: np.dtype = np.dtype(kind)
        self._rows, self._weights = [border.row for border in borders], scales.ravel() ** -2
        self._axpy = get_blas_funcs("axpy", dtype=self._kind)
        self._responses = [
            project(preconditioner.solve(border.column.astype(kind, copy=False)))
            for border in borders
        ]
        small = np.transpose([self._sums(response) for response in self._responses])
        small = small.reshape([len(borders)] * 2) - np.diag([b.corner for b in borders])
        self._wave = self._turn(borders[-1], small) if borders else None
        try:
            self._inverse = np.linalg.inv(small)
        except np.linalg.LinAlgError:
            self._inverse = small * np.nan
        vectors = min(_BYTES // (self._kind.itemsize * equations.unknowns), _MOST_VECTORS)
        self._krylov = preconditioner.defect and Krylov(
            self._comm, math.prod(self._shape) * self._kind.itemsize // 8, self._product, vectors
        )

    @property
    def iterations(self) -> int:
        return self._krylov.iterations if self._krylov else 0

    def solve(self, right_side: np.ndarray, reduction: float) -> np.ndarray:
        """x, for s = 0. It is NaN if the solve fails."""
        right_side = self._preconditioner.solve(right_side)  # which frees a caller's temporary
        return self._solved(right_side, 0.0, reduction)

    def solve_all(
        self, right_side: np.ndarray, last: float, reduction: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and y. Of s, only the `last` entry may be other than 0."""
        given, defect = self._preconditioner.solve(right_side), self._preconditioner.defect
        s = last * (np.arange(len(self._rows)) == len(self._rows) - 1)
        x = self._solved(given.copy(), s, reduction)
        if defect and self._rows:
            given -= defect(x)
        y = self._inverse @ (self._sums(self._project(given)) - s)
        return x if self._wave is None else x + y[-1] * self._wave, y

    def dense(self, prepare: Map) -> np.ndarray:
        """On every rank, the whole matrix that takes r to `solve(prepare(r))`, in units of the
        scales. It orders the ranks' flattened arrays one after another.
        """
        comm, size = self._comm, math.prod(self._shape)
        sizes = comm.allgather(size)
        places = np.arange(size) + sum(sizes[: comm.rank])

        def matrix(function: Map) -> np.ndarray:
            columns = [function(1.0 * (places == column)) for column in range(sum(sizes))]
            return np.vstack(comm.allgather(np.transpose(columns)))

        product, first_guess = self.pencil(prepare)
        guesses = matrix(first_guess)
        return np.linalg.solve(matrix(product), guesses) if self._krylov else guesses

    def pencil(self, prepare: Map) -> tuple[Map, Map]:
        """A and B, such that x = `solve(prepare(r))` has A x = B r. Their arrays are flat, and in
        units of the scales.
        """

        def first_guess(scaled: np.ndarray) -> np.ndarray:
            found = self._preconditioner.solve(prepare(scaled.reshape(self._shape) * self._scales))
            return (self._eliminated(found, 0.0) / self._scales).ravel()

        return self._product if self._krylov else np.copy, first_guess

    def close(self) -> None:
        self._preconditioner.close()
        if self._krylov:
            self._krylov.close()
        self._krylov = None

    def _turn(self, border: Border, small: np.ndarray) -> np.ndarray | None:
        """z, if it is needed. It changes the last of the b, and `small`, which is C b - D."""
        if border.wave is None or not (defect := self._preconditioner.defect):
            return None
        arrays = border.row, self._responses[-1], border.wave
        squares = np.array([np.square(array / self._scales).sum() for array in arrays])
        row, response, wave = np.sqrt(summed(self._comm, squares))
        if not abs(small[-1, -1]) < _SQUARE * row * response:
            return None
        z = self._project(border.wave * (response / wave))
        change = self._project(defect(z))
        self._responses[-1] = self._responses[-1] + z + change
        small[:, -1] += self._sums(change)
        return z

    def _solved(self, given: np.ndarray, s: np.ndarray | float, reduction: float) -> np.ndarray:
        x = self._eliminated(given, s)
        if self._krylov:
            x /= self._scales
            x = (
                self._krylov.solve(x.ravel().view(float), reduction)
                .view(self._kind)
                .reshape(self._shape)
            )
            x *= self._scales
        return x

    def _product(self, scaled: np.ndarray) -> np.ndarray:
        assert self._preconditioner.defect is not None
        scaled = scaled.view(self._kind).reshape(self._shape)
        change = self._preconditioner.defect(scaled * self._scales)
        change = self._eliminated(change, 0.0)
        change /= self._scales
        change += scaled
        return change.ravel().view(float)

    def _eliminated(self, z: np.ndarray, s: np.ndarray | float) -> np.ndarray:
        """Q. It may overwrite z."""
        z = np.ascontiguousarray(self._project(z))
        if self._rows:
            weights = self._inverse @ (self._sums(z) - s)
            for weight, response in zip(weights, self._responses, strict=True):
                self._axpy(response.reshape(-1), z.reshape(-1), a=-weight)
        return z

    def _sums(self, z: np.ndarray) -> np.ndarray:
        """C z."""
        sums = np.array([self._weights @ list(map(np.vdot, row, z)) for row in self._rows])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums
