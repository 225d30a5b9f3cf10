"""The steady problems for all values of a key, as the continuation needs them.

Any key may vary, even one that shapes the grid, so there are other equations for each value.
They may be costly. F(u, p) is therefore the straight line through the last two that were built,
and another is built only when the curvature of F in p shows that line to be too far off.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mgsim.errors import InputError
from mgsim.solvers.continuation import Point, Problem
from mgsim.solvers.steady.bordered import Border
from mgsim.solvers.steady.equations import Factors, Map
from mgsim.solvers.steady.metric import Metric
from mgsim.solvers.steady.problem import SteadyProblem
from mgsim.solvers.steady.pseudo_time import REDUCTION
from mgsim.solvers.steady.symmetries import AT_REST

# As shares of the range: how far off the Jacobian may be; the usual and the least distance for a
# difference; and what counts as no distance.
_STALE, _BESIDE, _CLOSEST, _SAME = 2e-3, 1e-4, 1e-6, 1e-13
_ERROR_OF_RATES, _ERROR_OF_SLOPE = 1e-9, 1e-3
_STEEP = 0.5  # a tangent's part along the key, from which the key is held fixed in a step
_PATIENCE = 10  # Krylov iterations that are cheaper than a new factorisation
_DECADES = 20  # the ratio of a range's ends from which its steps are in the logarithm


class Range(NamedTuple):
    """A point's `parameter` is its place in the range, from 0 at `first` to 1 at `last`."""

    first: float
    last: float

    @property
    def is_logarithmic(self) -> bool:
        return self.first * self.last > 0 and not 1 / _DECADES < self.last / self.first < _DECADES

    def value(self, place: float) -> float:
        if place in (0, 1):
            return self[int(place)]
        if self.is_logarithmic:
            return self.first * (self.last / self.first) ** float(np.clip(place, -1, 2))
        return self.first + float(place) * (self.last - self.first)

    def slope(self, place: float) -> float:
        if self.is_logarithmic:
            return self.value(place) * math.log(self.last / self.first)
        return self.last - self.first


class Built(Protocol):
    problem: SteadyProblem

    def close(self) -> None: ...


Member = TypeVar("Member", bound=Built)


