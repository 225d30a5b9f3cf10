"""The matrix functions of exponential integrators: phi_k(A) = sum over n of A^n / (n + k)!.

They are found by scaling and squaring (Skaflestad and Wright 2009). That needs neither an inverse
nor eigenvectors, so it stays accurate for small, singular and defective A. Batches of matrices have
the shape (rows, columns, count).
"""

import math
from typing import NamedTuple

import numpy as np

_TAYLOR_RADIUS = 0.25
_TAYLOR_TERMS = 10  # of the last phi. The next is at most 6 * 0.25^10 / 13! = 9e-16 of the sum.


class PhiFunctions(NamedTuple):
    exponential: np.ndarray  # exp(A), shape (n, n, count)
    applied: np.ndarray  # phi_1(A) B, phi_2(A) B and so on, shape (highest, n, r, count)


def phi_functions(
    matrices: np.ndarray, directions: np.ndarray, highest: int = 3
) -> tuple[PhiFunctions, PhiFunctions]:
    """The functions of A / 2 and of A, for matrices A and one matrix B of shape (n, r)."""
    norms = np.abs(matrices).sum(axis=0).max(axis=0)
    halvings = np.maximum(1, np.frexp(norms / _TAYLOR_RADIUS)[1])
    shape = (highest, *directions.shape, len(norms))
    half, whole = (PhiFunctions(np.empty(matrices.shape), np.empty(shape)) for _ in range(2))
    for count in np.unique(halvings):
        chosen = halvings == count
        scaled = np.ascontiguousarray(matrices[..., chosen]) / 2.0**count
        functions, excess = _taylor(scaled, directions, highest)
        for _ in range(count - 1):
            functions, excess = _doubled(functions, excess)
        half.exponential[..., chosen], half.applied[..., chosen] = functions
        whole.exponential[..., chosen], whole.applied[..., chosen] = _doubled(functions, excess)[0]
    return half, whole


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ijm,...jkm->...ikm", a, b)


def _taylor(
    matrices: np.ndarray, directions: np.ndarray, highest: int
) -> tuple[PhiFunctions, np.ndarray]:
    """Horner's rule, phi_k = 1 / k! + A phi_(k+1). Also the diagonal of exp(A) - 1."""
    identity = np.eye(len(matrices))[..., None]
    phi = np.zeros_like(matrices)
    applied: list[np.ndarray] = []
    for k in range(_TAYLOR_TERMS + highest - 1, 0, -1):
        phi = identity / math.factorial(k) + _product(matrices, phi)
        if k <= highest:
            applied.insert(0, np.einsum("ijm,jk->ikm", phi, directions))
    change = _product(matrices, phi)
    return PhiFunctions(identity + change, np.array(applied)), np.einsum("iim->im", change)


def _doubled(functions: PhiFunctions, excess: np.ndarray) -> tuple[PhiFunctions, np.ndarray]:
    """2^k phi_k(2A) = exp(A) phi_k(A) + sum over j = 1..k of phi_j(A) / (k - j)!.

    Squaring a number near 1 doubles its rounding error each time. So the diagonal of exp(A) - 1 is
    carried along too, and is used for as long as it is small.
    """
    exponential, phis = functions
    orders = np.arange(len(phis))
    weights = [[1 / math.factorial(k - j) if j <= k else 0 for j in orders] for k in orders]
    applied = _product(exponential, phis)
    applied += np.tensordot(weights, phis, axes=1)
    applied *= 0.5 ** (1 + orders[:, None, None, None])

    diagonal = np.arange(len(exponential))
    off_diagonal = exponential.copy()
    off_diagonal[diagonal, diagonal] = 0
    excess = excess * (2 + excess) + np.einsum("ijm,jim->im", off_diagonal, off_diagonal)
    squared = _product(exponential, exponential)
    squared[diagonal, diagonal] = np.where(
        abs(excess) < 0.5, 1 + excess, squared[diagonal, diagonal]
    )
    return PhiFunctions(squared, applied), excess
