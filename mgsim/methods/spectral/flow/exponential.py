"""The exponential method with flow."""

import math
from collections.abc import Mapping

import numpy as np
from sympy import Expr

from mgsim.expressions.nodes import TIME
from mgsim.fft.shells import Shells
from mgsim.methods.spectral.exponential import ExponentialStepper
from mgsim.methods.spectral.flow.modes import Vector, random_velocity
from mgsim.methods.spectral.flow.system import Transport
from mgsim.stepping.abilities import ExplainsFailures, LimitsSteps, Starts
from mgsim.stepping.times import inside

# Krogstad's method is stable for an undamped wave up to 2.83 radians a step.
_STABLE_ANGLE, _SAFE_ANGLE = 2.83, 2.5


class ExponentialFlow(ExponentialStepper, Starts, LimitsSteps, ExplainsFailures):
    system: Transport
    _has_warned_of_speed = _saw_vacuum = False
    _frequency = _time = 0.0

    def longest_step(self) -> float:
        return _SAFE_ANGLE / self._frequency if self._frequency else math.inf

    def field(self, symbol: Expr) -> np.ndarray:
        number = self.case.unknowns.index(symbol) - len(self.case.species)
        return (
            super().field(symbol)
            if number < 0
            else self.transform.backward(self._velocity()[number])
        )

    def set_fields(self, fields: Mapping[Expr, np.ndarray]) -> None:
        """An incompressible velocity is projected, so its components are best set together."""
        components = self.case.unknowns[len(self.case.species) :]
        super().set_fields({symbol: v for symbol, v in fields.items() if symbol not in components})
        if fields.keys() & components:
            velocity = self._velocity()
            for symbol, spectrum in zip(components, velocity, strict=True):
                if symbol in fields:
                    self.transform.forward(fields[symbol], spectrum)
            self._set_velocity(velocity)

    def complete_start(self, given: Mapping[Expr, np.ndarray]) -> None:
        case, flow = self.case, self.case.flow
        assert flow is not None
        if flow.type == "incompressible":
            pairs = [(values, self.field(symbol) - values) for symbol, values in given.items()]
            size, change = self.domain.comm.allreduce(
                np.square(pairs, dtype=float).swapaxes(0, 1).reshape(2, -1).sum(axis=1)
            )
            if change > 1e-6 * size:
                self.warnings.append(
                    f"{case.origin}: flow.velocity: removing its divergence and its highest modes "
                    f"changed it by {math.sqrt(change / size):.1%}."
                )
        if flow.random is not None:
            added = random_velocity(case, flow.random, self.transform, self.kept_modes())
            self._set_velocity([a + b for a, b in zip(self._velocity(), added, strict=True)])
        if self.system.stirrer:
            total = sum(Shells(self.transform).energies(u).sum() for u in self._velocity())
            if not self.system.stirrer.energy(self._velocity()) > 1e-12 * total:
                message = "amplifies the modes up to its wavenumber, and they are at rest"
                raise case.refusal("flow.forcing", f"{message}. Raise that, or add flow.random")

    def failure(self, length: float) -> str | None:
        too_long = self._frequency * length > _STABLE_ANGLE
        speeds = f"the flow and sound speeds allow steps of {self.longest_step():.3g} at most"
        if not self._saw_vacuum:
            return f"{speeds}." if too_long else None
        fields = {symbol: self.field(symbol) for symbol in self.case.unknowns}
        density = self.domain.evaluate(
            self.case.fields["density"], fields | {TIME: self._time}, np.dtype(float)
        )
        place = self.domain.locate_largest(self.domain.locate_largest(density)[0] - density)[1]
        causes = (
            "a front is too steep for the grid, or the species take more from flow.density than "
            "its constant part gives. Refine the grid, or raise the viscosity or that constant"
        )
        return f"the density reaches zero at {place}. Most likely {speeds if too_long else causes}."

    def _build_system(self) -> Transport:
        return Transport(self.model, self.kinetics, self.transform)

    def _propose(self, time: float, length: float) -> np.ndarray:
        self.system.is_vacuum, self._time = False, time
        return super()._propose(time, length)

    def _admits(self, time: float, length: float) -> bool:
        self.scheme.look_ahead()
        frequency, self._saw_vacuum = self.system.limits()
        if self._saw_vacuum or not math.isfinite(frequency):
            return False
        self._frequency = frequency
        if (
            self.case.time.step
            and frequency * length > _STABLE_ANGLE
            and not self._has_warned_of_speed
        ):
            self._has_warned_of_speed = True
            self.warnings.append(
                f"at t = {inside(time, length)[1]:.6g} the flow and sound speeds ask for steps "
                f"below {self.longest_step():.3g}. Only diffusion can keep time.step stable."
            )
        return True

    def _accept(self, time: float, length: float) -> None:
        super()._accept(time, length)
        if self.system.stirrer and self.case.solver.method != "split":
            # Stirring also amplifies the part of a spectrum that belongs to no real field.
            growth = self.memory.get("growth", 0) + self.system.stirrer.rate * length
            self.memory["growth"] = growth % 3
            if growth >= 3:
                self.set_fields({symbol: self.field(symbol) for symbol in self.case.velocity})

    def _velocity(self) -> Vector:
        """Cartesian spectra, which may be the state's own."""
        held = self.scheme.state[len(self.case.species) :]
        if self.case.flow_type != "compressible":
            return held
        assert self.system.modes is not None
        self.system.modes.reflect(held, self.system.cartesian)
        return self.system.cartesian

    def _set_velocity(self, velocity: Vector) -> None:
        held = self.scheme.state[len(self.case.species) :]
        for component, spectrum in zip(velocity, held, strict=True):
            np.copyto(spectrum, component)
        self.system.to_held(self.scheme.state)
        for spectrum in held:
            self._drop_aliased(spectrum)
