"""The eigenvalues of J v = lambda M v that lie furthest to the right.

Those nearest to a shift are the largest of S = (shift M - J)^-1 M. But they need not be the least
stable, and a Krylov method sees one copy of a repeated eigenvalue. So each result is checked, by the
Cayley transform 2 g S - 1 with shift = cutoff + g. It takes what lies right of Re lambda = cutoff out
of the unit circle, and shows it soon if |lambda - cutoff| is near g (Meerbergen and Roose 1996).
So g climbs a ladder up to the fastest rate. What has been found is deflated, and each search has a
new random start.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgsim.errors import RunError
from mgsim.solvers.petsc.slepc import Estimate, Search, largest_eigenvalues
from mgsim.solvers.steady.bordered import BorderedSystem
from mgsim.solvers.steady.equations import Map
from mgsim.solvers.steady.problem import SteadyProblem

MOST_FOUND = 60
_RUNGS = 16  # the ratio of one g to the last
_BAND = 5.0  # a search answers for what is within this factor of its g
_BYTES = 1 << 25  # a larger basis than the least may take so much memory
_NEUTRAL = 30  # times the tolerance and the slow rate: a real part that counts as zero


class Spectrum(NamedTuple):
    """`values` have the least stable first, and both of a conjugate pair."""

    values: list[complex]
    neutral: float  # a real part that is no further from zero has no sure sign
    is_sure: bool  # whether no search has ended in doubt

    @property
    def unstable(self) -> int:
        return sum(value.real > self.neutral for value in self.values)


class Eigenproblem:
    """At a steady state, without the modes of its symmetries and invariants. All is collective.

    `heed` is called between searches, and may raise an error to end them.
    """

    def __init__(
        self, problem: SteadyProblem, state: np.ndarray, tolerance: float, heed: Callable[[], None]
    ) -> None:
        self._problem, self._equations, self._heed = problem, problem.equations, heed
        self._tolerance, self._searches = tolerance, 0
        problem.residual(state)
        self._linearised = problem.linearise(state)
        self._basis: list[np.ndarray] = []  # orthonormal, in units of the scales
        self._values: list[complex] = []
        self._shift, self._is_sure = 0.73 * problem.slow_rate, True
        self._size = len(state) * math.prod(problem.equations.domain.grid.shape)
        self._is_small = 8 * 40 * self._size <= _BYTES

    def leading(self, count: int) -> Spectrum:
        """So many, or fewer if some cannot be told from those after them."""
        if self._equations.mass.any():
            self._find_nearest(count)
            self._climb(count)
        values = self._sorted()
        is_cut = len(values) > count and values[count - 1].imag > 0
        return self._spectrum(values[: count + is_cut])

    def unstable(self) -> Spectrum:
        """All that are, and perhaps others."""
        if self._equations.mass.any():
            self._climb(None)
        return self._spectrum(self._sorted())

    def modes(self) -> Callable[[int], np.ndarray]:
        """By the number of its eigenvalue, each mode, with 1 as its largest value in any row's
        scale. A pair has the real and the imaginary part of its first member's. They come from the
        projection of S on the basis.
        """
        basis, equations = self._basis, self._equations
        with self._problem.system(self._linearised, self._shift) as system:
            images = map(self._inverse(system), basis)
            projected = np.transpose([[equations.dot(q, image) for q in basis] for image in images])
        inverses, vectors = np.linalg.eig(projected.reshape([len(basis)] * 2))
        values = self._shift - 1 / inverses
        order = sorted(range(len(basis)), key=lambda n: _order(values[n]))

        def mode(number: int) -> np.ndarray:
            weights, value = vectors[:, order[number]], values[order[number]]
            whole = sum(map(np.multiply, weights, basis), np.zeros(())).reshape(equations.shape)
            parts = np.ascontiguousarray(whole.real), np.ascontiguousarray(whole.imag)
            peak = complex(*equations.at_the_peak(np.abs(whole), list(parts)))
            found = -(whole / peak).imag if value.imag < 0 else (whole / peak).real
            return found * self._problem.scales

        return mode

    def _spectrum(self, values: list[complex]) -> Spectrum:
        return Spectrum(values, _NEUTRAL * self._tolerance * self._problem.slow_rate, self._is_sure)

    def _sorted(self) -> list[complex]:
        return sorted(self._values, key=_order)

    def _find_nearest(self, count: int) -> None:
        """If they are crowded together far from the shift, it moves up to them."""
        for _ in range(4):
            shift, wanted = self._shift, count - len(self._values)
            with self._problem.system(self._linearised, shift) as system:
                inverse = self._inverse(system)
                with self._search(inverse, inverse, wanted, restarts=12) as search:
                    largest = max((abs(value) for value, _ in search.pairs), default=0)
                    # What is far smaller than the largest is not accurate, and may be infinite.
                    self._take(
                        search, lambda v, s=shift: s - 1 / v, lambda v, a=largest: 1e4 * abs(v) > a
                    )
            if len(self._values) >= count or not search.estimates:
                return
            value, error = search.estimates[0]
            if not abs(value) > 1e-4 * largest:
                return
            guess, doubt = shift - 1 / value, error / abs(value) ** 2
            first = max(each.real for each in (guess, *self._values))
            margin = max(
                3 * doubt, first - guess.real, 2 * abs(guess.imag), abs(shift - first) / 30
            )
            if first + 2 * margin < shift:
                self._shift = first + margin

    def _climb(self, count: int | None) -> None:
        """Find all that lies right of the last of so many, or else of zero."""
        gap = 0.0
        while gap * _BAND < 2 * self._linearised.fastest_rate or not gap:
            cutoff = self._cutoff(count)
            least = max(self._shift - cutoff, self._problem.slow_rate * (cutoff > 0), 0)
            is_lowest, gap = not gap, gap * _RUNGS or least or self._problem.slow_rate
            while self._look_beyond(self._cutoff(count), gap, is_lowest=is_lowest):
                if len(self._values) > MOST_FOUND + (count or 0):
                    self._is_sure = False
                    return

    def _cutoff(self, count: int | None) -> float:
        if not (count and self._values):
            return 0.0
        last = self._sorted()[:count][-1].real
        return last + 1e-3 * max(abs(self._shift - last), abs(last) * (last > 0))

    def _look_beyond(self, cutoff: float, gap: float, *, is_lowest: bool) -> bool:
        """Whether it has found any more."""

        def eigenvalue(value: complex) -> complex:
            return cutoff + gap * (value - 1) / (value + 1)

        def is_within(value: complex, band: float) -> bool:
            near, far = abs(value - 1), abs(value + 1)
            return near < band * far and (is_lowest or far < band * near)

        def may_be_beyond(estimates: list[Estimate]) -> bool:
            return any(abs(v) + error > 1 and is_within(v, _BAND) for v, error in estimates)

        with self._problem.system(self._linearised, cutoff + gap) as system:
            inverse = self._inverse(system)

            def cayley(vector: np.ndarray) -> np.ndarray:
                return 2 * gap * inverse(vector) - vector

            # One cycle mostly shows that there is nothing to find.
            for restarts in (1, 30 if self._is_small else 10):
                with self._search(cayley, inverse, 6, restarts, may_be_beyond) as search:
                    if self._take(
                        search, eigenvalue, lambda v: abs(v) > 1 and is_within(v, _BAND**3)
                    ):
                        return True
                if not may_be_beyond(search.estimates):
                    return False
        beyond = (v for v, error in search.estimates if abs(v) - error > 1 and is_within(v, _BAND))
        self._is_sure &= not any(beyond)
        return False

    def _inverse(self, system: BorderedSystem) -> Map:
        """S, for flat arrays in units of the scales."""
        equations, scales = self._equations, self._problem.scales

        def apply(vector: np.ndarray) -> np.ndarray:
            given = vector.reshape(equations.shape) * (scales * equations.mass)
            found = system.solve(self._problem.invariants.project(given), self._tolerance / 10)
            found /= scales
            if not equations.domain.comm.allreduce(float(found.sum())) < math.inf:
                self._has_failed = True
                return np.zeros(vector.size)
            return found.ravel()

        self._has_failed = False
        return apply

    def _search(
        self,
        operator: Map,
        inverse: Map,
        count: int,
        restarts: int,
        goes_on: Callable[[list[Estimate]], bool] = lambda _: True,
    ) -> contextlib.AbstractContextManager[Search]:
        self._heed()
        self._searches += 1
        start = self._deflated(inverse(self._equations.random(f"search {self._searches}").ravel()))
        if not self._equations.dot(start, start):
            self._require_solves()
            return contextlib.nullcontext(Search([], []))
        return largest_eigenvalues(
            self._equations.domain.comm,
            lambda vector: self._deflated(operator(vector)),
            start,
            count=count,
            vectors=max(2 * count + 4, 40 if self._is_small and restarts > 1 else 16),
            restarts=restarts,
            tolerance=self._tolerance,
            goes_on=lambda estimates: goes_on(estimates) and not self._has_failed,
        )

    def _take(
        self,
        search: Search,
        eigenvalue: Callable[[complex], complex],
        is_wanted: Callable[[complex], bool],
    ) -> bool:
        """Add to the basis. Returns whether anything was."""
        self._require_solves()
        before = len(self._basis)
        for value, parts in (pair for pair in search.pairs if is_wanted(pair[0])):
            found, start = eigenvalue(value), len(self._basis)
            is_real = abs(found.imag) <= 1e3 * self._tolerance * abs(self._shift - found)
            vectors = parts()
            whole = sum(self._equations.dot(vector, vector) for vector in vectors)
            for vector in vectors:
                vector = self._deflated(self._deflated(vector))
                if (square := self._equations.dot(vector, vector)) > 1e-8 * whole:
                    self._basis.append(vector / math.sqrt(square))
            if is_real:
                self._values += [complex(found.real)] * (len(self._basis) - start)
            elif len(self._basis) - start == 2:
                self._values += [found, found.conjugate()]
            else:  # the next search finds it, with what it depends on deflated
                del self._basis[start:]
        return len(self._basis) > before

    def _deflated(self, vector: np.ndarray) -> np.ndarray:
        if self._basis:
            own = np.array([vector @ each for each in self._basis])
            overlaps = self._equations.domain.comm.allreduce(own)
            for overlap, each in zip(overlaps, self._basis, strict=True):
                vector -= overlap * each
        return vector

    def _require_solves(self) -> None:
        if self._has_failed:
            raise RunError(
                "A linear solve for the eigenvalues did not converge, so the stability is not "
                f"known. {self._equations.remedy}."
            )


def _order(value: complex) -> tuple[float, float]:
    return -value.real, -value.imag
