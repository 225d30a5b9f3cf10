"""Steady states: one by Newton's method, or a whole branch by arclength continuation."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from mgsim.cmc.library import PETSc
from mgsim.cmc.marching import ImplicitClosure
from mgsim.cmc.newton import NOISE, judge_each_species
from mgsim.errors import RunError
from mgsim.parallel.pencils import Block

_NEWTON = {
    "snes_rtol": 1e-14,
    "snes_stol": 1e-10,
    "snes_max_it": 50,
    "snes_linesearch_type": "basic",
}


class SteadyClosure(ImplicitClosure):
    """PETSc's SNES. From a poor guess Newton's method may fail, or find a root with negative
    concentrations. The state then moves on in time, and the method tries again.
    """

    def complete_start(self, given: Mapping) -> None:
        self.step(0, 0)

    def step(self, time: float, length: float) -> bool:
        self.settle()
        self.status = "steady"
        return True

    def attempt(self, time: float, length: float) -> float:
        return 0.0 if self.step(time, length) else math.inf

    def settle(self) -> None:
        pseudo_step, was_positive = 1e-6, self._is_positive(self.load())
        for _ in range(100):
            with self.equations.objects.blaming_the_options(), np.errstate(all="ignore"):
                self._newton.solve(None, self.load())
            is_sound = self._is_positive(self.vector) or not was_positive or pseudo_step > 1e12
            if self._newton.getConvergedReason() > 0 and is_sound and self.keep(self.vector):
                return
            for _ in range(30):
                error = ImplicitClosure.attempt(self, 0.0, pseudo_step)
                pseudo_step *= min(max(0.9 / max(error, 1e-9) ** (1 / 3), 0.1), 4)
        raise RunError(
            'No steady state was found. Follow the run in time, with scheme = "implicit".'
        )

    def _is_positive(self, vector: Any) -> bool:
        backgrounds = [float(species.background) for species in self.case.species.values()]
        values = self.equations.view(vector, readonly=True) + backgrounds
        sizes = self.equations.sizes(vector)
        slack = 1e-9 * sizes + NOISE * sizes.max()
        return not self.domain.comm.allreduce(bool((values < -slack).any()))

    @functools.cached_property
    def _newton(self) -> Any:
        equations = self.equations
        solver = equations.objects.own(PETSc.SNES().create(self.domain.comm))
        solver.setFunction(
            lambda _, state, result: equations.rates(0.0, state, result), equations.vector()
        )
        solver.setJacobian(
            lambda _, state, *__: equations.linearise(0.0, state, 0, 1), equations.matrix
        )
        equations.objects.configure(solver, _NEWTON | equations.linear_options())
        judge_each_species(solver, equations)
        return solver


class Continuation(SteadyClosure):
    """Keller's method (1977), for N times a scale exp(p). The run's time is the arclength s, with

        ds^2 = dp^2 + the mean of dQ^2 / (the largest |Q| of that species so far)^2.

    A step goes along the tangent, and Newton's method returns to the branch at right angles to it.
    """

    error_order = 2

    def complete_start(self, given: Mapping) -> None:
        assert self.closure.continuation is not None
        first, last = np.log(self.closure.continuation)
        self.equations.scale = math.exp(first)
        self.settle()
        self.memory = {"p": first, "sizes": self.equations.sizes(self.load()).tolist(), "turns": []}
        self.memory["slope"] = math.copysign(1, last - first)
        self._tangent[...], self.memory["slope"] = self._direction(first)

    def resumed(self) -> None:
        self.equations.scale = math.exp(self.memory["p"])

    def state(self) -> Mapping[str, Block]:
        parts = {
            f"tangent_{u}": Block(t, self.domain.layout)
            for u, t in zip(self.fields, self._tangent, strict=True)
        }
        return {**super().state(), **parts}

    def step(self, time: float, length: float) -> bool:
        return self._advance(length, math.inf) < math.inf

    def attempt(self, time: float, length: float) -> float:
        return self._advance(length, 1)

    def results(self) -> dict[str, Any]:
        return {"turning_points": self.memory["turns"]}

    def inspect(self, time: float) -> None:
        super().inspect(time)
        if time == self.case.time.end and not self._has_left_range():
            self.warnings.append(
                f"the branch was cut off at the scale {self.equations.scale:.6g}, where its "
                "arclength reached time.end. Raise that to follow it further."
            )

    def _has_left_range(self) -> bool:
        assert self.closure.continuation is not None
        low, high = sorted(np.log(self.closure.continuation))
        return not low <= self.memory["p"] <= high

    def _advance(self, length: float, allowed: float) -> float:
        """The error is how far the branch bends away from its tangent."""
        p, distance = self._correct(length)
        error = distance / (10 * self.case.time.tolerance)
        if error <= allowed and error < math.inf:
            tangent, slope = self._direction(p)
            if slope * self.memory["slope"] < 0:
                self._record_turn(length)
                p, _ = self._correct(length)
            self.keep(self.vector)
            sizes = np.maximum(self.memory["sizes"], self.equations.sizes(self.vector))
            self.memory["sizes"], self.memory["p"] = sizes.tolist(), p
            norm = math.sqrt(self._dot(tangent, tangent) + slope**2)
            self._tangent[...], self.memory["slope"] = tangent / norm, slope / norm
            self.status = "finished" if self._has_left_range() else None
        self.resumed()
        return error

    def _record_turn(self, length: float) -> None:
        place = scipy.optimize.brentq(
            lambda s: self._direction(self._correct(s)[0])[1], 0, length, xtol=1e-9
        )
        p, before = self._correct(place)[0], {u: field.copy() for u, field in self.fields.items()}
        self.keep(self.vector)
        self.memory["turns"].append({"scale": math.exp(p), **self.measure()})
        self.set_fields(before)

    def _correct(self, length: float) -> tuple[float, float]:
        """Leave the branch's point in `vector`. Returns its p, and its distance from the line."""
        values = np.moveaxis(self.equations.view(self.load()), -1, 0)
        values += length * self._tangent
        predicted, slope = values.copy(), self.memory["slope"]
        p = start = self.memory["p"] + length * slope
        for _ in range(10):
            correction, response = self._solve(p)
            change = -self._dot(self._tangent, correction) / (
                self._dot(self._tangent, response) + slope
            )
            correction += change * response
            size = math.sqrt(self._dot(correction, correction) + change**2)
            if not size < 10:
                break
            values += correction
            p += change
            if size < 1e-9:
                self.equations.scale = math.exp(p)
                return p, math.sqrt(
                    self._dot(values - predicted, values - predicted) + (p - start) ** 2
                )
        return p, math.inf

    def _direction(self, p: float) -> tuple[np.ndarray, float]:
        """The unit tangent at `vector`, pointing the way that the last one did."""
        response = self._solve(p)[1]
        sense = self._dot(response, self._tangent) + self.memory["slope"]
        slope = math.copysign(1 / math.sqrt(self._dot(response, response) + 1), sense)
        return slope * response, slope

    def _solve(self, p: float) -> list[np.ndarray]:
        """-J^-1 F and -J^-1 dF/dp at `vector`, shaped (species, *block)."""
        equations, (solver, rates, unmixed, solution) = self.equations, self._linear
        equations.scale = 0.0
        equations.rates(0.0, self.vector, unmixed)
        equations.scale = math.exp(p)
        equations.rates(0.0, self.vector, rates)
        unmixed.aypx(-1, rates)
        equations.linearise(0.0, self.vector, 0, -1)
        solutions = []
        for right_side in (rates, unmixed):
            solver.solve(right_side, solution)
            solutions.append(np.moveaxis(equations.view(solution, readonly=True), -1, 0).copy())
        return solutions

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        sizes = np.array(self.memory["sizes"])
        sizes[sizes <= NOISE * sizes.max()] = sizes.max() or 1
        products = (a * b).reshape(len(sizes), -1).sum(axis=1)
        return self.domain.comm.allreduce(float(products @ sizes**-2)) / self.vector.size

    @functools.cached_property
    def _tangent(self) -> np.ndarray:
        return np.zeros((len(self.fields), *self.domain.shape))

    @functools.cached_property
    def _linear(self) -> list[Any]:
        return [self.equations.linear_solver(), *(self.equations.vector() for _ in range(3))]
