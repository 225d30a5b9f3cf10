"""A closure's steady states, as N is multiplied by a scale exp(p): the S-curve."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mgsim.cmc.steady import SettlingClosure
from mgsim.errors import RunError
from mgsim.model.model import Model
from mgsim.parallel.pencils import Block
from mgsim.solvers.continuation import Arc, Branch, Point, SolvedAtFixedParameter
from mgsim.solvers.petsc.linear import NOISE, linear_solver
from mgsim.stepping.abilities import Reports, Starts
from mgsim.stepping.stepper import Stepper


class ClosureBranch(SettlingClosure, Stepper, Starts, Reports, SolvedAtFixedParameter):
    """The run's t is the arclength s, so that output and checkpoints follow the branch:

        ds^2 = dp^2 + the mean of dQ^2 / (the largest |Q| of that species so far)^2

    The error of a step is how far the branch bends away from its tangent.
    """

    error_order = 2

    def complete_start(self, given: Mapping) -> None:
        first, last = self._range
        self.scale = math.exp(first)
        self.settle()
        sizes, slope = self.system.sizes(self.load()).tolist(), math.copysign(1, last - first)
        self.memory |= {"p": first, "sizes": sizes, "turns": [], "slope": slope}
        branch = self._branch()
        self._move(branch.point, self._tangent_at(branch, branch.point))

    def resumed(self, earlier: Callable[[], Model] | None) -> None:
        self.scale = math.exp(self.memory["p"])

    def state(self) -> Mapping[str, Block]:
        pairs = zip(self.fields, self._tangent, strict=True)
        return {
            **super().state(),
            **{f"tangent_{u}": Block(t, self.domain.layout) for u, t in pairs},
        }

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
                f"the branch was cut off at the scale {self.scale:.6g}, where its "
                "arclength reached time.end. Raise that to follow it further."
            )

    def solve(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """For the continuation. F is linear in the scale, so dF/dp is the part that it scales."""
        system, (solver, rates, unmixed, solution) = self.system, self._linear
        self._load(point.values)
        self.scale = 0.0
        system.rates(0.0, self.vector, unmixed)
        self.scale = math.exp(point.parameter)
        system.rates(0.0, self.vector, rates)
        unmixed.aypx(-1, rates)
        system.linearise(0.0, self.vector, 0, -1)
        found = []
        for right_side in (rates, unmixed):
            solver.solve(right_side, solution)
            if solver.getConvergedReason() <= 0:
                solution.set(np.nan)
            found.append(np.moveaxis(system.view(solution, readonly=True), -1, 0).copy())
        return found[0], found[1]

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        sizes = np.array(self.memory["sizes"])
        sizes[sizes <= NOISE * sizes.max()] = sizes.max() or 1
        products = (a * b).reshape(len(sizes), -1).sum(axis=1)
        return self.domain.comm.allreduce(float(products @ sizes**-2)) / self.vector.size

    def _advance(self, length: float, allowed: float) -> float:
        branch = self._branch()
        point, distance = branch.ahead(length)
        error = distance / (10 * self.case.time.tolerance)
        if point is not None and error <= allowed:
            tangent = self._tangent_at(branch, point)
            if tangent.parameter * branch.tangent.parameter < 0:
                arc = Arc(self, branch, Branch(self, point, tangent))
                fold = arc.at(arc.fold(self.precision))
                self.keep(self._load(fold.values))
                self.scale = math.exp(fold.parameter)
                self.memory["turns"].append({"scale": self.scale, **self.measure()})
            self._move(point, tangent)
            self.status = "finished" if self._has_left_range() else None
        self.resumed(None)
        return error

    def _move(self, point: Point, tangent: Point) -> None:
        self.keep(self._load(point.values))
        sizes = np.maximum(self.memory["sizes"], self.system.sizes(self.vector))
        self.memory["sizes"], self.memory["p"] = sizes.tolist(), point.parameter
        norm = self.norm(tangent)
        self._tangent[...], self.memory["slope"] = tangent.values / norm, tangent.parameter / norm

    def _branch(self) -> Branch:
        here = Point(np.array(list(self.fields.values())), self.memory["p"])
        return Branch(self, here, Point(self._tangent, self.memory["slope"]))

    def _tangent_at(self, branch: Branch, point: Point) -> Point:
        if not math.isfinite((tangent := branch.tangent_at(point)).parameter):
            raise RunError(
                f"A linear solve did not converge at the scale {self.scale:.6g}, so the branch "
                'cannot be followed. Give cmc.petsc a direct solver, as in { pc_type = "lu" }.'
            )
        return tangent

    def _load(self, values: np.ndarray) -> Any:
        self.system.view(self.vector)[...] = np.moveaxis(values, 0, -1)
        return self.vector

    def _has_left_range(self) -> bool:
        return not min(self._range) <= self.memory["p"] <= max(self._range)

    @functools.cached_property
    def _range(self) -> list[float]:
        assert self.closure.continuation is not None
        return list(map(math.log, self.closure.continuation))

    @functools.cached_property
    def _tangent(self) -> np.ndarray:
        return np.zeros((len(self.fields), *self.domain.shape))

    @functools.cached_property
    def _linear(self) -> list[Any]:
        return [linear_solver(self.system), *(self.system.vector() for _ in range(3))]
