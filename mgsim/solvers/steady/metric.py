"""The size against which each row's change counts in the length of a branch.

It is the most that the row has varied so far, in space or in its mean. So a step of a tenth changes
the pattern by a tenth, whatever the units, the background and the size of the box.
"""

import numpy as np

from mgsim.solvers.newton import NOISE
from mgsim.solvers.steady.equations import SteadyEquations
from mgsim.solvers.steady.problem import SteadyProblem

_UNBOUNDED = 1e6  # times the first sizes


class Metric:
    """`sizes` are roots of mean squares, shaped `by_row`. Every method is collective."""

    def __init__(self, sizes: np.ndarray, first_means: np.ndarray, first_sizes: np.ndarray) -> None:
        self.sizes, self._first_means, self._first_sizes = sizes, first_means, first_sizes

    @classmethod
    def starting(cls, problem: SteadyProblem, state: np.ndarray, slope: np.ndarray) -> "Metric":
        """A state that is small at first will grow to a size that only its `slope` shows."""
        equations, scales, seen = problem.equations, problem.scales, problem.sizes.seen
        expected = 0.1 * np.sqrt(equations.means(slope**2))
        expected = np.minimum(expected, np.where(seen, 100 * scales, np.inf))
        is_still = expected / scales <= 1e-9 * (expected / scales).max()
        # If the key does not move the state at all, the whole slope is rounding error.
        own = np.maximum(seen, np.abs(equations.backgrounds))
        is_still |= expected <= np.maximum(1e-9 * own, NOISE * own.max())
        sizes = np.maximum(expected, np.where(np.logical_or(seen, is_still), 1e-3 * scales, 0))
        return cls(sizes, equations.means(state), np.maximum(sizes, scales))

    @property
    def is_unbounded(self) -> bool:
        return bool((self.sizes > _UNBOUNDED * self._first_sizes).any())

    def note(self, equations: SteadyEquations, state: np.ndarray) -> None:
        means, variations = moments(equations, state)
        found = np.maximum(variations, np.abs(means - self._first_means))
        self.sizes = np.maximum(self.sizes, found * equations.leads)

    def expect(self, problem: SteadyProblem, mode: np.ndarray) -> None:
        """A new pattern is taken to grow to about the size of the concentrations."""
        equations = problem.equations
        sizes = np.maximum(problem.scales, np.abs(equations.backgrounds))
        if peak := float((equations.leads * equations.largest(np.abs(mode)) / sizes).max()):
            self.sizes = np.maximum(self.sizes, np.sqrt(equations.means(mode**2)) / (2 * peak))

    def record(self) -> list:
        """Arrays of these make it again."""
        return [part.tolist() for part in (self.sizes, self._first_means, self._first_sizes)]


def moments(equations: SteadyEquations, state: np.ndarray) -> np.ndarray:
    """Each row's mean, and its standard deviation."""
    variations = np.sqrt(equations.means(equations.variation(state) ** 2))
    return np.array([equations.means(state), variations])
