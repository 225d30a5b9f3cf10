"""Derivatives of spectra, on periodic axes and between walls.

Between walls a field is a series of cosines, and an odd derivative of it one of sines. Those sines
are *rolled*: each has the place of the cosine with its wavenumber, and the highest takes that of
k = 0. So every derivative is a product, place by place, and no mode moves to another rank.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mgsim.fft.basis import ODD
from mgsim.fft.transform import Transform


class Calculus:
    """`odd` always lists the closed axes along which a spectrum holds sines."""

    def __init__(self, transform: Transform) -> None:
        self._even = transform
        self._transforms = {frozenset[int](): transform}

    def transform(self, odd: Collection[int]) -> Transform:
        """Collective, the first time."""
        if (key := frozenset(odd)) not in self._transforms:
            bases = [
                dataclasses.replace(basis, ends=(ODD, ODD), is_rolled=True) if a in odd else basis
                for a, basis in enumerate(self._even.bases)
            ]
            self._transforms[key] = Transform(self._even.planner, bases, self._even.real_dtype)
        return self._transforms[key]

    def odd_after(self, orders: Sequence[int]) -> list[int]:
        """For a derivative of an even field."""
        return [a for a, basis in enumerate(self._even.bases) if basis.ends and orders[a] % 2]

    def factor(
        self, polynomial: Mapping[tuple[int, ...], float], odd: Collection[int]
    ) -> np.ndarray:
        """What a sum of derivatives multiplies a spectrum by, shaped to broadcast."""
        total = np.zeros(())
        for orders, number in polynomial.items():
            lines = (self._line(a, order, a in odd) for a, order in enumerate(orders) if order)
            total = total + functools.reduce(np.multiply, lines, np.array(number))
        return total

    def _line(self, axis: int, order: int, is_odd: bool) -> np.ndarray:
        basis = self._even.bases[axis]
        if basis.ends or order % 2 == 0:  # d cos = -k sin, and d sin = k cos
            line = (-1) ** ((order + (not is_odd)) // 2) * basis.wavenumbers**order
        else:
            line = 1j**order * basis.slopes**order
        return self._even.layout.along(axis, line)


def means_of(transform: Transform, spectra: Sequence[np.ndarray]) -> np.ndarray:
    """Each is a first mode, which only one rank holds. Collective."""
    is_first = not any(transform.layout.start)
    own = [spectrum.flat[0].real if is_first else 0 for spectrum in spectra]
    return transform.domain.comm.allreduce(np.array(own, float))
