"""Where a sparse Jacobian has entries, and the layout and ordering that follow from that."""

import functools
import math

import numpy as np
from mpi4py import MPI

from mgsim.solvers.direct import SparseLU


class Pattern:
    """This rank's rows in CSR form, with the whole diagonal, for an array of some `shape`.

    `rows` count from its first unknown, and `columns` from that of the first rank. Those of a cell
    are together. Every method is collective.
    """

    def __init__(
        self, comm: MPI.Comm, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray
    ) -> None:
        size, species = math.prod(shape), shape[0]
        self._comm, self.sizes, own = comm, comm.allgather(size), np.arange(size)
        self.first, self.total = sum(self.sizes[: comm.rank]), sum(self.sizes)
        keys = np.append(rows * self.total + columns, own * self.total + own + self.first)
        keys, places = np.unique(keys, return_inverse=True)
        self._places, self.diagonal = places[: len(rows)], places[len(rows) :]
        self.rows, self.columns = np.divmod(keys, self.total)
        self.starts = np.searchsorted(self.rows, np.arange(size + 1))
        #: For each entry, its place in a flattened matrix of the species.
        self.pairs = self.rows % species * species + self.columns % species

    def entries(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of the given rows and columns. Those that share a place add up."""
        return np.bincount(self._places, values, len(self.rows)).astype(float, copy=False)

    def gathered(self, array: np.ndarray) -> np.ndarray:
        """The ranks' arrays end to end on the first, and an empty one on the others."""
        if self._comm.size == 1:
            return array
        return np.concatenate(self._comm.gather(array) or [array[:0]])

    def product(self, entries: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """For a matrix so small that each rank may have the whole vector."""
        whole = np.concatenate(self._comm.allgather(vector)) if self._comm.size > 1 else vector
        return np.add.reduceat(entries * whole[self.columns], self.starts[:-1])

    def transposed(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose's entries on this pattern, and by row the summed sizes of its others."""
        parts, places = self._transpose
        found = self._exchanged([entries[part] for part in parts])
        sizes = np.where(places < len(entries), found, np.abs(found))
        both = np.bincount(places, sizes, len(entries) + len(self.diagonal))
        return both[: len(entries)], both[len(entries) :]

    @functools.cached_property
    def factoriser(self) -> SparseLU | None:
        """On the first rank, for the `gathered` entries."""
        keys = self.gathered((self.rows + self.first) * self.total + self.columns)
        return None if self._comm.rank else _factoriser(keys.tobytes(), self.total)

    @functools.cached_property
    def _transpose(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Which entries go to each rank; and for those that arrive, their places among the
        entries, or else among the rows after those.
        """
        owners = np.searchsorted(np.cumsum(self.sizes), self.columns, "right")
        ends = np.cumsum(np.bincount(owners, minlength=self._comm.size))
        parts = np.split(np.argsort(owners, kind="stable"), ends[:-1])
        sent = [self.columns[part] * self.total + self.rows[part] + self.first for part in parts]
        wanted = self._exchanged(sent) - self.first * self.total
        places = np.searchsorted(keys := self.rows * self.total + self.columns, wanted)
        is_there = keys.take(places, mode="clip") == wanted
        return parts, np.where(is_there, places, len(keys) + wanted // self.total)

    def _exchanged(self, parts: list[np.ndarray]) -> np.ndarray:
        return parts[0] if self._comm.size == 1 else np.concatenate(self._comm.alltoall(parts))


@functools.lru_cache(maxsize=1)  # the equations for each value of a key have the same
def _factoriser(keys: bytes, size: int) -> SparseLU:
    return SparseLU(*np.divmod(np.frombuffer(keys, np.int64), size), least_pivot=0.01)
