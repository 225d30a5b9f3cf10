"""Applies an operator to the lines of a field, along each axis in turn."""

from collections.abc import Callable

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.shared import Shared
from mgsim.parallel.tiles import aligned

# Changes, in place, an array whose lines along the given axis are whole.
LineOperator = Callable[[np.ndarray, int], None]


class Sweeps:
    """Keeps the buffers into which a real field is transposed.

    The `inner` axes are whole in any few planes of the home layout, so a caller can do them while
    those planes are in cache. The rest are the outer axes. Operators that do not commute must take
    the outer axes first, or the result would depend on the process grid.
    """

    def __init__(self, domain: Domain, dtype: np.dtype) -> None:
        pencils, shape = domain.pencils, domain.grid.shape
        outer = pencils.outer_axes
        self._domain, self._dtype = domain, dtype
        self._shared: list[Shared] = []
        self.inner = range(outer, len(shape))
        self.layouts = [pencils.layout(shape, axis) for axis in range(len(shape))]
        self._transposes = [pencils.transpose(shape, dtype, axis) for axis in range(outer)]
        self._buffers = {
            axis: aligned(self.layouts[axis].shape, dtype)
            for axis, transpose in enumerate(self._transposes)
            if transpose
        }

    def zeros(self) -> np.ndarray:
        """A field that can, on one node, be swept where it lies. Collective."""
        if shared := self._domain.pencils.share(self._domain.grid.shape, self._dtype):
            self._shared.append(shared)
            return shared.block
        if self._transposes and self._transposes[-1]:
            return self._transposes[-1].zeros()
        return aligned(self._domain.shape, self._dtype)

    def along_outer(self, *jobs: tuple[np.ndarray, LineOperator], first: int = 0) -> None:
        """Apply each operator along the outer axes from the `first`, and bring its field home."""
        shared = {id(block): lines for block, lines in self._shared}
        if all(id(field) in shared for field, _ in jobs):
            self._domain.comm.Barrier()
            for field, operator in jobs:
                operator(shared[id(field)], 0)
            self._domain.comm.Barrier()
            return
        for field, operator in jobs:
            self._descend(field, len(self._transposes) - 1, operator, first)

    def _descend(self, array: np.ndarray, axis: int, operator: LineOperator, first: int) -> None:
        if axis < first:
            return
        transpose, lines = self._transposes[axis], self._buffers.get(axis, array)
        if transpose:
            transpose.down(array, lines)
        self._descend(lines, axis - 1, operator, first)
        operator(lines, axis)
        if transpose:
            transpose.up(lines, array)
