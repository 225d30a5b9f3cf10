"""Products of sparse matrices whose patterns are known.

A *run* is a piece of a diagonal: the row and column at which it begins, its length, and how many
values it has. That is one if they are all the same. A matrix holds its runs' values end to end.
"""

import numpy as np

from mgsim.kernels.simd import widen


def pack(
    pattern: np.ndarray,
    order: np.ndarray,
    values: np.ndarray,
    factor: float,
    runs: np.ndarray,
    packed: np.ndarray,
) -> tuple[int, int]:
    """The matrix with factor * values[order] along the runs of a `pattern`, without the zeros at
    their ends. Returns how many `runs` and how many `packed` values it has.
    """
    count = used = end = 0
    for i in range(len(pattern)):
        first, end = end, end + pattern[i, 2]
        start, stop, varies = first, end, False
        while start < stop and not values[order[start]]:
            start += 1
        while start < stop and not values[order[stop - 1]]:
            stop -= 1
        for k in range(stop - start):
            value = factor * values[np.uintp(order[np.uintp(start + k)])]
            packed[np.uintp(used + k)] = value
            varies |= value != packed[used]
        if start < stop:
            runs[count, 0] = pattern[i, 0] + start - first
            runs[count, 1] = pattern[i, 1] + start - first
            runs[count, 2], runs[count, 3] = stop - start, stop - start if varies else 1
            count, used = count + 1, used + runs[count, 3]
    return count, used


def multiply(runs: np.ndarray, values: np.ndarray, vector: np.ndarray, result: np.ndarray) -> None:
    """result = matrix vector. A part of it is cleared just before it is first added to."""
    widen()
    used = cleared = 0
    for i in range(len(runs)):
        target, source, length = result[runs[i, 0] :], vector[runs[i, 1] :], runs[i, 2]
        if runs[i, 0] + length > cleared:
            fresh = result[cleared : runs[i, 0] + length + 256]
            for k in range(len(fresh)):
                fresh[k] = 0
            cleared += len(fresh)
        factors, factor = values[used:], values[used]
        if runs[i, 3] == 1:
            for k in range(length):
                target[k] += factor * source[k]
        else:
            for k in range(length):
                target[k] += factors[k] * source[k]
        used += runs[i, 3]
    rest = result[cleared:]
    for k in range(len(rest)):
        rest[k] = 0


def chain(terms: np.ndarray, slopes: np.ndarray, entries: np.ndarray, first: int) -> None:
    """Clear the entries from the `first` on. Then for each row (i, j, k) of the `terms` in turn,
    entries[i] += slopes[j] entries[k]. A slope that is not finite counts as 0.
    """
    rest = entries[first:]
    for k in range(len(rest)):
        rest[k] = 0
    for n in range(len(terms)):
        slope = slopes[terms[n, 1]]
        if 0 < abs(slope) < np.inf:
            entries[terms[n, 0]] += slope * entries[terms[n, 2]]
