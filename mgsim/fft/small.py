"""The transform of several whole fields at once, on a grid so small that calls cost more than sums.

A short closed axis is a product with a matrix, and a longer one goes to SciPy. Both are faster than
FFTW's cosines.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft
from sympy import primefactors

from mgsim.fft.basis import EVEN, Basis

_LONGEST_MATRIX = 80, 320  # for a length that suits an FFT, and for one that does not
_LARGEST_QUICK_FACTOR = 50

Line = Callable[[np.ndarray], np.ndarray]  # transforms along one axis


class SmallTransform:
    """It gives the spectra of a `Transform` in double precision, shaped (fields, *modes)."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._lines = [_both_ways(basis, axis) for axis, basis in enumerate(bases, 1)]

    def forward(self, array: np.ndarray) -> np.ndarray:
        for line, _ in reversed(self._lines):
            array = line(array)
        return np.ascontiguousarray(array)

    def backward(self, array: np.ndarray) -> np.ndarray:
        for _, line in self._lines:
            array = line(array)
        return np.ascontiguousarray(array)


def _both_ways(basis: Basis, axis: int) -> list[Line]:
    if basis.ends is None:
        pair = (fft.rfft, fft.irfft) if basis.halved else (fft.fft, fft.ifft)
        return [functools.partial(f, n=basis.axis.size, axis=axis, norm="forward") for f in pair]
    is_awkward = max(primefactors(basis.axis.size), default=1) > _LARGEST_QUICK_FACTOR
    if basis.axis.size > _LONGEST_MATRIX[is_awkward]:
        return _mirrored(basis, axis)
    matrices = (line(np.eye(basis.axis.size)) for line in _mirrored(basis, 0))
    return [functools.partial(_along, matrix, axis) for matrix in matrices]


def _mirrored(basis: Basis, axis: int) -> list[Line]:
    assert basis.ends is not None
    pair = (fft.dct, fft.idct) if basis.ends[0] == EVEN else (fft.dst, fft.idst)
    kind = 2 if basis.ends[0] == basis.ends[1] else 4
    there, back = (functools.partial(f, type=kind, axis=axis, norm="forward") for f in pair)
    if not basis.is_rolled:
        return [there, back]
    return [lambda a: np.roll(there(a), 1, axis), lambda a: back(np.roll(a, -1, axis))]


def _along(matrix: np.ndarray, axis: int, array: np.ndarray) -> np.ndarray:
    """The matrix is real, so it acts on real and imaginary parts alike."""
    real = np.ascontiguousarray(array).view(float)
    lines = real.reshape(math.prod(array.shape[:axis]), len(matrix), -1)
    found = lines[..., 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
    return found.reshape(real.shape).view(array.dtype)