class Family(Problem, Generic[Member]):
    """`build` makes the member for a value, near a state. Every method is collective."""

    precision = 3e-7
    metric: Metric

    def __init__(
        self, span: Range, build: Callable[[float, np.ndarray], Member], place: float, first: Member
    ) -> None:
        self._span, self._build, self._members = span, build, [(place, first)]
        self._curvature = 100.0  # of F, over its slope
        self._factors = Factors(serves_nearby=True)

    @property
    def problem(self) -> SteadyProblem:
        """That of the newest member."""
        return self._members[-1][1].problem

    @property
    def _cells(self) -> int:
        return math.prod(self.problem.equations.domain.grid.shape)

    def member(self, point: Point) -> Member:
        """The one at that very point. It lasts until another is built."""
        self._require(point, _SAME)
        return self._members[-1][1]

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        equations = self.problem.equations
        return equations.dot(a * (equations.leads / self.metric.sizes**2), b) / self._cells

    def root(self, predicted: Point, normal: Point) -> Point | None:
        """Far from a fold the key is held fixed, so that one member serves."""
        self._factors.clear()  # they are of another point
        if abs(normal.parameter) > _STEEP and 0 <= predicted.parameter <= 1:
            normal = Point(np.zeros_like(normal.values), 1.0)
        return super().root(predicted, normal)

    def update(self, point: Point, normal: Point) -> Point:
        return self._solve(point, normal, None, 0.0)

    def direction(self, point: Point, normal: Point) -> Point:
        return self._solve(point, normal, np.zeros_like, 1.0)

    def sensitivity(self, point: Point, normal: Point) -> float:
        """How far a fixed disturbance of the equations moves the branch. That is finite at a fold,
        and grows without bound where two branches cross.
        """
        equations = self.problem.equations
        noise = self.problem.invariants.project(equations.random("disturbance") * self.metric.sizes)
        return self.norm(self._solve(point, normal, lambda _: noise * equations.leads, 0.0))

    def close(self) -> None:
        self._factors.clear()
        while self._members:
            self._members.pop()[1].close()

    def _solve(self, point: Point, normal: Point, right_side: Map | None, along: float) -> Point:
        """Newton's update, unless there is another `right_side`, which is a function of the state.
        `along` is the result's part along the normal.
        """
        with np.errstate(all="ignore"):
            try:
                self._approach(point, needs_slope=bool(along))
            except InputError:  # the input does not allow this value, or is another problem at it
                return point.times(np.nan)
            problem, (rates, slope) = self.problem, self._rates(point)
            given = problem.residual(point.values, rates)
            given = given if right_side is None else right_side(point.values)
            # No solve for the state changes what is conserved. That follows the key.
            lacking, drift = self._invariant_parts(point) or (None, None)
            corner = normal.parameter + (0 if drift is None else self.dot(normal.values, drift))
            if right_side is None and lacking is not None:
                along -= self.dot(normal.values, lacking)
            weights = problem.equations.leads * (problem.scales / self.metric.sizes) ** 2
            row = normal.values * (weights / self._cells)
            border = Border(np.negative(slope, out=slope), row, corner, normal.values)
            problem.factors = self._factors
            with problem.system(problem.linearise(point.values), 0.0, [border]) as system:
                change, multipliers = system.solve_all(given, along, REDUCTION)
                if system.iterations > _PATIENCE:
                    self._factors.clear()
            if drift is not None:
                change += multipliers[-1] * drift + (lacking if right_side is None else 0)
        return Point(change, float(multipliers[-1]))

    def _approach(self, point: Point, *, needs_slope: bool) -> None:
        """Build what is needed for F there, and for its slope in the key."""
        self._require(point, _SAME if needs_slope else _STALE)
        (older, _), (newer, _) = self._members[0], self._members[-1]
        place = min(max(point.parameter, 0), 1)
        if self._curvature * abs((place - older) * (place - newer)) > _ERROR_OF_RATES:
            self._require(point, 0)
        (older, _), (newer, _) = self._members[0], self._members[-1]
        gap = abs(newer - older)
        if not gap or (
            needs_slope and self._curvature * gap > _ERROR_OF_SLOPE and gap > 2 * _BESIDE
        ):
            beside = newer + _BESIDE * (1 if newer < 0.5 else -1)
            self._require(point._replace(parameter=beside), 0)
            self._members.reverse()

    def _require(self, point: Point, slack: float) -> None:
        """Make the newest member one within `slack` of a point, and inside the range."""
        place, members = min(max(point.parameter, 0.0), 1.0), self._members
        if not abs(place - members[-1][0]) > slack:
            return
        if abs(place - members[0][0]) <= slack:
            _hand_over(self.problem, members[0][1].problem)
            members.reverse()
            return
        product = abs(math.prod(place - other for other, _ in members))
        inside = point._replace(parameter=place)
        guess = self._rates(inside) if len(members) > 1 and product > 1e-8 else None
        is_closest = abs(place - members[-1][0]) < _CLOSEST
        if len(members) > 1 and not is_closest:  # first, so that the new one can have its memory
            members.pop(0)[1].close()
        member = self._build(self._span.value(place), point.values)
        if member.problem.invariants.count != self.problem.invariants.count:
            member.close()
            raise InputError(f"Other sums are conserved at the value {self._span.value(place):g}.")
        _hand_over(self.problem, member.problem)
        if is_closest:
            members.pop()[1].close()
        members.append((place, member))
        if guess is not None:
            miss, slope = map(
                self.problem.size, (self.problem.rates(point.values) - guess[0], guess[1])
            )
            found = miss / (slope * product) if slope else 100.0 * bool(miss)
            self._curvature = found if found < math.inf else 100.0

    def _rates(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return self._interpolated(point, SteadyProblem.rates)

    def _invariant_parts(self, point: Point) -> tuple[np.ndarray, np.ndarray] | None:
        """If there are any: what the state lacks of them, and their derivative by the place."""
        invariants = self.problem.invariants
        if not (invariants.is_pointwise or invariants.weights):
            return None
        completed, drift = self._interpolated(point, _completed)
        return completed - point.values, drift

    def _interpolated(
        self, point: Point, function: Callable[[SteadyProblem, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A function of the state, and its derivative by the place in the range."""
        span, (state, place) = self._span, point
        (first, older), (second, newer) = ((span.value(q), m.problem) for q, m in self._members)
        found = function(newer, state)
        slope = (found - function(older, state)) / (second - first)
        return found + (span.value(place) - second) * slope, slope * span.slope(place)


def _hand_over(earlier: SteadyProblem, later: SteadyProblem) -> None:
    later.symmetries, later.slow_rate = earlier.symmetries, earlier.slow_rate
    later.factors, later.has_costly_searches = earlier.factors, earlier.has_costly_searches
    earlier.motion = AT_REST


def _completed(problem: SteadyProblem, state: np.ndarray) -> np.ndarray:
    return problem.invariants.complete(state)
