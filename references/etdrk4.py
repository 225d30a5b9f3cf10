"""The fourth-order exponential Runge-Kutta scheme of Cox and Matthews, for u' = L u + N(u, t)."""

import numpy as np
from scipy.linalg import expm


def phi_functions(matrices):
    """exp(A), phi_1(A), phi_2(A) and phi_3(A), from the exponential of one larger matrix."""
    size = matrices.shape[-1]
    larger = np.tile(np.eye(4 * size, k=size), (len(matrices), 1, 1))
    larger[:, :size, :size] = matrices
    return np.split(expm(larger)[:, :size], 4, axis=-1)


def integrate(linear, k2, nonlinear, u, end, step):
    """Returns u at `end`. Its first index counts the unknowns, and the others the modes.

    `k2` is each mode's squared wavenumber, and `linear(k2)` is the matrix L of one mode.
    """
    distinct, which = np.unique(k2, return_inverse=True)
    matrices = np.array([linear(value) for value in distinct])

    def operator(table):
        by_mode = np.moveaxis(table, 0, -1)[..., which.reshape(k2.shape)].copy()
        return lambda v: np.einsum("ij...,j...->i...", by_mode, v)

    half, half_phi, _, _ = phi_functions(matrices * step / 2)
    whole, p1, p2, p3 = phi_functions(matrices * step)
    half, whole, push = operator(half), operator(whole), operator(half_phi * step / 2)
    first, middle, last = (
        operator(step * weight) for weight in (p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2)
    )
    for t in step * np.arange(round(end / step)):
        drifted, at_u = half(u), nonlinear(u, t)
        a = drifted + push(at_u)
        at_a = nonlinear(a, t + step / 2)
        at_b = nonlinear(drifted + push(at_a), t + step / 2)
        at_c = nonlinear(half(a) + push(2 * at_b - at_u), t + step)
        u = whole(u) + first(at_u) + middle(at_a + at_b) + last(at_c)
    return u
