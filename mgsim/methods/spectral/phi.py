"""The matrix functions of exponential integrators: phi_k(A) = sum over n of A^n / (n + k)!.

They are found by scaling and squaring (Skaflestad and Wright 2009). That needs neither an inverse
nor eigenvectors, so it stays accurate for small, singular and defective A. Batches of matrices have
the shape (rows, columns, count).
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module

_WIDTH = 16  # matrices that are doubled together
_FEW = 8  # unknowns, for which it would not pay to look for groups
_TAYLOR_RADIUS = 0.25
_TAYLOR_TERMS = 10  # of the last phi. The next is at most 6 * 0.25^10 / 13! = 9e-16 of the sum.


class PhiFunctions(NamedTuple):
    exponential: np.ndarray  # exp(A), shape (n, n, count)
    applied: np.ndarray  # phi_1(A) B, phi_2(A) B and so on, shape (highest, n, r, count)


def phi_functions(
    matrices: np.ndarray, directions: np.ndarray, highest: int = 3
) -> tuple[PhiFunctions, PhiFunctions]:
    """The functions of A / 2 and of A, for matrices A and one matrix B of shape (n, r)."""
    if np.iscomplexobj(matrices):
        return _of_complex(matrices, directions, highest)
    if len(matrices) > _FEW and len(groups := _uncoupled_groups(matrices)) > 1:
        return _by_groups(matrices, directions, highest, groups)
    (n, r), norms = directions.shape, np.abs(matrices).sum(axis=0).max(axis=0)
    halvings = np.maximum(1, np.frexp(norms / _TAYLOR_RADIUS)[1])
    last_two = np.empty((2, n, n + highest * r + 1, len(norms)))
    last_two[0] = _taylor(np.ldexp(matrices, -halvings), directions, highest)
    work = np.zeros((*last_two.shape[:-1], _WIDTH))
    phi_kernel()(last_two, halvings, *_doubling(n, r, highest), work)
    half, whole = (
        PhiFunctions(each[:, :n], each[:, n:-1].reshape(n, highest, r, len(norms)).swapaxes(0, 1))
        for each in last_two
    )
    return half, whole


def _of_complex(
    matrices: np.ndarray, directions: np.ndarray, highest: int
) -> tuple[PhiFunctions, PhiFunctions]:
    """P + i Q acts on the real and imaginary parts of a vector as [[P, -Q], [Q, P]] does."""
    n, p, q = len(matrices), matrices.real, matrices.imag
    doubled = np.vstack([np.hstack([p, -q]), np.hstack([q, p])])
    half, whole = (
        PhiFunctions(e[:n, :n] + 1j * e[n:, :n], applied[:, :n] + 1j * applied[:, n:])
        for e, applied in phi_functions(doubled, np.vstack([directions, 0 * directions]), highest)
    )
    return half, whole


def _uncoupled_groups(matrices: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrices.any(axis=2), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _by_groups(
    matrices: np.ndarray, directions: np.ndarray, highest: int, groups: list[np.ndarray]
) -> tuple[PhiFunctions, PhiFunctions]:
    """For matrices that are block diagonal. The blocks of each size make one batch."""
    count = matrices.shape[2]
    half, whole = (
        PhiFunctions(np.zeros(matrices.shape), np.zeros((highest, *directions.shape, count)))
        for _ in range(2)
    )
    for size in sorted(set(map(len, groups))):
        members = np.array([group for group in groups if len(group) == size]).T
        places = members[:, None], members[None]
        found = phi_functions(matrices[places].reshape(size, size, -1), np.eye(size), highest)
        rows, columns = np.nonzero(directions[members].any(axis=0))  # a block, and a direction
        weights = directions[members[:, rows], columns]
        for result, (exponential, applied) in zip((half, whole), found, strict=True):
            result.exponential[places] = exponential.reshape(size, size, -1, count)
            blocks = applied.reshape(highest, size, size, -1, count)[:, :, :, rows]
            result.applied[:, members[:, rows], columns] = np.einsum(
                "kijbm,jb->kibm", blocks, weights
            )
    return half, whole


def _taylor(matrices: np.ndarray, directions: np.ndarray, highest: int) -> np.ndarray:
    """Side by side: exp(A), each phi_k(A) B, and the diagonal of exp(A) - 1.

    By Horner's rule, phi_k = 1 / k! + A phi_(k+1).
    """
    identity = np.eye(len(matrices))[..., None]
    product = np.zeros_like(matrices)
    applied: list[np.ndarray] = []
    for k in range(_TAYLOR_TERMS + highest - 1, 0, -1):
        phi = identity / math.factorial(k) + product
        product = np.einsum("ijm,jkm->ikm", matrices, phi)
        if k <= highest:
            applied.insert(0, np.einsum("ijm,jk->ikm", phi, directions))
    excess = np.einsum("iim->im", product)[:, None]
    return np.concatenate([identity + product, *applied, excess], axis=1)


@functools.cache
def _doubling(n: int, r: int, highest: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `scales` and `mixing`, for exp(2A) = exp(A)^2 and

    2^k phi_k(2A) = exp(A) phi_k(A) + sum over j = 1..k of phi_j(A) / (k - j)!.
    """
    orders = range(1, highest + 1)
    weights = [[0.5**k / math.factorial(k - j) if j <= k else 0 for k in orders] for j in orders]
    scales = np.concatenate([np.ones(n), np.repeat([0.5**k for k in orders], r)])
    return scales, np.pad(np.kron(weights, np.eye(r)), (n, 0))


def phi_kernel() -> Compiled:
    stack = "float64[:, :, :, ::1]"
    form = f"void({stack}, intc[::1], float64[::1], float64[:, ::1], {stack})"
    path = Path(__file__).with_name("phi_kernel.py")
    return compile_module(path, (("double", form),), WIDTH=_WIDTH)["double"]
