"""The lines of a transform that hold a mode which dealiasing keeps.

When an axis is transformed, those after it are spectral. With the 2/3 rule in 3D, a third of the
lines along the second axis are then not needed, and five ninths of those along the first.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mgsim.fft.basis import Basis


class KeptLines:
    """`parts` are this rank's slices of a spectrum."""

    def __init__(self, bases: Sequence[Basis], parts: Sequence[slice], fraction: float) -> None:
        masks = [basis.is_kept(fraction)[part] for basis, part in zip(bases, parts, strict=True)]
        self._kept, self._dropped = ([_runs(m == kind) for m in masks] for kind in (True, False))

    def blocks(self, array: np.ndarray, axis: int) -> Iterator[np.ndarray]:
        """Views of the kept lines along any axis but the last, as (before, line, after)."""
        for later in itertools.product(*self._kept[axis + 1 :]):
            block = array[*[slice(None)] * (axis + 1), *later]
            yield block[None] if block.ndim == 2 else block if axis else block.swapaxes(0, 1)

    def gaps(self, array: np.ndarray, axis: int) -> Iterator[np.ndarray]:
        """Views of the other lines, as far as the transform along the next axis reads them."""
        for later in itertools.product(self._dropped[axis + 1], *self._kept[axis + 2 :]):
            yield array[*[slice(None)] * (axis + 1), *later]


def _runs(mask: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(map(slice, edges[::2], edges[1::2]))
