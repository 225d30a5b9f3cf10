"""A closure's steady states, as N is multiplied by a scale exp(p): the S-curve."""

import abc
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mgsim.cmc.solution import ClosureSolution
from mgsim.errors import RunError
from mgsim.model.model import Model
from mgsim.parallel.pencils import Block
from mgsim.solvers.continuation import Arc, Branch, Point, SolvedAtFixedParameter
from mgsim.solvers.newton import NOISE
from mgsim.stepping.abilities import Reports, Starts
from mgsim.stepping.stepper import Stepper


class ScaledStates(SolvedAtFixedParameter):
    """ds^2 = dp^2 + the mean of dQ^2 / (that species' entry in `sizes`)^2."""

    sizes: np.ndarray
    remedy: str  # for a linear solve that fails
    fold_precision = 1e-9  # as a share of a step
    bend = 10  # times the tolerance: how far a step may leave its tangent

    def __init__(self, solution: ClosureSolution) -> None:
        self.solution = solution

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        domain, sizes = self.solution.domain, self.units()
        products = (a * b).reshape(len(sizes), -1).sum(axis=1)
        count = len(sizes) * math.prod(domain.grid.shape)
        return domain.comm.allreduce(float(products @ sizes**-2)) / count

    def units(self) -> np.ndarray:
        largest = self.sizes.max()
        return np.where(self.sizes <= NOISE * largest, largest or 1, self.sizes)


class Continued(ClosureSolution, Stepper, Starts, Reports):
    """The run's t is the arclength s, so that output and checkpoints follow the branch. A species'
    size is its largest so far. The error of a step is how far the branch bends from its tangent.
    """

    error_order = 2

    @property
    @abc.abstractmethod
    def problem(self) -> ScaledStates: ...

    settle: Callable[[], None]

    def complete_start(self, given: Mapping) -> None:
        first, last = self._range
        self.scale = math.exp(first)
        self.settle()
        sizes, slope = self.largest(np.abs(self.values)).tolist(), math.copysign(1, last - first)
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
        if 0 < time == self.case.time.end and not self._has_left_range():
            self.warnings.append(
                f"the branch was cut off at the scale {self.scale:.6g}, where its "
                "arclength reached time.end. Raise that to follow it further."
            )

    def visit(self, point: Point, *, is_fold: bool = False) -> None:
        """Make a point of the branch the present state."""
        self.take(point.values)
        self.scale = math.exp(point.parameter)

    def _advance(self, length: float, allowed: float) -> float:
        branch, problem = self._branch(), self.problem
        point, distance = branch.ahead(length)
        error = distance / (problem.bend * self.case.time.tolerance)
        if point is not None and error <= allowed:
            tangent = self._tangent_at(branch, point)
            if tangent.parameter * branch.tangent.parameter < 0:
                arc = Arc(problem, branch, Branch(problem, point, tangent))
                self.visit(arc.at(arc.fold(problem.fold_precision)), is_fold=True)
                self.memory["turns"].append({"scale": self.scale, **self.measure()})
            self._move(point, tangent)
            self.status = "finished" if self._has_left_range() else None
        self.resumed(None)
        return error

    def _move(self, point: Point, tangent: Point) -> None:
        self.visit(point)
        self.problem.sizes = np.maximum(self.memory["sizes"], self.largest(np.abs(self.values)))
        self.memory["sizes"], self.memory["p"] = self.problem.sizes.tolist(), point.parameter
        norm = self.problem.norm(tangent)
        self._tangent[...], self.memory["slope"] = tangent.values / norm, tangent.parameter / norm

    def _branch(self) -> Branch:
        self.problem.sizes = np.array(self.memory["sizes"])
        here = Point(self.values.copy(), self.memory["p"])
        return Branch(self.problem, here, Point(self._tangent, self.memory["slope"]))

    def _tangent_at(self, branch: Branch, point: Point) -> Point:
        if not math.isfinite((tangent := branch.tangent_at(point)).parameter):
            raise RunError(
                f"A linear solve did not converge at the scale {self.scale:.6g}, so the branch "
                f"cannot be followed. {self.problem.remedy}"
            )
        return tangent

    def _has_left_range(self) -> bool:
        return not min(self._range) <= self.memory["p"] <= max(self._range)

    @functools.cached_property
    def _range(self) -> list[float]:
        assert self.closure.continuation is not None
        return list(map(math.log, self.closure.continuation))

    @functools.cached_property
    def _tangent(self) -> np.ndarray:
        return np.zeros_like(self.values)
