"""The eigenvalues that have been found, and an orthonormal basis of their invariant subspace."""

import math
from collections.abc import Callable

import numpy as np

from mgsim.parallel.collective import summed
from mgsim.solvers.steady.equations import Map, SteadyEquations

_PARALLEL = 1e-8  # the least share of a vector's square that counts as new


def by_stability(value: complex) -> tuple[float, float]:
    return -value.real, -value.imag


class Subspace:
    """Vectors are flat, and in units of the rows' scales. Every method is collective.

    The rows of fields follow from the others, and are left at 0. A search would take their errors
    for further eigenvalues.
    """

    def __init__(self, equations: SteadyEquations) -> None:
        self._equations, self._basis = equations, list[np.ndarray]()
        #: The least stable first, with both of a conjugate pair.
        self.values: list[complex] = []

    def add(self, value: complex, parts: list[np.ndarray], error: float) -> bool:
        """With the real and any imaginary part of its vector. Returns whether that is new.

        What is new in it must far exceed its relative `error`. Deflating an error would make
        eigenvalues up.
        """
        dot, start = self._equations.dot, len(self._basis)
        for part in parts:
            part.reshape(self._equations.shape)[self._equations.model.constraints] = 0
        whole = sum(dot(part, part) for part in parts)
        least = max(100 * error, _PARALLEL) * whole
        if not sum(dot(part, part) for part in map(self.deflated, parts)) > least:
            return False
        for part in parts:
            vector = self.deflated(self.deflated(part))
            if (square := dot(vector, vector)) > (_PARALLEL * whole if value.imag else least):
                self._basis.append(vector / math.sqrt(square))
        if not value.imag:
            self.values += [value] * (len(self._basis) - start)
        elif len(self._basis) - start == 2:
            self.values += [value, value.conjugate()]
        else:  # the next search finds it, with what it depends on deflated
            del self._basis[start:]
        self.values.sort(key=by_stability)
        return len(self._basis) > start

    def arrays(self, scales: np.ndarray) -> list[np.ndarray]:
        """The basis, in the rows' own units."""
        return [vector.reshape(self._equations.shape) * scales for vector in self._basis]

    def deflated(self, vector: np.ndarray) -> np.ndarray:
        """In place: without its part in the subspace."""
        if self._basis:
            own = np.array([vector @ each for each in self._basis])
            overlaps = summed(self._equations.domain.comm, own)
            for overlap, each in zip(overlaps, self._basis, strict=True):
                vector -= overlap * each
        return vector

    def modes(
        self, inverse: Map, shift: float, lift: Callable[[np.ndarray, complex], np.ndarray | float]
    ) -> Callable[[int], np.ndarray]:
        """By the number of its eigenvalue, each mode, with 1 as its largest value. A pair has the
        real and the imaginary part of its first member's.

        They come from the projection of the `inverse`, (shift M - J)^-1 M. From a mode's weights
        in the basis and its eigenvalue, `lift` gives its part along the symmetries.
        """
        basis, equations = self._basis, self._equations
        projected = [[equations.dot(q, image) for q in basis] for image in map(inverse, basis)]
        inverses, vectors = np.linalg.eig(np.reshape(projected, [len(basis)] * 2).T)
        values = shift - 1 / np.where(inverses, inverses, np.nan)
        order = sorted(range(len(basis)), key=lambda n: by_stability(values.item(n)))

        def mode(number: int) -> np.ndarray:
            weights, value = vectors[:, order[number]], values[order[number]]
            whole = sum(map(np.multiply, weights, basis), np.zeros(())).reshape(equations.shape)
            whole = whole + lift(weights, value)
            parts = [np.ascontiguousarray(part) for part in (whole.real, whole.imag)]
            whole = whole / complex(*equations.at_the_peak(np.abs(whole), parts))
            return -whole.imag if value.imag < 0 else whole.real

        return mode
