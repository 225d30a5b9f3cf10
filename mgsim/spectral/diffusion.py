"""Exact diffusion along one axis: transform each line, multiply by exp(-D k^2 h), invert."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mgsim.parallel.tiles import aligned, as_lines, line_tiles
from mgsim.spectral.basis import Basis, Plan
from mgsim.symbolic.cache import compile_function


def interleave(lines: np.ndarray, pairs: np.ndarray) -> None:
    """pairs[i, 2 j + p] = lines[2 i + p, j]. An odd last line is paired with itself."""
    for i in range(len(pairs)):
        first, second, pair = lines[2 * i], lines[min(2 * i + 1, len(lines) - 1)], pairs[i]
        for j in range(len(first)):
            pair[2 * j] = first[j]
            pair[2 * j + 1] = second[j]


def separate(lines: np.ndarray, pairs: np.ndarray) -> None:
    """The inverse of `interleave`."""
    for i in range(len(lines)):
        line, pair = lines[i], pairs[i // 2, i % 2 :]
        for j in range(len(line)):
            line[j] = pair[2 * j]


class _Tile(NamedTuple):
    values: np.ndarray  # real views, of shape (before, cells, after), with `after` even
    modes: np.ndarray
    plan: Plan
    factors: dict[float, np.ndarray]


class LineDiffusion:
    """The factor is real and even in k, so two real lines go through as one complex line."""

    def __init__(self, basis: Basis, dtype: np.dtype) -> None:
        self._basis = dataclasses.replace(basis, halved=False)
        self._dtype = dtype
        self._tiles: dict[tuple[int, ...], _Tile] = {}
        signature = f"void({dtype.name}[:, ::1], {dtype.name}[:, ::1])"
        self._interleave = compile_function(interleave, signature)
        self._separate = compile_function(separate, signature)

    def __call__(self, array: np.ndarray, axis: int, spread: float) -> None:
        """Diffuse a contiguous array in place, for `spread` = D h."""
        if spread == 0:
            return
        lines = as_lines(array, axis)
        for index in line_tiles(lines.shape, lines.itemsize):
            part = lines[index]
            before, cells, after = part.shape
            if lines.shape[2] == 1:
                tile = self._tile(((before + 1) // 2, cells, 2))
                pairs = tile.values.reshape(-1, 2 * cells)
                self._interleave(part[:, :, 0], pairs)
                self._smooth(tile, spread)
                self._separate(part[:, :, 0], pairs)
            else:
                tile = self._tile((before, cells, after + after % 2))
                tile.values[:, :, :after] = part
                if after % 2:
                    tile.values[:, :, after] = 0
                self._smooth(tile, spread)
                part[...] = tile.values[:, :, :after]

    def _smooth(self, tile: _Tile, spread: float) -> None:
        if spread not in tile.factors:
            if len(tile.factors) >= 16:
                del tile.factors[next(iter(tile.factors))]
            factor = np.exp(-spread * self._basis.wavenumbers**2) / self._basis.round_trip
            factor[factor < np.sqrt(np.finfo(self._dtype).tiny)] = 0  # subnormal numbers are slow
            spread_out = np.broadcast_to(factor[:, None], tile.modes.shape)
            tile.factors[spread] = spread_out.astype(self._dtype, order="C")
        tile.plan.forward()
        np.multiply(tile.modes, tile.factors[spread], out=tile.modes)
        tile.plan.backward()

    def _tile(self, shape: tuple[int, ...]) -> _Tile:
        if shape not in self._tiles:
            values = modes = aligned(shape, self._dtype)
            complex_type = np.promote_types(self._dtype, np.complex64)
            plan = self._basis.plan(values.view(complex_type), modes.view(complex_type), 1)
            self._tiles[shape] = _Tile(values, modes, plan, {})
        return self._tiles[shape]
