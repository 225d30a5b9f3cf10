"""Solves with a matrix that differs from a known one by a few outer products."""

from collections.abc import Callable, Iterable

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]


def with_scalars(solve: Map, columns: Iterable[np.ndarray], sums: Map, loop: np.ndarray) -> Map:
    """From a `solve` of S x = r, one of

        S x - B y = r,        L y = C x,

    for a few scalars y. B has the `columns`, `sums` gives C x, and L is the `loop`. Either solve
    may overwrite its argument. A singular system gives NaN.
    """
    responses = np.array([solve(column) for column in columns])
    small = loop - np.transpose([sums(response) for response in responses])
    try:
        responses = np.tensordot(np.linalg.inv(small), responses, (0, 0))
    except np.linalg.LinAlgError:
        responses[...] = np.nan

    def coupled(right_side: np.ndarray) -> np.ndarray:
        found = solve(right_side)
        for weight, response in zip(sums(found), responses, strict=True):
            found += weight * response
        return found

    return coupled
