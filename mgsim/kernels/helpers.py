"""Functions that generated kernels call. They are compiled with the kernel that needs them."""

import math

import numpy as np

from mgsim.kernels.simd import pointer


def smaller(a: float, b: float) -> float:
    """min(a, b), but NaN if either is: a failure must not be clipped out of sight."""
    return a if (a < b) | (a != a) else b


def larger(a: float, b: float) -> float:
    """max(a, b), but NaN if either is."""
    return a if (a > b) | (a != a) else b


def look_up(doubles: np.ndarray, address: float, s: float | np.floating) -> float:
    """f(s) for the `Pieces.packed` at an address. `doubles` is any array of that type.

    The bucket of s holds one knot on average, so the search does not grow with the table.
    """
    if s != s:
        return math.nan
    table = pointer(np.intp(address), doubles)
    n = int(table[0])
    knots, bases, slopes, guide = 2, 2 + n, 3 + 2 * n, 4 + 3 * n
    if s < table[knots] or s >= table[knots + n - 1]:
        return table[bases] if s < table[knots] else table[bases + n]
    bucket = int((s - table[knots]) * table[1])
    low, high = int(table[guide + bucket]), int(table[guide + bucket + 1])
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[knots + middle] <= s else (low, middle)
    return table[bases + low] + table[slopes + low] * (s - table[knots + low - 1])


def erfinv(y: float) -> float:
    """The x with erf(x) = y, by Newton's method on erf, or on log erfc in the tails."""
    size = abs(float(y))
    if not size < 1:
        return y * math.inf if size == 1 else math.nan
    x = math.sqrt(-math.log1p(-size * size)) if size > 1e-8 else size
    for _ in range(6):
        slope = 2 / math.sqrt(math.pi) * math.exp(-x * x)
        if size < 0.5:
            x -= (math.erf(x) - size) / slope
        else:
            x += math.log(math.erfc(x) / (1 - size)) * math.erfc(x) / slope
    return math.copysign(x, y)
