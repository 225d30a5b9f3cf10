"""Gauss's rule for the flux of a vector through faces, which fits them to the solids.

A flow along a curved wall would run into the steps of the cells. So each corner of those steps is
moved onto the true surface. The cells then stay closed, so a flow with no divergence has next to
none on the grid, and next to nothing of it crosses the steps.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mgsim.expressions.evaluate import evaluate
from mgsim.geometry.crossings import last_outside
from mgsim.geometry.faces import Cells, Geometry, Positions

GAUSS = [(1 + sign / math.sqrt(3)) / 2 for sign in (-1, 1)]  # fractions of the way


def face_quadrature(
    geometry: Geometry, cells: Cells, axis: int, side: int
) -> Iterator[tuple[Positions, np.ndarray]]:
    """Points, each with weights of the shape (axes, faces), for cells that are given as lists.

    The sum of a vector's components there times the weights is its flux up the axis, over the
    area that the face has before any corner is moved.
    """
    others = [other for other in range(len(cells)) if other != axis]
    offsets = list(itertools.product((0, 1), repeat=len(others)))
    indices = [np.add(cells, np.insert(np.array(o, int), axis, side)[:, None]) for o in offsets]
    plain = [
        np.array([a.faces[i] for a, i in zip(geometry.axes, each, strict=True)]) for each in indices
    ]
    shifts = [_onto_solids(geometry, *pair) for pair in zip(indices, plain, strict=True)]
    moved = np.flatnonzero(np.any([shift.any(axis=0) for shift in shifts], axis=0))
    moves = np.array([shift[:, moved] for shift in shifts])
    middle, widths = (plain[0] + plain[-1]) / 2, (plain[-1] - plain[0])[others]
    for fractions in itertools.product(GAUSS, repeat=len(others)):
        # The face is linear between its corners along each of the other axes.
        shares = np.where(offsets, fractions, np.subtract(1, fractions)).reshape(len(offsets), -1)
        point = plain[0].copy()
        point[:, moved] += np.tensordot(shares.prod(axis=1), moves, 1)
        point[others] += np.reshape(fractions, (-1, 1)) * widths
        frame = np.tile(np.eye(len(cells)), (len(moved), 1, 1))  # its rows become the tangents
        for n, other in enumerate(others):
            slopes = (2 * np.array(offsets)[:, n] - 1) * np.delete(shares, n, axis=1).prod(axis=1)
            frame[:, other] += (np.tensordot(slopes, moves, 1) / widths[n, moved]).T
        weights = np.zeros_like(point)
        weights[axis] = 1 / len(offsets)
        weights[:, moved] = _normals(frame, axis) / len(offsets)
        if geometry.case.grid.coordinates == "cylindrical":
            weights *= np.divide(
                point[0], middle[0], out=np.ones_like(middle[0]), where=middle[0] > 0
            )
        yield dict(zip(geometry.symbols, point, strict=True)), weights


def _normals(frames: np.ndarray, axis: int) -> np.ndarray:
    """The cofactors of one row of some matrices, with the shape (axes, matrices)."""
    others = np.delete(frames, axis, axis=1)
    minors = (np.linalg.det(np.delete(others, n, axis=2)) for n in range(frames.shape[1]))
    return np.array([(-1) ** (axis + n) * minor for n, minor in enumerate(minors)])


def _onto_solids(geometry: Geometry, indices: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """How far some corners of cells move. Each goes the shortest way towards one of the centres
    round it, if only some of those are solid. One on an end of the grid stays there if it can.
    """
    shifts, case = np.zeros(corners.shape), geometry.case
    solid = case.by_region({name: 1 for name, region in case.region.items() if region.solid}, 0)
    if solid == 0 or len(corners) == 1:
        return shifts

    def is_solid(points: np.ndarray) -> np.ndarray:
        place = dict(zip(geometry.symbols, geometry.wrapped(points), strict=True))
        return evaluate(solid, place) + 0 * points[0] > 0

    lines = [axis.centres_and_ends for axis in geometry.axes]
    around = np.array(
        [
            [line[i + n] for line, i, n in zip(lines, indices, offset, strict=True)]
            for offset in itertools.product((0, 1), repeat=len(corners))
        ]
    )
    kinds, own = np.array([is_solid(points) for points in around]), is_solid(corners)
    towards, moved = np.nonzero((kinds != own) & (kinds != kinds[0]).any(axis=0))
    if not len(moved):
        return shifts
    ends = around[towards, :, moved].T, corners[:, moved]
    start, stop = np.where(own[moved], ends, ends[::-1])
    moves = last_outside(is_solid, start, stop - start) - corners[:, moved]
    pairs = zip(geometry.axes, indices[:, moved], strict=True)
    costs = [np.where(np.isin(i, [] if a.periodic else [0, a.size]), 1000, 1) for a, i in pairs]
    lengths = (np.abs(moves / (around[-1] - around[0])[:, moved]) * costs).sum(axis=0)
    order = np.lexsort((lengths, moved))
    best = order[np.unique(moved[order], return_index=True)[1]]
    shifts[:, moved[best]] = moves[:, best]
    return shifts
