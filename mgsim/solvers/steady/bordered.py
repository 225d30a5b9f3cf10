"""Solves a singular or nearly singular system with a few constraints, which make it regular:

    (shift M - J) x + B y = r,        C x + D y = s.

With a preconditioner P, b = P^-1 B and E = P^-1 (shift M - J) - 1, the y can be eliminated:

    x + Q(E x, 0) = Q(P^-1 r, s),        Q(z, s) = z - b (C b - D)^-1 (C z - s).

GMRES solves that, so its residual is near the error itself, and it needs no further unknowns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mgsim.solvers.petsc.shells import Gmres
from mgsim.solvers.steady.equations import Map, Preconditioner, SteadyEquations

# GMRES restarts as seldom as this memory allows, but keeps no fewer and no more vectors than these.
_BYTES, _FEWEST_VECTORS, _MOST_VECTORS = 1 << 26, 20, 400


class Border(NamedTuple):
    """A column of B, and a row of C and of the diagonal D."""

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
        restart = int(np.clip(_BYTES // whole, _FEWEST_VECTORS, _MOST_VECTORS))
        self._gmres = preconditioner.defect and Gmres(
            self._comm, int(np.prod(self._shape)), self._product, restart
        )

    @property
    def iterations(self) -> int:
        return self._gmres.iterations if self._gmres else 0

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
        if self._gmres:
            self._gmres.close()
        self._gmres = None

    def _solved(self, given: np.ndarray, s: np.ndarray | float, reduction: float) -> np.ndarray:
        x = self._eliminated(given, s)
        if self._gmres:
            x /= self._scales
            x = self._gmres.solve(x.ravel(), reduction).reshape(self._shape)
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
        z = self._project(z)
        if self._rows:
            weights = self._inverse @ (self._sums(z) - s)
            for weight, response in zip(weights, self._responses, strict=True):
                z -= weight * response
        return z

    def _sums(self, z: np.ndarray) -> np.ndarray:
        """C z."""
        own, total = np.array([np.vdot(row, z) for row in self._rows]), np.zeros(len(self._rows))
        self._comm.Allreduce(own, total)
        return total
