"""General transport in every direction, and the directions in which waves grow fastest.

A wave with the vector k n, where n is a unit vector, has the matrix

    L(k n) = J + sum over the orders (p, q, r) of C_pqr (i k)^(p + q + r) n_x^p n_y^q n_z^r.

The search takes the best n for each k, and then refines the humps of that envelope. The best k for
each n would not do: it is flat in n wherever the longest waves decay slowest, and would hide a
narrow sector that grows. The waves of n and -n are conjugate, so half of the sphere is enough.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.signal

from mgsim.analysis.uniform import UniformEquations
from mgsim.model.linearisation import Orders, eliminated, oblique

# The first directions point at these places on the faces of a cube.
_TICKS = (0, 0.03, -0.03, 0.2, -0.2, 0.45, -0.45, 0.7, -0.7, 1, -1)
_TURNS = 0.15 * 0.6 ** np.arange(14)  # angles by which each is then improved
_POINTS = 30  # in each decade of k
_ROUNDING = 1e-13

Measure = Callable[[np.ndarray], np.ndarray]  # of matrices, with the shape (..., rows, rows)


class Anisotropy:
    def __init__(self, equations: UniformEquations, state: np.ndarray) -> None:
        assert equations.transport is not None
        self._equations, self._axes = equations, len(equations.case.grid.axes)
        self._constant = equations.jacobian(state, of_waves=True)
        entries = [entry for entry in equations.transport.entries if any(entry.orders)]
        values = equations.values([entry.coefficient for entry in entries], state)
        parts: dict[Orders, np.ndarray] = defaultdict(lambda: np.zeros((len(state), len(state))))
        for entry, value in zip(entries, values, strict=True):
            parts[entry.orders][entry.row, entry.column] += value
        #: C, by its orders.
        self.parts = {orders: matrix for orders, matrix in parts.items() if matrix.any()}

    def powers(self, units: np.ndarray) -> dict[int, np.ndarray]:
        """The factor of each power of k. `units` of shape (..., axes) give (..., rows, rows)."""
        terms = defaultdict(list, {2: [np.zeros(units.shape[:-1] + self._constant.shape)]})
        for orders, matrix in self.parts.items():
            terms[sum(orders)].append(np.multiply.outer(np.prod(units**orders, axis=-1), matrix))
        found = {}
        for power, each in terms.items():
            # Where terms cancel, their rounding error must not pass for a negative diffusivity.
            total = np.sum(each, axis=0)
            total[np.abs(total) < _ROUNDING * np.abs(each).sum(axis=0)] = 0
            found[power] = total * (-1) ** (power // 2) * (1j if power % 2 and total.any() else 1)
        return found

    @property
    def is_absent(self) -> bool:
        """Whether all directions are alike."""
        powers = self.powers(np.vstack([np.eye(self._axes), oblique(self._axes)]))
        return all(np.allclose(m, m[0], rtol=1e-12, atol=0) for m in powers.values())

    def peaks(self, measure: Measure, low: float, high: float) -> Iterator[np.ndarray]:
        """Unit vectors: the best at the humps of the envelope from k = `low` to `high`, and at its
        two ends.
        """
        k = np.geomspace(low, high, round(_POINTS * np.log10(high / low)))
        units, values = self._envelope(measure, k)
        humps, _ = scipy.signal.find_peaks(values, prominence=1e-9 * np.abs(values))
        for i in humps[np.argsort(-values[humps])][:3]:
            yield self._tidy(measure, self._climb(measure, k[i] * units[i]))
        for i in (0, -1):
            yield self._tidy(measure, k[i] * units[i])

    def best_at(self, measure: Measure, wavenumber: float) -> np.ndarray:
        units, _ = self._envelope(measure, np.array([wavenumber]))
        return self._tidy(measure, wavenumber * units[0])

    def _matrices(self, vectors: np.ndarray) -> np.ndarray:
        """L for wave vectors of shape (..., axes), in the rows that carry a wave."""
        equations, waving = self._equations, self._equations.waving
        whole = self._constant + sum(self.powers(vectors).values())
        return eliminated(whole, equations.model.constraints)[..., waving, :][..., waving]

    def _envelope(self, measure: Measure, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each k, the best unit vector and its measure."""

        def best(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trials = trials / np.linalg.norm(trials, axis=-1, keepdims=True)
            values = measure(self._matrices(k[:, None, None] * trials))
            return trials[np.arange(len(k)), values.argmax(axis=1)], values.max(axis=1)

        face = np.array(list(itertools.product(_TICKS, repeat=self._axes - 1)), float)
        winners = [
            best(np.tile(np.insert(face, axis, 1, axis=1), (len(k), 1, 1)))[0]
            for axis in range(self._axes)
        ]
        units, values = best(np.stack(winners, axis=1))
        moves = np.vstack([np.zeros(self._axes), np.eye(self._axes), -np.eye(self._axes)])
        for turn in _TURNS:
            units, values = best(units[:, None] + turn * moves)
        return units, values

    def _climb(self, measure: Measure, vector: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(vector)
        simplex = vector / size + 0.02 * np.eye(self._axes + 1, self._axes, -1)
        found = scipy.optimize.minimize(
            lambda x: -measure(self._matrices(size * x[None]))[0],
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-7, "fatol": np.inf},
        )
        return size * found.x

    def _tidy(self, measure: Measure, vector: np.ndarray) -> np.ndarray:
        """Its direction: the plainest of those that are as good, with the fewest minus signs."""

        def value(trial: np.ndarray) -> float:
            return float(measure(self._matrices(trial[None]))[0])

        least = value(vector) - 1e-9 * abs(value(vector))
        sizes = np.abs(vector)
        plain = np.where(sizes < 1e-3 * sizes.max(), 0, sizes)
        signs = np.array(list(itertools.product((1, -1), repeat=self._axes)))
        trials = [*(plain * signs), *(sizes * signs)]
        chosen = next((trial for trial in trials if value(trial) >= least), vector)
        return chosen / np.linalg.norm(chosen)


def growth(matrices: np.ndarray) -> np.ndarray:
    """The largest real part of an eigenvalue, less what rounding may have added."""
    values = np.linalg.eigvals(matrices)
    return values.real.max(axis=-1) - _ROUNDING * np.abs(values).max(axis=-1)


def negativity(matrices: np.ndarray) -> np.ndarray:
    """-det(-L), with rows of unit length. Above zero, a real eigenvalue is positive."""
    lengths = np.linalg.norm(matrices, axis=-1, keepdims=True)
    return -np.linalg.det(-matrices / np.where(lengths, lengths, 1)).real
