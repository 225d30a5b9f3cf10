"""Sparse matrices of a regular grid, whose entries lie in long pieces of a few diagonals."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module


class Diagonals:
    """A pattern. A row's terms are added in the order of their columns."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray) -> None:
        offsets = columns.astype(np.intp) - rows
        self._order = order = np.lexsort((rows, offsets))
        is_new = np.ones(len(order), bool)
        is_new[1:] = (np.diff(rows[order]) != 1) | (np.diff(offsets[order]) != 0)
        firsts = np.flatnonzero(is_new)
        parts = rows[order[firsts]], columns[order[firsts]], np.diff(firsts, append=len(order))
        self._runs = np.stack(parts, axis=1).astype(np.int32)

    def with_values(self, values: np.ndarray) -> Callable[[np.ndarray, np.ndarray], None]:
        """A function of a vector and a result, both flat, that sets the result to the product."""
        return functools.partial(kernels()["multiply"], self._runs, values[self._order])


@functools.cache
def kernels() -> dict[str, Compiled]:
    vector, by_rows = "float64[::1]", "int32[::1], int32[::1], float64[::1]"
    signatures = (
        ("multiply", f"void(int32[:, ::1], {vector}, {vector}, {vector})"),
        ("chain", f"void(intp, {by_rows}, {by_rows}, {vector})"),
    )
    return compile_module(Path(__file__).with_name("sparse_kernels.py"), signatures)
