"""Interpolation by a sum of given powers of p."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy

from mgsim.solvers.steady.family import Range

_MOST_GROWTH = 1e3  # of rounding errors


class Weights:
    """The w(p) with sum over j of w_j p_j^k = p^k for each k, where the `values` p_j span a range.

    They are found in exact arithmetic, since the range may be very narrow or very wide.
    """

    def __init__(self, span: Range, powers: Sequence[int]) -> None:
        self._span, self._powers, self._inverse = span, powers, list[list[Fraction]]()
        self.values: list[float] = np.linspace(*span, len(powers)).tolist()
        if min(powers) >= 0 or span.first * span.last > 0:
            matrix = sympy.Matrix([[Fraction(p) ** k for p in self.values] for k in powers])
            rows = matrix.inv().tolist() if matrix.det() else []
            self._inverse = [[Fraction(entry.p, entry.q) for entry in row] for row in rows]

    def __call__(self, value: float) -> np.ndarray:
        terms = [Fraction(value) ** k for k in self._powers]
        return np.array([sum(map(Fraction.__mul__, row, terms)) for row in self._inverse], float)

    @property
    def are_sound(self) -> bool:
        """Whether they exist, and no p^k is a small difference of far larger p_j^k."""
        span, powers = self._span, np.array(self._powers, float)
        for place in np.linspace(0, 1, 21) if self._inverse else ():
            value = span.value(place)
            sizes = np.maximum(abs(value), abs(span.slope(place)) / 20 * (powers >= 0))
            sums = np.abs(self(value)) @ np.abs(np.divide.outer(self.values, sizes)) ** powers
            if not sums.max() <= _MOST_GROWTH:
                return False
        return bool(self._inverse)
