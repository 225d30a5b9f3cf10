"""The distributed transform between values on the grid and spectra.

Every FFT runs on a small tile that stays in cache. The *inner* axes, which are whole in the home
layout, are transformed together a few planes at a time. Each *outer* axis is then swept in its own
layout. Between the two, an array is *mixed*: spectral along the inner axes only.

    values  <- inner axes ->  mixed  <- transpose, sweep, for each outer axis ->  spectrum

A spectrum is in the layout for axis 0. The forward transform carries the normalisation.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mgsim.parallel.domain import Domain
from mgsim.parallel.tiles import aligned, as_lines, line_tiles
from mgsim.spectral.basis import Basis, Plan

# Given a chunk of the block's first axis and the inputs' values there, fills in the outputs'.
Pointwise = Callable[[slice, Sequence[np.ndarray], Sequence[np.ndarray]], object]


class _Tile:
    """Scratch arrays, and the chain of one-axis transforms from the first to the last."""

    def __init__(
        self, values: np.ndarray, bases: dict[int, Basis], modes: np.ndarray | None
    ) -> None:
        self.values = self.modes = values
        self._plans: list[Plan] = []
        for axis in sorted(bases, reverse=True):
            source = self.modes
            if bases[axis].halved:
                shape = (
                    *source.shape[:axis],
                    len(bases[axis].wavenumbers),
                    *source.shape[axis + 1 :],
                )
                complex_type = np.promote_types(source.dtype, np.complex64)
                self.modes = aligned(shape, complex_type) if modes is None else modes
            self._plans.append(bases[axis].plan(source, self.modes, axis))

    def forward(self, target: np.ndarray, scale: float = 1.0) -> None:
        for plan in self._plans:
            plan.forward()
        if scale == 1:
            np.copyto(target, self.modes)
        else:
            real = target.real.dtype
            np.multiply(self.modes.view(real), real.type(scale), out=target.view(real))

    def backward(self, source: np.ndarray) -> np.ndarray:
        np.copyto(self.modes, source)
        for plan in reversed(self._plans):
            plan.backward()
        return self.values


class Transform:
    def __init__(self, domain: Domain, bases: Sequence[Basis], dtype: np.dtype) -> None:
        self.domain = domain
        self.bases = bases
        self._pencils = domain.pencils
        self._outer = domain.pencils.outer_axes
        self._scale = 1 / math.prod(basis.round_trip for basis in bases)

        # The global shape and type of an array once the axes from a on are transformed.
        self._forms = {len(bases): (domain.grid.shape, dtype)}
        for axis in reversed(range(len(bases))):
            shape, kind = self._forms[axis + 1]
            shape = (*shape[:axis], len(bases[axis].wavenumbers), *shape[axis + 1 :])
            kind = np.promote_types(kind, np.complex64) if bases[axis].halved else kind
            self._forms[axis] = shape, kind
        self.real_dtype, self.dtype = dtype, self._forms[0][1]
        self.layout = self._pencils.layout(self._forms[0][0], 0)
        self._tiles: dict[tuple, _Tile] = {}
        self._buffers: dict[str | int, np.ndarray] = {}

    def zeros(self) -> np.ndarray:
        """A new spectrum."""
        return aligned(self.layout.shape, self.dtype)

    def forward(self, values: np.ndarray, spectrum: np.ndarray) -> None:
        self.apply(lambda chunk, _, tiles: np.copyto(tiles[0], values[chunk]), [], [spectrum])

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        values = np.empty(self.domain.shape, self.real_dtype)
        self.apply(lambda chunk, tiles, _: np.copyto(values[chunk], tiles[0]), [spectrum], [])
        return values

    def apply(
        self, function: Pointwise, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]
    ) -> None:
        """Set the output spectra to a pointwise function of the fields with the input spectra.

        The values on the grid exist only a tile at a time. An array may be both input and output.
        """
        count = max(len(inputs), len(outputs))
        mixed = [self._buffer(slot, self._outer, self._outer) for slot in range(count)]
        for spectrum, array in zip(inputs, mixed, strict=False):
            self._to_mixed(spectrum, array)
        for chunk in self.domain.slabs:
            planes = chunk.stop - chunk.start
            tiles = [self._inner_tile(planes, slot) for slot in range(len(inputs) + len(outputs))]
            reading, writing = tiles[: len(inputs)], tiles[len(inputs) :]
            given = [tile.backward(a[chunk]) for tile, a in zip(reading, mixed, strict=False)]
            function(chunk, given, [tile.values for tile in writing])
            for tile, array in zip(writing, mixed, strict=False):
                tile.forward(array[chunk], self._scale)
        for spectrum, array in zip(outputs, mixed, strict=False):
            self._from_mixed(array, spectrum)

    def _to_mixed(self, spectrum: np.ndarray, mixed: np.ndarray) -> None:
        if self._outer == 0:
            np.copyto(mixed, spectrum)
        source = spectrum
        for axis in range(self._outer):
            transpose = self._pencils.transpose(*self._forms[axis + 1], axis)
            last = axis == self._outer - 1
            target = mixed if last else self._buffer("between", axis + 1, axis + 1)
            lines = self._buffer("lines", axis + 1, axis) if transpose else target
            values, modes = as_lines(lines, axis), as_lines(source, axis)
            for index in line_tiles(values.shape, values.itemsize):
                values[index] = self._line_tile(values[index], axis).backward(modes[index])
            if transpose:
                transpose.up(lines, target)
            source = target

    def _from_mixed(self, mixed: np.ndarray, spectrum: np.ndarray) -> None:
        if self._outer == 0:
            np.copyto(spectrum, mixed)
        source = mixed
        for axis in reversed(range(self._outer)):
            if transpose := self._pencils.transpose(*self._forms[axis + 1], axis):
                lines = self._buffer("lines", axis + 1, axis)
                transpose.down(source, lines)
                source = lines
            target = self._buffer("between", axis, axis) if axis else spectrum
            values, modes = as_lines(source, axis), as_lines(target, axis)
            for index in line_tiles(values.shape, values.itemsize):
                tile = self._line_tile(values[index], axis)
                np.copyto(tile.values, values[index])
                tile.forward(modes[index])
            source = target

    def _inner_tile(self, planes: int, slot: int) -> _Tile:
        key = ("inner", planes, slot)
        if key not in self._tiles:
            bases = dict(list(enumerate(self.bases))[self._outer :])
            values = aligned((planes, *self.domain.shape[1:]), self.real_dtype)
            shared = self._inner_tile(planes, 0).modes if slot else None
            self._tiles[key] = _Tile(values, bases, shared)
        return self._tiles[key]

    def _line_tile(self, like: np.ndarray, axis: int) -> _Tile:
        key = (axis, like.shape)
        if key not in self._tiles:
            self._tiles[key] = _Tile(aligned(like.shape, like.dtype), {1: self.bases[axis]}, None)
        return self._tiles[key]

    def _buffer(self, name: str | int, form: int, axis: int) -> np.ndarray:
        """Named memory, viewed as one of the `_forms` in the layout for an axis."""
        shape, dtype = self._forms[form]
        shape = self._pencils.layout(shape, axis).shape
        size = math.prod(shape) * dtype.itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = aligned((size,), np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(shape)
