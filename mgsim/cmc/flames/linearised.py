"""A flame's equations as `mgsim steady` and `mgsim branch` need them, for its eigenvalues."""

import functools

import numpy as np

from mgsim.cmc.flames.equations import FlameEquations, rows
from mgsim.model.model import Model
from mgsim.solvers.steady.assembled import Assembled, AssembledEquations

_MOST_FOR_DIRECT = 1e9  # about the entries of the factors


class FlameSteady(AssembledEquations):
    remedy = 'use fewer cells, or run it with cmc.scheme = "steady", which needs no eigenvalues'
    is_whole = True

    def __init__(self, model: Model, equations: FlameEquations, time: float) -> None:
        super().__init__(model, equations.domain, time)
        self._equations, cells = equations, self.domain.grid.shape
        entries = self.shape[0] ** 2 * np.prod(cells, dtype=float) ** 2 / max(cells)
        self.is_direct = bool(entries <= _MOST_FOR_DIRECT)

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self._equations.rates(state, self.time)

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Those within each cell, and then those across cells."""
        own = self.numbers
        flat = np.arange(own.size).reshape(len(own), -1)
        within = np.broadcast_arrays(flat.T[:, None, :], rows(own).T[:, :, None])
        across = np.broadcast_arrays(flat[:, None], self._beside(own.astype(float)).astype(int))
        return np.append(within[0], across[0]), np.append(within[1], across[1])

    def assemble(self, state: np.ndarray) -> Assembled:
        equations, count = self._equations, len(state)
        equations.update_coefficients(self.time)
        blocks = np.empty((state[0].size, count, count))
        equations.gas.jacobian(rows(state), equations.enthalpy, blocks)
        blocks.reshape(-1, state.shape[-1], count, count)[:, [0, -1]] = 0
        weights = equations.stencil.weights[0].copy()
        drains = weights.sum(axis=0) + equations.drains.ravel()
        blocks -= drains[:, None, None] * np.eye(count)

        def product(change: np.ndarray) -> np.ndarray:
            local = np.einsum("cji,jc->ic", blocks, rows(change))
            return (local + (weights * self._beside(change)).sum(axis=1)).reshape(change.shape)

        return Assembled(
            product, np.append(blocks, np.broadcast_to(weights, (count, *weights.shape)))
        )

    def _beside(self, array: np.ndarray) -> np.ndarray:
        """Shape (species, sides, cells)."""
        self._equations.neighbourhood.exchange(array)
        return self._equations.neighbourhood.values(array, self._equations.stencil.places)
