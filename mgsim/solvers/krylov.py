"""GMRES on distributed arrays (Saad and Schultz 1986). SciPy's takes no inner product."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from mgsim.parallel.domain import Domain

MOST_VECTORS = 30


class InnerProduct:
    """Sums a b / scale^2 over stacked fields, to the same bits on any number of ranks.

    An iteration would magnify a difference in rounding up to its own tolerance. So each line along
    the last axis is summed where it lies, and the lines' sums are added as integers.
    """

    def __init__(self, domain: Domain, scales: np.ndarray) -> None:
        self._comm = domain.comm
        self._weights = (scales.min() / scales).reshape(-1, *[1] * (len(domain.shape) - 1)) ** 2
        self._bits = 62 - (len(scales) * math.prod(domain.grid.shape[:-1])).bit_length()

    def __call__(self, vectors: Sequence[np.ndarray], other: np.ndarray) -> np.ndarray:
        sums = [
            np.multiply(v, other, dtype=np.float64).sum(axis=-1) * self._weights for v in vectors
        ]
        lines = np.reshape(sums, (len(vectors), -1))
        largest = np.fmin(np.abs(lines).max(axis=1), np.inf)  # MPI's maximum may drop a NaN
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        if not np.isfinite(largest).all():
            return np.full(len(vectors), np.nan)
        shifts = self._bits - np.frexp(largest)[1]
        totals = np.rint(np.ldexp(lines, shifts[:, None])).astype(np.int64).sum(axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        return np.ldexp(totals.astype(np.float64), -shifts)


def gmres(
    operator: Callable[[np.ndarray], np.ndarray],
    right_side: np.ndarray,
    product: InnerProduct,
    reduction: float,
) -> np.ndarray:
    """An x that cuts the residual of operator(x) = right_side by `reduction`, or as far as one
    cycle gets. The caller restarts it.
    """
    norm = math.sqrt(product([right_side], right_side)[0])
    if not norm > 0:
        return right_side
    basis = [right_side / norm]
    hessenberg, target = np.zeros((MOST_VECTORS + 1, MOST_VECTORS)), np.eye(MOST_VECTORS + 1)[0]
    null = target.copy()  # z, with z H = 0. The least residual is 1 / |z|
    for size in range(1, MOST_VECTORS + 1):
        vector, matrix = operator(basis[-1]), hessenberg[: size + 1, :size]
        matrix[:size, -1] = product(basis, vector)
        for overlap, earlier in zip(matrix[:size, -1], basis, strict=True):
            vector -= float(overlap) * earlier
        matrix[size, -1] = length = math.sqrt(product([vector], vector)[0])
        if not np.isfinite(matrix).all():
            return right_side * np.nan
        null[size] = -(null[:size] @ matrix[:size, -1]) / length if length else math.inf
        if null @ null * reduction**2 > 1:
            break
        basis.append(vector / length)
    weights = np.linalg.lstsq(matrix, target[: size + 1], rcond=None)[0]
    solution = np.zeros_like(right_side)
    for weight, vector in zip(weights, basis, strict=False):
        solution += float(norm * weight) * vector
    return solution
