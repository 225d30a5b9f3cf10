"""Small dense systems, one in each cell."""

import numpy as np


def solve_cells(jacobians: np.ndarray, tau: float, vectors: np.ndarray, work: np.ndarray) -> None:
    """vectors = (1 - tau J)^-1 vectors, for J of shape (n, n, cells), and work (n, n, width).

    It is vectorised across cells, so it cannot pivot. It serves only to precondition.
    """
    (n, cells), width = vectors.shape, work.shape[2]
    for start in range(0, cells, width):
        count = min(width, cells - start)
        for i in range(n):
            for j in range(n):
                entry, slope = work[i, j], jacobians[i, j, start:]
                for k in range(count):
                    entry[k] = (i == j) - tau * slope[k]
        for p in range(n):  # Gauss-Jordan elimination
            pivot, x = work[p, p], vectors[p, start:]
            for k in range(count):
                pivot[k] = 1 / pivot[k] if abs(pivot[k]) > 1e-6 else 1.0
                x[k] *= pivot[k]
            for j in range(p + 1, n):
                above = work[p, j]
                for k in range(count):
                    above[k] *= pivot[k]
            for i in range(n):
                if i != p:
                    factor, y = work[i, p], vectors[i, start:]
                    for k in range(count):
                        y[k] -= factor[k] * x[k]
                    for j in range(p + 1, n):
                        entry, above = work[i, j], work[p, j]
                        for k in range(count):
                            entry[k] -= factor[k] * above[k]
