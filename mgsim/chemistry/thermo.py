"""Each species' heat capacity, enthalpy and Gibbs energy, from NASA's polynomials.

With nine coefficients for each range of temperature (McBride, Zehe and Gordon 2002),

    cp / R = a0 / T^2 + a1 / T + a2 + a3 T + a4 T^2 + a5 T^3 + a6 T^4,

and a7 and a8 are the constants of h / R and s / R. The older form, with seven, has a0 = a1 = 0.
Each property is a weighted sum of the same nine functions of T.
"""

from typing import Any

import numpy as np


class UnsupportedError(Exception):
    """The mechanism has a form that only Cantera itself can evaluate."""


class Polynomials:
    """Temperatures have the shape (points,), and results the shape (species, points)."""

    def __init__(self, gas: Any) -> None:
        ranges = [_ranges(species.thermo) for species in gas.species()]
        count = max(map(len, ranges))
        table = np.array([own + own[-1:] * (count - len(own)) for own in ranges])
        self._starts, a = (
            table[:, 1:, :1].swapaxes(0, 1),
            table[..., 1:].T,
        )  # a: (9, ranges, species)
        bounds = np.array([*np.unique(table[..., 0]), np.inf])
        bounds[0], own = 0, (table[:, 1:, 0] <= bounds[:-1, None, None]).sum(axis=-1)
        #: The coefficients (intervals, species, 9) between the temperatures at which any changes.
        self.by_interval = table[np.arange(len(table)), own, 1:].copy(), bounds
        none, powers = np.zeros_like(a[0]), np.arange(1, 5)[:, None, None]
        capacity = [*a[:7], none, none]
        enthalpy = [-a[0], a[7], a[2], *a[3:7] / (powers + 1), none, a[1]]
        entropy = [-a[0] / 2, -a[1], a[8], *a[3:7] / powers, a[2], none]
        self._heat = np.concatenate([enthalpy, capacity], axis=-1).transpose(1, 2, 0).copy()
        self._gibbs = np.subtract(enthalpy, entropy).transpose(1, 2, 0).copy()

    def heat(self, temperature: np.ndarray) -> np.ndarray:
        """h / RT and cp / R, stacked."""
        return self._piecewise(self._heat, temperature)

    def gibbs(self, temperature: np.ndarray) -> np.ndarray:
        """g / RT at the standard pressure."""
        return self._piecewise(self._gibbs, temperature)[0]

    def _piecewise(self, table: np.ndarray, t: np.ndarray) -> np.ndarray:
        inverse, square, log = 1 / t, t * t, np.log(t)
        powers = [inverse * inverse, inverse, np.ones_like(t), t, square, square * t, square**2]
        basis = np.array([*powers, log, log * inverse])
        found, *others = (table @ basis).reshape(len(table), -1, self._starts.shape[1], len(t))
        for start, other in zip(self._starts, others, strict=True):
            found = np.where(t > start, other, found)
        return found


def _ranges(thermo: Any) -> list[list[float]]:
    """For each, its lowest temperature and its nine coefficients."""
    given, model = thermo.coeffs.tolist(), type(thermo).__name__
    if model == "NasaPoly2":
        return [[0, 0, 0, *given[8:]], [given[0], 0, 0, *given[1:8]]]
    if model == "Nasa9PolyMultiTempRegion":
        return [[given[i], *given[i + 2 : i + 11]] for i in range(1, len(given), 11)]
    raise UnsupportedError(f"a species has the model {model}")
