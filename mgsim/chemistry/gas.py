"""An ideal gas at one pressure, whose state is its mass fractions Y and its enthalpy h:

    h = sum of Y_k h_k(T),    rho = p / (R T sum of Y_k / W_k),    S_k = W_k w_k / rho,

where w_k is the molar rate of production, and S the reactions' share of dY/dt. Mass fractions have
the shape (species, points), and enthalpies the shape (points,).
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from mgsim.chemistry.constants import GAS_CONSTANT
from mgsim.chemistry.kinetics import kernels, kinetics_of
from mgsim.datafiles.mechanisms import Mechanism

_IN_CACHE = 1 << 16  # numbers in an array of rate constants
_WARMER = 1e-7  # the relative change of T by which the rates are differentiated


class Gas:
    def __init__(self, mechanism: Mechanism, pressure: float) -> None:
        self.mechanism, self._pressure = mechanism, pressure
        self.kinetics = kinetics_of(mechanism.gas, pressure)
        self._masses = mechanism.molar_masses[:, None]
        self._chunk = max(32, _IN_CACHE // mechanism.gas.n_reactions)
        made = self.kinetics.places % len(self._masses)
        self._row_sums = csr_matrix(
            (made * 0 + 1.0, (made, range(len(made)))), (len(self._masses), len(made))
        )
        orders = (
            pair for reaction in mechanism.gas.reactions() for pair in reaction.orders.items()
        )
        steep = sorted({mechanism.number_of(name) for name, order in orders if order < 1})
        #: As in `newton_kernels`, for the species whose rates are steep where they run out.
        self.levels = [(row, 0.0, 1e-12) for row in steep]

    def towards(self, fractions: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Their sum. But from above, Newton's method overshoots the zero of a root, so such a
        species falls a hundredfold at the most.
        """
        found = fractions + change
        for row, _, width in self.levels:
            np.maximum(
                found[row], fractions[row] / 100, out=found[row], where=fractions[row] > width
            )
        return found

    def temperature(self, fractions: np.ndarray, enthalpy: np.ndarray) -> np.ndarray:
        """NaN where none has that enthalpy."""
        return self.kinetics.temperature(fractions / self._masses, enthalpy / GAS_CONSTANT)

    def density(self, fractions: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        return self._pressure / (
            GAS_CONSTANT * temperature * (fractions / self._masses).sum(axis=0)
        )

    def add_sources(self, fractions: np.ndarray, enthalpy: np.ndarray, result: np.ndarray) -> None:
        for part in self._chunks(len(enthalpy)):
            temperature = self.temperature(fractions[:, part], enthalpy[part])
            result[:, part] += self._sources(fractions[:, part], temperature)

    def heat_release(self, fractions: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        """Minus the sum of h_k W_k w_k, in W/m^3."""
        found = np.empty_like(temperature)
        for part in self._chunks(len(temperature)):
            t = temperature[part]
            rates = self.kinetics.production(self._concentrations(fractions[:, part], t), t)
            found[part] = -GAS_CONSTANT * t * (self.kinetics.heat(t)[0] * rates).sum(axis=0)
        return found

    def jacobian(self, fractions: np.ndarray, enthalpy: np.ndarray, out: np.ndarray) -> None:
        """out[p, j, i] = dS_i/dY_j at constant h and p. With c the concentrations and A = dw/dc,

        dS_i/dY_j = (W_i / W_j) A_ij + (S_i - W_i (A c)_i / rho) W / W_j - (dS_i/dT) h_j / cp,

        where W is the mean molar mass.
        """
        places, masses = self.kinetics.places, self._masses
        read, made = np.divmod(places, len(masses))
        for part in self._chunks(len(enthalpy)):
            y, blocks = fractions[:, part], out[part].reshape(-1, len(masses) ** 2)
            t = self.temperature(y, enthalpy[part])
            sources, moles = self._sources(y, t), y / masses
            entries = self.kinetics.slopes(self._concentrations(y, t), t)
            entries *= masses[made] / masses[read]
            by_expansion = sources - self._row_sums @ (entries * y[read])
            by_warming = (self._sources(y, t * (1 + _WARMER)) - sources) / _WARMER
            heats, capacities = self.kinetics.heat(t)
            columns = [
                1 / (self._masses * moles.sum(axis=0)),
                -heats / (self._masses * (moles * capacities).sum(axis=0)),
            ]
            pairs = (
                np.transpose(a, (2, 0, 1)).copy() for a in (columns, [by_expansion, by_warming])
            )
            kernels()["assemble"](entries, places, *pairs, blocks)

    def _concentrations(self, fractions: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(fractions / self._masses * self.density(fractions, temperature))

    def _sources(self, fractions: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        density = self.density(fractions, temperature)
        concentrations = np.ascontiguousarray(fractions / self._masses * density)
        return self.kinetics.production(concentrations, temperature) * (self._masses / density)

    def _chunks(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self._chunk) for start in range(0, count, self._chunk))
