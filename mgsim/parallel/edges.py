"""Finds where a condition on position changes within a cell, which the grid cannot follow."""

import numpy as np
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.parallel.domain import Domain

_MARGIN = 1e-6  # of a cell's width: an edge this near a face is on it


def edge_inside_a_cell(domain: Domain, test: Expr, axis: int) -> float | None:
    """The position along an axis of one such edge in this rank's block."""
    symbol, every = list(domain.coordinates)[axis], list(domain.grid.axes.values())[axis].faces
    if not test.has(symbol):
        return None
    faces = [domain.layout.along(axis, side) for side in (every[:-1], every[1:])]
    ends = [a + _MARGIN * (b - a) for a, b in (faces, faces[::-1])]
    low, middle, high = (
        evaluate(test, domain.coordinates | {symbol: x}) != 0
        for x in (ends[0], domain.coordinates[symbol], ends[1])
    )
    cut = np.argwhere((low != middle) | (middle != high))
    if not len(cut):
        return None
    point = {
        x: values.ravel()[i]
        for (x, values), i in zip(domain.coordinates.items(), cut[0], strict=True)
    }
    start, stop = (end.ravel()[cut[0][axis]] for end in ends)
    for _ in range(3):
        samples = np.linspace(start, stop, 1001)
        holds = evaluate(test, point | {symbol: samples}) != 0
        index = max(1, int(np.argmax(holds != holds[0])))
        start, stop = samples[index - 1 : index + 1]
    return float(stop)
