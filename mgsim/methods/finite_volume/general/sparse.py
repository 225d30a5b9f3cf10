"""Sparse matrices of a regular grid, whose entries lie in long pieces of a few diagonals."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module

_BLOCK = 1024  # rows whose sums stay in the nearest cache until they are complete


class Matrix(NamedTuple):
    """As in `sparse_kernels`."""

    runs: np.ndarray
    values: np.ndarray

    def multiply(self, vector: np.ndarray, result: np.ndarray) -> None:
        """Set the result to the product. Both are flat."""
        kernels()["multiply"](*self, vector, result)


class Diagonals:
    """A pattern, of which only the entries that `is_kept` count. A row's terms are added in the
    order of their columns.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, is_kept: np.ndarray | None = None
    ) -> None:
        places = np.arange(len(rows)) if is_kept is None else np.flatnonzero(is_kept)
        rows, columns = rows[places].astype(np.intp), columns[places]
        offsets = columns - rows % _BLOCK + _BLOCK  # of the diagonals, in each block
        keys = (rows // _BLOCK * (offsets.max(initial=0) + 1) + offsets) * _BLOCK + rows % _BLOCK
        order = np.argsort(keys, kind="stable")  # which is quick for long pieces that are in order
        rows, columns, self._order = rows[order], columns[order], places[order]
        is_new = rows % _BLOCK == 0
        is_new[:1] = True
        is_new[1:] |= (np.diff(rows) != 1) | (np.diff(columns) != 1)
        firsts = np.flatnonzero(is_new)
        parts = rows[firsts], columns[firsts], np.diff(firsts, append=len(rows))
        self._runs = np.stack(parts, axis=1).astype(np.int32)

    def with_values(self, values: np.ndarray, factor: float = 1.0) -> Matrix:
        runs, packed = np.empty((len(self._runs), 4), np.int32), np.empty(len(self._order))
        count, used = kernels()["pack"](self._runs, self._order, values, factor, runs, packed)
        return Matrix(runs[:count], packed[:used])


@functools.cache
def kernels() -> dict[str, Compiled]:
    vector, runs = "float64[::1]", "int32[:, ::1]"
    signatures = (
        ("pack", f"({runs}, intp[::1], {vector}, float64, {runs}, {vector})"),
        ("multiply", f"void({runs}, {vector}, {vector}, {vector})"),
        ("chain", f"void(uint32[:, ::1], {vector}, {vector}, intp)"),
    )
    return compile_module(Path(__file__).with_name("sparse_kernels.py"), signatures)
