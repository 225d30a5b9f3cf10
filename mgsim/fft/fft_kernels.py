"""Fourier transforms of many lines at once, with one line in each lane of the vector registers.

FFTW vectorises within a line, which costs shuffles, and may not measure its plans if restarts are
to be bitwise. Across lines no shuffle is needed, and a batch stays in the first-level cache.

A *batch* has the shape (N, PAIR): for each of N elements, the real parts of LANES lines and then
their imaginary parts. The lines of an array (before, N, after) are its *columns*, and those of an
array (count, N) its *rows*. Complex arrays are passed as real ones. `work` holds three batches or
more. Along its middle axis, an array of columns may have any stride. A *strip* is a batch's worth
of neighbouring columns.

X_k = sum over j of x_j w^(j k), with w = exp(-2 pi i / N), is found by decimation in frequency, in
passes of radix FIRST, SECOND, THIRD and LAST. The first pass reads the source and the last writes
the target, so most lengths go through the batch only once. The last pass finds X_k in the place
whose digits are those of k reversed, and `order` lists the element that each place is written to.
The backward transform is the forward one written to -k.

This module is compiled as a whole, with its constants set to suit the length and the processor.
"""

import numpy as np

from mgsim.kernels.bundles import (
    entries,
    fourier,
    interleave,
    loads,
    numbered,
    prefetches,
    rotate,
    separate,
    stores,
    with_first,
)
from mgsim.kernels.simd import (
    inlined,
    jit,
    load,
    prefetch,
    rotated,
    spacing,
    splat,
    store,
    transposed,
    widen,
)

LANES = 1
FIRST = 1
SECOND = 1
THIRD = 1
LAST = 1
PAIR = 2 * LANES
N = FIRST * SECOND * THIRD * LAST
GAP = N // FIRST
SPARE = (N + 2) * PAIR  # where the second batch of `work` starts
WIDE = 1024  # with more columns than this, each element of a strip lies in a page of its own


