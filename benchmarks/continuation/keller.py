"""Pseudo-arclength continuation with SciPy's sparse LU and ARPACK. It shares no code with mgsim.

Its steps have mgsim's limits. Stability is read from the few eigenvalues nearest to one shift.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigs, splu


@dataclasses.dataclass
class Problem:
    """M du/dt = F(u, p). A point on its branch is u with p appended."""

    rates: Callable[[np.ndarray, float], np.ndarray]
    jacobian: Callable[[np.ndarray, float], sparse.spmatrix]
    mass: np.ndarray | float = 1.0
    shift: float = 1.0
    growth: Callable[[np.ndarray, float], sparse.spmatrix] | None = None  # if not the Jacobian


def factorised(matrix: sparse.spmatrix) -> Callable[[np.ndarray], np.ndarray]:
    return splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.01).solve


def spectrum(matrix: sparse.spmatrix, mass: np.ndarray | float, shift: float) -> tuple:
    """Six eigenvalues, the least stable first, and their vectors."""
    ones = np.ones(matrix.shape[0])
    solve = factorised(matrix - sparse.diags(shift * mass * ones))
    operator = LinearOperator(matrix.shape, lambda v: solve(mass * v), dtype=float)
    inverses, vectors = eigs(operator, 6, v0=np.cos(ones.cumsum() ** 2), tol=1e-7)
    order = np.argsort(-(values := shift + 1 / inverses).real)
    return values[order], vectors[:, order]


class Branch:
    """`size` is that of the changes of u that count as much as the whole range."""

    def __init__(self, problem: Problem, u: np.ndarray, span: tuple, size: float) -> None:
        self.problem, self.span = problem, sorted(span)
        self.weights = np.append(np.full(len(u), size**-2 / len(u)), (span[1] - span[0]) ** -2)
        self.along = np.append(0 * u, span[1] - span[0])
        self.point, self.tangent = self.root(np.append(u, span[0]), self.along)
        self.events: list[tuple[str, float]] = []
        self.points = 1

    def norm(self, vector: np.ndarray) -> float:
        return np.sqrt(self.weights @ vector**2)

    def root(self, point: np.ndarray, normal: np.ndarray) -> tuple:
        """On the plane through a point, with the unit tangent there. None if there is none."""
        row, rates = self.weights * normal, self.problem.rates
        for _ in range(8):
            u, p = point[:-1], point[-1]
            solve, residual = factorised(self.problem.jacobian(u, p)), rates(u, p)
            tangent = np.append(-solve((rates(u, p + 1e-6 * p) - residual) / (1e-6 * p)), 1)
            update = np.append(-solve(residual), 0)
            update -= (row @ update) / (row @ tangent) * tangent
            point = point + update
            if self.norm(update) < 1e-6:
                return point, tangent * np.sign(row @ tangent) / self.norm(tangent)
        return None, None

    def spectrum(self, point: np.ndarray) -> tuple:
        problem = self.problem
        matrix = (problem.growth or problem.jacobian)(point[:-1], point[-1])
        return spectrum(matrix, problem.mass, problem.shift)

    def ahead(self, length: float) -> tuple:
        return self.root(self.point + length * self.tangent, self.tangent)

    def follow(self, *, switches: bool = False) -> None:
        """To an end of the range. If it `switches`, it does so at the first branch point."""
        length, unstable = 0.02, self.unstable(self.point)
        while self.points == 1 or self.span[0] < self.point[-1] < self.span[1]:
            length = min(length, 0.2, 0.05 * abs(self.along[-1] / (self.tangent[-1] or 1e-9)))
            point, tangent = self.ahead(length)
            if point is None or (unstable is not None and self.norm(tangent - self.tangent) > 0.4):
                length /= 2
                continue
            if not self.span[0] < point[-1] < self.span[1]:
                point[-1] = end = np.clip(point[-1], *self.span)
                point, tangent = self.root(
                    point, self.along * np.sign(tangent[-1] * self.along[-1])
                )
                point[-1] = end
            count, crossing = self.unstable(point), None
            if unstable is not None:
                crossing = self.locate(length, tangent, unstable, count)
            self.point, self.tangent, unstable = point, tangent, count
            self.points, length = self.points + 1, 1.5 * length
            if switches and crossing is not None:
                (self.point, self.tangent), unstable, switches = crossing, None, False

    def unstable(self, point: np.ndarray) -> int:
        return np.count_nonzero(self.spectrum(point)[0].real > 1e-8)

    def locate(self, length: float, tangent: np.ndarray, before: int, after: int) -> tuple | None:
        """Notes any event on a step. For a branch point, returns it and the direction across."""
        if tangent[-1] * self.tangent[-1] < 0:
            fold = brentq(lambda s: self.ahead(s)[1][-1], 0, length, xtol=1e-5 * length)
            self.events.append(("fold", self.ahead(fold)[0][-1]))
        elif before != after:
            number = min(before, after)

            def growth(s: float) -> float:
                return self.spectrum(self.ahead(s)[0])[0][number].real

            point = self.ahead(brentq(growth, 0, length, xtol=1e-5 * length))[0]
            values, vectors = self.spectrum(point)
            self.events.append(("hopf" if values[number].imag else "branch-point", point[-1]))
            if not values[number].imag:
                across = np.append(vectors[:, number].real, 0)
                return point, across / self.norm(across)
        return None
