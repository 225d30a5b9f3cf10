"""The Jacobian of a fit, by finite differences of runs that are accurate only to a tolerance.

Adaptive steps make a run's result jump by about that relative `noise` as a value changes. So the
differences are long: such as to change the result by sqrt(noise) if they are of first order, and
by about cbrt(noise) if they are of second.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mgsim.errors import RunError

#: The modelled values at each of some points x. They are NaN where a run has failed.
Predict = Callable[[Sequence[np.ndarray]], list[np.ndarray]]

# Offsets in units of the length, with their weights, in the order in which they are tried.
_FIRST_ORDER = [{0: -1.0, 1: 1.0}, {0: 1.0, -1: -1.0}]
_SECOND_ORDER = [{-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5}]


class JacobianError(RunError):
    pass


class Differences:
    """`bounds` has the shape (2, keys). `weights` make the modelled values comparable."""

    def __init__(
        self,
        predict: Predict,
        keys: Sequence[str],
        bounds: np.ndarray,
        weights: np.ndarray,
        noise: float,
    ) -> None:
        self._predict, self._keys, self._bounds = predict, keys, bounds
        self._weights, self._noise = weights, noise
        self._reaches = np.ones(len(keys))  # the change of x that would change the result by itself

    def rough(self, x: np.ndarray) -> np.ndarray:
        """Of shape (values, keys). It takes one run for each key."""
        for _ in range(3):
            jacobian = self._jacobian(x, self._noise**0.5, _FIRST_ORDER)
            size = np.linalg.norm(self._weights * self._predict([x])[0])
            slopes = self._sizes(jacobian)
            earlier, self._reaches = self._reaches, np.clip(size / (slopes + 1e-150), 1e-4, 2)
            if (self._reaches > earlier / 10).all():
                break
        return jacobian

    def accurate(self, x: np.ndarray, stretch: float = 1) -> np.ndarray:
        """It takes two runs for each key. Another `stretch` of the lengths shows its error."""
        return self._jacobian(x, stretch * self._noise ** (1 / 3) / 2, _SECOND_ORDER)

    def error(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Of the `accurate` one. Longer differences may cross a jump, as where a flame goes out. So
        a key that seems to be all error is tried with shorter ones too.
        """
        error = jacobian - self.accurate(x, stretch=2)
        if (are_lost := self._sizes(error) > self._sizes(jacobian) / 2).any():
            other = jacobian - self.accurate(x, stretch=0.5)
            are_smooth = self._sizes(other) < self._sizes(jacobian) / 10
            error = np.where(are_lost & are_smooth, other, error)
        return error

    def _sizes(self, columns: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._weights[:, None] * columns, axis=0)

    def _jacobian(
        self, x: np.ndarray, share: float, stencils: list[dict[int, float]]
    ) -> np.ndarray:
        low, high = self._bounds
        lengths = np.minimum(share * self._reaches, min(share * 4, 0.25) * (high - low))
        moves, columns = np.diag(lengths), {}
        choices = [
            [s for s in stencils if all(low[j] <= x[j] + k * lengths[j] <= high[j] for k in s)]
            for j in range(len(x))
        ]
        while missing := [j for j in range(len(x)) if j not in columns]:
            for j in (j for j in missing if not choices[j]):
                raise JacobianError(
                    f"{self._keys[j]}: the runs fail on both sides of its present value."
                )
            chosen = {j: choices[j].pop(0) for j in missing}
            found = iter(self._predict([x + k * moves[j] for j, s in chosen.items() for k in s]))
            for j, stencil in chosen.items():
                column = sum(weight * next(found) for weight in stencil.values()) / lengths[j]
                if np.isfinite(column).all():
                    columns[j] = column
        return np.column_stack([columns[j] for j in range(len(x))])
