"""Turns or projects the velocity of each Fourier mode."""

import math

import numpy as np

from mgsim.symbolic.simd import load, store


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
) -> None:
    """u becomes u - b v (v . u), for components and wavenumbers along the three axes of the arrays.

    To project, v = k and b = 1 / |k|^2. To reflect, v = k + sign(k_r) |k| e_r and b = 2 / |v|^2,
    which exchanges the direction of k with that of the last axis (Householder 1958).
    Row 0 of the wavenumbers has the Nyquist mode as zero. Row 1 serves where that leaves k = 0.
    """
    for i in range(p.shape[0]):
        for j in range(p.shape[1]):
            for m in range(p.shape[2]):
                x, y, z = along_p[0, i], along_q[0, j], along_r[0, m]
                if x == 0 and y == 0 and z == 0:
                    x, y, z = along_p[1, i], along_q[1, j], along_r[1, m]
                square = x * x + y * y + z * z
                if reflect:
                    size = math.sqrt(square)
                    square, z = square + size * abs(z), z + math.copysign(size, z)
                scale = 1 / square if square > 0 else 0.0
                at = 2 * ((i * p.shape[1] + j) * p.shape[2] + m)
                a, b, c = load(p, at, 2), load(q, at, 2), load(r, at, 2)
                part = scale * (x * a + y * b + z * c)
                store(new_p, at, a - x * part)
                store(new_q, at, b - y * part)
                store(new_r, at, c - z * part)
