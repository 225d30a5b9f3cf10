"""LU with partial pivoting for a band of w entries on each side of the diagonal.

`band` has the shape (columns, 3 w + 1), and holds entry (i, j) at [j, 2 w + i - j], as LAPACK's
does. The first w places of a column are for the fill that pivoting brings. The diagonal of U is
stored as its inverse. LAPACK makes a call for each column, which costs more than a narrow one.
"""

import numpy as np


def factorise(band: np.ndarray, pivots: np.ndarray) -> int:
    """In place. Row j was exchanged with row j + pivots[j]. Returns how far U reaches beyond its
    diagonal.
    """
    size, width, one = np.uintp(len(band)), np.uintp(band.shape[1] // 3), np.uintp(1)
    middle, reach = width + width, width
    for j in range(size):
        below, pivot = range(one, min(width + one, size - j)), middle
        for k in below:
            if abs(band[j, middle + k]) > abs(band[j, pivot]):
                pivot = middle + k
        pivots[j], reach = pivot - middle, max(reach, pivot - width)
        inverse = 1 / band[j, pivot]
        band[j, pivot] = band[j, middle]
        band[j, middle] = inverse
        for k in below:
            band[j, middle + k] *= inverse
        for ahead in range(one, min(reach + one, size - j)):
            top = band[j + ahead, pivot - ahead]
            band[j + ahead, pivot - ahead] = band[j + ahead, middle - ahead]
            band[j + ahead, middle - ahead] = top
            for k in below:
                band[j + ahead, middle - ahead + k] -= band[j, middle + k] * top
    return int(reach)


def solve(
    band: np.ndarray,
    pivots: np.ndarray,
    reach: int,
    order: np.ndarray,
    work: np.ndarray,
    vector: np.ndarray,
) -> None:
    """In place, for the unknowns vector[order]. `work` has room for 3 w more than those."""
    size, width, one = np.uintp(len(band)), np.uintp(band.shape[1] // 3), np.uintp(1)
    middle = width + width
    for j in range(size):
        work[middle + j] = vector[np.uintp(order[j])]
    for j in range(size):
        here, there = middle + j, middle + j + np.uintp(pivots[j])
        top = work[there]
        work[there] = work[here]
        work[here] = top
        for k in range(one, width + one):
            work[here + k] -= band[j, middle + k] * top
    for back in range(size):
        row = size - one - back
        value = vector[np.uintp(order[row])] = work[middle + row] * band[row, middle]
        for k in range(one, np.uintp(reach) + one):
            work[middle + row - k] -= band[row, middle - k] * value
