"""Searches for the eigenvalues of J v = lambda M v that lie furthest to the right.

Those nearest to a shift are the largest of S = (shift M - J)^-1 M. But they need not be the least
stable, and a Krylov method sees one copy of a repeated eigenvalue. So the result is checked by
Cayley transforms, whose gaps climb a ladder as far as any eigenvalue can lie. Where one leaves a
crowd in doubt, another looks closer. What has been found is deflated, and each search has a new
start.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from mgsim.parallel.collective import summed
from mgsim.solvers.petsc.slepc import Estimate, Search, largest_eigenvalues
from mgsim.solvers.steady.bordered import BorderedSystem
from mgsim.solvers.steady.cayley import BAND, Cayley, Suspect
from mgsim.solvers.steady.dense import all_eigenvalues, price_of_all
from mgsim.solvers.steady.enclosure import Enclosure
from mgsim.solvers.steady.equations import Linearised, Map
from mgsim.solvers.steady.following import Modes, follow
from mgsim.solvers.steady.problem import SteadyProblem
from mgsim.solvers.steady.subspace import Subspace, by_stability

_MOST_FOUND = 60
_VECTORS = 16  # in a cycle of a search
_RUNGS = 16  # the ratio of one g to the last
_MOST_DENSE = 2500  # unknowns, for which a doubt is settled by finding all eigenvalues
_MOST_CLOSER = 12  # looks at crowds
# Without a direct solver, more unknowns than these get a smaller basis and a wider tolerance.
_FEW, TOLERANCE, _WIDE_TOLERANCE = 20_000, 1e-7, 1e-4
_ROUGH = 1e-3  # the tolerance of a solve for a first look
NEUTRAL = 30  # times the tolerance and the slow rate: a real part that counts as zero


class Searches:
    """They add to what has been `found`. The arguments are as for an `Eigenproblem`."""

    def __init__(
        self,
        problem: SteadyProblem,
        linearised: Linearised,
        heed: Callable[[], None],
        *,
        has_modes: bool,
    ) -> None:
        self._has_modes = has_modes
        self._problem, self._equations, self._heed = problem, problem.equations, heed
        self._linearised = linearised
        self.found = Subspace(problem.equations)
        self.shift, self.is_sure = problem.shift, bool(problem.equations.mass.any())
        size = problem.equations.unknowns
        self._can_be_dense, self.is_in_doubt = size <= _MOST_DENSE, False
        self._price_of_all = price_of_all(size)
        self._is_small = size <= _FEW or self._linearised.is_direct
        self.tolerance, self._searches = TOLERANCE if self._is_small else _WIDE_TOLERANCE, 0
        self._has_failed, self._closer_looks = False, 0
        self.crowd = -math.inf  # where a crowd that has not been resolved begins

    def start_over(self, tolerance: float) -> None:
        self.found, self.tolerance = Subspace(self._equations), tolerance

    def follow(self, near: Modes, allowed: Callable[[complex], float], cutoff: float) -> None:
        self._heed()
        for value, parts in follow(self._problem, self._linearised, near, allowed) or ():
            if value.real > cutoff:
                self.found.add(self._rounded(value), parts, self.tolerance)

    def find_apart(self, shift: float, count: int) -> list[complex]:
        """So many that are far slower than the rest, which leaves what has been `found` as it is.
        A new start may show another copy of one.
        """
        kept = self.found, self.shift, self.crowd, self.is_sure
        self.found, self.shift, self._can_be_dense = Subspace(self._equations), shift, False
        self.find_nearest(count, are_apart=True)
        for _ in range(count - 1):
            earlier = self.found.values[:count]
            self.find_nearest(len(self.found.values) + 1, are_apart=True)
            if self.found.values[:count] == earlier:
                break
        values = self.found.values
        self.found, self.shift, self.crowd, self.is_sure = kept
        return values

    def find_nearest(self, count: int, *, are_apart: bool = False) -> None:
        """Until there are so many, or the next lie in a crowd. If that is far from the shift, the
        shift moves up to it. Those that `are_apart` from the rest converge in a few products.
        """
        moves, restarts = 0, 12 if self._is_small else 8
        size = 8 if are_apart else 30 if self._is_small else _VECTORS
        while (wanted := count - len(self.found.values)) > 0:
            shift = self.shift
            with self._problem.system(self._linearised, shift) as system:
                inverse, goes_on = self._inverse(system), self._progress()
                with self._search(inverse, inverse, wanted, restarts, goes_on, size) as search:
                    # What is far smaller than the largest is not accurate, and may be infinite.
                    least = 1e-4 * max((abs(value) for value, _ in search.pairs), default=0)
                    is_new = self._take(
                        [(shift - 1 / v, parts) for v, parts in search.pairs if abs(v) > least]
                    )
            value, error = search.estimates[0] if search.estimates else (0, 0)
            may_be_a_copy = any(abs(value) > 0.9 * abs(each) for each, _ in search.pairs)
            if is_new and (self._is_small or may_be_a_copy or not value):
                continue
            if not value or len(self.found.values) >= count:
                return
            guess, doubt = shift - 1 / value, error / abs(value) ** 2
            first = max(each.real for each in (guess, *self.found.values))
            margin = max(
                3 * doubt, first - guess.real, 2 * abs(guess.imag), abs(shift - first) / 30
            )
            if first + 4 * margin > shift or (moves := moves + 1) > 3 * self._is_small:
                self.is_in_doubt = self._can_be_dense
                edge = min(guess.real + max(doubt, 0.05 * abs(shift - guess)), 0)
                beyond = [each.real for each in self.found.values if each.real > guess.real]
                self.crowd = min(edge, (guess.real + min(beyond, default=math.inf)) / 2)
                return
            self.shift = first + margin

    def _progress(self) -> Callable[[list[Estimate]], bool]:
        """Says after each cycle whether to go on. Once some eigenvalues have converged, the next
        must do so quickly.
        """
        history: list[tuple[int, float]] = []

        def goes_on(estimates: list[Estimate]) -> bool:
            history.append((len(estimates), estimates[0].error if estimates else 0.0))
            if self._is_small or len(history) < 3 or history[-2][0] > history[-1][0]:
                return True
            return history[-1][0] >= history[0][0] or history[-1][1] < history[-2][1] / 3

        return goes_on

    def climb(self, count: int | None) -> None:
        """Find all that lies right of the last of so many, or else of zero."""
        gap, enclosure = 0.0, Enclosure(self._problem, self._linearised)
        margin = max(NEUTRAL * self.tolerance * self._problem.slow_rate, self._linearised.noise)
        problem, before = self._problem, self._problem.iterations
        self.is_in_doubt |= self._can_be_dense and problem.has_costly_searches
        while not self.is_in_doubt:
            cutoff = self._cutoff(count)
            if not enclosure.may_reach(cutoff - 2 * margin, gap * BAND):
                break
            least = max(self.shift - cutoff, self._problem.slow_rate * (cutoff > 0), 0)
            is_lowest, gap = not gap, gap * _RUNGS or least or self._problem.slow_rate
            self._examine(Cayley(cutoff, gap, 0.0, is_lowest), count)
        problem.has_costly_searches |= problem.iterations - before > self._price_of_all
        if self.is_in_doubt:
            self._find_all(count)

    def _find_all(self, count: int | None) -> None:
        """It keeps so many, or else those that are unstable."""
        self._heed()
        self.found, self.crowd, self._has_failed = Subspace(self._equations), -math.inf, False
        self.shift, self.tolerance = self._problem.shift, TOLERANCE
        found = all_eigenvalues(
            self._problem, self._linearised, self.shift, has_modes=self._has_modes
        )
        self.is_sure = found is not None
        pairs = ((self._rounded(value), parts) for value, parts in found or ())
        least = -math.inf if count else -NEUTRAL * TOLERANCE * self.shift
        for value, parts in sorted(pairs, key=lambda pair: by_stability(pair[0])):
            if value.real < least or len(self.found.values) >= (count or math.inf):
                break
            if self._has_modes:
                self.found.add(value, [part.copy() for part in parts], 0.0)
            else:
                self.found.values += [value, value.conjugate()][: len(parts)]

    def _examine(self, transform: Cayley, count: int | None) -> None:
        """Find what it covers, or else record the doubt."""
        suspects: list[Suspect] | None = None
        while suspects is None:
            if len(self.found.values) > _MOST_FOUND + (count or 0):
                self.is_sure = False
                return
            suspects = self._look_beyond(
                transform := transform._replace(cutoff=self._cutoff(count))
            )
        # A wide doubt on the stable side is usual where a flow makes J far from normal. A search
        # of so many cycles would have brought an eigenvalue there out.
        suspects = [
            s for s in suspects if s.place.real > transform.cutoff or transform.closer_to(s)
        ]
        if self._can_be_dense:
            self.is_in_doubt |= bool(suspects)
            return
        done: list[Cayley] = []
        for suspect in sorted(suspects, key=lambda each: -each.place.real - each.radius):
            edge, closer = suspect.place.real + suspect.radius, transform.closer_to(suspect)
            if edge <= self._cutoff(count) or any(each.covers(suspect.place, 3) for each in done):
                continue
            if closer and self._may_look(closer, edge):
                self._closer_looks += 1
                self._examine(closer, count)
                done.append(closer)
            elif edge > 0 or suspect.place.real > self._cutoff(count):
                self.crowd, self.is_sure = max(self.crowd, edge), self.is_sure and edge < 0

    def _may_look(self, closer: Cayley, edge: float) -> bool:
        """On a large problem, only where the stability is at stake."""
        is_possible = not closer.frequency or self._linearised.takes_complex_shifts
        return is_possible and (edge > 0 or self._is_small) and self._closer_looks < _MOST_CLOSER

    def _cutoff(self, count: int | None) -> float:
        if not count or (not self.found.values and self.crowd == -math.inf):
            return 0.0
        if len(self.found.values) < count and self.crowd > -math.inf:
            return min(self.crowd, 0.0)
        last = self.found.values[:count][-1].real
        margin = max(1e-3, 30 * self.tolerance)
        return last + margin * max(abs(self.shift - last), abs(last) * (last > 0))

    def _look_beyond(self, transform: Cayley) -> list[Suspect] | None:
        """None if it has found any more. Otherwise what it has left in doubt."""
        with self._problem.system(self._linearised, transform.shift) as system:
            if not self._linearised.is_direct and self._is_clear(transform, system):
                return []
            inverse, found = self._inverse(system), []
            restarts = 12 if self._is_small and not self._can_be_dense else 6
            with self._search_beyond(transform, inverse, restarts) as search:
                least = 1 - NEUTRAL * self.tolerance * (not transform.cutoff)
                for value, parts in (pair for pair in search.pairs if abs(pair[0]) > least):
                    places = transform.eigenvalues(value)
                    if transform.frequency:  # it could be either
                        places = [self._rayleigh(transform.shift, inverse, parts())]
                    band = BAND**3 if abs(value) > 1 else BAND
                    found += [(p, parts) for p in places if transform.covers(p, band)]
                if self._take(found):
                    return None
        return list(transform.suspects(search.estimates))

    def _is_clear(self, transform: Cayley, system: BorderedSystem) -> bool:
        """One cycle with rough solves mostly shows that there is nothing to find."""
        with self._search_beyond(transform, self._inverse(system, _ROUGH), 1) as search:
            seen = [*search.estimates, *(Estimate(value, 0) for value, _ in search.pairs)]
        return not (self._has_failed or any(transform.suspects(seen, 20 * _ROUGH)))

    def _search_beyond(
        self, transform: Cayley, inverse: Map, restarts: int
    ) -> contextlib.AbstractContextManager[Search]:
        return self._search(
            functools.partial(transform.apply, inverse),
            lambda vector: inverse(vector + 0 * transform.shift).real,
            6,
            restarts,
            lambda estimates: any(transform.suspects(estimates, NEUTRAL * self.tolerance)),
        )

    def _rayleigh(self, shift: complex, inverse: Map, parts: list[np.ndarray]) -> complex:
        """The eigenvalue of a vector, or of its conjugate if that is nearer to the shift."""
        comm, quotients = self._equations.domain.comm, []
        for sign in (1j, -1j):
            vector = parts[0] + sign * (parts[1] if len(parts) > 1 else 0)
            sums = np.array([np.vdot(vector, inverse(vector)), np.vdot(vector, vector)])
            quotients.append(complex(np.divide(*comm.allreduce(sums))))
        return shift - 1 / (max(quotients, key=abs) or math.nan)

    def _inverse(self, system: BorderedSystem, reduction: float = 0.0) -> Map:
        """S, for flat arrays in units of the scales, and without the rows of fields."""
        equations, scales = self._equations, self._problem.scales

        def apply(vector: np.ndarray) -> np.ndarray:
            if self._has_failed:
                return np.zeros_like(vector)
            moving, accuracy = self._problem.moving, reduction or self.tolerance / 10
            found = system.solve(moving(vector.reshape(equations.shape) * scales), accuracy)
            found *= equations.mass / scales
            if not abs(summed(equations.domain.comm, found.sum())) < math.inf:
                self._has_failed = True
                return np.zeros_like(vector)
            return found.ravel()

        return apply

    def _search(
        self,
        operator: Map,
        inverse: Map,
        count: int,
        restarts: int,
        goes_on: Callable[[list[Estimate]], bool],
        vectors: int = _VECTORS,
    ) -> contextlib.AbstractContextManager[Search]:
        self._heed()
        self._searches, self._has_failed = self._searches + 1, False
        start = inverse(self._equations.random(f"search {self._searches}").ravel())
        start = self.found.deflated(np.ascontiguousarray(start))
        if not self._equations.dot(start, start):
            return contextlib.nullcontext(Search([], []))
        return largest_eigenvalues(
            self._equations.domain.comm,
            lambda vector: self.found.deflated(operator(vector)),
            start,
            count=count,
            vectors=max(2 * count + 4, vectors),
            restarts=restarts,
            tolerance=self.tolerance,
            goes_on=lambda estimates: goes_on(estimates) and not self._has_failed,
        )

    def _take(self, pairs: list[tuple[complex, Callable[[], list[np.ndarray]]]]) -> bool:
        """Add to the basis. Returns whether anything was."""
        if self._has_failed:
            self.is_in_doubt, self.is_sure = self._can_be_dense, False
            return False
        add = functools.partial(self.found.add, error=self.tolerance)
        return sum(add(self._rounded(value), parts()) for value, parts in pairs) > 0

    def _rounded(self, value: complex) -> complex:
        """A repeated real eigenvalue may be found as a pair."""
        is_real = abs(value.imag) <= NEUTRAL * self.tolerance * abs(self.shift - value)
        return complex(value.real if is_real else value)
