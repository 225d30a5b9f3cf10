"""Averages conditioned on the mixture fraction Z, over all the cells of a simulation.

Each cell is shared between the two nodes round its Z, in proportion to its nearness.
"""

import numpy as np
from mpi4py import MPI

_FEWEST_CELLS = 1e-9  # in a node's share, below which it has no data


class Bins:
    def __init__(
        self, nodes: np.ndarray, widths: np.ndarray, fraction: np.ndarray, comm: MPI.Comm
    ) -> None:
        self._nodes, self._comm = nodes, comm
        fraction = np.clip(fraction.ravel(), nodes[0], nodes[-1])
        self._lower = np.clip(np.searchsorted(nodes, fraction) - 1, 0, len(nodes) - 2)
        self._offsets = fraction - nodes[self._lower], fraction - nodes[self._lower + 1]
        self._share = self._offsets[0] / np.diff(nodes)[self._lower]
        self._counts, first, second = (self._sums(1.0, power) for power in range(3))
        self._to_density = 1 / (self._counts.sum() * widths)
        self.density = self._counts * self._to_density
        self.is_filled = self._counts > _FEWEST_CELLS
        self._counts = np.where(self.is_filled, self._counts, np.nan)
        self._centre = first / self._counts
        # The small constant keeps the slope finite where a node's cells all have one Z.
        self._spread = second / self._counts - self._centre**2 + 1e-6 * widths**2

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """P <values | eta>. Collective."""
        return self._sums(values.ravel(), 0) * self._to_density

    def conditional(self, values: np.ndarray) -> np.ndarray:
        """<values | eta>, or NaN where there are no cells. Collective.

        It is the value at the node of a line fitted to the cells. A plain mean would be that at
        their centre, which lies well off the node wherever P is steep.
        """
        mean, moment = (self._sums(values.ravel(), power) / self._counts for power in (0, 1))
        return mean - self._centre * (moment - self._centre * mean) / self._spread

    def filled_in(self, profile: np.ndarray) -> np.ndarray:
        """With straight lines across the nodes that have no cells."""
        return np.interp(self._nodes, self._nodes[self.is_filled], profile[self.is_filled])

    def _sums(self, values: np.ndarray | float, power: int) -> np.ndarray:
        sums = np.zeros(len(self._nodes))
        for side, share in enumerate([1 - self._share, self._share]):
            weights = share * values * self._offsets[side] ** power
            sums += np.bincount(self._lower + side, weights, len(sums))
        return self._comm.allreduce(sums)
