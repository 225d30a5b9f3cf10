"""Cuts arrays into pieces that stay in cache."""

import itertools
import math

import numpy as np

# A few tiles together fit in a 1 MiB second-level cache, and each outweighs the cost of a call.
TILE_BYTES = 1 << 17
# Arrays that all start at one place in a page would compete for the same cache sets.
PAGE, STAGGER = 4096, 5 * 64
_PLACES = itertools.count(0, STAGGER)


def pieces(
    size: int, item_bytes: int, piece_bytes: int = TILE_BYTES, multiple: int = 1
) -> list[slice]:
    """Slices that cover range(size), of about `piece_bytes` each and equal but for the last."""
    count = max(1, round(size * item_bytes / piece_bytes))
    length = multiple * math.ceil(size / count / multiple)
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def chunks(shape: tuple[int, ...], item_bytes: int = 8) -> list[slice]:
    """Pieces of the first axis of an array."""
    return pieces(shape[0], math.prod(shape[1:]) * item_bytes)


def as_lines(array: np.ndarray, axis: int) -> np.ndarray:
    """An array viewed as (all that is before the axis, the axis, all that is after)."""
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)


def line_tiles(shape: tuple[int, ...], item_bytes: int, width: int) -> list[tuple[slice, slice]]:
    """Rows and columns of tiles of an array shaped by `as_lines`. Columns go in `width`s."""
    before, length, after = shape
    return [
        (rows, columns)
        for rows in pieces(before, length * max(after, width) * item_bytes)
        for columns in pieces(after, length * item_bytes, multiple=width)
    ]


def aligned(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    """Zeros that start on a cache line. FFTW picks its algorithm, so its rounding, by alignment."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + PAGE, dtype=np.uint8)
    offset = (next(_PLACES) - raw.ctypes.data) % PAGE
    return raw[offset : offset + size].view(dtype).reshape(shape)
