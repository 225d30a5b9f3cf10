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


def last_outside(is_solid: IsSolid, start: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The last point outside the solid, on lines from `start` to `start + along`, inside it."""
    shares = _bisect(lambda fraction: is_solid(start + fraction * along), start.shape[1])
    return start + shares * along


def cosine(is_solid: IsSolid, points: np.ndarray, axis: int, length: np.ndarray) -> np.ndarray:
    """Of the angle between lines along an axis and the surface's normal, at their crossings.

    In the plane of the line and another axis, the surface leaves a small circle round the crossing
    at the angles a and -b from the line. Its chord has the slope tan((a - b) / 2).
    """
    size, unit = len(points), np.eye(len(points))[:, :, None] * _RADIUS * length
    if not (turns := [sign * unit[n] for n in range(size) if n != axis for sign in (1, -1)]):
        return np.ones(len(length))
    centres, ahead = (np.tile(each, len(turns)) for each in (points, unit[axis]))
    sideways = np.hstack(turns)

    def is_inside(fraction: np.ndarray) -> np.ndarray:
        turn = np.pi * fraction
        return is_solid(centres - np.cos(turn) * ahead + np.sin(turn) * sideways)

    angles = np.pi * _bisect(is_inside, centres.shape[1]).reshape(size - 1, 2, -1)
    return (1 + (np.tan((angles[:, 0] - angles[:, 1]) / 2) ** 2).sum(axis=0)) ** -0.5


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
