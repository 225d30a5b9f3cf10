"""Solves (1 - tau A) x = b along each axis, where A is one species' diffusion along that axis."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module, vector_bytes
from mgsim.methods.finite_volume.medium import Couplings, Medium
from mgsim.parallel.domain import Domain
from mgsim.parallel.sweeps import Sweeps
from mgsim.parallel.tiles import aligned, as_lines

_KERNELS = Path(__file__).with_name("line_kernels.py")
_CACHE_BYTES = 64 << 20  # of factors; past that they are made again at each use


class LineSolver:
    def __init__(self, medium: Medium, domain: Domain, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._sweeps = Sweeps(domain, dtype)
        self._cyclic = [axis.periodic and axis.size > 1 for axis in medium.axes]
        by_axis = [medium.couplings(layout, a) for a, layout in enumerate(self._sweeps.layouts)]
        self._couplings, self._alike = list(zip(*by_axis, strict=True)), medium.alike
        rates = [[max(np.max(sum(c)), 0) for c in species] for species in self._couplings]
        #: A bound on the size of A's eigenvalues, shape (species, axes).
        self.fastest = 2 * np.max(domain.comm.allgather(rates), axis=0)
        self._tiles = [aligned((axis.size, block_width(dtype)), dtype) for axis in medium.axes]
        self._factors: OrderedDict[tuple, np.ndarray] = OrderedDict()
        self._stored = 0

    def along_outer(self, field: np.ndarray, species: int, tau: float, first: int = 0) -> None:
        """In place, along the split axes from the `first`, of ranks or of chunks. Collective."""

        def solve(lines: np.ndarray, axis: int) -> None:
            if self.fastest[species, axis]:
                self._prepare(lines, axis, species, tau)(slice(0, 1 if axis == 0 else len(lines)))

        if self.fastest[species, first:].any():
            self._sweeps.along_outer((field, solve), first=first)

    def along_inner(self, fields: np.ndarray, tau: float) -> list[Callable[[slice], None]]:
        """For each species and each other axis, a function that solves a chunk in place."""
        return [
            self._prepare(field, axis, species, tau)
            for species, field in enumerate(fields)
            for axis in self._sweeps.inner
            if self.fastest[species, axis]
        ]

    def _prepare(
        self, array: np.ndarray, axis: int, species: int, tau: float
    ) -> Callable[[slice], None]:
        couplings, by_rows = self._couplings[species][axis], axis == array.ndim - 1
        shared, cyclic = couplings.lower.size == array.shape[axis], self._cyclic[axis]
        kernel = line_kernels(self._dtype, shared)["solve_rows" if by_rows else "solve_columns"]

        def factors(chunk: slice | None) -> np.ndarray:
            key = self._alike[species], axis, tau, chunk and (chunk.start, chunk.stop)
            if key not in self._factors:
                parts = [as_lines(c, axis) for c in couplings]
                if chunk:
                    whole = (np.broadcast_to(c, array.shape) for c in couplings)
                    parts = [as_lines(c[chunk] if axis else c, axis) for c in whole]
                    parts = [
                        blocked(c.T if by_rows else c, block_width(self._dtype)) for c in parts
                    ]
                self._store(key, factorise(Couplings(*parts), tau, cyclic, self._dtype))
            self._factors.move_to_end(key)
            return self._factors[key]

        common, tile = factors(None) if shared else None, self._tiles[axis]
        lines = array.reshape(len(array), -1, array.shape[-1]) if by_rows else as_lines(array, axis)
        return lambda chunk: kernel(
            lines[chunk], common if shared else factors(chunk), cyclic, tile
        )

    def _store(self, key: tuple, factors: np.ndarray) -> None:
        while self._factors and (self._stored > _CACHE_BYTES or len(self._factors) > 4096):
            self._stored -= self._factors.popitem(last=False)[1].nbytes
        self._factors[key] = factors
        self._stored += factors.nbytes


def factorise(couplings: Couplings, tau: float, cyclic: bool, dtype: np.dtype) -> np.ndarray:
    """The factors of 1 - tau A, for couplings of the shape (before, n, after)."""
    lower, upper, fixed = (np.ascontiguousarray(tau * part) for part in couplings)
    factors = np.zeros((len(lower), 4, *lower.shape[1:]))
    _factorising_kernel()(lower, upper, 1 + fixed, cyclic, factors)
    return factors.astype(dtype, copy=False)


@functools.cache
def line_kernels(dtype: np.dtype, shared: bool) -> dict[str, Compiled]:
    real = dtype.name
    form = f"void({real}[:, :, ::1], {real}[:, :, :, ::1], boolean, {real}[:, ::1])"
    signatures = ("solve_columns", form), ("solve_rows", form)
    return compile_module(_KERNELS, signatures, SHARED=int(shared), WIDTH=block_width(dtype))


def _factorising_kernel() -> Compiled:
    form = f"void({'float64[:, :, ::1], ' * 3}boolean, float64[:, :, :, ::1])"
    return compile_module(_KERNELS, (("factorise", form),))["factorise"]


def block_width(dtype: np.dtype) -> int:
    """Four registers' worth of lines, so that each sweep has four independent chains."""
    return 4 * vector_bytes() // dtype.itemsize


def blocked(lines: np.ndarray, width: int) -> np.ndarray:
    """(before, n, after) as (blocks, n, width), with zeros to fill the last block of each row."""
    padded = np.pad(lines, [(0, 0), (0, 0), (0, -lines.shape[2] % width)])
    return (
        padded.reshape(*lines.shape[:2], -1, width)
        .swapaxes(1, 2)
        .reshape(-1, lines.shape[1], width)
    )
