"""Where a line along an axis meets the surface of a solid, and at what angle.

The solid is known only by a test on position, which may be any mixture of shapes and images. So
both are found by bisection.
"""

import itertools
from collections.abc import Callable

import numpy as np

IsSolid = Callable[[np.ndarray], np.ndarray]  # of points, with the shape (axes, points)

_HALVINGS = 44
_REACH = 4  # pixels
_RADIUS = 1e-4  # of the circle on which the surface is taken to be straight, in lengths of a line


def crossing(is_solid: IsSolid, start: np.ndarray, axis: int, length: np.ndarray) -> np.ndarray:
    """The last point outside the solid, on lines from `start` that end inside it."""
    along = np.eye(len(start))[:, [axis]] * length
    return start + along * _bisect(lambda fraction: is_solid(start + fraction * along), len(length))


def cosine(is_solid: IsSolid, points: np.ndarray, axis: int, length: np.ndarray) -> np.ndarray:
    """Of the angle between those lines and the surface's normal, at their crossings.

    In the plane of the line and another axis, the surface leaves a small circle round the crossing
    at the angles a and -b from the line. Its chord has the slope tan((a - b) / 2).
    """
    unit, squares = np.eye(len(points))[:, :, None] * _RADIUS * length, np.ones(len(length))

    def angle(sideways: np.ndarray) -> np.ndarray:
        def is_inside(fraction: np.ndarray) -> np.ndarray:
            turn = np.pi * fraction
            return is_solid(points - np.cos(turn) * unit[axis] + np.sin(turn) * sideways)

        return np.pi * _bisect(is_inside, len(length))

    for other in set(range(len(points))) - {axis}:
        squares += np.tan((angle(unit[other]) - angle(-unit[other])) / 2) ** 2
    return squares**-0.5


def blurred_cosine(is_solid: IsSolid, points: np.ndarray, axis: int, pixel: float) -> np.ndarray:
    """As `cosine`, for a surface made of pixels, whose own steps must not count as area.

    The normal points to the solid's centre of mass, under a Gaussian a few pixels wide.
    """
    moments, line = np.zeros(points.shape), np.arange(-_REACH + 0.5, _REACH)
    for offset in map(np.array, itertools.product(line, repeat=len(points))):
        if (square := offset @ offset / _REACH**2) < 1:
            weighted = offset[:, None] * np.exp(-4 * square)
            moments += weighted * is_solid(points + pixel * offset[:, None])
    sizes = np.linalg.norm(moments, axis=0)
    return np.where(sizes > 1e-9, np.abs(moments[axis]) / (sizes + 1e-300), 1)


def _bisect(holds: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """The last fraction at which a test fails, if it fails at 0 and holds at 1."""
    low = np.zeros(count)
    for halving in range(1, _HALVINGS + 1):
        low += np.where(holds(low + 0.5**halving), 0, 0.5**halving)
    return low
