"""Cosine and sine transforms as Fourier transforms of the same length N (Makhoul 1980).

Each is a mix, a forward Fourier transform and another mix. A mix is y_k = a_k x[p_k] + b_k x[q_k].
That is linear over the complex numbers, so any two real lines can go as one complex line.

The values go in the order 0, 2, 4, ..., 3, 1. Sines are cosines of values with alternating signs,
with the modes in reverse. The results are FFTW's, of types 2, 3 and 4.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from mgsim.fft.basis import ODD, Basis


class Mix(NamedTuple):
    p: np.ndarray
    q: np.ndarray
    a: npt.ArrayLike
    b: npt.ArrayLike


def mirror_tables(basis: Basis, scale: float, *, is_forward: bool) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `places`, of shape (2, 2, N), and its `weights`, of shape (2, 4, N)."""
    assert basis.ends is not None
    mixes = _mixes(size := basis.axis.size, basis.ends, is_forward=is_forward)
    factors = np.array([[np.broadcast_to(c, size) for c in (m.a, m.b)] for m in mixes], complex)
    factors[1] *= scale
    places = np.array([(mix.p, mix.q) for mix in mixes], np.intp)
    if basis.is_rolled and is_forward:
        places[1], factors[1] = np.roll(places[1], 1, axis=1), np.roll(factors[1], 1, axis=1)
    elif basis.is_rolled:
        places[0] = (places[0] + 1) % size
    return places, np.concatenate([factors.real, -factors.imag], axis=1)


def _mixes(size: int, ends: tuple[int, int], *, is_forward: bool) -> tuple[Mix, Mix]:
    j, is_sine = np.arange(size), ends[0] == ODD
    order = np.concatenate([j[::2], j[1::2][::-1]])
    k, signs = (j[::-1], (-1) ** j) if is_sine else (j, np.ones(size))
    if ends[0] != ends[1]:  # type 4, which is its own inverse
        before = (signs * (-1) ** j)[order] * np.exp(-1j * np.pi * j / size)
        after = np.exp(-1j * np.pi * (2 * k + 1) / (4 * size))
        return Mix(order, order, before, 0), Mix(k, size - 1 - k, after, after.conj())
    turns = np.exp(-1j * np.pi * j / (2 * size))
    if is_forward:
        return Mix(order, order, signs[order], 0), Mix(k, -k % size, turns[k], turns[k].conj())
    cells = -np.argsort(order) % size
    return Mix(k, k[-j], turns.conj(), -1j * turns.conj() * (j > 0)), Mix(cells, cells, signs, 0)
