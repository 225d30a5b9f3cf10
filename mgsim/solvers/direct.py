"""Direct factorisations of 1 - tau J, for a sparse J whose pattern stays the same.

The unknowns are ordered once. If that leaves a narrow band it goes to `band_kernels`, and otherwise
to SciPy's SuperLU, with a minimum-degree order.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mgsim.activity import doing
from mgsim.kernels.cache import Compiled, compile_module

_WIDEST_BAND = 24
_MOST_COPIED = 2e6  # entries of factors that are taken out of SuperLU
Solve = Callable[[np.ndarray], np.ndarray]


class SparseLU:
    """J has entries at the `rows` and `columns`, and those that share a place add up. One whose
    row is negative is left out. So is an unknown with no entry, whose row is that of the identity.

    A band's pivots are chosen by comparing rows. So one is not used unless they `are_comparable`.
    SuperLU leaves the diagonal for a pivot that is below the share `least_pivot` of its column.
    """

    @doing("ordering the sparse matrix")
    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        *,
        are_comparable: bool = True,
        least_pivot: float = 0.0,
    ) -> None:
        from scipy.sparse import csc_matrix
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        is_kept, self._least_pivot = rows >= 0, least_pivot
        active, pairs = np.unique([rows[is_kept], columns[is_kept]], return_inverse=True)
        self._active, size, own = active, len(active), np.arange(len(active))
        self._is_kept, (i, j) = is_kept, np.hstack([pairs.reshape(2, -1), [own, own]])
        pattern = csc_matrix((np.ones(len(i)), (i, j)), (size, size))
        order = reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True) if size else own
        position = np.argsort(order)
        self._width = int(np.abs(position[i] - position[j]).max(initial=0))
        self.is_banded = self._width <= _WIDEST_BAND and are_comparable
        self._unordered: tuple = i, j, pattern, position

    @property
    def entries(self) -> int:
        """Those of the factors."""
        if self._unordered:
            self._lay_out()
        return self._entries

    @doing("ordering the sparse matrix")
    def _lay_out(self) -> None:
        """It costs more than a factorisation, and many runs never need one."""
        from scipy.sparse import csc_matrix

        (i, j, pattern, position), self._unordered = self._unordered, ()
        size, width = len(self._active), self._width
        if self.is_banded:
            places = position[j] * (3 * width + 1) + 2 * width + position[i] - position[j]
            self._entries = self._length = size * (3 * width + 1)
        else:
            pattern.setdiag(np.asarray((pattern + pattern.T).sum(axis=0)).ravel())
            trial = _superlu(pattern, "MMD_AT_PLUS_A")
            position, self._entries = trial.perm_c.astype(np.intp), trial.nnz
            keys, places = np.unique(position[j] * size + position[i], return_inverse=True)
            starts = np.searchsorted(keys, size * np.arange(size + 1))
            self._matrix = csc_matrix((np.zeros(len(keys)), keys % size, starts), (size, size))
            self._length = len(keys)
        self._order = self._active[np.argsort(position)]
        self._diagonal = places[len(places) - size :]
        self._places = np.full(len(self._is_kept), self._length)  # one past the end, if left out
        self._places[self._is_kept] = places[: len(places) - size]

    def factorise(self, values: np.ndarray, tau: float, mass: np.ndarray | None = None) -> Solve:
        """A function that solves the system for an array of any shape, and may overwrite it.

        `mass` takes the place of the 1 for each unknown. If it is complex, so are the arrays.
        A singular matrix gives values that are not finite.
        """
        if self._unordered:
            self._lay_out()
        data = -tau * np.bincount(self._places, values, self._length + 1)[:-1]
        data = data.astype(kind := np.result_type(float, 1 if mass is None else mass), copy=False)
        data[self._diagonal] += 1 if mass is None else mass[self._active]
        if not len(order := self._order):
            return lambda right_side: right_side
        if self.is_banded and kind == np.float64:
            return self._real_band(data)
        inverse = self._complex_band(data) if self.is_banded else self._sparse(data)

        def solve(right_side: np.ndarray) -> np.ndarray:
            flat = right_side.reshape(-1)
            flat[order] = inverse(flat[order].astype(kind, copy=False))
            return right_side

        return solve

    def _real_band(self, data: np.ndarray) -> Solve:
        kernels, size = _band_kernels(), len(self._order)
        band, pivots = data.reshape(size, -1), np.empty(size, np.intp)
        reach, work = kernels["factorise"](band, pivots), np.zeros(size + 3 * self._width)
        in_place = functools.partial(kernels["solve"], band, pivots, reach, self._order, work)

        def solve(right_side: np.ndarray) -> np.ndarray:
            found = np.ascontiguousarray(right_side, np.float64)
            in_place(found.ravel())
            if found is not right_side:
                right_side[...] = found
            return right_side

        return solve

    def _complex_band(self, data: np.ndarray) -> Solve:
        """By LAPACK, since there are too few to repay a compilation."""
        from scipy.linalg.lapack import zgbtrf, zgbtrs

        width = self._width
        factors, pivots, _ = zgbtrf(data.reshape(-1, 3 * width + 1).T, width, width, overwrite_ab=1)
        return lambda b: zgbtrs(factors, width, width, b, pivots, overwrite_b=1)[0]

    def _sparse(self, data: np.ndarray) -> Solve:
        self._matrix.data = data
        try:
            factors = _superlu(self._matrix, "NATURAL", self._least_pivot)
        except RuntimeError:
            return lambda b: np.full_like(b, np.nan)
        is_small = factors.nnz <= _MOST_COPIED and data.dtype == np.float64
        return _by_substitution(factors) if is_small else factors.solve


def _by_substitution(factors: Any) -> Solve:
    """SuperLU's own solve calls BLAS for each block, which is slow where most blocks are tiny."""
    signature = (
        "substitute",
        f"void({'uint32[::1], ' * 2}{'float64[::1], ' * 2}bool_, float64[::1])",
    )
    kernel = compile_module(Path(__file__).with_name("triangle_kernel.py"), (signature,))
    lower, upper = (
        (part.indptr.view(np.uint32), part.indices.view(np.uint32), part.data, diagonal)
        for part, diagonal in (
            (factors.L, np.ones(factors.shape[0])),
            (factors.U, factors.U.diagonal()),
        )
    )
    rows, columns = np.argsort(factors.perm_r), factors.perm_c.astype(np.intp)

    def solve(right_side: np.ndarray) -> np.ndarray:
        found = right_side[rows]
        kernel["substitute"](*lower, False, found)
        kernel["substitute"](*upper, True, found)
        return found[columns]

    return solve


@functools.cache
def _band_kernels() -> dict[str, Compiled]:
    factors = "float64[:, ::1], intp[::1]"
    signatures = (
        ("factorise", f"intp({factors})"),
        ("solve", f"void({factors}, intp, intp[::1], float64[::1], float64[::1])"),
    )
    return compile_module(Path(__file__).with_name("band_kernels.py"), signatures)


def _superlu(matrix: object, order: str, least_pivot: float = 0.0) -> Any:
    """By default pivots stay on the diagonal, which is strong in a step, so that species of very
    different sizes cause no extra fill. Newton's method corrects what that costs in accuracy.
    """
    from scipy.sparse.linalg import splu

    return splu(matrix, order, least_pivot, relax=1, panel_size=1, options={"SymmetricMode": True})
