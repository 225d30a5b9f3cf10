"""A mechanism's rates of production: compiled, or by Cantera one point at a time.

Concentrations and rates have the shape (species, points).
"""

import abc
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, identity, vstack

from mgsim.chemistry.constants import GAS_CONSTANT, RateConstants
from mgsim.chemistry.thermo import Polynomials, UnsupportedError
from mgsim.kernels.cache import Compiled, compile_module

#: In kmol/m^3. Below it, a power of a concentration that is no small whole one turns linear.
TRACE = 1e-12


def kernels() -> dict[str, Compiled]:
    line, table, stack = (f"float64[{':, ' * n}::1], " for n in range(3))
    slots = "intp[:, :, ::1], "
    signatures = (
        ("imbalances", f"void({table * 2}{slots}{line}{table})"),
        ("partials", f"void({table * 3}{slots}{table * 2})"),
        ("assemble", f"void({table}intp[::1], {stack * 2}{table})"),
        ("temperatures", f"void({stack}{line}{table}{line * 3})"),
    )
    return compile_module(Path(__file__).with_name("gas_kernels.py"), signatures)


class Kinetics(abc.ABC):
    #: For each row of `slopes`: j K + i, where K is the number of species.
    places: np.ndarray

    @abc.abstractmethod
    def heat(self, temperature: np.ndarray) -> np.ndarray:
        """Each species' h / RT and cp / R, stacked."""

    @abc.abstractmethod
    def production(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def slopes(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        """The derivatives of species i's production by species j's concentration.

        The pressure is constant, so they may leave out what comes from the total concentration.
        """

    def temperature(self, moles: np.ndarray, heats: np.ndarray) -> np.ndarray:
        """That at which these amounts have the enthalpies R `heats`. NaN where there is none.

        Newton's method always starts from the same guess, so that a restart gives the same bits.
        Where two polynomials do not quite meet, it may end up hopping across the gap.
        """
        t = np.full_like(heats, 1200.0)
        for _ in range(16):
            heat, capacity = np.einsum("nkp,kp->np", self.heat(t), moles)
            change = (heats - heat * t) / capacity
            t = np.minimum(t + change.clip(-t / 1.2, t / 2), 20_000.0)
            if not (np.abs(change) >= 1e-4).any():
                break
        return np.where(np.abs(change) < 0.01 * t, t, np.nan)


class CompiledKinetics(Kinetics):
    """It raises `UnsupportedError` unless it gives every reaction the rates that Cantera does."""

    def __init__(self, gas: Any, pressure: float) -> None:
        self._thermo, self._constants = Polynomials(gas), RateConstants(gas, pressure)
        self._standard = gas.reference_pressure / GAS_CONSTANT
        reactions, count = gas.reactions(), gas.n_species
        numbers = {name: number for number, name in enumerate(gas.species_names)}
        powers: dict[tuple[int, float], int] = {}

        def factors(orders: dict[str, float]) -> list[int]:
            found = []
            for name, order in orders.items():
                if order in (0, 1, 2, 3):
                    found += [numbers[name]] * int(order)
                else:
                    found.append(powers.setdefault((numbers[name], order), count + len(powers)))
            return found

        sides = [
            [factors(r.reactants | r.orders), factors(r.products) if r.reversible else []]
            for r in reactions
        ]
        width = max(len(side) for pair in sides for side in pair)
        slots = [[side + [-1] * (width - len(side)) for side in pair] for pair in sides]
        self._slots = np.array(slots, np.intp)
        self._owners = np.array([*range(count), *(owner for owner, _ in powers)])
        self._orders = np.array([order for _, order in powers]).reshape(-1, 1)
        self._gains = _gains(reactions, numbers)
        self._yields = self._gains.T.tocsr()
        self._is_reversible = np.array([[float(reaction.reversible)] for reaction in reactions])
        self._kernels = kernels()
        self._require_agreement(gas, pressure)
        self.places, self._gathering = self._jacobian_pattern()

    def heat(self, temperature: np.ndarray) -> np.ndarray:
        return self._thermo.heat(temperature)

    def temperature(self, moles: np.ndarray, heats: np.ndarray) -> np.ndarray:
        given, result = map(np.ascontiguousarray, (moles, heats)), np.empty(len(heats))
        self._kernels["temperatures"](*self._thermo.by_interval, *given, np.empty(8), result)
        return result

    def production(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        rates = self._imbalances(self._factors(concentrations), self._reversals(temperature))
        rates *= self._constants(temperature, concentrations)
        return self._yields @ rates

    def slopes(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        factors, reversals = self._factors(concentrations), self._reversals(temperature)
        colliding, own = self._constants.colliding, np.ones_like(factors)
        c = concentrations[self._owners[len(concentrations) :]]
        powers = (self._orders * c + TRACE) * (c.clip(0) + TRACE) ** (self._orders - 2)
        own[len(concentrations) :] = np.where(c < 0, 0, powers)
        partials = np.empty((self._gathering.shape[1], len(temperature)))
        by_bodies = partials[len(partials) - len(colliding) :]
        constants = self._constants(temperature, concentrations, by_bodies)
        by_bodies *= self._imbalances(factors, reversals)[colliding]
        self._kernels["partials"](factors, constants, reversals, self._slots, own, partials)
        return self._gathering @ partials

    def _imbalances(self, factors: np.ndarray, reversals: np.ndarray) -> np.ndarray:
        result, work = np.empty_like(reversals), np.empty(reversals.shape[1])
        self._kernels["imbalances"](factors, reversals, self._slots, work, result)
        return result

    def _jacobian_pattern(self) -> tuple[np.ndarray, csr_matrix]:
        """The `places`, and the matrix that gathers their slopes from the reactions' partial
        derivatives: one for each slot in use, and then one for each reaction's third bodies.
        """
        count, used = self._gains.shape[1], np.nonzero(self._slots >= 0)
        owners = self._owners[self._slots[used]]
        reads = vstack([identity(count, format="csr")[owners], self._constants.efficiencies], "coo")
        reactions = np.concatenate([used[0], self._constants.colliding])
        makes = self._gains[reactions[reads.row]].tocoo()
        places, rows = np.unique(reads.col[makes.row] * count + makes.col, return_inverse=True)
        entries = makes.data * reads.data[makes.row], (rows, reads.row[makes.row])
        return places.astype(np.intp), csr_matrix(entries, (len(places), len(reactions)))

    def _factors(self, concentrations: np.ndarray) -> np.ndarray:
        """The concentrations, and then their other powers."""
        if not len(self._orders):
            return concentrations
        c = concentrations[self._owners[len(concentrations) :]].clip(0)
        return np.concatenate([concentrations, c * (c + TRACE) ** (self._orders - 1)])

    def _reversals(self, temperature: np.ndarray) -> np.ndarray:
        """One over each equilibrium constant, or 0 for a reaction that runs one way."""
        potentials = self._thermo.gibbs(temperature) - np.log(self._standard / temperature)
        exponents = self._gains @ potentials
        np.exp(exponents.clip(-690, 690, out=exponents), out=exponents)
        return np.multiply(exponents, self._is_reversible, out=exponents)

    def _require_agreement(self, gas: Any, pressure: float) -> None:
        moles = np.random.default_rng(0).uniform(1, 2, gas.n_species)
        for temperature in np.array([[543.0], [1234.0], [2345.0]]):
            gas.TPX = temperature[0], pressure, moles
            c, slots = gas.concentrations[:, None].copy(), self._slots
            forward, backward = np.append(self._factors(c), 1)[slots].prod(axis=-1).T
            constants, reversals = self._constants(temperature, c), self._reversals(temperature)
            found = constants[:, 0] * [forward, reversals[:, 0] * backward]
            expected = gas.forward_rates_of_progress, gas.reverse_rates_of_progress
            allowed = 1e-9 + 10 * TRACE / c.min() * bool(len(self._orders))
            if not np.isclose(found, expected, allowed, 1e-200).all():
                raise UnsupportedError("a reaction's rate is not that of its usual formula")


class CanteraKinetics(Kinetics):
    """For any mechanism. `reason` says why the compiled one would not do."""

    def __init__(self, gas: Any, reason: str = "") -> None:
        self._gas, self.reason = gas, reason
        self.places = np.arange(gas.n_species**2)

    def heat(self, temperature: np.ndarray) -> np.ndarray:
        gas, found = self._gas, np.full((2, self._gas.n_species, len(temperature)), np.nan)
        for point in np.flatnonzero(temperature > 0):
            gas.TD = temperature[point], 1.0
            found[..., point] = gas.standard_enthalpies_RT, gas.standard_cp_R
        return found

    def production(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        found = np.empty_like(concentrations)
        for point, state in enumerate(zip(concentrations.T, temperature, strict=True)):
            found[:, point] = self._read(*state)
        return found

    def slopes(self, concentrations: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        """By differences, since Cantera has no derivatives for some of these forms."""
        found = np.empty((len(temperature), *[len(concentrations)] * 2))
        for block, c, t in zip(found, concentrations.T, temperature, strict=True):
            base, steps = self._read(c, t), 1e-7 * np.abs(c) + 1e-9 * c.sum()
            for row, moved, step in zip(block, c + np.diag(steps), steps, strict=True):
                row[:] = (self._read(moved, t) - base) / step
        return found.reshape(len(found), -1).T.copy()

    def _read(self, concentrations: np.ndarray, temperature: float) -> Any:
        gas = self._gas
        if not (density := (masses := concentrations * gas.molecular_weights).sum()) > 0:
            return np.nan
        gas.set_unnormalized_mass_fractions(masses / density)
        gas.TD = temperature, density
        return gas.net_production_rates


def kinetics_of(gas: Any, pressure: float) -> Kinetics:
    try:
        return CompiledKinetics(gas, pressure)
    except UnsupportedError as error:
        return CanteraKinetics(gas, str(error))


def _gains(reactions: list[Any], numbers: dict[str, int]) -> csr_matrix:
    """The net stoichiometric coefficients, shape (reactions, species)."""
    entries = [
        (sign * count, row, numbers[name])
        for row, reaction in enumerate(reactions)
        for sign, side in [(-1, reaction.reactants), (1, reaction.products)]
        for name, count in side.items()
    ]
    values, *places = zip(*entries, strict=True)
    gains = csr_matrix((values, places), (len(reactions), len(numbers)), float)
    gains.eliminate_zeros()
    return gains
