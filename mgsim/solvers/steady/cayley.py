"""Cayley transforms, which take the eigenvalues right of a cutoff out of the unit circle.

With z = lambda - cutoff, a gap g and a frequency w, an eigenvalue becomes

    (g + z) / (g - z)                                  if w is 0,
    ((g + z)^2 + w^2) / ((g - z)^2 + w^2)              otherwise.

A Krylov method separates those whose z is within a few g of i w. It crowds the rest at 1 or -1.
"""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mgsim.solvers.petsc.slepc import Estimate
from mgsim.solvers.steady.equations import Map

BAND = 5.0  # a transform answers for what is within this factor of its gap


class Suspect(NamedTuple):
    """An eigenvalue that has not converged may lie within the `radius` of a place."""

    place: complex
    radius: float


class Cayley(NamedTuple):
    """One that `is_lowest` also answers for all that is nearer than its gap."""

    cutoff: float
    gap: float
    frequency: float = 0.0
    is_lowest: bool = True

    @property
    def shift(self) -> complex:
        real = self.cutoff + self.gap
        return complex(real, self.frequency) if self.frequency else real

    def apply(self, inverse: Map, vector: np.ndarray) -> np.ndarray:
        """`inverse` is (shift M - J)^-1 M."""
        if not self.frequency:
            return 2 * self.gap * inverse(vector) - vector
        found = inverse(vector.astype(complex))
        return vector - 4 * self.gap * (found.real + self.gap / self.frequency * found.imag)

    def eigenvalues(self, value: complex) -> list[complex]:
        """Those that become this value or its conjugate, in the upper half plane."""
        with np.errstate(all="ignore"):
            ratio = complex(np.complex128(value - 1) / (value + 1))
            mean = complex(self.gap / np.complex128(ratio))
        if not self.frequency:
            found = [self.gap * ratio]
        else:
            root = cmath.sqrt(mean * mean - self.gap**2 - self.frequency**2)
            found = [mean + root, mean - root]
        return [complex(self.cutoff + z.real, abs(z.imag)) for z in found if cmath.isfinite(z)]

    def covers(self, eigenvalue: complex, band: float = BAND) -> bool:
        distance = abs(eigenvalue - complex(self.cutoff, self.frequency)) / self.gap
        return distance < band and (self.is_lowest or distance * band > 1)

    def suspects(self, estimates: list[Estimate], slack: float = 0.0) -> Iterator[Suspect]:
        """Those that it covers, and that may lie right of the cutoff. `slack` adds to an error."""
        for value, error in estimates:
            for place in filter(
                self.covers, self.eigenvalues(value) if abs(value) + error + slack > 1 else ()
            ):
                yield Suspect(place, error * abs(place - self.shift) ** 2 / (2 * self.gap))

    def closer_to(self, suspect: Suspect) -> "Cayley | None":
        """One with a smaller gap that covers it, if there is one."""
        place, radius = suspect
        gap = max(radius / 2, self.gap / 64, math.fabs(place.real - self.cutoff) / 2)
        frequency = place.imag if place.imag > gap else 0.0
        return Cayley(self.cutoff, gap, frequency) if gap <= self.gap / 2 else None
