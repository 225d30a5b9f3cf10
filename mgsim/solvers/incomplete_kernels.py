"""An LU that keeps only the entries that the matrix has, ILU(0) (Saad 2003, section 10.3).

The matrix is stored by rows, with rising columns. `middles` has the place of each row's diagonal.
L has a unit diagonal, and the diagonal of U is stored as its inverse.
"""

import numpy as np


def factorise(
    starts: np.ndarray,
    columns: np.ndarray,
    middles: np.ndarray,
    entries: np.ndarray,
    row: np.ndarray,
) -> None:
    """In place. `row` has room for a dense one."""
    for i in range(len(middles)):
        for m in range(starts[i], starts[i + 1]):
            row[columns[m]] = entries[m]
        for m in range(starts[i], middles[i]):
            k = columns[m]
            factor = row[k] = row[k] * entries[middles[k]]
            for n in range(middles[k] + np.uint32(1), starts[k + np.uint32(1)]):
                row[columns[n]] -= factor * entries[n]  # what lands outside the pattern is not read
        for m in range(starts[i], starts[i + 1]):
            entries[m] = row[columns[m]]
        entries[middles[i]] = 1 / row[i]


def solve(
    starts: np.ndarray, columns: np.ndarray, middles: np.ndarray, entries: np.ndarray, x: np.ndarray
) -> None:
    """x = (L U)^-1 x. The nearest unknown comes last in each sum, as the last to be known."""
    for i in range(len(x)):
        total = x[i]
        for m in range(starts[i], middles[i]):
            total -= entries[m] * x[columns[m]]
        x[i] = total
    one = np.uintp(1)
    for back in range(len(x)):
        row = np.uintp(len(x) - 1 - back)
        total, place = x[row], np.uintp(starts[row + one]) - one
        while place > middles[row]:
            total -= entries[place] * x[columns[place]]
            place -= one
        x[row] = total * entries[place]
