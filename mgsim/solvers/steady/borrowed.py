"""The equations for one value of a key, which borrow F and J from some that are already built."""

import copy
from collections.abc import Sequence

import numpy as np

from mgsim.solvers.steady.assembled import Assembled, AssembledEquations, Outer


class Borrowed(AssembledEquations):
    """It has the model, and all else but F and J, of some `typical` equations on the same cells."""

    def __init__(self, parts: Sequence[AssembledEquations], typical: AssembledEquations) -> None:
        super().__init__(typical.model, typical.domain, typical.time)
        self.order, self.is_monotone = typical.order, typical.is_monotone
        self.is_whole = all(part.is_whole for part in parts)
        self.is_direct, self.remedy, self._parts = typical.is_direct, typical.remedy, parts
        rows, columns = map(np.concatenate, zip(*(part.places for part in parts), strict=True))
        self._places = rows, columns
        self.measures, self.numbers, self.patterns = typical.measures, typical.numbers, {}

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._places


class Timed(Borrowed):
    """Its one part has the time in the place of the key."""

    _clock: float

    def at(self, clock: float) -> "Timed":
        """Another, which shares with this one all that follows from the cells."""
        found = copy.copy(self)
        found._clock = clock
        return found

    def rates(self, state: np.ndarray) -> np.ndarray:
        self._parts[0].time = self._clock
        return self._parts[0].rates(state)

    def assemble(self, state: np.ndarray) -> Assembled:
        self._parts[0].time = self._clock
        return self._parts[0].assemble(state)


class Blend(Borrowed):
    """A weighted sum of its parts: F = sum of w_j F_j."""

    _weights: np.ndarray

    def weighted(self, weights: np.ndarray, backgrounds: np.ndarray) -> "Blend":
        """Another, which shares with this one all that follows from the cells."""
        found = copy.copy(self)
        found._weights, found.backgrounds = weights, backgrounds
        return found

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self._sum([part.rates(state) for part in self._parts])

    def assemble(self, state: np.ndarray) -> Assembled:
        products, values, outer = zip(*(part.assemble(state) for part in self._parts), strict=True)
        pairs = zip(self._weights, outer, strict=True)
        return Assembled(
            lambda change: self._sum([product(change) for product in products]),
            np.concatenate(list(map(np.multiply, self._weights, values))),
            [Outer(weight * column, row) for weight, own in pairs for column, row in own],
        )

    def _sum(self, arrays: list[np.ndarray]) -> np.ndarray:
        """It overwrites them."""
        total, *others = (
            np.multiply(a, w, out=a) for a, w in zip(arrays, self._weights, strict=True)
        )
        for other in others:
            total += other
        return total
