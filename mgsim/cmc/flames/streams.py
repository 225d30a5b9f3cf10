"""A flame's two streams, mixed in the proportions of each node of eta, and at equilibrium."""

import functools
import warnings

import numpy as np

from mgsim.case.case import Case
from mgsim.case.flame import Stream
from mgsim.datafiles.mechanisms import cantera
from mgsim.parallel.domain import Domain


class Streams:
    """Mass fractions have the shape (species, nodes), and the rest the shape (nodes,)."""

    def __init__(self, case: Case) -> None:
        assert case.chemistry is not None and case.cmc is not None
        self._case, self._chemistry, self._eta = case, case.chemistry, case.cmc.eta.centres
        self._gas, shares = case.chemistry.mechanism.gas, np.array([1 - self._eta, self._eta])
        self.mixed = np.transpose([s.mass_fractions for s in case.chemistry.streams]) @ shares
        self.enthalpy = np.array(list(map(self._enthalpy_of, case.chemistry.streams))) @ shares

    @functools.cached_property
    def burning(self) -> np.ndarray:
        """Equilibrium less `mixed`. It is 0 at the two ends, which hold the streams as given."""
        gas, found = self._gas, np.zeros_like(self.mixed)
        for node in range(1, len(self._eta) - 1):
            try:
                with warnings.catch_warnings(action="ignore"):  # of ranges, which the run checks
                    gas.TP = 1000.0, self._chemistry.pressure
                    gas.HPY = self.enthalpy[node], self._chemistry.pressure, self.mixed[:, node]
                    gas.equilibrate("HP")
            except cantera().CanteraError:
                message = f"Cantera finds no equilibrium at eta = {self._eta[node]:g}"
                remedy = 'Check the streams, or set start = "mixed"'
                raise self._case.refusal("chemistry", f"{message}. {remedy}") from None
            found[:, node] = self._without_new_atoms(gas.Y - self.mixed[:, node], gas.Y)
        return found

    def _without_new_atoms(self, change: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Cantera keeps the elements to 1e-9 or so. This mends that, in proportion to `weights`."""
        atoms = self._chemistry.mechanism.atoms
        multipliers = np.linalg.lstsq(atoms * weights @ atoms.T, atoms @ change, rcond=1e-12)[0]
        return change - weights * (multipliers @ atoms)

    def _enthalpy_of(self, stream: Stream) -> float:
        self._gas.TPY = stream.temperature, self._chemistry.pressure, stream.mass_fractions
        return float(self._gas.enthalpy_mass)


def streams_of(case: Case) -> Streams:
    """The case's own, which are made when they are first asked for."""
    if "_streams" not in vars(case):
        vars(case)["_streams"] = Streams(case)
    return vars(case)["_streams"]


def burnt_share(case: Case, key: str, values: np.ndarray, domain: Domain) -> np.ndarray:
    """Pass its values on the block through, or refuse them. Collective."""
    is_wrong = np.broadcast_to(~((values >= 0) & (values <= 1)), domain.shape)
    if domain.comm.allreduce(bool(is_wrong.any())):
        place = domain.locate_largest(1.0 * is_wrong)[1]
        raise case.refusal(key, f"is not between 0 (mixed) and 1 (equilibrium) at {place}")
    return values
