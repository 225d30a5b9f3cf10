"""A flame's steady state, and its S-curve."""

import functools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from mgsim.case.idle import STEADY_END
from mgsim.cmc.branch import Continued, ScaledStates
from mgsim.cmc.flames.relaxation import Pace, relax, relaxed
from mgsim.cmc.flames.solution import Flame
from mgsim.cmc.flames.table import Flamelets
from mgsim.errors import RunError
from mgsim.parallel.pencils import Block
from mgsim.solvers.continuation import Arc, Branch, Point, zero_between
from mgsim.solvers.controller import StepController
from mgsim.stepping.abilities import Reports, Variable
from mgsim.stepping.stepper import SteadySolver

# Shares of the largest rise in temperature at equilibrium: above which a flame surely burns, and
# below which it is out.
_HOT, _COLD = 0.5, 0.05
_INERT = 10.0  # kelvin: with a smaller rise at equilibrium, there is no flame to look for
_LOWER_SCALES = 1e-1, 1e-2, 1e-4, 1e-8
_MOST_STEPS, _MANY_SPECIES = 1000, 200
_STEEP = 4.0  # ds/dp
_SLOW = 0.15  # the ratio of two updates from which a factorisation is renewed


class FlameStates(ScaledStates):
    """A factorisation costs as much as ten iterations, so a corrector keeps one while it can."""

    remedy = "Use fewer cells in space, or follow the flame in time."
    precision, fold_precision, most_iterations, bend = 1e-8, 1e-5, 40, 50
    solution: Flame
    _response: np.ndarray | None = None  # dY/dp, by the present factorisation
    _found: Point | None = None

    def units(self) -> np.ndarray:
        return self.sizes + 1e-10

    def root(self, predicted: Point, normal: Point) -> Point | None:
        self._response, self._last = None, math.inf
        self._found = found = super().root(predicted, normal)
        if found is not None and (self.solution.largest(-found.values) > self.units() / 100).any():
            return None
        return found

    def update(self, point: Point, normal: Point) -> Point:
        update, gas = super().update(point, normal), self.solution.equations.gas
        if (size := self.norm(update)) > _SLOW * self._last or gas.levels:
            self._response = None
        self._last = size
        if gas.levels and size > self.precision:
            return update._replace(values=gas.towards(point.values, update.values) - point.values)
        return update

    def direction(self, point: Point, normal: Point) -> Point:
        """The corrector's own factorisation is near enough, unless the branch may turn here."""
        if point is self._found and self._response is not None:
            rough = Point(self._response, 1)
            sense = self.dot(rough.values, normal.values) + normal.parameter
            if self.norm(rough) < _STEEP:
                return rough.times(math.copysign(1, sense))
        self._response = None
        with np.errstate(all="ignore"):
            return super().direction(point, normal)

    def solve(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        flame = self.solution
        flame.scale = math.exp(point.parameter)
        rates = flame.equations.rates(point.values, 0.0)
        if self._response is None:
            flame.lines.factorise(point.values, 0.0, 0.0)
            self._response = flame.lines.solve(flame.equations.mixing(point.values), 1e-7)
        return flame.lines.solve(rates, 1e-4), self._response


class SettlingFlame(Flame, Reports):
    def settle(self) -> None:
        """From the present fields."""
        self.conclude(relaxed(self, self.values.copy()))

    def conclude(self, root: np.ndarray | None) -> None:
        """With the state that pseudo-time has led to. If the input starts at equilibrium and that
        is no hot flame, one is followed up from a lower N, which shows whether any exists.
        """
        assert self.case.chemistry is not None
        limit, reach = None, ""
        seeks_a_flame = self.case.chemistry.start == 1 and self._full_rise > _INERT
        if seeks_a_flame and (root is None or self._rise(root) < _HOT * self._full_rise):
            burning, limit = self._from_a_lower_scale()
            root = root if burning is None else burning
        if limit is not None:
            reach = f" It burns only up to {limit:.6g} times the input's N."
        if root is None:
            raise RunError(
                f'No steady state was found.{reach} Follow it in time, with scheme = "implicit".'
            )
        self.take(root)
        was_lit = self.case.chemistry.start != 0
        rise = self._rise(root)
        is_out = limit is not None or rise < max(_COLD * self._full_rise, _INERT)
        self.memory["burning"] = not is_out
        if is_out and (was_lit or not self.closure.continuation):
            self.warnings.append(
                f"the flame {'is out' if was_lit else 'has not lit'}: this steady state is at most "
                f"{rise:.3g} K above the unburnt mixture.{reach}"
            )
        self.inspect(0.0)

    @functools.cached_property
    def problem(self) -> FlameStates:
        return FlameStates(self)

    def _from_a_lower_scale(self) -> tuple[np.ndarray | None, float | None]:
        """The burning state; or else the scale at which the flame goes out, if known."""
        scale, streams = self.scale, self.equations.streams
        burnt = np.expand_dims(
            streams.mixed + streams.burning, tuple(range(1, self.values.ndim - 1))
        )
        try:
            for share in _LOWER_SCALES[: 2 if self.lines.are_coupled else None]:
                self.scale = share * scale
                root = relaxed(self, burnt + np.zeros_like(self.values))
                if root is not None and self._rise(root) > _HOT * self._full_rise:
                    return self._follow(Point(root, math.log(self.scale)), math.log(scale))
            return None, None
        finally:
            self.scale = scale

    def _follow(self, point: Point, goal: float) -> tuple[np.ndarray | None, float | None]:
        problem, controller = self.problem, StepController(Fraction(1, 8))
        problem.sizes = self.largest(point.values)
        tangent = problem.tangent(point, Point(0 * point.values, 1.0))
        for _ in range(_MOST_STEPS):
            branch, length = Branch(problem, point, tangent), float(controller.wanted)
            found, distance = branch.ahead(length)
            if not controller.judge(length, distance / 0.01, 2) or found is None:
                continue
            point, tangent = found, branch.tangent_at(found)
            if point.parameter >= goal or tangent.parameter < 0:
                return _at_the_goal(Arc(problem, branch, Branch(problem, point, tangent)), goal)
            problem.sizes = np.maximum(problem.sizes, self.largest(point.values))
            tangent = tangent.times(1 / problem.norm(tangent))
        return None, None

    def _rise(self, state: np.ndarray) -> float:
        rise = self.equations.temperature(state) - self.mixing_temperature
        return float(self.largest(rise[None])[0])

    @functools.cached_property
    def _full_rise(self) -> float:
        streams = self.equations.streams
        burnt = self.equations.gas.temperature(streams.mixed + streams.burning, streams.enthalpy)
        return float((burnt - self.mixing_temperature).max())


def _at_the_goal(arc: Arc, goal: float) -> tuple[np.ndarray | None, float | None]:
    """On an arc that passes it, or turns back."""
    end = arc.fold(FlameStates.fold_precision) if arc.end.tangent.parameter < 0 else 1.0
    if (farthest := arc.at(end).parameter - goal) < 0:
        return None, math.exp(goal + farthest)
    first = arc.start.point.parameter - goal
    share = zero_between(lambda s: arc.at(s * end).parameter - goal, first, farthest, 1e-9)
    return arc.at(share * end).values, None


class SteadyFlame(SettlingFlame, SteadySolver):
    def solve(self) -> None:
        """A large solve takes one step in each call, so that it can be stopped and continued."""
        is_large = self.lines.are_coupled or len(self.values) > _MANY_SPECIES
        if not is_large or self.case.time.end < STEADY_END:  # its steps count as time
            self.settle()
        elif "pace" not in self.memory:
            self.memory["pace"], self.status = Pace(), None
            return
        else:
            state, pace = relax(self, self.values.copy(), Pace(*self.memory.pop("pace")))
            if pace and not pace.is_hopeless:
                self.take(state)
                self.memory["pace"] = pace
                return
            self.conclude(None if pace else state)
        self.status = "steady"

    def results(self) -> dict[str, Any]:
        return {"burning": self.memory["burning"]}


class FlameBranch(SettlingFlame, Continued):
    def failure(self, length: float) -> str:
        return (
            f"the S-curve is lost at the scale {self.scale:.6g}, where the peak is "
            f"{self.largest(self.temperature[None])[0]:.5g} K. Give cmc.eta more cells round it."
        )

    def visit(self, point: Point, *, is_fold: bool = False) -> None:
        super().visit(point)
        if self.closure.table:
            self._flamelets.add(is_fold=is_fold)

    def state(self) -> Mapping[str, Block]:
        return {**super().state(), **(self._flamelets.state() if self.closure.table else {})}

    def datasets(self) -> dict[str, dict[str, Variable]]:
        return {"flamelets": self._flamelets.table()} if self.closure.table else {}

    @functools.cached_property
    def _flamelets(self) -> Flamelets:
        return Flamelets(self)
