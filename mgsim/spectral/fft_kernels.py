"""Fourier transforms of many lines at once, with one line in each lane of the vector registers.

FFTW vectorises within a line, which costs shuffles, and may not measure its plans if restarts are
to be bitwise. Across lines no shuffle is needed, and a batch stays in the first-level cache.

A *batch* has the shape (n, PAIR): for each of n elements, the real parts of LANES lines and then
their imaginary parts. The lines of an array (before, n, after) are its *columns*, and those of an
array (count, n) its *rows*. Complex arrays are passed as real ones.

This module is compiled as a whole, with LANES set to suit the processor.
"""

import numpy as np

from mgsim.symbolic.simd import (
    interleaved,
    jit,
    load,
    prefetch,
    rotated,
    separated,
    splat,
    store,
    transposed,
    widen,
)

LANES = 1
PAIR = 2 * LANES


@jit
def _put(batch: np.ndarray, at: int, value: np.ndarray, roots: np.ndarray, power: int) -> None:
    """Store value times w^power, where w = exp(-2 pi i / n) and `rotated` multiplies by -i."""
    store(batch, at, roots[power, 0] * value + roots[power, 1] * rotated(value))


@jit
def _transform(batch: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> None:
    """X_k = sum over j of x_j w^(j k), in place, by decimation in frequency.

    X_k ends in the row whose digits, in the mixed radix, are those of k reversed.
    """
    widen()
    n = span = len(roots)
    for radix in radices:
        turn, span = n // span, span // radix
        gap, part = span * PAIR, n // radix
        if span == 1 and radix == 4:  # the usual last pass, in which every twiddle is 1
            for at in range(0, n * PAIR, 4 * PAIR):
                a, b = load(batch, at, PAIR), load(batch, at + PAIR, PAIR)
                c, d = load(batch, at + 2 * PAIR, PAIR), load(batch, at + 3 * PAIR, PAIR)
                store(batch, at, (a + c) + (b + d))
                store(batch, at + PAIR, (a - c) + rotated(b - d))
                store(batch, at + 2 * PAIR, (a + c) - (b + d))
                store(batch, at + 3 * PAIR, (a - c) - rotated(b - d))
            break
        for block in range(turn):
            for j in range(span):
                at, power = block * radix * gap + j * PAIR, j * turn
                a, b = load(batch, at, PAIR), load(batch, at + gap, PAIR)
                if radix == 2:
                    store(batch, at, a + b)
                    _put(batch, at + gap, a - b, roots, power)
                elif radix == 3:
                    c = load(batch, at + 2 * gap, PAIR)
                    even, odd = a + roots[part, 0] * (b + c), roots[part, 1] * rotated(b - c)
                    store(batch, at, a + (b + c))
                    _put(batch, at + gap, even + odd, roots, power)
                    _put(batch, at + 2 * gap, even - odd, roots, 2 * power)
                elif radix == 4:
                    c, d = load(batch, at + 2 * gap, PAIR), load(batch, at + 3 * gap, PAIR)
                    store(batch, at, (a + c) + (b + d))
                    _put(batch, at + gap, (a - c) + rotated(b - d), roots, power)
                    _put(batch, at + 2 * gap, (a + c) - (b + d), roots, 2 * power)
                    _put(batch, at + 3 * gap, (a - c) - rotated(b - d), roots, 3 * power)
                else:
                    c, d = load(batch, at + 2 * gap, PAIR), load(batch, at + 3 * gap, PAIR)
                    e = load(batch, at + 4 * gap, PAIR)
                    store(batch, at, a + (b + e) + (c + d))
                    for k in range(1, 3):
                        near, far = k * part, 2 * k * part
                        even = a + roots[near, 0] * (b + e) + roots[far, 0] * (c + d)
                        odd = rotated(roots[near, 1] * (b - e) + roots[far, 1] * (c - d))
                        _put(batch, at + k * gap, even + odd, roots, k * power)
                        _put(batch, at + (5 - k) * gap, even - odd, roots, (5 - k) * power)


@jit
def _reorder(
    source: np.ndarray, order: np.ndarray, factors: np.ndarray, target: np.ndarray
) -> None:
    widen()
    for k in range(len(order)):
        store(target, k * PAIR, factors[k] * load(source, order[k] * PAIR, PAIR))


@jit
def _take_rows(rows: np.ndarray, first: int, batch: np.ndarray) -> None:
    count, size = min(PAIR, len(rows) - first), rows.shape[1]
    for j in range(size if count < PAIR else 0):
        for lane in range(count, PAIR):
            batch[j, lane] = 0
    transposed(rows, first * size, size, count, size, batch, 0, PAIR)


@jit
def _put_rows(rows: np.ndarray, first: int, batch: np.ndarray) -> None:
    count, size = min(PAIR, len(rows) - first), rows.shape[1]
    transposed(batch, 0, PAIR, size, count, rows, first * size, size)


@jit
def _differentiate(batch: np.ndarray, rows: np.ndarray, slopes: np.ndarray) -> None:
    """Multiply by i slopes[k] the element in rows[k]. With no slopes, do nothing."""
    widen()
    for k in range(len(slopes)):
        at = (rows[k] if len(rows) else k) * PAIR
        store(batch, at, -slopes[k] * rotated(load(batch, at, PAIR)))


def columns(
    source: np.ndarray,
    target: np.ndarray,
    slopes_before: np.ndarray,
    factors: np.ndarray,
    slopes_after: np.ndarray,
    scale: float,
    add: bool,
    order: np.ndarray,
    places: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Transform complex columns, and with `factors` multiply by them and transform again.

    `places` lists the row in which each X_k ends, and `order` the rows to write out.
    """
    widen()
    before, n, after = source.shape
    batch, spare = work[0], work[1]
    result = spare if len(factors) else batch
    is_wide = after > 1024  # the processor does not foresee such strides by itself
    for i in range(before):
        for start in range(0, after, PAIR):
            at, count = i * n * after + start, min(PAIR, after - start)
            for j in range(n):
                if count == PAIR:
                    store(batch, j * PAIR, separated(load(source, at + j * after, PAIR)))
                    if is_wide:
                        prefetch(target, at + j * after, PAIR)
                else:
                    store(batch, j * PAIR, splat(scale - scale, PAIR))
                    for k in range(count):
                        batch[j, k % 2 * LANES + k // 2] = source[i, j, start + k]
            _differentiate(batch, places[:0], slopes_before)
            _transform(batch, radices, roots)
            _differentiate(batch, places, slopes_after)
            if len(factors):
                _reorder(batch, places, factors, spare)
                _transform(spare, radices, roots)
            for j in range(n):
                if count == PAIR:
                    if is_wide:
                        prefetch(source, at + j * after + PAIR, PAIR)
                    value = interleaved(scale * load(result, order[j] * PAIR, PAIR))
                    store(
                        target,
                        at + j * after,
                        value + load(target, at + j * after, PAIR) if add else value,
                    )
                else:
                    for k in range(count):
                        part = scale * result[order[j], k % 2 * LANES + k // 2]
                        target[i, j, start + k] = part + target[i, j, start + k] if add else part


def filter_rows(
    rows: np.ndarray,
    factors: np.ndarray,
    ones: np.ndarray,
    mirrored: np.ndarray,
    places: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Multiply the spectra of real rows by even factors. `mirrored` lists the rows of X_(-k)."""
    batch, spare = work[0], work[1]
    for first in range(0, len(rows), PAIR):
        _take_rows(rows, first, batch)
        _transform(batch, radices, roots)
        _reorder(batch, places, factors, spare)
        _transform(spare, radices, roots)
        _reorder(spare, mirrored, ones, batch)
        _put_rows(rows, first, batch)


def forward_rows(
    values: np.ndarray,
    modes: np.ndarray,
    slopes: np.ndarray,
    half_scale: float,
    batched: bool,
    mirrored: np.ndarray,
    places: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Real rows a and b go as z = a + i b. With Z+ = Z_k and Z- = Z_(-k),

    Re A + i Re B = (Z+ + Z-) / 2,    Im A + i Im B = -i (Z+ - Z-) / 2

    If `batched`, the memory of `values` holds batches rather than rows.
    """
    widen()
    batch, spare = work[0], work[1]
    for first in range(0, len(values), PAIR):
        if batched:
            for j in range(len(roots)):
                store(batch, j * PAIR, load(values, first * len(roots) + j * PAIR, PAIR))
        else:
            _take_rows(values, first, batch)
        _transform(batch, radices, roots)
        for k in range(modes.shape[1] // 2):
            plus, minus = load(batch, places[k] * PAIR, PAIR), load(batch, mirrored[k] * PAIR, PAIR)
            real, imaginary = half_scale * (plus + minus), half_scale * rotated(plus - minus)
            if len(slopes):
                real, imaginary = -slopes[k] * imaginary, slopes[k] * real
            store(spare, 2 * k * PAIR, real)
            store(spare, (2 * k + 1) * PAIR, imaginary)
        _put_rows(modes, first, spare)


def backward_rows(
    modes: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    batched: bool,
    ones: np.ndarray,
    mirrored: np.ndarray,
    radices: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """The inverse of `forward_rows`, times n."""
    widen()
    batch, spare, n = work[0], work[1], len(roots)
    for first in range(0, len(values), PAIR):
        _take_rows(modes, first, spare)
        for k in range(n // 2 + 1):
            real, imaginary = load(spare, 2 * k * PAIR, PAIR), load(spare, (2 * k + 1) * PAIR, PAIR)
            if len(slopes):
                real, imaginary = -slopes[k] * imaginary, slopes[k] * real
            if k == 0 or 2 * k == n:
                store(batch, k * PAIR, real)
            else:
                store(batch, k * PAIR, real - rotated(imaginary))
                store(batch, (n - k) * PAIR, real + rotated(imaginary))
        _transform(batch, radices, roots)
        _reorder(batch, mirrored, ones, values[first:] if batched else spare)
        if not batched:
            _put_rows(values, first, spare)