@inlined
def _twiddled(x: np.ndarray, roots: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """x w^powers, where the first power is 0. `roots` has rows (cos, sin)."""
    return with_first(
        x, entries(roots, 2 * powers) * x + entries(roots, 2 * powers + 1) * rotate(x)
    )


@inlined
def _first_pass(x: np.ndarray, j: int, roots: np.ndarray, work: np.ndarray) -> None:
    """Take the elements j, j + GAP, j + 2 GAP, ... into the batch."""
    m = numbered(FIRST)
    stores(work, (j + GAP * m) * PAIR, _twiddled(fourier(x), roots, j * m))


@jit
def _middle_pass(
    m: np.ndarray, length: int, span: int, is_reversed: bool, roots: np.ndarray, work: np.ndarray
) -> None:
    """Split transforms of one length into those of length `span`, or in reverse join them."""
    widen()
    for start in range(0, N, length):
        for j in range(span):
            places, powers = (start + j + span * m) * PAIR, j * (N // length) * m
            x = loads(work, places, PAIR)
            x = fourier(_twiddled(x, roots, powers) if is_reversed else x)
            stores(work, places, x if is_reversed else _twiddled(x, roots, powers))


@inlined
def _middle_passes(is_reversed: bool, roots: np.ndarray, work: np.ndarray) -> None:
    if THIRD > 1 and is_reversed:
        _middle_pass(numbered(THIRD), THIRD * LAST, LAST, is_reversed, roots, work)
    if SECOND > 1:
        _middle_pass(numbered(SECOND), GAP, THIRD * LAST, is_reversed, roots, work)
    if THIRD > 1 and not is_reversed:
        _middle_pass(numbered(THIRD), THIRD * LAST, LAST, is_reversed, roots, work)


@jit
def _finish(
    target: np.ndarray, to: int, order: np.ndarray, roots: np.ndarray, work: np.ndarray
) -> None:
    """All passes but the first, into the batch that starts at target[to]."""
    widen()
    _middle_passes(False, roots, work)
    for first in range(0, N, LAST):
        places = first + numbered(LAST)
        stores(
            target, to + entries(order, places) * PAIR, fourier(loads(work, places * PAIR, PAIR))
        )


@jit
def _clear(count: int, work: np.ndarray) -> None:
    widen()
    for j in range(count):
        store(work, SPARE + j * PAIR, splat(work.dtype.type(0), PAIR))


@jit
def _take_edge(lines: np.ndarray, i: int, start: int, work: np.ndarray) -> None:
    """The last few columns, filled up with zeros, into the second batch."""
    _clear(N, work)
    for k in range(lines.shape[2] - start):
        for j in range(N):
            work[1, j, k] = lines[i, j, start + k]


@jit
def _put_edge(lines: np.ndarray, i: int, start: int, add: bool, work: np.ndarray) -> None:
    for k in range(start, lines.shape[2]):
        for j in range(N):
            lines[i, j, k] = work[1, j, k - start] + (lines[i, j, k] if add else 0)


@jit
def _take_rows(rows: np.ndarray, first: int, work: np.ndarray) -> None:
    """Up to PAIR rows into the second batch."""
    count, size = min(PAIR, len(rows) - first), rows.shape[1]
    _clear(size if count < PAIR else 0, work)
    transposed(rows, first * size, size, count, size, work, SPARE, PAIR)


@jit
def _put_rows(rows: np.ndarray, first: int, work: np.ndarray) -> None:
    count, size = min(PAIR, len(rows) - first), rows.shape[1]
    transposed(work, SPARE, PAIR, size, count, rows, first * size, size)


def columns(
    source: np.ndarray,
    target: np.ndarray,
    slopes: np.ndarray,
    when: int,
    add: bool,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Transform complex columns, into another array.

    Multiply by -i slopes before if `when` < 0, and after if it is > 0.
    """
    widen()
    before, _, after = source.shape
    for i in range(before):
        for strip in range(0, after, PAIR):
            # To repeat some columns is quicker than to copy the last few, but would add them twice.
            start = strip if add else max(0, min(strip, after - PAIR))
            is_edge = start + PAIR > after
            reading, at, step = source, i * spacing(source, 0) + start, spacing(source, 1)
            writing, to, gap = target, i * spacing(target, 0) + start, spacing(target, 1)
            if is_edge:
                _take_edge(source, i, start, work)
                reading, at, step, writing, to, gap = work, SPARE, PAIR, work, SPARE, PAIR
            for j in range(GAP):
                elements = j + GAP * numbered(FIRST)
                # The processor does not foresee long strides. Of a strip that straddles two cache
                # lines, the first came with the strip before.
                prefetches(writing, to + PAIR - 1 + elements * gap, PAIR)
                x = separate(loads(reading, at + elements * step, PAIR))
                if when < 0:
                    x = entries(slopes, elements) * rotate(x)
                _first_pass(x, j, roots, work)
            _middle_passes(False, roots, work)
            for first in range(0, N, LAST):
                places = first + numbered(LAST)
                prefetches(reading, at + 2 * PAIR - 1 + places * step, PAIR)
                y, k = fourier(loads(work, places * PAIR, PAIR)), entries(order, places)
                if when > 0:
                    y = entries(slopes, k) * rotate(y)
                y = interleave(y)
                if add and not is_edge:
                    y = y + loads(writing, to + k * gap, PAIR)
                stores(writing, to + k * gap, y)
            if is_edge:
                _put_edge(target, i, start, add, work)


@jit
def _filter(
    lines: np.ndarray,
    at: int,
    step: int,
    strips: int,
    factors: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Filter neighbouring strips, each in its own batch.

    The way back is the same passes in reverse, which needs no reordering between the two.
    """
    widen()
    m, ahead = numbered(FIRST), step if strips > 1 else 2 * PAIR - 1
    for j in range(GAP):
        for strip in range(strips):
            sources = at + strip * PAIR + (j + GAP * m) * step
            prefetches(lines, sources + ahead, PAIR)
            _first_pass(loads(lines, sources, PAIR), j, roots, work[strip])
    for strip in range(strips):
        batch = work[strip]
        _middle_passes(False, roots, batch)
        for first in range(0, N, LAST):
            places = first + numbered(LAST)
            modes = fourier(loads(batch, places * PAIR, PAIR))
            stores(batch, places * PAIR, fourier(entries(factors, entries(order, places)) * modes))
        _middle_passes(True, roots, batch)
    for j in range(GAP):
        mirrored = N - j - GAP * m
        targets = at + (mirrored if j else with_first(m, mirrored)) * step
        for strip in range(strips):
            x = loads(work[strip], (j + GAP * m) * PAIR, PAIR)
            stores(lines, targets + strip * PAIR, fourier(_twiddled(x, roots, j * m)))


def filter_columns(
    lines: np.ndarray, factors: np.ndarray, order: np.ndarray, roots: np.ndarray, work: np.ndarray
) -> None:
    """Multiply the spectra of real columns by even factors. Any two can go as one complex line."""
    (before, _, after), step = lines.shape, spacing(lines, 1)
    # Elements that lie pages apart evict each other, so take many strips at each visit to a page.
    whole, band = after - after % PAIR, len(work) * PAIR if after > WIDE else PAIR
    for i in range(before):
        for start in range(0, whole, band):
            at, strips = i * spacing(lines, 0) + start, min(band, whole - start) // PAIR
            _filter(lines, at, step, strips, factors, order, roots, work)
        if whole < after:
            _take_edge(lines, i, whole, work)
            _filter(work, np.intp(SPARE), np.intp(PAIR), np.intp(1), factors, order, roots, work)
            _put_edge(lines, i, whole, False, work)


def filter_rows(
    rows: np.ndarray, factors: np.ndarray, order: np.ndarray, roots: np.ndarray, work: np.ndarray
) -> None:
    for first in range(0, len(rows), PAIR):
        _take_rows(rows, first, work)
        _filter(work, np.intp(SPARE), np.intp(PAIR), np.intp(1), factors, order, roots, work)
        _put_rows(rows, first, work)


def forward_rows(
    values: np.ndarray,
    modes: np.ndarray,
    slopes: np.ndarray,
    half_scale: float,
    batched: bool,
    add: bool,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Real rows a and b go as z = a + i b. With Z+ = Z_k and Z- = Z_(-k),

    Re A + i Re B = (Z+ + Z-) / 2,    Im A + i Im B = -i (Z+ - Z-) / 2

    If there are `slopes`, multiply by -i slopes. If `batched`, `values` holds batches, not rows.
    """
    widen()
    for first in range(0, len(values), PAIR):
        reading, at = values, first * N
        if not batched:
            _take_rows(values, first, work)
            reading, at = work[1], 0
        for j in range(GAP):
            places = at + (j + GAP * numbered(FIRST)) * PAIR
            prefetches(reading, places + N * PAIR, PAIR)
            _first_pass(loads(reading, places, PAIR), j, roots, work)
        _finish(work[2], 0, order, roots, work)
        if add:
            _take_rows(modes, first, work)
        for k in range(N // 2 + 1):
            plus = load(work, 2 * SPARE + k * PAIR, PAIR)
            minus = load(work, 2 * SPARE + (N - k if k else 0) * PAIR, PAIR)
            real, imaginary = half_scale * (plus + minus), half_scale * rotated(plus - minus)
            if len(slopes):
                real, imaginary = slopes[k] * imaginary, -slopes[k] * real
            to = SPARE + 2 * k * PAIR
            if add:
                real, imaginary = (
                    real + load(work, to, PAIR),
                    imaginary + load(work, to + PAIR, PAIR),
                )
            store(work, to, real)
            store(work, to + PAIR, imaginary)
        _put_rows(modes, first, work)


def backward_rows(
    modes: np.ndarray,
    values: np.ndarray,
    parts: np.ndarray,
    weights: np.ndarray,
    batched: bool,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """The inverse of `forward_rows`, times N.

    With a and b the two rows of `weights`, and p and q the columns of `modes` that the two rows of
    `parts` name, Z_k = a_k p_k - i b_k q_k.
    """
    widen()
    for first in range(0, len(values), PAIR):
        _take_rows(modes, first, work)
        for j in range(GAP):
            k = j + GAP * numbered(FIRST)
            prefetches(values, first * N + k * PAIR, PAIR)
            p = loads(work, SPARE + entries(parts, k) * PAIR, PAIR)
            q = loads(work, SPARE + entries(parts, N + k) * PAIR, PAIR)
            _first_pass(
                entries(weights, k) * p + entries(weights, N + k) * rotate(q), j, roots, work
            )
        if batched:
            _finish(values, first * N, order, roots, work)
        else:
            _finish(work[1], 0, order, roots, work)
            _put_rows(values, first, work)


@inlined
def _mixed(
    work: np.ndarray, at: int, k: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """a_k x[p_k] + b_k x[q_k], for the batch x that starts at work[at].

    The rows of `places` are p and q. Those of `weights` are Re a, Re b, -Im a and -Im b.
    """
    p = loads(work, at + entries(places, k) * PAIR, PAIR)
    q = loads(work, at + entries(places, N + k) * PAIR, PAIR)
    turned = entries(weights, 2 * N + k) * p + entries(weights, 3 * N + k) * q
    return entries(weights, k) * p + entries(weights, N + k) * q + rotate(turned)


@jit
def _mirrored(
    places: np.ndarray, weights: np.ndarray, order: np.ndarray, roots: np.ndarray, work: np.ndarray
) -> None:
    """Mix the second batch by the first of the two tables, transform it, and mix it again."""
    widen()
    for j in range(GAP):
        _first_pass(
            _mixed(work, SPARE, j + GAP * numbered(FIRST), places[0], weights[0]), j, roots, work
        )
    _finish(work[2], 0, order, roots, work)
    for j in range(N):
        k = j + numbered(1)
        stores(work, SPARE + k * PAIR, _mixed(work, 2 * SPARE, k, places[1], weights[1]))


def mirrored_columns(
    source: np.ndarray,
    target: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """A cosine or sine transform of real columns. See `mirror_tables`."""
    widen()
    (before, _, after), step, gap = source.shape, spacing(source, 1), spacing(target, 1)
    whole = after - after % PAIR
    for i in range(before):
        for start in range(0, whole, PAIR):
            at, to = i * spacing(source, 0) + start, i * spacing(target, 0) + start
            for j in range(N):
                prefetch(source, at + 2 * PAIR - 1 + j * step, PAIR)
                prefetch(target, to + PAIR - 1 + j * gap, PAIR)
                store(work, SPARE + j * PAIR, load(source, at + j * step, PAIR))
            _mirrored(places, weights, order, roots, work)
            for j in range(N):
                store(target, to + j * gap, load(work, SPARE + j * PAIR, PAIR))
        if whole < after:
            _take_edge(source, i, whole, work)
            _mirrored(places, weights, order, roots, work)
            _put_edge(target, i, whole, False, work)


def mirrored_rows(
    source: np.ndarray,
    target: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    for first in range(0, len(source), PAIR):
        _take_rows(source, first, work)
        _mirrored(places, weights, order, roots, work)
        _put_rows(target, first, work)
