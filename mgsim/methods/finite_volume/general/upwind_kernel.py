"""The flux that keeps a central difference of drift from oscillating, and its derivatives.

For a speed a along a link of length h, a diffusivity D and P = a h / D, the flux of Scharfetter and
Gummel (1969) is the central one plus -K s, where s is the slope on the link and

    K = a h (1/2 - 1/P + q),        q = 1 / (exp(P) - 1).

It is exact for a steady profile and never oscillates, but is of first order where P is large. So
the flux here is -K (s - L). With the slopes b behind the link and c ahead of it, L is van Leer's
mean of b - q (s - b) and s - q (c - s), which are the changes of that flux from link to link, over
a h. With constant coefficients, a cell's rate is then that of Scharfetter and Gummel times a
factor from 0 to 2. So it too never oscillates and keeps steady profiles, and it is of second order.

Speeds towards both ends may be given. Then a is the larger, and L their weighted mean.
"""

import math

import numpy as np

from mgsim.kernels.simd import inlined, widen


@inlined
def _limited(behind: float, own: float, ahead: float, q: float, counts: bool) -> tuple:
    """L, and its derivatives by the first four arguments."""
    u, v = behind - q * (own - behind), own - q * (ahead - own)
    counts &= ((u > 0) & (v > 0)) | ((u < 0) & (v < 0))
    share = v / (u + v)
    by_u, by_v = (2 * share**2, 2 * (1 - share) ** 2) if counts else (0.0, 0.0)
    by_q = by_u * (behind - own) + by_v * (own - ahead) if counts else 0.0
    value = 2 * u * share if counts else 0.0
    return value, by_u * (1 + q), by_v * (1 + q) - by_u * q, -by_v * q, by_q


@inlined
def _weight(inverse: float, q: float) -> float:
    """w = K / (a h), from 1 / P."""
    return 1 / (12 * inverse) if inverse > 1000 else 0.5 - inverse + q


def upwind(
    rising: np.ndarray,
    falling: np.ndarray,
    diffusivity: np.ndarray,
    below: np.ndarray,
    own: np.ndarray,
    above: np.ndarray,
    gap: np.ndarray,
    known: np.ndarray,
    flux: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """`rising` and `falling` are the speeds up and down the axis. `known` keeps 1 / P and q from
    call to call. `slopes` holds zeros, or has no columns. It gets the derivatives by the first six
    arguments.
    """
    widen()
    inverses, qs = known[0], known[1]
    for k in range(len(flux)):
        flux[k] = max(diffusivity[k], 0.0) / abs(max(rising[k], falling[k]) * gap[k])
    for k in range(len(flux)):
        if (inverse := flux[k] if flux[k] < 1e9 else np.inf) != inverses[k]:
            inverses[k] = inverse
            qs[k] = 1 / math.expm1(1 / inverse) if inverse > 1 / 40 else 0.0
    for k in range(len(flux)):
        up, down, inverse, q = rising[k], falling[k], inverses[k], qs[k]
        lr = _limited(below[k], own[k], above[k], q, up > 0)[0]
        lf = _limited(above[k], own[k], below[k], q, down > 0)[0]
        p = up / (up + down)
        value = -max(up, down) * gap[k] * _weight(inverse, q) * (own[k] - p * lr - (1 - p) * lf)
        flux[k] = value if inverse < np.inf else 0.0
    for k in range(slopes.shape[1]):
        up, down, d, h, inverse, q = (
            rising[k],
            falling[k],
            diffusivity[k],
            gap[k],
            inverses[k],
            qs[k],
        )
        if inverse == np.inf:
            continue
        a, p, w = max(up, down), up / (up + down), _weight(inverse, q)
        q_slope = -q * (1 + q) / inverse if q else 0.0  # P dq/dP
        w_slope = w if inverse > 1000 else inverse + q_slope
        lr, r_behind, r_own, r_ahead, r_q = _limited(below[k], own[k], above[k], q, up > 0)
        lf, f_behind, f_own, f_ahead, f_q = _limited(above[k], own[k], below[k], q, down > 0)
        excess, factor = own[k] - p * lr - (1 - p) * lf, a * h * w
        by_log = factor * (p * r_q + (1 - p) * f_q) * q_slope - a * h * w_slope * excess
        by_a, by_p = (flux[k] + by_log) / a, factor * (lr - lf) / (up + down)
        slopes[0, k] = by_a * (up >= down) + by_p * (1 - p)
        slopes[1, k] = by_a * (up < down) - by_p * p
        slopes[2, k] = -by_log / d if d > 0 else 0.0
        slopes[3, k] = factor * (p * r_behind + (1 - p) * f_ahead)
        slopes[4, k] = factor * (p * r_own + (1 - p) * f_own - 1)
        slopes[5, k] = factor * (p * r_ahead + (1 - p) * f_behind)
