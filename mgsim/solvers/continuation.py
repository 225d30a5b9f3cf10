"""Keller's pseudo-arclength continuation (1977) of the roots of F(u, p) = 0, round folds in p.

A step goes along the branch's tangent, and Newton's method returns to the branch at right angles to
that. Lengths are measured by ds^2 = dp^2 + <du, du>, in the problem's own inner product.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mgsim.solvers.newton import find_root

_FARTHEST = 10  # an update longer than this has lost the branch


class Point(NamedTuple):
    """Also a direction."""

    values: np.ndarray
    parameter: float

    def plus(self, weight: float, other: "Point") -> "Point":
        return Point(self.values + weight * other.values, self.parameter + weight * other.parameter)

    def times(self, weight: float) -> "Point":
        return Point(weight * self.values, weight * self.parameter)


class Problem(abc.ABC):
    """Its linear solves give NaN if they fail."""

    precision = 1e-9  # of a point, as a length
    most_iterations = 10

    @abc.abstractmethod
    def dot(self, a: np.ndarray, b: np.ndarray) -> float: ...

    @abc.abstractmethod
    def update(self, point: Point, normal: Point) -> Point:
        """Newton's, at right angles to the `normal`."""

    @abc.abstractmethod
    def direction(self, point: Point, normal: Point) -> Point:
        """One along the branch, whose part along the `normal` is positive."""

    def norm(self, direction: Point) -> float:
        return math.sqrt(self.dot(direction.values, direction.values) + direction.parameter**2)

    def root(self, predicted: Point, normal: Point) -> Point | None:
        """On the plane through a point."""
        shape = predicted.values.shape

        def correction(packed: np.ndarray) -> tuple[np.ndarray, float]:
            update = self.update(_unpacked(packed, shape), normal)
            size = self.norm(update)
            return _packed(update), size / self.precision if size < _FARTHEST else math.inf

        found = find_root(correction, _packed(predicted), self.most_iterations)
        return None if found is None else _unpacked(found, shape)

    def tangent(self, point: Point, normal: Point) -> Point:
        """The unit `direction`."""
        direction = self.direction(point, normal)
        return direction.times(1 / self.norm(direction))


class SolvedAtFixedParameter(Problem):
    """It is solved with J = dF/du alone. A direct solver does that well even beside a fold."""

    @abc.abstractmethod
    def solve(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """-J^-1 F and -J^-1 dF/dp there."""

    def update(self, point: Point, normal: Point) -> Point:
        (newton, response), (along, slope) = self.solve(point), normal
        change = -self.dot(along, newton) / np.float64(self.dot(along, response) + slope)
        return Point(newton + change * response, float(change))

    def direction(self, point: Point, normal: Point) -> Point:
        response = self.solve(point)[1]
        sense = self.dot(response, normal.values) + normal.parameter
        return Point(response, 1).times(math.copysign(1, sense))


class Branch:
    """From one of its points, with the unit tangent there."""

    def __init__(self, problem: Problem, point: Point, tangent: Point) -> None:
        self._problem, self.point, self.tangent = problem, point, tangent

    def ahead(self, length: float) -> tuple[Point | None, float]:
        """The branch's point so far along the tangent, if found, and its distance from that."""
        predicted = self.point.plus(length, self.tangent)
        if (found := self._problem.root(predicted, self.tangent)) is None:
            return None, math.inf
        return found, self._problem.norm(found.plus(-1, predicted))

    def tangent_at(self, point: Point) -> Point:
        """The unit tangent that points the way that this one does. NaN if it cannot be found."""
        return self._problem.tangent(point, self.tangent)


class Arc:
    """The piece of a branch between two of its points, with their unit tangents. A place on it is
    a fraction from 0 to 1.
    """

    def __init__(self, problem: Problem, start: Branch, end: Branch) -> None:
        self._problem, self.start, self.end = problem, start, end
        self.length = problem.norm(end.point.plus(-1, start.point))

    def near(self, fraction: float) -> Point:
        """By Hermite's cubic. It is so close to the branch that another does not draw it away."""
        (start, end), s, r = (self.start, self.end), fraction, 1 - fraction
        found = start.point.times(r * r * (1 + 2 * s)).plus(s * s * (1 + 2 * r), end.point)
        found = found.plus(self.length * s * r * r, start.tangent)
        return found.plus(-self.length * s * s * r, end.tangent)

    def at(self, fraction: float) -> Point:
        """On the branch. At a singular point, where Newton's method may fail, it is `near`."""
        predicted = self.near(fraction)
        found = self._problem.root(predicted, self.start.tangent)
        if found is None or self._problem.norm(found.plus(-1, predicted)) > 0.02 * self.length:
            return predicted
        return found

    def turn(self) -> float:
        """Where p turns back on the cubic. It needs no solve, so it serves at a singular point."""
        first, last = (self.length * end.tangent.parameter for end in (self.start, self.end))
        rise = self.end.point.parameter - self.start.point.parameter

        def slope(s: float) -> float:
            return 6 * s * (1 - s) * rise + (1 - s) * (1 - 3 * s) * first + s * (3 * s - 2) * last

        return zero_between(slope, first, last, 1e-12)

    def fold(self, precision: float) -> float:
        """Where p turns back, if the tangents' parts along p differ in sign."""

        def slope(fraction: float) -> float:
            return self.start.tangent_at(self.at(fraction)).parameter

        ends = self.start.tangent.parameter, self.end.tangent.parameter
        return zero_between(slope, *ends, precision)


def zero_between(
    function: Callable[[float], float], first: float, last: float, precision: float
) -> float:
    """By Brent's method, given the values at 0 and 1. A NaN is taken for the singular point."""
    from scipy.optimize import brentq

    def value(fraction: float) -> float:
        found = {0: first, 1: last}.get(fraction)  # type: ignore[call-overload]
        return float(np.nan_to_num(function(fraction) if found is None else found))

    return brentq(value, 0, 1, xtol=precision)


def _packed(point: Point) -> np.ndarray:
    return np.append(point.values, point.parameter)


def _unpacked(packed: np.ndarray, shape: tuple[int, ...]) -> Point:
    return Point(packed[:-1].reshape(shape), float(packed[-1]))
