"""The eigenvalues of J v = lambda M v that lie furthest to the right.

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
from typing import NamedTuple

import numpy as np

from mgsim.errors import RunError
from mgsim.parallel.collective import summed
from mgsim.solvers.petsc.slepc import Estimate, Search, largest_eigenvalues
from mgsim.solvers.steady.bordered import BorderedSystem
from mgsim.solvers.steady.cayley import BAND, Cayley, Suspect
from mgsim.solvers.steady.dense import all_eigenvalues, price_of_all
from mgsim.solvers.steady.enclosure import Enclosure
from mgsim.solvers.steady.equations import Map
from mgsim.solvers.steady.following import Modes, can_follow, follow
from mgsim.solvers.steady.problem import SteadyProblem
from mgsim.solvers.steady.subspace import Subspace, by_stability

_MOST_FOUND = 60
_VECTORS = 16  # in a cycle of a search
_RUNGS = 16  # the ratio of one g to the last
_MOST_DENSE = 2500  # unknowns, for which a doubt is settled by finding all eigenvalues
_MOST_CLOSER = 12  # looks at crowds
# Without a direct solver, more unknowns than these get a smaller basis and a wider tolerance.
_FEW, _TOLERANCE, _WIDE_TOLERANCE = 20_000, 1e-7, 1e-4
_TO_COUNT, _ROUGH = 1e-5, 1e-3  # the tolerance for a count, and that of a solve for a first look
_FINEST = 1e-10  # the tolerance for an eigenvalue whose sign is in doubt
_OF_THE_GROWTH = 1e-3  # the error of a real part, while its zero is sought
_APART = 1e-2  # of the slow rate: an eigenvalue below this is found again by itself
_NEUTRAL = 30  # times the tolerance and the slow rate: a real part that counts as zero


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
        self._has_modes = has_modes
        self._problem, self._equations, self._heed = problem, problem.equations, heed
        problem.residual(state)
        self._linearised = problem.linearise(state)
        self._found = Subspace(problem.equations)
        self._shift, self._is_sure = problem.shift, bool(problem.equations.mass.any())
        size = problem.equations.unknowns
        self._can_be_dense, self._is_in_doubt = size <= _MOST_DENSE, False
        self._price_of_all = price_of_all(size)
        self._is_small = size <= _FEW or self._linearised.is_direct
        self._tolerance, self._searches = _TOLERANCE if self._is_small else _WIDE_TOLERANCE, 0
        self._has_failed, self._closer_looks = False, 0
        #: Whether the `leading` ones have turned out to be those nearest to the shift.
        self.were_nearest = False
        self._crowd = -math.inf  # where a crowd that has not been resolved begins

    def leading(self, count: int, error: float = 0.0, *, are_nearest: bool = False) -> Spectrum:
        """So many, or fewer if some cannot be told from those after them. An `error` that is
        allowed saves finding the slowest again, and if they `are_nearest` it looks no further.
        """
        if self._equations.mass.any():
            self._find_nearest(count)
            nearest = self._found.values[:count]
            if not are_nearest or len(nearest) < count or self._is_in_doubt:
                self._climb(count)
            self.were_nearest = nearest == self._found.values[:count]
        values = [value for value in self._found.values if value.real >= min(self._crowd, 0)]
        self._crowd = self._crowd if len(values) < count else -math.inf
        is_cut = len(values) > count and values[count - 1].imag > 0
        return self._spectrum(values[: count + is_cut], error)

    def unstable(self, near: Modes | None = None) -> Spectrum:
        """All that are, and perhaps others. They are to be counted, so need fewer digits, unless
        that leaves a sign in doubt.

        Those of a state that is `near` save a search for the same again.
        """
        self._tolerance = max(self._tolerance, 0 if self._linearised.is_direct else _TO_COUNT)
        found = self._right_of_zero(near)
        if found.has_marginal_pair and self._tolerance > _TOLERANCE and not self.to_follow():
            self._found, self._tolerance = Subspace(self._equations), _TOLERANCE
            found = self._right_of_zero(None)
        if found.marginal and found.is_sure:
            found = self._sharpened(found)
        if found.marginal and not found.has_marginal_pair:
            return self._spectrum(self._found.values)
        return found

    def followed(self, near: Modes, error: float) -> Modes | None:
        """What those of a state that is `near` have become, each to a share of its real part, or
        else to an `error`. None if they are lost.
        """

        def allowed(value: complex) -> float:
            return max(_OF_THE_GROWTH * abs(value.real), error / 10, self._linearised.noise)

        self._follow(near, allowed, -math.inf)
        return self.to_follow() if len(self._found.values) >= len(near.values) else None

    def to_follow(self) -> Modes | None:
        """What has been found, if it can be followed."""
        if not can_follow(len(values := self._found.values), self._equations.unknowns):
            return None
        arrays = self._found.arrays(self._problem.scales)
        return Modes(values, arrays) if len(arrays) == len(values) else None

    def modes(self) -> Callable[[int], np.ndarray]:
        """As `Subspace.modes`, but in the rows' own units.

        The pinned problem has J v = lambda v + b g for a generator g, so the mode is
        v + (b / lambda) g. Its b is the multiplier of g, times shift - lambda.
        """
        problem, equations, multipliers = self._problem, self._equations, list[np.ndarray]()
        scales, generators = problem.scales, problem.motion.generators

        def inverse(vector: np.ndarray) -> np.ndarray:
            given = problem.invariants.project(vector.reshape(equations.shape) * scales)
            found, own = system.solve_all(given * equations.mass, 0.0, self._tolerance / 10)
            if not math.isfinite(problem.size(found)):
                cause = "A linear solve for the modes has failed"
                raise RunError(f"{cause}. As a remedy, {equations.remedy}.")
            multipliers.append(own[len(own) - len(generators) :])
            return (found / scales).ravel()

        def lift(weights: np.ndarray, value: complex) -> np.ndarray | float:
            if abs(value) < 1e-3 * problem.slow_rate:  # the mode and the symmetries mix freely
                return 0.0
            shares = weights @ np.array(multipliers) * (self._shift - value) / value
            return sum(map(np.multiply, shares, generators), np.zeros(())) / scales

        with problem.system(self._linearised, self._shift) as system:
            mode = self._found.modes(inverse, self._shift, lift)
        return lambda number: mode(number) * scales

    def _right_of_zero(self, near: Modes | None) -> Spectrum:
        if near and not self._linearised.is_direct:
            self._follow(near, lambda value: self._tolerance * (self._shift + abs(value)), 0.0)
        if self._equations.mass.any():
            self._climb(None)
        return self._with_margins(self._found.values, self._problem.slow_rate)

    def _sharpened(self, spectrum: Spectrum) -> Spectrum:
        """With nearly all digits, where they can be had without a search."""
        margin = max(_NEUTRAL * _FINEST * self._shift, self._linearised.noise)
        better = np.array(spectrum.values if self._is_in_doubt else [])  # all were found by LAPACK
        if near := self.to_follow():
            pairs = follow(self._problem, self._linearised, near, lambda _: margin / _NEUTRAL)
            better = np.array([each for v, _ in pairs or () for each in (v, v.conjugate())])
        values, margins = list(spectrum.values), list(spectrum.margins)
        for number, value in enumerate(values):
            gaps = np.abs(better - value)
            if gaps.min(initial=math.inf) < margins[number]:
                values[number], margins[number] = complex(better[gaps.argmin()]), margin
        return spectrum._replace(values=values, margins=margins)

    def _follow(self, near: Modes, allowed: Callable[[complex], float], cutoff: float) -> None:
        self._heed()
        for value, parts in follow(self._problem, self._linearised, near, allowed) or ():
            if value.real > cutoff:
                self._found.add(self._rounded(value), parts, self._tolerance)

    def _spectrum(self, values: list[complex], error: float = 0.0) -> Spectrum:
        """Those that are far slower than the rest are found again, with a shift of their own size.
        Otherwise fast diffusion would hide the sign of slow reactions.
        """
        kept = self._found, self._shift, self._crowd, self._is_sure
        scale, floor = self._problem.slow_rate, self._linearised.noise
        self._can_be_dense = False
        while _NEUTRAL * self._tolerance * scale > max(floor, _NEUTRAL * error):
            if not (slow := [value for value in values if abs(value) < _APART * scale]):
                break
            smaller = max(3 * max(map(abs, slow)), _NEUTRAL * self._tolerance * scale)
            self._found, self._shift = Subspace(self._equations), smaller
            reach = max(abs(value - smaller) for value in slow)
            self._find_apart(sum(abs(value - smaller) <= reach for value in values))
            better = [value for value in self._found.values if abs(value) < 2 * smaller]
            better = [
                new for new in better if values[np.argmin(np.abs(np.subtract(values, new)))] in slow
            ]
            if len(better) < len(slow):
                break
            others, scale = [value for value in values if value not in slow], smaller
            values = sorted(others + better[: len(slow)], key=by_stability)
        self._found, self._shift, self._crowd, self._is_sure = kept
        return self._with_margins(values, scale)

    def _with_margins(self, values: list[complex], scale: float) -> Spectrum:
        share, floor = _NEUTRAL * self._tolerance, self._linearised.noise
        margins = [max(share * (scale + abs(value)), floor) for value in values]
        return Spectrum(values, margins, self._is_sure, self._crowd)

    def _find_apart(self, count: int) -> None:
        """So many that are far slower than the rest. A new start may show another copy of one."""
        self._find_nearest(count, are_apart=True)
        for _ in range(count - 1):
            earlier = self._found.values[:count]
            self._find_nearest(len(self._found.values) + 1, are_apart=True)
            if self._found.values[:count] == earlier:
                break

    def _find_nearest(self, count: int, *, are_apart: bool = False) -> None:
        """Until there are so many, or the next lie in a crowd. If that is far from the shift, the
        shift moves up to it. Those that `are_apart` from the rest converge in a few products.
        """
        moves, restarts = 0, 12 if self._is_small else 8
        size = 8 if are_apart else 30 if self._is_small else _VECTORS
        while (wanted := count - len(self._found.values)) > 0:
            shift = self._shift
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
            if not value or len(self._found.values) >= count:
                return
            guess, doubt = shift - 1 / value, error / abs(value) ** 2
            first = max(each.real for each in (guess, *self._found.values))
            margin = max(
                3 * doubt, first - guess.real, 2 * abs(guess.imag), abs(shift - first) / 30
            )
            if first + 4 * margin > shift or (moves := moves + 1) > 3 * self._is_small:
                self._is_in_doubt = self._can_be_dense
                edge = min(guess.real + max(doubt, 0.05 * abs(shift - guess)), 0)
                beyond = [each.real for each in self._found.values if each.real > guess.real]
                self._crowd = min(edge, (guess.real + min(beyond, default=math.inf)) / 2)
                return
            self._shift = first + margin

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

    def _climb(self, count: int | None) -> None:
        """Find all that lies right of the last of so many, or else of zero."""
        gap, enclosure = 0.0, Enclosure(self._problem, self._linearised)
        margin = max(_NEUTRAL * self._tolerance * self._problem.slow_rate, self._linearised.noise)
        problem, before = self._problem, self._problem.iterations
        self._is_in_doubt |= self._can_be_dense and problem.has_costly_searches
        while not self._is_in_doubt:
            cutoff = self._cutoff(count)
            if not enclosure.may_reach(cutoff - 2 * margin, gap * BAND):
                break
            least = max(self._shift - cutoff, self._problem.slow_rate * (cutoff > 0), 0)
            is_lowest, gap = not gap, gap * _RUNGS or least or self._problem.slow_rate
            self._examine(Cayley(cutoff, gap, 0.0, is_lowest), count)
        problem.has_costly_searches |= problem.iterations - before > self._price_of_all
        if self._is_in_doubt:
            self._find_all(count)

    def _find_all(self, count: int | None) -> None:
        """It keeps so many, or else those that are unstable."""
        self._heed()
        self._found, self._crowd, self._has_failed = Subspace(self._equations), -math.inf, False
        self._shift, self._tolerance = self._problem.shift, _TOLERANCE
        found = all_eigenvalues(
            self._problem, self._linearised, self._shift, has_modes=self._has_modes
        )
        self._is_sure = found is not None
        pairs = ((self._rounded(value), parts) for value, parts in found or ())
        least = -math.inf if count else -_NEUTRAL * _TOLERANCE * self._shift
        for value, parts in sorted(pairs, key=lambda pair: by_stability(pair[0])):
            if value.real < least or len(self._found.values) >= (count or math.inf):
                break
            if self._has_modes:
                self._found.add(value, [part.copy() for part in parts], 0.0)
            else:
                self._found.values += [value, value.conjugate()][: len(parts)]

    def _examine(self, transform: Cayley, count: int | None) -> None:
        """Find what it covers, or else record the doubt."""
        suspects: list[Suspect] | None = None
        while suspects is None:
            if len(self._found.values) > _MOST_FOUND + (count or 0):
                self._is_sure = False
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
            self._is_in_doubt |= bool(suspects)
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
                self._crowd, self._is_sure = max(self._crowd, edge), self._is_sure and edge < 0

    def _may_look(self, closer: Cayley, edge: float) -> bool:
        """On a large problem, only where the stability is at stake."""
        is_possible = not closer.frequency or self._linearised.takes_complex_shifts
        return is_possible and (edge > 0 or self._is_small) and self._closer_looks < _MOST_CLOSER

    def _cutoff(self, count: int | None) -> float:
        if not count or (not self._found.values and self._crowd == -math.inf):
            return 0.0
        if len(self._found.values) < count and self._crowd > -math.inf:
            return min(self._crowd, 0.0)
        last = self._found.values[:count][-1].real
        margin = max(1e-3, 30 * self._tolerance)
        return last + margin * max(abs(self._shift - last), abs(last) * (last > 0))

    def _look_beyond(self, transform: Cayley) -> list[Suspect] | None:
        """None if it has found any more. Otherwise what it has left in doubt."""
        with self._problem.system(self._linearised, transform.shift) as system:
            if not self._linearised.is_direct and self._is_clear(transform, system):
                return []
            inverse, found = self._inverse(system), []
            restarts = 12 if self._is_small and not self._can_be_dense else 6
            with self._search_beyond(transform, inverse, restarts) as search:
                least = 1 - _NEUTRAL * self._tolerance * (not transform.cutoff)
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
            lambda estimates: any(transform.suspects(estimates, _NEUTRAL * self._tolerance)),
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
            given = self._problem.moving(vector.reshape(equations.shape) * scales)
            found = system.solve(given, reduction or self._tolerance / 10)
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
        start = self._found.deflated(np.ascontiguousarray(start))
        if not self._equations.dot(start, start):
            return contextlib.nullcontext(Search([], []))
        return largest_eigenvalues(
            self._equations.domain.comm,
            lambda vector: self._found.deflated(operator(vector)),
            start,
            count=count,
            vectors=max(2 * count + 4, vectors),
            restarts=restarts,
            tolerance=self._tolerance,
            goes_on=lambda estimates: goes_on(estimates) and not self._has_failed,
        )

    def _take(self, pairs: list[tuple[complex, Callable[[], list[np.ndarray]]]]) -> bool:
        """Add to the basis. Returns whether anything was."""
        if self._has_failed:
            self._is_in_doubt, self._is_sure = self._can_be_dense, False
            return False
        add = functools.partial(self._found.add, error=self._tolerance)
        return sum(add(self._rounded(value), parts()) for value, parts in pairs) > 0

    def _rounded(self, value: complex) -> complex:
        """A repeated real eigenvalue may be found as a pair."""
        is_real = abs(value.imag) <= _NEUTRAL * self._tolerance * abs(self._shift - value)
        return complex(value.real if is_real else value)
