"""Follows a few eigenvalues from their modes at a nearby state, by Davidson's method (1975).

With a preconditioner P, the eigenvalues of J v = lambda M v are those of the pencil

    A v = (shift - lambda) B v,        A = P^-1 (shift M - J),        B = P^-1 M.

Its residual is preconditioned already, and joins the basis on which the pencil is projected. So an
iteration costs one product, where one of a search costs a whole linear solve. But it finds only
what it starts near, and says nothing of the other eigenvalues.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.parallel.collective import summed
from mgsim.solvers.steady.dense import Pair
from mgsim.solvers.steady.equations import Linearised, Map
from mgsim.solvers.steady.problem import SteadyProblem

_MOST_ROUNDS = 80
_AKIN = 0.05  # the least share of a vector's square that must lie in the span of those followed
_BYTES = 1 << 26  # for the basis, on all ranks together


class Modes(NamedTuple):
    """Some eigenvalues, with both of a conjugate pair; and arrays that span their modes."""

    values: list[complex]
    arrays: list[np.ndarray]


def can_follow(count: int, unknowns: int) -> bool:
    return 0 < 3 * count < _room_for(count, unknowns)


def follow(
    problem: SteadyProblem,
    linearised: Linearised,
    near: Modes,
    allowed: Callable[[complex], float],
) -> list[Pair] | None:
    """As many as are `near`, in the form of `all_eigenvalues`, each with the error that is
    `allowed` for it. None if they do not converge. Collective.
    """
    shift = problem.shift + max(0, *(value.real for value in near.values))
    equations, count = problem.equations, len(near.values)
    room = _room_for(count, equations.unknowns)
    with problem.system(linearised, shift) as system:
        pencil = system.pencil(problem.moving)
        basis = _Basis(equations.domain.comm, pencil, room, math.prod(equations.shape))
        basis.extend((array / problem.scales).ravel() for array in near.arrays)
        return _iterate(basis, shift, count, allowed)


def _room_for(count: int, unknowns: int) -> int:
    """The size of the basis. Each of its vectors takes three arrays."""
    return min(4 * count + 10, _BYTES // (3 * 8 * unknowns))


class _Basis:
    """Orthonormal vectors V, their images A V and B V, and the projections of A and B on V.

    A combination of the vectors is a row of weights.
    """

    def __init__(self, comm: MPI.Comm, pencil: tuple[Map, Map], room: int, length: int) -> None:
        self._comm, self._pencil, self.room, self.size = comm, pencil, room, 0
        self._arrays, self._projections = np.empty((3, room, length)), np.empty((2, room, room))

    def extend(self, vectors: Iterable[np.ndarray]) -> None:
        """It leaves out one that is not new or not finite, or for which there is no room."""
        first, (basis, images) = self.size, (self._arrays[0], self._arrays[1:])
        for vector in vectors:
            own, whole = basis[: self.size], self._norms(vector)
            rest = vector - summed(self._comm, own @ vector) @ own
            if (length := self._norms(rest)) < whole / 10:
                rest -= summed(self._comm, own @ rest) @ own
                length = self._norms(rest)
            if length > 1e-9 * whole and self.size < self.room:
                basis[self.size] = rest / length
                for image, side in zip(images, self._pencil, strict=True):
                    image[self.size] = side(basis[self.size])
                self.size += 1
        old, new, every = slice(first), slice(first, self.size), slice(self.size)
        for rows, columns in ((new, old), (every, new)):
            products = basis[rows] @ images[:, columns].transpose(0, 2, 1)
            self._projections[:, rows, columns] = summed(self._comm, products)

    def ritz_pairs(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the projection with the rightmost first, and their weights. Of two
        conjugates it gives the upper.
        """
        a, b = self._projections[:, : self.size, : self.size]
        inverses, weights = np.linalg.eig(np.linalg.solve(a, b))
        values = shift - 1 / inverses.astype(complex)
        order = [n for n in np.argsort(-values.real) if values[n].imag >= 0]
        return values[order], weights.T[order]

    def residuals(
        self, distances: np.ndarray, weights: np.ndarray
    ) -> Iterator[tuple[float, np.ndarray]]:
        """For each eigenvalue shift - distance: its error, and the parts of its residual."""
        parts = list(map(_parts, weights))
        images = np.vstack(parts) @ self._arrays[1:, : self.size]
        pairs = np.split(images, np.cumsum([len(each) for each in parts[:-1]], dtype=int), axis=1)
        for distance, (a, b) in zip(distances, pairs, strict=True):
            turn = [[distance.real, -distance.imag], [distance.imag, distance.real]]
            a -= np.array(turn)[: len(b), : len(b)] @ b
            # Where P is nearly singular, B v is large in one mode and says nothing of the others.
            yield self._norms(a) * np.maximum(1 / self._norms(b), abs(distance)), a

    def vector(self, weights: np.ndarray) -> list[np.ndarray]:
        """Its parts."""
        return list(_parts(weights) @ self._arrays[0, : self.size])

    def shrink(self, kept: np.ndarray) -> None:
        """To the span of some real combinations, in their order."""
        turn, size = np.linalg.qr(kept.T)[0].T, self.size
        self.size = count = len(turn)
        for array in self._arrays:
            array[:count] = turn @ array[:size]
        self._projections[:, :count, :count] = turn @ self._projections[:, :size, :size] @ turn.T

    def _norms(self, array: np.ndarray) -> float:
        return np.sqrt(summed(self._comm, np.vdot(array, array)))


def _iterate(
    basis: _Basis, shift: float, count: int, allowed: Callable[[complex], float]
) -> list[Pair] | None:
    """A full basis keeps the present vectors, the last ones and two more, as in Stathopoulos's
    GD+k (2007).
    """
    kin, earlier = basis.size, np.zeros((0, 0))
    for _ in range(_MOST_ROUNDS):
        try:
            values, weights = basis.ritz_pairs(shift)
        except np.linalg.LinAlgError:
            return None
        akin = np.flatnonzero(np.square(np.abs(weights[:, :kin])).sum(axis=1) > _AKIN)
        counts = np.cumsum(1 + (values[akin].imag > 0))
        if counts.max(initial=0) < count:
            return None
        chosen, more = akin[: np.searchsorted(counts, count) + 1], list[np.ndarray]()
        residuals = basis.residuals(shift - values[chosen], weights[chosen])
        for value, (error, parts) in zip(values[chosen], residuals, strict=True):
            more.extend(() if error <= allowed(value) else parts)
        if not more:
            return [(complex(values[n]), basis.vector(weights[n])) for n in chosen]
        latest = np.vstack([_parts(weights[n]) for n in chosen])
        if basis.size + len(more) > basis.room:
            rest = [n for n in range(len(values)) if n not in chosen and values[n].real < shift]
            before = np.pad(earlier, [(0, 0), (0, basis.size - earlier.shape[1])])
            kept = np.vstack([latest, before, *(_parts(weights[n]) for n in rest[:2])])
            basis.shrink(kept[: basis.room - len(more)])
            kin, latest = len(latest), np.eye(len(latest))
        earlier = latest
        basis.extend(more)
    return None


def _parts(weights: np.ndarray) -> np.ndarray:
    """The real part, and any imaginary part."""
    return np.array([weights.real, weights.imag][: 1 + bool(weights.imag.any())])
