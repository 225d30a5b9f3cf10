"""Fourier transforms along one axis by the kernels of `fft_kernels`, for the common lengths."""

import math
from pathlib import Path

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.tiles import aligned, as_lines
from mgsim.spectral.basis import Basis
from mgsim.spectral.lines import LibraryLines, Lines
from mgsim.symbolic.cache import compile_module, vector_bytes

FEWEST_CELLS = 1 << 14  # on a smaller grid, the gain would not repay the compilation


def plan_lines(basis: Basis, dtype: np.dtype, domain: Domain, axis: int) -> Lines:
    """The fastest transform that can serve, for values of type `dtype`."""
    shape = domain.grid.shape
    suits = basis.ends is None and (axis == len(shape) - 1 or not basis.halved)
    many_lines = math.prod(shape) >= max(FEWEST_CELLS, 16 * shape[axis])
    if suits and many_lines and math.prod(radices(shape[axis])) == shape[axis]:
        return VectorLines(basis, dtype)
    return LibraryLines(basis, dtype)


def radices(size: int) -> list[int]:
    found = []
    for radix in (5, 3, 4, 2):
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return sorted(found, key=lambda radix: radix == 4)


class VectorLines(Lines):
    """The backward transform is the forward one with the result read at -k."""

    def __init__(self, basis: Basis, dtype: np.dtype) -> None:
        size = basis.axis.size
        self._real = real = np.finfo(dtype).dtype
        self._places = np.zeros(1, dtype=np.intp)
        for radix in radices(size):
            self._places = np.add.outer(np.arange(radix), radix * self._places).ravel()
        self._mirrored = self._places[-np.arange(size)]
        self._ones, self._nothing = np.ones(size, real), np.ones(0, real)
        self._slopes = basis.slopes.astype(real)
        angles = 2 * np.arccos(np.longdouble(-1)) * np.arange(size) / size
        roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(real)
        lanes = vector_bytes() // real.itemsize
        # Two batches, with room for a real row's modes.
        work = aligned((2, size + 2, 2 * lanes), real)
        self._plan = np.array(radices(size), dtype=np.intp), roots, work

        number, order = real.name, "intp[::1]"
        vector, rows, lines = f"{number}[::1]", f"{number}[:, ::1]", f"{number}[:, :, ::1]"
        plan = f"{order}, {order}, {rows}, {lines}"
        options = f"{vector}, {vector}, {vector}, {number}, boolean"
        signatures = {
            "columns": f"void({lines}, {lines}, {options}, {order}, {plan})",
            "filter_rows": f"void({rows}, {vector}, {vector}, {order}, {plan})",
            "forward_rows": f"void({rows}, {rows}, {vector}, {number}, boolean, {order}, {plan})",
            "backward_rows": f"void({rows}, {rows}, {vector}, boolean, {vector}, {plan})",
        }
        path = Path(__file__).with_name("fft_kernels.py")
        self._kernels = compile_module(path, tuple(signatures.items()), LANES=lanes)

    def forward(
        self,
        values: np.ndarray,
        modes: np.ndarray,
        axis: int,
        scale: float = 1.0,
        *,
        derivative: bool = False,
        add: bool = False,
    ) -> None:
        slopes = self._slopes if derivative else self._nothing
        if axis < values.ndim - 1:
            self._columns(
                values, modes, axis, self._nothing, self._nothing, slopes, scale, add, self._places
            )
        else:
            target, rows = np.empty_like(modes) if add else modes, self._rows(values)
            arguments = rows, self._rows(target), slopes, scale / 2, self._is_batched(rows)
            self._kernels["forward_rows"](*arguments, self._mirrored, self._places, *self._plan)
            if add:
                modes += target

    def backward(
        self, modes: np.ndarray, values: np.ndarray, axis: int, *, derivative: bool = False
    ) -> None:
        slopes = self._slopes if derivative else self._nothing
        if axis < values.ndim - 1:
            self._columns(
                modes,
                values,
                axis,
                slopes,
                self._nothing,
                self._nothing,
                1.0,
                False,
                self._mirrored,
            )
        else:
            rows = self._rows(values)
            arguments = self._rows(modes), rows, slopes, self._is_batched(rows), self._ones
            self._kernels["backward_rows"](*arguments, self._mirrored, *self._plan)

    def filter(self, values: np.ndarray, axis: int, factors: np.ndarray) -> None:
        if axis < values.ndim - 1:
            self._columns(
                values,
                values,
                axis,
                self._nothing,
                factors,
                self._nothing,
                1.0,
                False,
                self._mirrored,
            )
        else:
            arguments = self._rows(values), factors, self._ones, self._mirrored
            self._kernels["filter_rows"](*arguments, self._places, *self._plan)

    def _is_batched(self, rows: np.ndarray) -> bool:
        return self.any_order and len(rows) % self._plan[-1].shape[2] == 0

    def _rows(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(-1, array.shape[-1]).view(self._real)

    def _columns(self, source: np.ndarray, target: np.ndarray, axis: int, *options: object) -> None:
        if source.ndim != 3 or axis != 1:
            source, target = as_lines(source, axis), as_lines(target, axis)
        arrays = source.view(self._real), target.view(self._real)
        self._kernels["columns"](*arrays, *options, self._places, *self._plan)
