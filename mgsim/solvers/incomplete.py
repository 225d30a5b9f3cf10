"""Incomplete factorisations of 1 - tau J, for a sparse J whose pattern stays the same."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mgsim.kernels.cache import compile_module


class IncompleteLU:
    """J has `size` rows, and entries at the `rows` and `columns`, of which no two share a place."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        keys = np.append(rows * size + columns, np.arange(size) * (size + 1))
        keys, places = np.unique(keys, return_inverse=True)
        self._places, self._middles = places[: len(rows)], places[len(rows) :]
        pattern = np.searchsorted(keys, size * np.arange(size + 1)), keys % size, self._middles
        self._pattern = [part.astype(np.uint32) for part in pattern]
        arguments = f"void({'uint32[::1], ' * 3}float64[::1], float64[::1])"
        signatures = ("factorise", arguments), ("solve", arguments)
        self._kernels = compile_module(
            Path(__file__).with_name("incomplete_kernels.py"), signatures
        )

    def factorise(self, values: np.ndarray, tau: float) -> Callable[[np.ndarray], None]:
        """A function that applies (L U)^-1 to a vector, in place."""
        entries = np.zeros(len(self._pattern[1]))
        entries[self._places] = -tau * values
        entries[self._middles] += 1
        self._kernels["factorise"](*self._pattern, entries, np.zeros(len(self._middles)))
        return functools.partial(self._kernels["solve"], *self._pattern, entries)
