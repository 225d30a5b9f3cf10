"""Finds the least sum of squared residuals, each over its standard deviation.

SciPy's trust-region method comes near it with rough Jacobians. Near the minimum the noise of the
runs can outweigh any fall in that sum, so Gauss-Newton steps with accurate Jacobians finish.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from mgsim.analysis.fitting.differences import Differences, JacobianError, Predict
from mgsim.analysis.fitting.keys import FreeKey
from mgsim.analysis.fitting.linearised import Linearised
from mgsim.analysis.fitting.observations import Measured, Observations

_MOST_TRIALS, _MOST_ROUNDS, _MOST_ESCAPES = 100, 10, 3
_SPRINGS = 3e-2, 3e-3, 0.0  # the relative misfit that is worth a factor of e in a key
_POOR = 1e-3  # a series' relative misfit, if its residuals follow a pattern and it is not noise
_ENOUGH = 10  # values of a series, for its scatter to be estimated apart from the others'


class Optimum(NamedTuple):
    """The arrays but `x` have an entry for each measured value."""

    x: np.ndarray
    modelled: np.ndarray
    deviations: np.ndarray
    linearised: Linearised
    has_converged: bool


class _ReturnedError(Exception):
    pass


def persistence(series: Measured, residuals: np.ndarray) -> float:
    """The correlation of each residual with the next. For n independent ones it is 0 +- n^-1/2."""
    ordered = residuals[np.argsort(series.places, kind="stable")]
    return float(ordered[1:] @ ordered[:-1] / (ordered @ ordered + 1e-300))


class Search:
    """`noise` is the relative accuracy of a run. `say` prints the progress."""

    def __init__(
        self,
        predict: Predict,
        keys: Sequence[FreeKey],
        observations: Observations,
        noise: float,
        say: Callable[[str], None],
    ) -> None:
        self._predict, self._observations, self._noise = predict, observations, noise
        self._keys, self._say = keys, say
        self._bounds = np.transpose([key.bounds for key in keys])
        # A start of exactly 0 or 1, or two equal ones, would give a kernel another form.
        nudge = 1e-9 * np.arange(1, len(keys) + 1)
        self.start = 1 + np.where(1 + nudge < self._bounds[1], nudge, -nudge)
        self._sizes = np.empty_like(observations.values)
        self._given = np.full_like(self._sizes, np.nan)
        for series, part in zip(observations.series, observations.parts, strict=True):
            self._sizes[part] = math.sqrt(np.mean(series.values**2)) or 1
            self._given[part] = np.nan if series.deviations is None else series.deviations
        names = [key.key for key in keys]
        self._differences = Differences(predict, names, self._bounds, 1 / self._sizes, noise)

    def solve(self) -> Optimum:
        differences, measured = self._differences, self._observations.values
        guessed = np.where(np.isnan(self._given), self._sizes / 100, self._given)
        x = self._approach(self.start, guessed)
        x = self._look_further(x, guessed)
        error, last = None, math.inf
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            (modelled,) = self._predict([x])
            deviations = self._deviations(modelled - measured, len(x))
            jacobian, residuals = differences.accurate(x), (modelled - measured) / deviations
            weights = 1 / deviations[:, None]
            if error is None:
                error = differences.error(x, jacobian)
            near = Linearised(weights * jacobian, weights * error, self._noise)
            step, length = near.step(residuals, self._bounds - x)
            blur = self._noise * float(np.linalg.norm(modelled / deviations))
            is_close = length <= max(0.5, 3 * blur)
            if length < 1e-3 or (is_close and length > last / 2) or not rounds_left:
                break
            new, last = np.clip(x + step, *self._bounds), length
            misfit = np.linalg.norm((self._predict([new])[0] - measured) / deviations)
            if not misfit < np.linalg.norm(residuals) + blur:
                new = self._descend(x, deviations, differences.accurate)
            if np.array_equal(new, x):
                break
            x, error = new, error if np.abs(new - x).max() < 0.1 else None
        return Optimum(x, modelled, deviations, near, is_close)

    def _look_further(self, x: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """A poor fit may be a local minimum. So start again with each key ten times off."""
        observations, least = self._observations, max(_POOR, 10 * self._noise)

        def misses(x: np.ndarray) -> np.ndarray:
            return self._predict([x])[0] - observations.values

        def cost(x: np.ndarray) -> float:
            return float(np.linalg.norm(misses(x) / deviations))

        def is_poor(x: np.ndarray) -> bool:
            pairs = zip(observations.series, observations.parts, strict=True)
            shares = ((series, (misses(x) / self._sizes)[part]) for series, part in pairs)
            return any(np.mean(r**2) > least**2 and persistence(s, r) > 0.3 for s, r in shares)

        moves = math.log(10) * np.vstack([np.eye(len(x)), -np.eye(len(x))])
        for _ in range(_MOST_ESCAPES):
            if not is_poor(x):
                break
            self._say("The fit is poor, so other starts are tried.")
            # A key that has gone far may be on a plateau, from which no slope leads back.
            middle = np.where(np.abs(x - self.start) > math.log(10), self.start, x)
            starts = [np.clip(middle + move, *self._bounds) for move in moves]
            for start, modelled in zip(starts, self._predict(starts), strict=True):
                if np.isfinite(modelled).all():
                    with contextlib.suppress(_ReturnedError, JacobianError):
                        found = self._approach(start, deviations, known=x)
                        if cost(found) < 0.95 * cost(x):
                            break
            else:
                self._differences.rough(x)  # which sets its lengths for this point again
                break
            x = found
        return x

    def _approach(
        self, start: np.ndarray, deviations: np.ndarray, known: np.ndarray | None = None
    ) -> np.ndarray:
        """From far off. A spring holds the keys to the start, and is let go by stages. Without it,
        one that has little effect there flies off to a plateau, from which no slope leads back.
        """
        x = start
        for stiffness in _SPRINGS:
            x = self._descend(x, deviations, self._differences.rough, known, (stiffness, start))
        return x

    def _descend(
        self,
        x: np.ndarray,
        deviations: np.ndarray,
        jacobian: Callable,
        known: np.ndarray | None = None,
        spring: tuple[float, np.ndarray | float] = (0.0, 0.0),
    ) -> np.ndarray:
        """It is not worth following to a minimum that is `known`."""
        (stiffness, anchor), measured = spring, self._observations.values
        size = np.linalg.norm(measured / deviations) or 1.0

        def residuals(x: np.ndarray) -> np.ndarray:
            misses = (self._predict([x])[0] - measured) / (size * deviations)
            return np.append(misses, stiffness * (x - anchor))

        def slopes(x: np.ndarray) -> np.ndarray:
            if known is not None and np.abs(x - known).max() < 0.1:
                raise _ReturnedError
            pairs = zip(self._keys, x, strict=True)
            values = ", ".join(f"{key.key} = {key.value(each):.6g}" for key, each in pairs)
            self._say(f"  misfit {np.linalg.norm(residuals(x)[: len(measured)]):9.3%}  {values}")
            return np.vstack(
                [jacobian(x) / (size * deviations[:, None]), stiffness * np.eye(len(x))]
            )

        most = _MOST_TRIALS if known is None else _MOST_TRIALS // 5
        limits = {"xtol": 1e-3, "ftol": 0.1 if stiffness else 1e-5, "gtol": 1e-15, "max_nfev": most}
        with np.errstate(all="ignore"):
            return least_squares(residuals, x, slopes, tuple(self._bounds), **limits).x

    def _deviations(self, residuals: np.ndarray, keys: int) -> np.ndarray:
        """Those that are given, and for each other series the scatter of its residuals.

        Where one has too few values to tell, all have the same scatter relative to their sizes.
        """
        observations, deviations = self._observations, self._given.copy()
        pairs = zip(observations.series, observations.parts, strict=True)
        groups: list = [part for series, part in pairs if series.deviations is None]
        if any(part.stop - part.start < _ENOUGH for part in groups):
            groups = [np.isnan(self._given)]
        for group in groups:
            variance = np.mean((residuals / self._sizes)[group] ** 2) / (1 - keys / len(residuals))
            deviations[group] = self._sizes[group] * max(math.sqrt(variance), self._noise / 10)
        return deviations
