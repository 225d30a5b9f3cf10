"""Substitution with sparse triangular factors, each of which is stored by columns."""

import numpy as np


def substitute(
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    diagonal: np.ndarray,
    is_upper: bool,
    x: np.ndarray,
) -> None:
    """x = T^-1 x. A column's entries may come in any order, with or without the `diagonal`."""
    for n in range(len(x)):
        j = len(x) - 1 - n if is_upper else n
        found = x[j] / diagonal[j]
        for m in range(starts[j], starts[j + 1]):
            x[rows[m]] -= entries[m] * found
        x[j] = found
