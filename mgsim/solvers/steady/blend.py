"""Equations that are a weighted sum of others on the same cells: F = sum of w_j F_j."""

import copy
from collections.abc import Sequence

import numpy as np

from mgsim.solvers.steady.assembled import Assembled, AssembledEquations


class Blend(AssembledEquations):
    """It has the model, and all else but F and J, of some `typical` equations."""

    def __init__(self, parts: Sequence[AssembledEquations], typical: AssembledEquations) -> None:
        super().__init__(typical.model, typical.domain, typical.time)
        self.order, self.is_monotone, self.remedy = (
            typical.order,
            typical.is_monotone,
            typical.remedy,
        )
        self.is_whole, self.is_direct = all(part.is_whole for part in parts), typical.is_direct
        self._parts, self._weights = parts, np.zeros(len(parts))
        rows, columns = map(np.concatenate, zip(*(part.places for part in parts), strict=True))
        self._places = rows, columns
        self.measures, self.numbers, self.patterns = typical.measures, typical.numbers, {}

    def weighted(self, weights: np.ndarray, backgrounds: np.ndarray) -> "Blend":
        """Another, which shares with this one all that follows from the cells."""
        found = copy.copy(self)
        found._weights, found.backgrounds = weights, backgrounds
        return found

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._places

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self._sum([part.rates(state) for part in self._parts])

    def assemble(self, state: np.ndarray) -> Assembled:
        products, values = zip(*(part.assemble(state) for part in self._parts), strict=True)
        return Assembled(
            lambda change: self._sum([product(change) for product in products]),
            np.concatenate(list(map(np.multiply, self._weights, values))),
        )

    def _sum(self, arrays: list[np.ndarray]) -> np.ndarray:
        """It overwrites them."""
        total, *others = (
            np.multiply(a, w, out=a) for a, w in zip(arrays, self._weights, strict=True)
        )
        for other in others:
            total += other
        return total
