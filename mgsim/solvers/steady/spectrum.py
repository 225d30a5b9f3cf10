"""The least stable eigenvalues of a steady state, each with enough digits to give its sign."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgsim.errors import RunError
from mgsim.solvers.steady.following import Modes, can_follow, follow
from mgsim.solvers.steady.problem import SteadyProblem
from mgsim.solvers.steady.searches import NEUTRAL, TOLERANCE, Searches
from mgsim.solvers.steady.subspace import by_stability

_TO_COUNT = 1e-5  # the tolerance for a count
_FINEST = 1e-10  # the tolerance for an eigenvalue whose sign is in doubt
_OF_THE_GROWTH = 1e-3  # the error of a real part, while its zero is sought
_APART = 1e-2  # of the slow rate: an eigenvalue below this is found again by itself


class Spectrum(NamedTuple):
    """`values` have the least stable first, and both of a conjugate pair."""

    values: list[complex]
    margins: list[float]  # for each: a real part that is no further from zero has no sure sign
    is_sure: bool  # whether no search has ended in doubt
    crowd: float  # what lies left of this was too crowded to be resolved

    @property
    def unstable(self) -> int:
        return sum(v.real > margin for v, margin in zip(self.values, self.margins, strict=True))

    @property
    def marginal(self) -> int:
        return sum(abs(v.real) <= m for v, m in zip(self.values, self.margins, strict=True))

    @property
    def has_marginal_pair(self) -> bool:
        pairs = zip(self.values, self.margins, strict=True)
        return self.is_sure and any(v.imag and abs(v.real) <= margin for v, margin in pairs)


class Eigenproblem:
    """At a steady state, without the modes of its symmetries and invariants. All is collective.

    `heed` is called between searches, and may raise an error to end them. Unless it `has_modes`,
    only the eigenvalues may be asked for, which saves time.
    """

    def __init__(
        self,
        problem: SteadyProblem,
        state: np.ndarray,
        heed: Callable[[], None],
        *,
        has_modes: bool = True,
    ) -> None:
        self._problem, self._equations = problem, problem.equations
        problem.residual(state)
        self._linearised = problem.linearise(state)
        self._searches = Searches(problem, self._linearised, heed, has_modes=has_modes)
        #: Whether the `leading` ones have turned out to be those nearest to the shift.
        self.were_nearest = False

    def leading(self, count: int, error: float = 0.0, *, are_nearest: bool = False) -> Spectrum:
        """So many, or fewer if some cannot be told from those after them. An `error` that is
        allowed saves finding the slowest again, and if they `are_nearest` it looks no further.
        """
        searches = self._searches
        if self._equations.mass.any():
            searches.find_nearest(count)
            nearest = searches.found.values[:count]
            if not are_nearest or len(nearest) < count or searches.is_in_doubt:
                searches.climb(count)
            self.were_nearest = nearest == searches.found.values[:count]
        values = [value for value in searches.found.values if value.real >= min(searches.crowd, 0)]
        searches.crowd = searches.crowd if len(values) < count else -math.inf
        is_cut = len(values) > count and values[count - 1].imag > 0
        return self._spectrum(values[: count + is_cut], error)

    def unstable(self, near: Modes | None = None) -> Spectrum:
        """All that are, and perhaps others. They are to be counted, so need fewer digits, unless
        that leaves a sign in doubt.

        Those of a state that is `near` save a search for the same again.
        """
        searches = self._searches
        searches.tolerance = max(searches.tolerance, 0 if self._linearised.is_direct else _TO_COUNT)
        found = self._right_of_zero(near)
        if found.has_marginal_pair and searches.tolerance > TOLERANCE and not self.to_follow():
            searches.start_over(TOLERANCE)
            found = self._right_of_zero(None)
        if found.marginal and found.is_sure:
            found = self._sharpened(found)
        if found.marginal and not found.has_marginal_pair:
            return self._spectrum(searches.found.values)
        return found

    def followed(self, near: Modes, error: float) -> Modes | None:
        """What those of a state that is `near` have become, each to a share of its real part, or
        else to an `error`. None if they are lost.
        """
        searches = self._searches

        def allowed(value: complex) -> float:
            return max(_OF_THE_GROWTH * abs(value.real), error / 10, self._linearised.noise)

        searches.follow(near, allowed, -math.inf)
        return self.to_follow() if len(searches.found.values) >= len(near.values) else None

    def to_follow(self) -> Modes | None:
        """What has been found, if it can be followed."""
        searches = self._searches
        if not can_follow(len(values := searches.found.values), self._equations.unknowns):
            return None
        arrays = searches.found.arrays(self._problem.scales)
        return Modes(values, arrays) if len(arrays) == len(values) else None

    def modes(self) -> Callable[[int], np.ndarray]:
        """As `Subspace.modes`, but in the rows' own units.

        The pinned problem has J v = lambda v + b g for a generator g, so the mode is
        v + (b / lambda) g. Its b is the multiplier of g, times shift - lambda.
        """
        searches = self._searches
        problem, equations, multipliers = self._problem, self._equations, list[np.ndarray]()
        scales, generators = problem.scales, problem.motion.generators

        def inverse(vector: np.ndarray) -> np.ndarray:
            given = problem.invariants.project(vector.reshape(equations.shape) * scales)
            found, own = system.solve_all(given * equations.mass, 0.0, searches.tolerance / 10)
            if not math.isfinite(problem.size(found)):
                cause = "A linear solve for the modes has failed"
                raise RunError(f"{cause}. As a remedy, {equations.remedy}.")
            multipliers.append(own[len(own) - len(generators) :])
            return (found / scales).ravel()

        def lift(weights: np.ndarray, value: complex) -> np.ndarray | float:
            if abs(value) < 1e-3 * problem.slow_rate:  # the mode and the symmetries mix freely
                return 0.0
            shares = weights @ np.array(multipliers) * (searches.shift - value) / value
            return sum(map(np.multiply, shares, generators), np.zeros(())) / scales

        with problem.system(self._linearised, searches.shift) as system:
            mode = searches.found.modes(inverse, searches.shift, lift)
        return lambda number: mode(number) * scales

    def _right_of_zero(self, near: Modes | None) -> Spectrum:
        searches = self._searches
        if near and not self._linearised.is_direct:
            searches.follow(
                near, lambda value: searches.tolerance * (searches.shift + abs(value)), 0.0
            )
        if self._equations.mass.any():
            searches.climb(None)
        return self._with_margins(searches.found.values, self._problem.slow_rate)

    def _sharpened(self, spectrum: Spectrum) -> Spectrum:
        """With nearly all digits, where they can be had without a search."""
        searches = self._searches
        margin = max(NEUTRAL * _FINEST * searches.shift, self._linearised.noise)
        better = np.array(spectrum.values if searches.is_in_doubt else [])  # all are LAPACK's
        if near := self.to_follow():
            pairs = follow(self._problem, self._linearised, near, lambda _: margin / NEUTRAL)
            better = np.array([each for v, _ in pairs or () for each in (v, v.conjugate())])
        values, margins = list(spectrum.values), list(spectrum.margins)
        for number, value in enumerate(values):
            gaps = np.abs(better - value)
            if gaps.min(initial=math.inf) < margins[number]:
                values[number], margins[number] = complex(better[gaps.argmin()]), margin
        return spectrum._replace(values=values, margins=margins)

    def _spectrum(self, values: list[complex], error: float = 0.0) -> Spectrum:
        """Those that are far slower than the rest are found again, with a shift of their own size.
        Otherwise fast diffusion would hide the sign of slow reactions.
        """
        searches = self._searches
        scale, floor = self._problem.slow_rate, self._linearised.noise
        while NEUTRAL * searches.tolerance * scale > max(floor, NEUTRAL * error):
            if not (slow := [value for value in values if abs(value) < _APART * scale]):
                break
            smaller = max(3 * max(map(abs, slow)), NEUTRAL * searches.tolerance * scale)
            reach = max(abs(value - smaller) for value in slow)
            count = sum(abs(value - smaller) <= reach for value in values)
            better = [v for v in searches.find_apart(smaller, count) if abs(v) < 2 * smaller]
            better = [
                new for new in better if values[np.argmin(np.abs(np.subtract(values, new)))] in slow
            ]
            if len(better) < len(slow):
                break
            others, scale = [value for value in values if value not in slow], smaller
            values = sorted(others + better[: len(slow)], key=by_stability)
        return self._with_margins(values, scale)

    def _with_margins(self, values: list[complex], scale: float) -> Spectrum:
        searches = self._searches
        share, floor = NEUTRAL * searches.tolerance, self._linearised.noise
        margins = [max(share * (scale + abs(value)), floor) for value in values]
        return Spectrum(values, margins, searches.is_sure, searches.crowd)
