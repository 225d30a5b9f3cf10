"""Turns or projects the velocity of each Fourier mode."""

import math

import numpy as np

from mgsim.kernels.simd import inlined, load, store


@inlined
def _mirror(x: float, y: float, z: float, reflect: bool) -> tuple[float, float]:
    """The last component of v, and b."""
    square = x * x + y * y + z * z
    if reflect:
        size = math.sqrt(square)
        square, z = square + size * abs(z), z + math.copysign(size, z)
    return z, 1 / square if square > 0 else 0.0


def align(
    p: np.ndarray,
    q: np.ndarray,
    r: np.ndarray,
    new_p: np.ndarray,
    new_q: np.ndarray,
    new_r: np.ndarray,
    along_p: np.ndarray,
    along_q: np.ndarray,
    along_r: np.ndarray,
    reflect: bool,
    work: np.ndarray,
) -> None:
    """u becomes u - b v (v . u), for components and wavenumbers along the three axes of the arrays.

    To project, v = k and b = 1 / |k|^2. To reflect, v = k + sign(k_r) |k| e_r and b = 2 / |v|^2,
    which exchanges the direction of k with that of the last axis (Householder 1958).
    Row 0 of the wavenumbers has the Nyquist mode as zero. Row 1 serves where that leaves k = 0.
    Row 2 is 1 for the modes that are to be projected, which come first along the last axis.
    `work` has two rows as long as the last axis.
    """
    lasts, scales, wavenumbers = work[0], work[1], along_r[0]
    kept = 0
    for m in range(len(lasts)):
        kept += along_r[2, m] != 0
    for i in range(p.shape[0]):
        for j in range(p.shape[1]):
            count = len(lasts) if reflect else kept * (along_p[2, i] * along_q[2, j] != 0)
            x, y = along_p[0, i], along_q[0, j]
            for m in range(count):  # by itself, so that its roots and divisions go as vectors
                lasts[m], scales[m] = _mirror(x, y, wavenumbers[m], reflect)
            for m in range(count):
                x, y, z, scale = along_p[0, i], along_q[0, j], lasts[m], scales[m]
                if scale == 0:
                    x, y = along_p[1, i], along_q[1, j]
                    z, scale = _mirror(x, y, along_r[1, m], reflect)
                at = 2 * ((i * p.shape[1] + j) * p.shape[2] + m)
                a, b, c = load(p, at, 2), load(q, at, 2), load(r, at, 2)
                part = scale * (x * a + y * b + z * c)
                store(new_p, at, a - x * part)
                store(new_q, at, b - y * part)
                store(new_r, at, c - z * part)
