"""Solves (1 - tau A) x = b along each axis, where A is one species' diffusion along that axis."""

import functools
from collections import OrderedDict
from pathlib import Path

import numpy as np

from mgsim.adi.medium import Couplings, Medium
from mgsim.parallel.domain import Domain
from mgsim.parallel.sweeps import Sweeps
from mgsim.parallel.tiles import aligned, as_lines
from mgsim.symbolic.cache import Compiled, compile_module, vector_bytes

_CACHE_BYTES = 64 << 20  # of factors; past that they are made again at each use


class LineSolver:
    def __init__(self, medium: Medium, domain: Domain, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._sweeps = Sweeps(domain, dtype)
        self._cyclic = [axis.periodic and axis.size > 1 for axis in medium.axes]
        self._couplings = [
            [
                medium.couplings(name, layout, axis)
                for axis, layout in enumerate(self._sweeps.layouts)
            ]
            for name in medium.case.species
        ]
        rates = [[max(np.max(sum(c)), 0) for c in species] for species in self._couplings]
        #: A bound on the size of A's eigenvalues, shape (species, axes).
        self.fastest = 2 * np.max(domain.comm.allgather(rates), axis=0)
        self._tiles = [aligned((axis.size, block_width(dtype)), dtype) for axis in medium.axes]
        self._factors: OrderedDict[tuple, np.ndarray] = OrderedDict()
        self._stored = 0

    def along_outer(self, field: np.ndarray, species: int, tau: float) -> None:
        """In place, along the axes that are split between ranks or chunks. Collective."""
        if self.fastest[species].any():
            self._sweeps.along_outer(
                field, functools.partial(self._solve, species, tau, slice(None))
            )

    def along_inner(self, field: np.ndarray, species: int, tau: float, chunk: slice) -> None:
        """In place, along the other axes, on a chunk of the block's first axis."""
        for axis in self._sweeps.inner:
            self._solve(species, tau, chunk, field[chunk], axis)

    def _solve(self, species: int, tau: float, chunk: slice, array: np.ndarray, axis: int) -> None:
        if not self.fastest[species, axis]:
            return
        couplings, by_rows = self._couplings[species][axis], axis == array.ndim - 1
        shared = couplings.lower.size == array.shape[axis]
        kernels = line_kernels(self._dtype, shared)
        varies_by_chunk = not shared and axis > 0 and len(couplings.lower) > 1
        key = species, axis, tau, shared or array.shape, varies_by_chunk and chunk.start
        if key not in self._factors:
            parts = [c[chunk] if varies_by_chunk else c for c in couplings]
            lines = [as_lines(c if shared else np.broadcast_to(c, array.shape), axis) for c in parts]
            if not shared:
                lines = [blocked(c.T if by_rows else c, block_width(self._dtype)) for c in lines]
            self._store(key, factorise(Couplings(*lines), tau, self._cyclic[axis], self._dtype))
        self._factors.move_to_end(key)
        arguments = self._factors[key], self._cyclic[axis], self._tiles[axis]
        if by_rows:
            kernels["solve_rows"](array.reshape(-1, array.shape[-1]), *arguments)
        else:
            kernels["solve_columns"](as_lines(array, axis), *arguments)

    def _store(self, key: tuple, factors: np.ndarray) -> None:
        while self._factors and (self._stored > _CACHE_BYTES or len(self._factors) > 4096):
            self._stored -= self._factors.popitem(last=False)[1].nbytes
        self._factors[key] = factors
        self._stored += factors.nbytes


def factorise(couplings: Couplings, tau: float, cyclic: bool, dtype: np.dtype) -> np.ndarray:
    """The factors of 1 - tau A, for couplings of the shape (before, n, after)."""
    lower, upper, fixed = (np.ascontiguousarray(tau * part) for part in couplings)
    factors = np.zeros((len(lower), 4, *lower.shape[1:]))
    line_kernels(dtype, True)["factorise"](lower, upper, 1 + fixed, cyclic, factors)
    return factors.astype(dtype, copy=False)


@functools.cache
def line_kernels(dtype: np.dtype, shared: bool) -> dict[str, Compiled]:
    real, lines = dtype.name, "float64[:, :, ::1]"
    factors = f"{real}[:, :, :, ::1], boolean, {real}[:, ::1]"
    signatures = [
        ("solve_columns", f"void({real}[:, :, ::1], {factors})"),
        ("solve_rows", f"void({real}[:, ::1], {factors})"),
    ]
    if shared:
        signatures += [
            ("factorise", f"void({lines}, {lines}, {lines}, boolean, float64[:, :, :, ::1])")
        ]
    path = Path(__file__).with_name("line_kernels.py")
    return compile_module(path, tuple(signatures), SHARED=int(shared), WIDTH=block_width(dtype))


def block_width(dtype: np.dtype) -> int:
    """Four registers' worth of lines, so that each sweep has four independent chains."""
    return 4 * vector_bytes() // dtype.itemsize


def blocked(lines: np.ndarray, width: int) -> np.ndarray:
    """(before, n, after) as (blocks, n, width), with zeros to fill the last block of each row."""
    padded = np.pad(lines, [(0, 0), (0, 0), (0, -lines.shape[2] % width)])
    return padded.reshape(*lines.shape[:2], -1, width).swapaxes(1, 2).reshape(-1, lines.shape[1], width)
