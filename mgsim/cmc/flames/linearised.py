"""A flame's equations as `mgsim steady` and `mgsim branch` need them, for its eigenvalues."""

import numpy as np

from mgsim.cmc.flames.equations import FlameEquations, rows
from mgsim.model.model import Model
from mgsim.solvers.steady.assembled import SparseJacobian, Triplets, numbers
from mgsim.solvers.steady.equations import Frame, SteadyEquations

_MOST_FOR_DIRECT = 1e9  # about the entries of the factors


class FlameSteady(SteadyEquations):
    remedy = 'use fewer cells, or run it with cmc.scheme = "steady", which needs no eigenvalues'

    def __init__(self, model: Model, equations: FlameEquations, time: float) -> None:
        super().__init__(model, equations.domain, time)
        self._equations = equations

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self._equations.rates(state, self.time)

    def linearise(self, state: np.ndarray, scales: np.ndarray, frame: Frame) -> SparseJacobian:
        equations, count, own = self._equations, len(state), numbers(self)
        equations.update_coefficients(self.time)
        blocks = np.empty((state[0].size, count, count))
        equations.gas.jacobian(rows(state), equations.enthalpy, blocks)
        blocks.reshape(-1, state.shape[-1], count, count)[:, [0, -1]] = 0
        weights, places = equations.stencil.weights[0].copy(), equations.stencil.places
        drains = weights.sum(axis=0) + equations.drains.ravel()
        blocks -= drains[:, None, None] * np.eye(count)

        def beside(array: np.ndarray) -> np.ndarray:
            """Shape (species, sides, cells)."""
            equations.neighbourhood.exchange(array)
            return equations.neighbourhood.values(array, places)

        def product(change: np.ndarray) -> np.ndarray:
            local = np.einsum("cji,jc->ic", blocks, rows(change))
            return (local + (weights * beside(change)).sum(axis=1)).reshape(change.shape)

        flat = np.arange(own.size).reshape(count, -1)
        within = flat.T[:, None, :], rows(own).T[:, :, None], blocks
        across = flat[:, None], beside(own.astype(float)).astype(int), weights
        parts = zip(np.broadcast_arrays(*within), np.broadcast_arrays(*across), strict=True)
        sparse = Triplets(*(np.append(a, b) for a, b in parts))
        cells = self.domain.grid.shape
        entries = count**2 * np.prod(cells, dtype=float) ** 2 / max(cells)
        is_direct = bool(entries <= _MOST_FOR_DIRECT)
        return SparseJacobian(
            self, product, sparse, scales, frame, is_whole=True, is_direct=is_direct
        )
