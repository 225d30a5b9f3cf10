"""The Thomas algorithm on arrays (before, n, after), vectorised along `after`. Row j of a line is

    -a_j x_(j-1) + (e_j + a_j + c_j) x_j - c_j x_(j+1) = b_j,        a, c >= 0, e > 0.

The pivots are built from the excess e with no subtraction, so they keep it however large a and c
are, and a solve conserves mass to rounding error.

On a cyclic line, x_(n-1) is set aside. The others are y + z x_(n-1), where y solves the rest and z
is its response to x_(n-1) = 1. The last row then gives x_(n-1).

`factors` has the shape (before, 4, n, after), and holds 1 / pivot, a / pivot, c / pivot and z. If
SHARED, which is set when compiling, before and after are 1 in it.
"""

import numpy as np

from mgsim.symbolic.cache import jit
from mgsim.symbolic.simd import transpose, widen

SHARED = 1
BLOCK = 8  # the side of the squares in which rows are transposed
COLUMNS = 256  # solved together: enough to hide latency, and few enough to stay in cache


@jit
def _solve(lines: np.ndarray, start: int, stop: int, factors: np.ndarray, cyclic: bool) -> None:
    """Columns start:stop of one array (n, after), with its factors (4, n, after)."""
    widen()
    n, count = len(lines) - cyclic, stop - start
    shift = 0 if SHARED else start
    for j in range(n):
        row, previous = lines[j, start:], lines[max(j - 1, 0), start:]
        scale, lower = factors[0][j, shift:], factors[1][j, shift:]
        if j == 0:
            for k in range(count):
                row[k] *= scale[0 if SHARED else k]
        else:
            for k in range(count):
                row[k] = (
                    scale[0 if SHARED else k] * row[k] + lower[0 if SHARED else k] * previous[k]
                )
    for j in range(n - 2, -1, -1):
        row, following, upper = lines[j, start:], lines[j + 1, start:], factors[2][j, shift:]
        for k in range(count):
            row[k] += upper[0 if SHARED else k] * following[k]
    if cyclic:
        last, first, previous = lines[n, start:], lines[0, start:], lines[n - 1, start:]
        scale, lower, upper = factors[0][n, shift:], factors[1][n, shift:], factors[2][n, shift:]
        for k in range(count):
            m = 0 if SHARED else k
            last[k] = scale[m] * last[k] + lower[m] * previous[k] + upper[m] * first[k]
        for j in range(n):
            row, response = lines[j, start:], factors[3][j, shift:]
            for k in range(count):
                row[k] += response[0 if SHARED else k] * last[k]


@jit
def _transposed(source: np.ndarray, rows: int, columns: int, target: np.ndarray) -> None:
    widen()
    stride, step = source.shape[1], target.shape[1]
    whole_rows, whole_columns = rows - rows % BLOCK, columns - columns % BLOCK
    for i in range(0, whole_rows, BLOCK):
        for j in range(0, whole_columns, BLOCK):
            transpose(source, i * stride + j, stride, target, j * step + i, step, BLOCK)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            target[j, i] = source[i, j]


def solve_columns(lines: np.ndarray, factors: np.ndarray, cyclic: bool) -> None:
    before, _, after = lines.shape
    for i in range(before):
        for start in range(0, after, COLUMNS):
            _solve(
                lines[i], start, min(start + COLUMNS, after), factors[0 if SHARED else i], cyclic
            )


def solve_rows(rows: np.ndarray, factors: np.ndarray, cyclic: bool, tile: np.ndarray) -> None:
    """Lines along the contiguous axis of (count, n), turned into the columns of a tile (n, width).

    The factors are those of the tiles, in order.
    """
    (count, n), width = rows.shape, tile.shape[1]
    for number, first in enumerate(range(0, count, width)):
        part = rows[first : first + width]
        _transposed(part, len(part), n, tile)
        _solve(tile, 0, len(part), factors[0 if SHARED else number], cyclic)
        _transposed(tile, n, len(part), part)


def factorise(
    a: np.ndarray, c: np.ndarray, e: np.ndarray, cyclic: bool, factors: np.ndarray
) -> None:
    """The coefficients have the shape (before, n, after). It overwrites e."""
    widen()
    before, size, after = a.shape
    n = size - cyclic
    for i in range(before):
        inverse, lower, upper, response = factors[i, 0], factors[i, 1], factors[i, 2], factors[i, 3]
        # Eliminating row j - 1 hands row j a share of its excess, and of its tie to x_(n-1).
        for j in range(n):
            for k in range(after):
                tie = a[i, j, k] * (response[j - 1, k] if j > 0 else 1.0)
                excess = e[i, j, k] + (a[i, j, k] * e[i, j - 1, k] if j > 0 else 0.0)
                inverse[j, k] = scale = 1 / (excess + tie + c[i, j, k])
                lower[j, k], upper[j, k] = a[i, j, k] * scale, c[i, j, k] * scale
                e[i, j, k], response[j, k] = excess * scale, tie * scale
        if cyclic:  # back-substitution turns the ties into z, and the excesses into 1 - z
            for k in range(after):
                response[n - 1, k] += upper[n - 1, k]
            for j in range(n - 2, -1, -1):
                for k in range(after):
                    response[j, k] += upper[j, k] * response[j + 1, k]
                    e[i, j, k] += upper[j, k] * e[i, j + 1, k]
            for k in range(after):
                pivot = e[i, n, k] + a[i, n, k] * e[i, n - 1, k] + c[i, n, k] * e[i, 0, k]
                inverse[n, k], lower[n, k], upper[n, k] = (
                    1 / pivot,
                    a[i, n, k] / pivot,
                    c[i, n, k] / pivot,
                )
