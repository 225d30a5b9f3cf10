"""Solves (1 - tau A) x = b roughly, by iterations that are far cheaper than a factorisation.

Each finds the residual r = b - (1 - tau A) x, and adds an approximate inverse of it to x. The last
adds r itself. That gives b + tau A x, which keeps every total that the equations conserve.

Arrays have the shape (rows, *block). A has a column for each row in each of the mesh's cells.
"""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mgsim.kernels.cache import compile_module
from mgsim.methods.finite_volume.general.mesh import Mesh
from mgsim.methods.finite_volume.general.sparse import Diagonals, Matrix
from mgsim.solvers.incomplete import IncompleteLU

_LEFT = 0.03  # the error that Jacobi's sweeps may leave in the worst case, over x
ENOUGH = 0.02  # a residual, over x, at which an iteration may end. Newton's method does the rest
_MOST_SWEEPS = 30  # those that are cheaper than a factorisation
# The last iteration leaves an error of r that is rough, which the stiffest cell's fluxes magnify.
STIFFEST = 1000


class Splitting:
    """The pattern of A, for `count` rows of unknowns."""

    def __init__(self, mesh: Mesh, count: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.mesh, self.shape = mesh, (count, len(mesh.own))
        row, cell = np.divmod(rows, len(mesh.own))
        is_own = columns == row * mesh.cells.size + mesh.own[cell]
        self._own, self._own_rows = np.flatnonzero(is_own), rows[is_own]
        self._others = Diagonals(rows, columns, ~is_own)
        self._pattern, self._extended = (rows, columns), np.zeros(count * mesh.cells.size)
        self.work = tuple(np.zeros((3, *self.shape)))
        path, signature = Path(__file__).with_name("sweep_kernel.py"), "float64[:, ::1], " * 6
        self.relax = compile_module(path, (("relax", f"void({signature})"),))["relax"]

    def parts(self, values: np.ndarray, tau: float) -> tuple[np.ndarray, Matrix]:
        """D and N in 1 - tau A = D - N, where D is its diagonal."""
        diagonal = np.ones(self.shape)
        diagonal.reshape(-1)[self._own_rows] -= tau * values[self._own]
        return diagonal, self._others.with_values(values, tau)

    def product(self, matrix: Matrix, array: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Collective."""
        domain, vector = self.mesh.domain, array.reshape(-1)
        if domain.comm.size > 1:
            self.mesh.extend(array.reshape(-1, *domain.shape), vector := self._extended)
        matrix.multiply(vector, result.reshape(-1))
        return result

    @functools.cached_property
    def incomplete(self) -> IncompleteLU:
        """For a whole grid on one rank."""
        return IncompleteLU(*self._pattern, math.prod(self.shape))


class Sweeps:
    """For one matrix. Every method is collective, and solves in place."""

    def __init__(self, splitting: Splitting, values: np.ndarray, tau: float) -> None:
        self._splitting, self._values, self._tau = splitting, values, tau
        self._diagonal, self._others = splitting.parts(values, tau)
        self._comm, self._maxima = splitting.mesh.domain.comm, np.zeros((2, splitting.shape[0]))
        radius, gain = self._bounds()
        converges = radius < 1 and radius**_MOST_SWEEPS * gain < _LEFT
        #: Of Jacobi's sweeps that serve for any right side, or 0 if that would take too many.
        self.count = max(1, math.ceil(math.log(_LEFT / gain, radius))) if converges else 0

    @property
    def is_mild(self) -> bool:
        """Whether `by_incomplete_lu` may be tried."""
        return bool(np.abs(self._diagonal).max() < STIFFEST)

    def by_jacobi(self, right_side: np.ndarray, *, may_end_early: bool) -> np.ndarray:
        """With x += r / D."""
        given = right_side.reshape(self._diagonal.shape).astype(np.float64, copy=False)
        found, residual, moved = self._splitting.work
        np.divide(given, self._diagonal, out=moved)
        for _ in range(self.count):
            found, moved = moved, found
            self._relax(given, found, residual, moved)
            if may_end_early and self._excess() <= 1:
                break
        return _ended(found, residual, right_side)

    def by_incomplete_lu(self, right_side: np.ndarray, most: int) -> int | None:
        """With x += (L U)^-1 r, on one rank. Returns how many iterations that took. If the `most`
        were too few it gives None, and leaves the right side as it was.
        """
        given = right_side.reshape(self._diagonal.shape).astype(np.float64, copy=False)
        found, residual, spare = self._splitting.work
        found[...], residual[...] = 0, given
        for count in range(1, most + 1):
            self._incomplete(residual.reshape(-1))
            found += residual
            self._relax(given, found, residual, spare)
            if self._excess() <= 1:
                _ended(found, residual, right_side)
                return count
        return None

    @functools.cached_property
    def _incomplete(self) -> Callable[[np.ndarray], None]:
        return self._splitting.incomplete.factorise(self._values, self._tau)

    def _relax(
        self, given: np.ndarray, found: np.ndarray, residual: np.ndarray, moved: np.ndarray
    ) -> None:
        self._splitting.product(self._others, found, residual)
        self._splitting.relax(given, self._diagonal, found, residual, moved, self._maxima)

    def _excess(self) -> float:
        """The worst row's last residual, over what would be enough."""
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, self._maxima, MPI.MAX)
        pairs = zip(*self._maxima.tolist(), strict=True)
        return max(r / (ENOUGH * x + 1e-300) if x < math.inf else x for r, x in pairs)

    def _bounds(self) -> list[float]:
        """Collatz's, on the spectral radius of N / D and the norm of tau A. Its weights even out
        the species' units.
        """
        diagonal, product = self._diagonal, self._splitting.product
        sizes = self._others._replace(values=np.abs(self._others.values))
        weights, spare = np.ones_like(diagonal), np.empty_like(diagonal)
        for _ in range(3):
            weights = product(sizes, weights, spare) / np.abs(diagonal) + weights / 4
        ratios = product(sizes, weights, spare) / weights
        bounds = np.array([(ratios / diagonal).max(), (ratios + np.abs(diagonal - 1)).max()])
        if not (diagonal.min() > 0.2 and np.isfinite(bounds).all()):  # as if growth outruns a step
            bounds[:] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        return np.maximum(bounds, 1e-30).tolist()


def _ended(found: np.ndarray, residual: np.ndarray, result: np.ndarray) -> np.ndarray:
    parts = found.reshape(result.shape), residual.reshape(result.shape)
    return np.add(*parts, out=result, casting="same_kind")
