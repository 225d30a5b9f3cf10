"""The entries of a sparse product c = a b whose pattern is known. All three are stored by rows."""

import numpy as np


def product(
    a_starts: np.ndarray,
    a_columns: np.ndarray,
    a: np.ndarray,
    b_starts: np.ndarray,
    b_columns: np.ndarray,
    b: np.ndarray,
    c_starts: np.ndarray,
    c_columns: np.ndarray,
    c: np.ndarray,
    row: np.ndarray,
) -> None:
    """`row` is as long as one of c, and holds zeros before and after."""
    for i in range(len(a_starts) - 1):
        for m in range(a_starts[i], a_starts[i + 1]):
            k, factor = a_columns[m], a[m]
            for n in range(b_starts[k], b_starts[k + 1] if factor else 0):
                row[b_columns[n]] += factor * b[n]
        for m in range(c_starts[i], c_starts[i + 1]):
            c[m], row[c_columns[m]] = row[c_columns[m]], 0.0
