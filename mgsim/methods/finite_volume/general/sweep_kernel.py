"""One sweep of Jacobi's iteration for (D - N) x = b, on arrays of shape (rows, cells)."""

import numpy as np

from mgsim.kernels.simd import widen


def relax(
    given: np.ndarray,
    diagonal: np.ndarray,
    found: np.ndarray,
    residual: np.ndarray,
    moved: np.ndarray,
    maxima: np.ndarray,
) -> None:
    """From N x in `residual`, make that r = b + N x - D x, and `moved` x + r / D. `maxima`, of
    shape (2, rows), gets the largest |r| and |x|, which are infinite if any is not a number.
    """
    widen()
    for i in range(len(found)):
        b, d, x, r, y = given[i], diagonal[i], found[i], residual[i], moved[i]
        left = size = np.int64(0)  # bits are ordered as sizes are, with NaN last, and vectorised
        for k in range(len(x)):
            value = b[k] + r[k] - d[k] * x[k]
            left = max(left, np.float64(abs(value)).view(np.int64))
            size = max(size, np.float64(abs(x[k])).view(np.int64))
            r[k], y[k] = value, x[k] + value / d[k]
        most = np.float64(np.inf).view(np.int64)
        maxima[0, i] = np.int64(min(left, most)).view(np.float64)
        maxima[1, i] = np.int64(min(size, most)).view(np.float64)
