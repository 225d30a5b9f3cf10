"""Fourier transforms along one axis by the kernels of `fft_kernels`, for the common lengths."""

import math
from pathlib import Path

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.tiles import aligned, as_lines
from mgsim.spectral.basis import Basis
from mgsim.spectral.lines import LibraryLines, Lines
from mgsim.symbolic.cache import compile_module, vector_bytes

FEWEST_CELLS = 1 << 15  # on a smaller grid, the gain would not repay the compilation


def plan_lines(basis: Basis, dtype: np.dtype, domain: Domain, axis: int) -> Lines:
    """The fastest transform that can serve, for values of type `dtype`."""
    shape = domain.grid.shape
    suits = basis.ends is None and (axis == len(shape) - 1 or not basis.halved)
    many_lines = math.prod(shape) >= max(FEWEST_CELLS, 16 * shape[axis])
    if suits and many_lines and math.prod(radices(shape[axis])) == shape[axis]:
        return VectorLines(shape[axis], dtype)
    return LibraryLines(basis, dtype)


def radices(size: int) -> list[int]:
    found = []
    for radix in (5, 3, 4, 2):
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return found


class VectorLines(Lines):
    """The backward transform is the forward one with the result read at -k."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self._real = real = np.finfo(dtype).dtype
        self._places = np.zeros(1, dtype=np.intp)
        for radix in radices(size):
            self._places = np.add.outer(np.arange(radix), radix * self._places).ravel()
        self._mirrored = self._places[-np.arange(size)]
        self._ones = np.ones(size, real)
        angles = 2 * np.arccos(np.longdouble(-1)) * np.arange(size) / size
        roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(real)
        lanes = vector_bytes() // real.itemsize
        # Two batches, with room for a real row's modes and a last row that stays zero.
        work = aligned((2, size + 3, 2 * lanes), real)
        self._plan = np.array(radices(size), dtype=np.intp), roots, work

        number, order = real.name, "intp[::1]"
        vector, rows, lines = f"{number}[::1]", f"{number}[:, ::1]", f"{number}[:, :, ::1]"
        plan = f"{order}, {order}, {rows}, {lines}"
        signatures = {
            "columns": f"void({lines}, {lines}, {vector}, {number}, {order}, {plan})",
            "filter_rows": f"void({rows}, {vector}, {vector}, {order}, {plan})",
            "forward_rows": f"void({rows}, {rows}, {number}, {order}, {plan})",
            "backward_rows": f"void({rows}, {rows}, {vector}, {plan})",
        }
        path = Path(__file__).with_name("fft_kernels.py")
        self._kernels = compile_module(path, tuple(signatures.items()), LANES=lanes)

    def forward(self, values: np.ndarray, modes: np.ndarray, axis: int, scale: float = 1.0) -> None:
        if axis < values.ndim - 1:
            self._columns(values, modes, axis, self._ones[:0], scale, self._places)
        else:
            arguments = self._rows(values), self._rows(modes), scale / 2, self._mirrored
            self._kernels["forward_rows"](*arguments, self._places, *self._plan)

    def backward(self, modes: np.ndarray, values: np.ndarray, axis: int) -> None:
        if axis < values.ndim - 1:
            self._columns(modes, values, axis, self._ones[:0], 1.0, self._mirrored)
        else:
            arguments = self._rows(modes), self._rows(values), self._ones, self._mirrored
            self._kernels["backward_rows"](*arguments, *self._plan)

    def filter(self, values: np.ndarray, axis: int, factors: np.ndarray) -> None:
        if axis < values.ndim - 1:
            self._columns(values, values, axis, factors, 1.0, self._mirrored)
        else:
            arguments = self._rows(values), factors, self._ones, self._mirrored
            self._kernels["filter_rows"](*arguments, self._places, *self._plan)

    def _rows(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, array.shape[-1]).view(self._real)

    def _columns(
        self,
        source: np.ndarray,
        target: np.ndarray,
        axis: int,
        factors: np.ndarray,
        scale: float,
        order: np.ndarray,
    ) -> None:
        arrays = [as_lines(array, axis).view(self._real) for array in (source, target)]
        self._kernels["columns"](*arrays, factors, scale, order, self._places, *self._plan)
