"""The change of some functions on the grid, for a small change of what they read."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.fft.whole import WholeTransform
from mgsim.parallel.domain import Domain


class AveragedPass(NamedTuple):
    """A `TangentPass` whose slopes are numbers, and which so needs no transform."""

    reads: Sequence[Expr]
    slopes: Mapping[Expr, Mapping[Expr, float]]

    def __call__(self, time: float, spectra: dict[Expr, Any]) -> None:
        for name, slopes in self.slopes.items():
            terms = (slope * spectra[symbol] for symbol, slope in slopes.items())
            spectra[name] = sum(terms, np.zeros_like(spectra[name]))


class TangentPass:
    """df = sum over a of (df/da) da, with the slopes stored on the grid. One that is not finite
    counts as 0.

    `known` has a spectrum for each array in `reads`, and a number for anything else. `transform`
    gives that of each array and function, or None for a number. It is all collective.
    """

    def __init__(
        self,
        functions: Mapping[Expr, Expr],
        reads: Sequence[Expr],
        transform: Callable[[Expr], WholeTransform | None],
        domain: Domain,
        time: float,
        known: Mapping[Expr, Any],
    ) -> None:
        self.reads, self._transform, self._shape = reads, transform, (1, *domain.shape)
        self._domain = domain
        values = self._values(known) | {nodes.TIME: time}

        def slope(function: Expr, symbol: Expr) -> np.ndarray:
            found = domain.evaluate(nodes.slope_of(function, symbol), values, np.dtype(float))
            return np.where(np.isfinite(found), found, 0)

        self._slopes = {
            name: {symbol: slope(function, symbol) for symbol in reads if function.has(symbol)}
            for name, function in functions.items()
        }

    def __call__(self, time: float, spectra: dict[Expr, Any]) -> None:
        """From the changes in `spectra`, it adds those of the functions."""
        changes = self._values(spectra)
        for name, slopes in self._slopes.items():
            total, transform = np.zeros(self._shape), self._transform(name)
            for symbol, slope in slopes.items():
                total += slope * changes[symbol]
            assert transform is not None
            (spectra[name],) = transform.forward(total)

    def averaged(self) -> AveragedPass:
        """A slope that turns cosines into sines has no mean, nor does one by a reduction count."""
        domain, transform = self._domain, self._transform
        means = {
            name: {
                symbol: domain.sum_of(slope) / domain.volume
                for symbol, slope in slopes.items()
                if transform(symbol) is transform(name)
            }
            for name, slopes in self._slopes.items()
        }
        return AveragedPass(self.reads, means)

    def _values(self, known: Mapping[Expr, Any]) -> dict[Expr, Any]:
        pairs = ((symbol, self._transform(symbol)) for symbol in self.reads)
        return {s: each.backward([known[s]])[0] if each else known[s] for s, each in pairs}
