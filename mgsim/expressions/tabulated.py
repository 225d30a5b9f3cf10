"""Functions that are given by their values: curves through points, and arrays over the grid.

Each table is a class of node, so that SymPy sees only its arguments and never its numbers.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.expressions.pyramids import Pyramid

_MOST_CORNERS = 200
_HAIR = 1e-9  # of a pixel. A point this near to a centre or an edge is on it


class Pieces:
    """f(s) = bases[i] + slopes[i] (s - knots[i - 1]), where i knots are at or below s.

    There are n rising knots, and n + 1 bases and slopes. The first and last slopes are 0.
    """

    def __init__(self, knots: np.ndarray, bases: np.ndarray, slopes: np.ndarray) -> None:
        self.knots, self.bases, self.slopes = knots, bases, slopes

    def __call__(self, s: Any) -> Any:
        knots, i = self.knots, self.index(s)
        inside = np.minimum(np.maximum(s, knots[0]), knots[-1])
        return self.bases[i] + self.slopes[i] * (inside - knots[np.maximum(i - 1, 0)])

    def index(self, s: Any) -> Any:
        return self.knots.searchsorted(s, side="right")

    @functools.cached_property
    def base_pyramid(self) -> Pyramid:
        return Pyramid(self.bases)

    @functools.cached_property
    def slope_pyramid(self) -> Pyramid:
        return Pyramid(self.slopes)

    @functools.cached_property
    def packed(self) -> np.ndarray:
        """For a kernel: n, the number of buckets in unit length, the knots, the bases, the slopes,
        and how many knots lie before each of n + 1 equal buckets, and after the last.
        """
        knots, n = self.knots, len(self.knots)
        density = n / (knots[-1] - knots[0])
        guide = ((knots - knots[0]) * density).astype(int).searchsorted(np.arange(n + 2))
        return np.concatenate([[n, density], knots, self.bases, self.slopes, guide])


class Pixels:
    """Values at the centres of equal cells in the unit box, and the nearest one in between.

    If it `is_smooth`, it is linear between them along each axis, and level beyond the outermost.
    """

    def __init__(self, values: np.ndarray, periodic: Sequence[bool], *, is_smooth: bool) -> None:
        self.values, self._periodic, self._is_smooth = values, periodic, is_smooth

    def __call__(self, *point: Any, slope_along: int | None = None) -> Any:
        total: Any = 0.0
        for corner in itertools.product(*map(self._weights, itertools.count(), point)):
            factors = (c[2 if axis == slope_along else 1] for axis, c in enumerate(corner))
            value = self.values[tuple(index for index, _, _ in corner)].astype(float)
            total = total + functools.reduce(np.multiply, factors, value)
        return total

    def bounds(self, ranges: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
        """Over a range of each coordinate."""
        firsts, lasts = [], []
        for axis, (low, high) in enumerate(ranges):
            first, last = self._weights(axis, low)[0][0], self._weights(axis, high)[-1][0]
            size, is_inside = self.values.shape[axis], (low >= 0) & (high < 1)
            margin = self._is_smooth / (2 * size)
            wraps = self._periodic[axis] & ~(is_inside & (low > margin) & (high < 1 - 2 * margin))
            firsts.append(np.where(wraps, 0, np.minimum(first, last)))
            lasts.append(np.where(wraps, size - 1, last))
        is_point = functools.reduce(np.logical_and, (low == high for low, high in ranges))
        there, (least, most) = (
            self(*(low for low, _ in ranges)),
            self._pyramid.bounds(firsts, lasts),
        )
        return np.where(is_point, there, least), np.where(is_point, there, most)

    @functools.cached_property
    def _pyramid(self) -> Pyramid:
        return Pyramid(self.values)

    def _weights(self, axis: int, coordinate: Any) -> list[tuple[Any, Any, float]]:
        """Each index that counts along an axis, its weight, and the derivative of that."""
        size = self.values.shape[axis]
        place = np.clip(np.nan_to_num(coordinate), -1, 2) * size - self._is_smooth / 2
        below = np.floor(place + _HAIR).astype(int)

        def within(index: Any) -> Any:
            return index % size if self._periodic[axis] else np.clip(index, 0, size - 1)

        if not self._is_smooth:
            return [(within(below), 1.0, 0.0)]
        share = np.where(place - below < _HAIR, 0, place - below)
        return [(within(below), 1 - share, -size), (within(below + 1), share, size)]


class Tabulated(sympy.Function):
    """A class that `curve` or `raster` makes. `title` is its name in the input."""

    title: ClassVar[str]
    numeric: ClassVar[Any]

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr | None:
        if all(argument.is_Number for argument in arguments):
            return nodes.exact(cls.numeric(*map(float, arguments)))
        return None


class Lookup(Tabulated):
    """Of one argument, which may be an unknown. `corners` counts the kinks to land on."""

    numeric: ClassVar[Pieces]
    corners: ClassVar[type["Stairs"] | None] = None


class Stairs(Lookup, nodes.Step):
    """Level between its knots."""


class Curve(Lookup):
    """Straight between its knots, and level beyond them."""

    slope: ClassVar[type[Stairs]]
    headings: ClassVar[Sequence[str]] = ()  # of its file

    def fdiff(self, argindex: int = 1) -> Expr:
        return self.slope(*self.args)


class Raster(Tabulated, nodes.Step):
    """Of a point in the unit box. It counts as a step, since it or its slope jumps."""

    pixels: ClassVar[Pixels]
    slopes: ClassVar[Sequence[type["Raster"]]] = ()

    def _eval_derivative(self, symbol: Expr) -> Expr:
        pairs = zip(self.slopes, self.args, strict=False)
        return sum((slope(*self.args) * each.diff(symbol) for slope, each in pairs), S.Zero)


def curve(name: str, knots: np.ndarray, values: np.ndarray) -> type[Curve]:
    """Through two or more points, whose knots rise."""
    slopes = np.pad(np.diff(values) / np.diff(knots), 1)
    corners = None
    if len(sharp := knots[_corners(slopes)]):
        counts = Pieces(sharp, np.arange(len(sharp) + 1.0), np.zeros(len(sharp) + 1))
        corners = _node(Stairs, f"{name}_corners", numeric=counts)
    level = Pieces(knots, slopes, np.zeros_like(slopes))
    slope = _node(Stairs, f"{name}'", numeric=level, corners=corners)
    pieces = Pieces(knots, np.insert(values, 0, values[0]), slopes)
    return _node(Curve, name, numeric=pieces, slope=slope, corners=corners)


def raster(name: str, pixels: Pixels, *, has_slopes: bool) -> type[Raster]:
    slopes = [
        _node(
            Raster,
            f"{name}_slope_{axis}",
            numeric=staticmethod(functools.partial(pixels, slope_along=axis)),
            pixels=None,
        )
        for axis in range(pixels.values.ndim * has_slopes)
    ]
    return _node(Raster, name, numeric=pixels, pixels=pixels, slopes=slopes)


def _corners(slopes: np.ndarray) -> np.ndarray:
    """The knots at which the slope changes, or else changes sharply, if there are few of them."""
    changes = np.abs(np.diff(slopes))
    for share in (1e-6, 0.1):
        if len(found := np.flatnonzero(changes > share * np.abs(slopes).max())) <= _MOST_CORNERS:
            return found
    return found[:0]


def _node(kind: type, title: str, **members: Any) -> Any:
    # SymPy would take a class called gamma or Add for its own.
    return type(kind)(f"data_{title}", (kind,), {"title": title, **members})
