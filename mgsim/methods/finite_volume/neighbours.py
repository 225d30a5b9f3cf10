"""Finds the neighbours of a block's cells, on this rank or on the next."""

import math

import numpy as np

from mgsim.geometry.faces import Cells
from mgsim.parallel.domain import Domain


class Neighbourhood:
    """A cell's *place* is its index in the flattened block. The places after those are in `halo`,
    which has the shape (species, places), and holds the planes that lie on other ranks.
    """

    def __init__(self, domain: Domain, species: int, dtype: np.dtype) -> None:
        self._domain, self.count = domain, math.prod(domain.shape)
        self._starts: dict[int, int] = {}  # of each split axis's two planes in the halo
        length = 0
        for axis in (axis for axis, ranks in enumerate(domain.pencils.ranks) if ranks > 1):
            self._starts[axis] = length
            length += 2 * self.count // domain.shape[axis]
        self.halo = np.zeros((species, length), dtype)

    def exchange(self, fields: np.ndarray) -> None:
        """Fill the halo. Collective."""
        for axis, start in self._starts.items():
            planes = np.stack(self._domain.pencils.neighbours(fields, axis), axis=1)
            self.halo[:, start : start + planes[0].size] = planes.reshape(len(fields), -1)

    def places(self, cells: Cells) -> np.ndarray:
        local = [i - start for i, start in zip(cells, self._domain.layout.start, strict=True)]
        return np.ravel_multi_index(np.broadcast_arrays(*local), self._domain.shape)

    def places_across(self, cells: Cells, axis: int, side: int) -> np.ndarray:
        """Those of the neighbours on one side, wrapping round at the ends of the grid."""
        shape = self._domain.shape
        local = [i - start for i, start in zip(cells, self._domain.layout.start, strict=True)]
        local[axis] = local[axis] + 2 * side - 1
        local = list(np.broadcast_arrays(*local))
        inside = np.ravel_multi_index(local, shape, mode="wrap")
        if axis not in self._starts:
            return inside
        plane = (*shape[:axis], 1, *shape[axis + 1 :])
        first = self.count + self._starts[axis] + side * math.prod(plane)
        outside = first + np.ravel_multi_index(local, plane, mode="wrap")
        return np.where((local[axis] < 0) | (local[axis] >= shape[axis]), outside, inside)

    def values(self, fields: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Shape (species, *places.shape)."""
        own = fields.reshape(len(fields), -1).take(places, axis=1, mode="clip")
        if not self.halo.size:
            return own
        others = self.halo.take(places - self.count, axis=1, mode="clip")
        return np.where(places < self.count, own, others)

    def numbers(self) -> np.ndarray:
        """For each place, the cell's number, if each rank's cells follow the last's. Collective."""
        comm = self._domain.comm
        first = sum(comm.allgather(self.count)[: comm.rank])
        own = np.arange(first, first + self.count).reshape(1, *self._domain.shape)
        planes = (p for axis in self._starts for p in self._domain.pencils.neighbours(own, axis))
        return np.concatenate([part.ravel() for part in (own, *planes)])
