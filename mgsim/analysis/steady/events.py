"""Locates what happens on the arc between two points of a branch.

At a fold the key turns back, and one eigenvalue passes through zero. Any other change in the count
of unstable eigenvalues is a Hopf point or a branch point. The jth of them from the right is a
continuous function of the place, so its zero can be found however many cross together.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from mgsim.solvers.continuation import Arc, Point, zero_between
from mgsim.solvers.steady.family import Family
from mgsim.solvers.steady.following import Modes
from mgsim.solvers.steady.spectrum import Eigenproblem

_PRECISION = 1e-5  # of a place, as a share of the arc
_TOGETHER = 1e-3  # eigenvalues that cross within this share of an arc do so at one point
_INSEPARABLE = 2e-3  # an arc so short is not shortened to part a fold from what else is on it


class Event(NamedTuple):
    fraction: float  # of the arc
    type: Literal["fold", "hopf", "branch-point"]
    point: Point
    multiplicity: int  # of the real eigenvalues or the pairs that cross
    frequency: float = 0.0


class Events:
    """`counts` are of the unstable eigenvalues at the two ends, or None if one is not known.
    `modes` are those eigenvalues' own, where they can be followed.
    """

    def __init__(
        self,
        family: Family,
        arc: Arc,
        counts: tuple[int, int] | None,
        modes: tuple[Modes | None, Modes | None],
        heed: Callable[[], None],
    ) -> None:
        more = int(counts is not None and counts[1] > counts[0])
        self._followed = {float(more): given} if (given := modes[more]) else {}
        self._family, self._arc, self._counts, self._heed = family, arc, counts, heed
        self.turns = arc.start.tangent.parameter * arc.end.tangent.parameter < 0
        equations = family.problem.equations
        first, second = (equations.variation(end.point.values) for end in (arc.start, arc.end))
        sizes = family.dot(first, first) * family.dot(second, second)
        #: Whether the pattern shrinks to nothing, and comes back with the other sign.
        self.is_through_uniform = sizes > 1e-24 and family.dot(first, second) < -0.9 * sizes**0.5
        self._values = functools.cache(self._eigenvalues)
        self._nearest_at: set[float] = set()  # where no search beyond the nearest was needed
        self._error = 0.0  # that an eigenvalue may have
        self.has_missed = False  # whether the count has changed by more than the events explain

    def locate(self) -> list[Event] | None:
        """In their order on the arc. None if it takes a shorter one to tell them apart."""
        arc = self._arc
        if not self.turns:
            return sorted(self._crossings(), key=lambda event: event[:2]) if self._counts else []
        change, near = self._counts and abs(self._counts[1] - self._counts[0]), arc.turn()
        if change != 1 and (self.is_through_uniform or self._is_singular(near)):
            return [Event(near, "branch-point", arc.near(near), 1)]  # on a pitchfork's side branch
        if change not in (None, 1) and arc.length > _INSEPARABLE:
            return None
        point = arc.at(fraction := arc.fold(_PRECISION))
        found = [Event(fraction, "fold", point, 1)]
        if change and change > 1:
            found.append(Event(fraction, "branch-point", point, change - 1))
        return found

    def crossing_direction(self, event: Event) -> Point:
        """A direction that leads off this branch, at a branch point.

        Of several modes it takes the sum that is largest in one cell. That is the most symmetric
        pattern, such as squares or hexagons, and a branch usually has its symmetry.
        """
        family, point = self._family, event.point
        if self.turns:
            return Point(np.zeros_like(point.values), 1.0)
        assert self._counts is not None
        eigenproblem = self._eigenproblem(point, has_modes=True)
        values, mode = (
            eigenproblem.leading(max(self._counts), self._error).values,
            eigenproblem.modes(),
        )
        modes: list[np.ndarray] = []
        for number in np.argsort(np.abs(values))[: event.multiplicity].tolist():
            own = mode(number)
            own -= sum(family.dot(own, each) * each for each in modes)
            modes.append(own / family.dot(own, own) ** 0.5)
        heights = sum(((each / family.metric.sizes) ** 2 for each in modes), np.zeros(()))
        weights = family.problem.equations.at_the_peak(heights, modes)
        return Point(sum(map(np.multiply, weights, modes), np.zeros_like(point.values)), 0.0)

    def _is_singular(self, fraction: float) -> bool:
        arc = self._arc
        places = arc.start.point, arc.end.point, arc.near(fraction)
        *ends, there = (self._family.sensitivity(point, arc.start.tangent) for point in places)
        return not there < 30 * min(ends)

    def _crossings(self) -> Iterator[Event]:
        assert self._counts is not None
        left = list(range(*sorted(self._counts)))
        changes = [abs(self._growth(j, 1.0) - self._growth(j, 0.0)) for j in left]
        self._error = _PRECISION * min(np.nan_to_num(changes), default=0.0)
        while left:
            growth = functools.partial(self._growth, left[0])
            ends = growth(0.0), growth(1.0)
            if ends[0] * ends[1] < 0:
                fraction = zero_between(growth, *ends, _PRECISION)
            elif min(map(abs, ends)) < abs(ends[1] - ends[0]):  # it was too small to be counted
                fraction = ends[0] / (ends[0] - ends[1])
            else:
                self.has_missed, left = True, left[1:]
                continue
            values, reach = self._values(fraction), _TOGETHER * abs(ends[1] - ends[0])
            if self._followed and abs(growth(fraction)) > 10 * reach:  # a mode was lost on the way
                self._followed = {}
                self._values.cache_clear()
                continue
            together = [
                j
                for j in left
                if j == left[0] or abs(self._growth(j, fraction) - growth(fraction)) < reach
            ]
            left = [j for j in left if j not in together]
            frequencies = [values[j].imag for j in together if j < len(values)]
            if real := frequencies.count(0):
                yield Event(fraction, "branch-point", self._point(fraction), real)
            if pairs := [frequency for frequency in frequencies if frequency > 0]:
                yield Event(fraction, "hopf", self._point(fraction), len(pairs), pairs[0])

    def _growth(self, number: int, fraction: float) -> float:
        values = self._values(fraction)
        return values[number].real if number < len(values) else np.nan

    def _eigenvalues(self, fraction: float) -> list[complex]:
        assert self._counts is not None
        eigenproblem, count = self._eigenproblem(self._point(fraction)), max(self._counts)
        if values := self._follow(eigenproblem, fraction):
            return values
        # Of several, a copy might be missed anywhere.
        are_nearest = count == 1 and self._nearest_at >= {0, 1}
        values = eigenproblem.leading(count, self._error, are_nearest=are_nearest).values
        self._nearest_at |= {fraction} if eigenproblem.were_nearest else set()
        return values

    def _follow(self, eigenproblem: Eigenproblem, fraction: float) -> list[complex] | None:
        """From the two nearest places. The modes that cross are unstable at one of the ends."""
        if not (places := sorted(self._followed, key=lambda place: abs(place - fraction))[:2]):
            return None
        assert self._counts is not None
        arrays = [array for place in places for array in self._followed[place].arrays]
        found = eigenproblem.followed(
            self._followed[places[0]]._replace(arrays=arrays), self._error
        )
        if found and fraction in (0, 1):
            unstable = sum(value.real > 0 for value in found.values)
            found = found if unstable == self._counts[int(fraction)] else None
        kept = {place: self._followed[place] for place in places}
        self._followed = kept | {fraction: found} if found else {}
        return found and found.values

    def _point(self, fraction: float) -> Point:
        arc = self._arc
        return {0.0: arc.start.point, 1.0: arc.end.point}.get(fraction) or arc.at(fraction)

    def _eigenproblem(self, point: Point, *, has_modes: bool = False) -> Eigenproblem:
        problem = self._family.member(point).problem
        return Eigenproblem(problem, point.values, self._heed, has_modes=has_modes)
