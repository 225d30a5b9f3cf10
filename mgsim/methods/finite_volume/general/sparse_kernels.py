"""Products of sparse matrices whose patterns are known."""

import numpy as np

from mgsim.kernels.simd import widen


def multiply(runs: np.ndarray, values: np.ndarray, vector: np.ndarray, result: np.ndarray) -> None:
    """A row of `runs` has the row and column at which a piece of a diagonal begins, and its length.
    `values` holds the pieces end to end.
    """
    widen()
    for k in range(len(result)):
        result[k] = 0
    used = 0
    for i in range(len(runs)):
        target, source, factors = result[runs[i, 0] :], vector[runs[i, 1] :], values[used:]
        for k in range(runs[i, 2]):
            target[k] += factors[k] * source[k]
        used += runs[i, 2]


def chain(
    first: int,
    e_starts: np.ndarray,
    e_columns: np.ndarray,
    e: np.ndarray,
    j_starts: np.ndarray,
    j_columns: np.ndarray,
    j: np.ndarray,
    row: np.ndarray,
) -> None:
    """Row i of J = (row i of E) J, from the `first` on, for E below its diagonal. Both are stored
    by rows. An entry of E that is not finite counts as 0. `row` holds zeros before and after.
    """
    for i in range(first, len(e_starts) - 1):
        for m in range(np.uintp(e_starts[i]), np.uintp(e_starts[i + 1])):
            k, factor = np.uintp(e_columns[m]), e[m]
            if 0 < abs(factor) < np.inf:
                for n in range(np.uintp(j_starts[k]), np.uintp(j_starts[k + np.uintp(1)])):
                    row[np.uintp(j_columns[n])] += factor * j[n]
        for m in range(np.uintp(j_starts[i]), np.uintp(j_starts[i + 1])):
            column = np.uintp(j_columns[m])
            j[m], row[column] = row[column], 0.0
