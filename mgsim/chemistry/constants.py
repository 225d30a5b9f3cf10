"""The forward rate constants of a mechanism at one pressure, with the effect of third bodies.

An Arrhenius term is A T^b exp(-E / RT), and M is the concentration of third bodies.

    elementary              k is a term, times M if a third body takes part
    fall-off                k = k_high F P / (1 + P), with P = k_low M / k_high
    chemically activated    k = k_low F / (1 + P)
    a table of pressures    ln k is linear in ln p between two sums of terms
    Chebyshev               log k is a polynomial in 1 / T

F is 1 (Lindemann), or that of Troe or of SRI. Arrays have the shape (reactions, points).
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_matrix

from mgsim.chemistry.thermo import UnsupportedError

GAS_CONSTANT = 8314.46261815324  # J / (kmol K)
_TINY = 1e-300
_FALLOFFS = ("LindemannRate", "TroeRate", "SriRate")


class RateConstants:
    """`colliding` are the numbers of the reactions that depend on M. For those,

    M = `usual` p / RT + `efficiencies` @ concentrations.
    """

    def __init__(self, gas: Any, pressure: float) -> None:
        reactions = gas.reactions()
        rates = [reaction.rate for reaction in reactions]
        kinds = np.array([type(rate).__name__ for rate in rates])
        if others := set(kinds) - {"ArrheniusRate", "PlogRate", "ChebyshevRate", *_FALLOFFS}:
            raise UnsupportedError(f"a reaction has a {min(others)}")
        self._count, self._pressure = len(rates), pressure
        self._tabled = np.flatnonzero(kinds == "PlogRate")
        self._polynomials = {
            n: _chebyshev(rates[n], pressure) for n in np.flatnonzero(kinds == "ChebyshevRate")
        }
        falling = [n for kind in _FALLOFFS for n in np.flatnonzero(kinds == kind)]
        has_body = (n for n, r in enumerate(reactions) if r.third_body and r.third_body.mass_action)
        self.colliding = np.array([*falling, *(n for n in has_body if n not in falling)], np.intp)
        self._falloff = _Falloff([rates[n] for n in falling])
        self._usual, self.efficiencies = _third_bodies(gas, [reactions[n] for n in self.colliding])

        # Each row is a sum of terms: one for each reaction, and then those that some need besides.
        rows = [
            [rate] if k == "ArrheniusRate" else [] for rate, k in zip(rates, kinds, strict=True)
        ]
        self._shares = np.zeros((len(self._tabled), 1))
        for place, n in enumerate(self._tabled):
            rows[n], upper, self._shares[place] = _bracket(rates[n].rates, pressure)
            rows.append(upper)
        for n in falling:
            rows[n] = [rates[n].high_rate]
            rows.append([rates[n].low_rate])
        terms = [term for row in rows for term in row]
        factors = [term.pre_exponential_factor for term in terms]
        self._sums = csr_matrix((factors, range(len(terms)), np.cumsum([0, *map(len, rows)])))
        self._exponents = np.array(
            [(term.temperature_exponent, -term.activation_energy / GAS_CONSTANT) for term in terms]
        )

    def __call__(
        self, temperature: np.ndarray, concentrations: np.ndarray, slopes: np.ndarray | None = None
    ) -> np.ndarray:
        """`slopes` gets dk/dM of the colliding reactions."""
        t = temperature
        sums = self._sums @ np.exp(self._exponents @ np.array([np.log(t), 1 / t]))
        constants, upper, low = np.split(sums, [self._count, self._count + len(self._tabled)])
        if len(self._tabled):
            lower = constants[self._tabled].clip(_TINY)
            constants[self._tabled] = lower * (upper.clip(0) / lower) ** self._shares
        for number, polynomial in self._polynomials.items():
            constants[number] = 10 ** polynomial(1 / t)
        total = self._pressure / GAS_CONSTANT / t
        bodies = self._usual * total + self.efficiencies @ concentrations
        high, count = constants[self.colliding], len(low)

        def with_collisions(m: np.ndarray) -> np.ndarray:
            found = high * m
            found[:count] = self._falloff(low, high[:count], m[:count], t)
            return found

        constants[self.colliding] = found = with_collisions(bodies)
        if slopes is not None:
            more = 1e-7 * (np.abs(bodies) + 1e-6 * total)
            slopes[...] = (with_collisions(bodies + more) - found) / more
        return constants


class _Falloff:
    """For rates in the order of `_FALLOFFS`."""

    def __init__(self, rates: list[Any]) -> None:
        troe, sri = ([r for r in rates if type(r).__name__ == kind] for kind in _FALLOFFS[1:])
        first = len(rates) - len(troe) - len(sri)
        self._troe, self._sri = (
            slice(first, first + len(troe)),
            slice(first + len(troe), len(rates)),
        )
        self._of_troe = _columns([[*r.falloff_coeffs, 0][:4] for r in troe], 4)
        self._of_sri = _columns([[*r.falloff_coeffs, 1, 0][:5] for r in sri], 5)
        self._is_activated = np.array([rate.chemically_activated for rate in rates], bool)[:, None]

    def __call__(
        self, low: np.ndarray, high: np.ndarray, bodies: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        reduced = low * bodies / (high + _TINY)
        constants = np.where(self._is_activated, low, high * reduced) / (1 + reduced)
        logarithm = np.log10(reduced.clip(_TINY))
        if self._of_troe.size:
            a, t3, t1, t2 = self._of_troe
            centre = (1 - a) * _decay(t, t3) + a * _decay(t, t1) + (t2 != 0) * np.exp(-t2 / t)
            centre = np.log10(centre.clip(_TINY))
            shifted = logarithm[self._troe] - 0.4 - 0.67 * centre
            width = 0.75 - 1.27 * centre - 0.14 * shifted
            constants[self._troe] *= np.exp(np.log(10) * centre / (1 + (shifted / width) ** 2))
        if self._of_sri.size:
            a, b, c, d, e = self._of_sri
            power = 1 / (1 + logarithm[self._sri] ** 2)
            constants[self._sri] *= d * (a * np.exp(-b / t) + _decay(t, c)) ** power * t**e
        return constants


def _decay(t: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """exp(-T / scale). Tables give 0 or 1e-30 for a term that is absent, and exp is slow there."""
    return np.exp(np.maximum(-t / np.where(scale == 0, _TINY**0.5, scale), -200))


def _columns(rows: list[list[float]], count: int) -> np.ndarray:
    return np.reshape(rows, (-1, count)).T[..., None]


def _third_bodies(gas: Any, reactions: list[Any]) -> tuple[np.ndarray, csr_matrix]:
    """The usual efficiency in each reaction, and how far each species' is above that."""
    bodies = [reaction.third_body for reaction in reactions]
    numbers = {name: number for number, name in enumerate(gas.species_names)}
    excess = np.zeros((len(bodies), len(numbers)))
    for row, body in zip(excess, bodies, strict=True):
        for name, efficiency in body.efficiencies.items():
            if name in numbers:
                row[numbers[name]] = efficiency - body.default_efficiency
    return np.array([body.default_efficiency for body in bodies])[:, None], csr_matrix(excess)


def _bracket(table: list[tuple[float, Any]], pressure: float) -> tuple[list, list, float]:
    """The terms at the pressures below and above one, and the weight of those above."""
    levels = np.unique([level for level, _ in table])
    place = float(np.interp(np.log(pressure), np.log(levels), np.arange(len(levels))))
    below, above = (
        [term for level, term in table if level == levels[int(rounded(place))]]
        for rounded in (np.floor, np.ceil)
    )
    return below, above, place % 1


def _chebyshev(rate: Any, pressure: float) -> chebyshev.Chebyshev:
    """log10 k as a function of 1 / T."""
    low, high = np.log(rate.pressure_range)
    reduced = (2 * np.log(pressure) - low - high) / (high - low)
    weights = chebyshev.chebval(reduced, np.transpose(rate.data))
    return chebyshev.Chebyshev(weights, domain=1 / np.array(rate.temperature_range))
