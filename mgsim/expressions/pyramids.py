"""Bounds on any box of an array, at a cost that does not grow with the box."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np


class Pyramid:
    """Level k holds the least and greatest value of each block of 2^k entries along each axis."""

    def __init__(self, values: np.ndarray) -> None:
        self._levels = [(values, values)]
        while (lows := self._levels[-1][0]).size > 1:
            self._levels.append(
                (_halved(np.minimum, lows), _halved(np.maximum, self._levels[-1][1]))
            )

    def bounds(self, first: Sequence, last: Sequence) -> tuple[np.ndarray, np.ndarray]:
        """For boxes with these first and last indices, which have one array for each axis.

        They are those of the two blocks along each axis that cover a box, so they may be wide.
        """
        indices = np.array(np.broadcast_arrays(*first, *last))
        ends = indices.reshape(2, len(first), -1)
        levels = np.frexp(np.maximum(np.abs(ends[1] - ends[0]).max(axis=0) - 1, 0))[1]
        low, high = np.empty((2, len(levels)))
        for level in np.unique(levels):
            blocks = ends[:, :, (own := levels == level)] >> level
            corners = list(itertools.product(*blocks.swapaxes(0, 1)))
            lows, highs = self._levels[level]
            low[own] = functools.reduce(np.minimum, (lows[corner] for corner in corners))
            high[own] = functools.reduce(np.maximum, (highs[corner] for corner in corners))
        return low.reshape(indices.shape[1:]), high.reshape(indices.shape[1:])


def _halved(pick: np.ufunc, values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(values.shape):
        values = pick.reduceat(values, np.arange(0, size, 2), axis=axis)
    return values
