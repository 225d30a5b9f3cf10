"""The solve along the first axis, as two sweeps over planes that can share other passes.

A transpose costs several passes over memory, and even on one rank the solve costs one. Where all
lines are alike, each rank can instead solve its own rows T x = b as if they stood alone. Then

    x = T^-1 b + below x_below + above x_above,

where x_below and x_above are the planes just outside the block. `interfaces` finds them.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.kernels.cache import compile_module
from mgsim.methods.finite_volume.interfaces import Interfaces, Weights
from mgsim.methods.finite_volume.lines import factorise
from mgsim.methods.finite_volume.medium import Couplings
from mgsim.parallel.nodes import Nodes


class _Plan(NamedTuple):
    rows: np.ndarray  # as in `plane_kernels`
    weights: Weights


class PartitionedSolve:
    """For one species. Call `forward` on each chunk in order, `join`, and `backward` in reverse."""

    def __init__(self, couplings: Couplings, nodes: Nodes, plane: int, dtype: np.dtype) -> None:
        self._couplings = Couplings(*(part.reshape(1, -1, 1) for part in couplings))
        self._interfaces, self._dtype = Interfaces(nodes, plane, dtype), dtype
        self._plan = functools.lru_cache(maxsize=8)(self._prepare)
        array = f"{dtype.name}[:, ::1]"
        common = f"intp, intp, {array}, {array}, {array}"
        signatures = ("forward", f"void({common})"), ("backward", f"void({common}, {array})")
        self._kernels = compile_module(Path(__file__).with_name("plane_kernels.py"), signatures)

    def reach(self, tau: float) -> int:
        """The most nodes that any needs two planes of. Collective."""
        return self._plan(tau).weights.reach

    def begin(self, field: np.ndarray, tau: float) -> None:
        """Collective."""
        self._rows, self._weights = self._plan(tau)
        self._arguments = field.reshape(len(field), -1), self._rows, self._interfaces.ends

    def forward(self, chunk: slice) -> None:
        self._kernels["forward"](chunk.start, chunk.stop, *self._arguments)

    def join(self) -> None:
        """Collective."""
        self._interfaces.join(self._weights)

    def backward(self, chunk: slice) -> None:
        self._kernels["backward"](
            chunk.start, chunk.stop, *self._arguments, self._interfaces.outside
        )

    def _prepare(self, tau: float) -> _Plan:
        scale, lower, upper, _ = factorise(self._couplings, tau, False, np.dtype(np.float64))[
            0, :, :, 0
        ]
        first = np.cumprod([1, *upper[:-1]])  # the first row of the back-substitution, written out
        below, above = np.cumprod(lower), np.cumprod(upper[::-1])[::-1]
        for j in reversed(range(len(below) - 1)):
            below[j] += upper[j] * below[j + 1]

        weights = self._interfaces.weights(np.transpose([below[[0, -1]], above[[0, -1]]]))
        rows = np.stack([scale, lower, first, upper, below, above], axis=1)
        return _Plan(rows.astype(self._dtype), weights)
