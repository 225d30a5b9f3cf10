"""What every flame shares: its equations, and the fields that follow from its mass fractions."""

import functools
from typing import TYPE_CHECKING

import numpy as np
from sympy import Expr

from mgsim.chemistry.kinetics import CanteraKinetics
from mgsim.cmc.flames.equations import FlameEquations, rows
from mgsim.cmc.flames.lines import Lines
from mgsim.cmc.solution import ClosureSolution
from mgsim.expressions import nodes
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.abilities import ExplainsFailures, SteadyStates

if TYPE_CHECKING:
    from mgsim.solvers.steady.equations import SteadyEquations

_MAJOR = 1e-3  # a mass fraction from which a species' heat capacity matters
_SHARP = 0.05  # of the temperature's range. With such a bend, the peak is about 0.5% off
_MARGIN = 0.1  # the share by which a temperature may pass the ends of a species' polynomials


class Flame(ClosureSolution, SteadyStates, ExplainsFailures):
    equations: FlameEquations

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.equations = FlameEquations(self)
        self._reported: set[str] = set()
        self._known: tuple[np.ndarray, np.ndarray] | None = None  # a state, and its temperature
        if isinstance(kinetics := self.equations.gas.kinetics, CanteraKinetics):
            self.warnings.append(
                f"{self.case.origin}: chemistry.mechanism: {kinetics.reason}, so Cantera evaluates "
                "the rates a node at a time. That is about ten times slower."
            )

    @functools.cached_property
    def lines(self) -> Lines:
        return Lines(self.equations)

    @property
    def temperature(self) -> np.ndarray:
        if self._known is None or not np.array_equal(self._known[0], self.values):
            self._known = self.values.copy(), self.equations.temperature(self.values)
        return self._known[1]

    @functools.cached_property
    def mixing_temperature(self) -> np.ndarray:
        streams = self.equations.streams
        return self.equations.gas.temperature(streams.mixed, streams.enthalpy)

    def given_field(self, symbol: Expr, time: float) -> np.ndarray:
        gas, shape = self.equations.gas, self.domain.shape
        if symbol == nodes.MIXING_TEMPERATURE:
            return np.broadcast_to(self.mixing_temperature, shape)
        if symbol == nodes.TEMPERATURE:
            return self.temperature
        if symbol not in nodes.FLAME_FIELDS:
            return super().given_field(symbol, time)
        find = gas.density if symbol == nodes.GAS_DENSITY else gas.heat_release
        return find(rows(self.values), self.temperature.ravel()).reshape(shape)

    def steady_equations(self, time: float) -> "SteadyEquations":
        from mgsim.cmc.flames.linearised import FlameSteady

        return FlameSteady(self.model, self.equations, time)

    def failure(self, length: float) -> str:
        heat, place = self.domain.locate_largest(self.given_field(nodes.HEAT_RELEASE, 0.0))
        remedy = "Remove time.step" if self.case.time.step else "Check the mechanism's rates there"
        return (
            f"no step could be solved, down to {length:.3g}. The heat release is largest, "
            f"{heat:.3g} W/m^3, at {place}. {remedy}."
        )

    def inspect(self, time: float) -> None:
        super().inspect(time)
        for find in (self._beyond_the_data, self._coarseness):
            if find.__name__ not in self._reported and (warning := find()):
                self._reported.add(find.__name__)
                self.warnings.append(warning)

    def _coarseness(self) -> str | None:
        """By the temperature's second difference, for nodes at any distances."""
        t, gaps = self.temperature, np.diff(self.closure.eta.centres)
        bends = np.diff(np.diff(t) / gaps) * 2 * gaps[1:] * gaps[:-1] / (gaps[1:] + gaps[:-1])
        bend, place = self.domain.locate_largest(np.pad(bends, [(0, 0)] * (t.ndim - 1) + [(1, 1)]))
        if bend <= _SHARP * max(sum(self.largest(np.array([t, -t]))), 100):
            return None
        return (
            f"{self.case.origin}: cmc.eta: is too coarse for the flame at {place}, where the "
            f"temperature bends by {bend:.3g} K between nodes. Its peak and its radicals may be "
            "some percent off. Give more cells, or gather them there with edges and grading."
        )

    def _beyond_the_data(self) -> str | None:
        """Polynomials go wild beyond the temperatures to which they were fitted."""
        mechanism, is_major = self.equations.gas.mechanism, rows(self.values) > _MAJOR
        t = self.temperature.ravel()
        highest, lowest = (self.largest(np.where(is_major, s * t, -np.inf)) * s for s in (1, -1))
        for row in np.flatnonzero(highest > 0):
            thermo = mechanism.gas.species(int(row)).thermo
            is_hot = highest[row] > (1 + _MARGIN) * thermo.max_temp
            if is_hot or lowest[row] < (1 - 2 * _MARGIN) * thermo.min_temp:
                return (
                    f"{mechanism.names[row]} is at {(highest if is_hot else lowest)[row]:.0f} K, "
                    f"but {mechanism.path.name} has its heat capacity only from "
                    f"{thermo.min_temp:g} to {thermo.max_temp:g} K. Give data that reach so far."
                )
        return None
