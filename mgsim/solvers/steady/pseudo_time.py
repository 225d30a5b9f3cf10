"""Newton's method for a `SteadyProblem`, and the implicit Euler steps that bring it near.

A step of length h solves (M / h - J) d = G(u). Its error is about half of the same inverse times
G(u + d) - G(u). That need only be small enough for the state to go the way that it would in time.
"""

import contextlib
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from mgsim.errors import InputError
from mgsim.model.depletion import depletion_of
from mgsim.solvers.controller import StepController
from mgsim.solvers.petsc.library import Objects
from mgsim.solvers.petsc.shells import Newton
from mgsim.solvers.steady.problem import SteadyProblem
from mgsim.solvers.steady.settling import FIRST_REACH, Doubt, Settling

REDUCTION = 1e-5  # of the error, by a linear solve for Newton's method
_STEP_ERROR, _STEPS_IN_A_ROUND = 0.05, 8
_MOST_ITERATIONS = 25
_RUNAWAY, _SLIGHT = 100, 1e-4  # times the size of a row
_UNDERSHOOT = 1e-3  # of its scale: a concentration that is further below zero is no root


class PseudoTime(Settling):
    """`heed` is called between the costly parts, and may raise an error to end them."""

    most_rounds = 40

    def __init__(self, problem: SteadyProblem, state: np.ndarray, heed: Callable[[], None]) -> None:
        super().__init__(equations := problem.equations)
        self._problem, self._state, self._heed = problem, state, heed
        depletion = depletion_of(equations.model)
        self._levels = depletion.levels if equations.is_monotone else []
        lowest = -equations.largest(-state - equations.backgrounds)
        negative = np.flatnonzero(lowest < -_UNDERSHOOT * problem.scales)
        self._positive = sorted(depletion.positivity.kept(frozenset(negative.tolist())))
        problem.review(state)
        self._first_sizes, self._sizes_of = problem.sizes.seen, dict[int, np.ndarray | float]()
        self._controller = StepController(Fraction(1e-3 / problem.slow_rate))
        self.newton_steps = self.steps = 0
        self._growths, self._last = 0, math.inf  # of the updates in one solve

    @property
    def state(self) -> np.ndarray:
        return self._state

    def root(self) -> np.ndarray | None:
        """Beside a state that runs away, anything small would pass for one. So a root that is far
        below such a state is found again, to its own size.
        """
        equations, sizes = self.equations, self._problem.sizes
        seen, root = sizes.seen, self._root_from(self._state)
        is_rising = equations.largest(np.abs(self._state)) > seen / 2
        for is_last in [False] * _MOST_ITERATIONS + [True]:
            if root is None:
                break
            own = np.maximum(self._first_sizes, equations.largest(np.abs(root)))
            if is_last or not (runs_away := is_rising & (sizes.seen > _RUNAWAY * own)).any():
                self._sizes_of[id(root)] = sizes.seen
                break
            sizes.seen = np.where(runs_away, own, sizes.seen)
            root = self._root_from(root)
        sizes.seen = np.maximum(sizes.seen, seen)
        return root

    def settle(self, first_reach: float = FIRST_REACH) -> tuple[np.ndarray | None, Doubt | None]:
        """It leaves the sizes as they were for the root."""
        root, doubt = super().settle(first_reach)
        if root is not None:
            self._problem.sizes.seen = self._sizes_of[id(root)]
        return root, doubt

    def march(self, *, is_needed: bool) -> bool:
        problem, controller = self._problem, self._controller
        for _ in range(_STEPS_IN_A_ROUND):
            self._heed()
            length = float(controller.wanted)
            with np.errstate(all="ignore"):
                state, error = self._attempt(length)
            if controller.judge(length, error, 2):
                self._state, self.steps = state, self.steps + 1
                problem.sizes.note(self.equations, state)
        return 1e-30 < float(controller.wanted) * problem.slow_rate < 1e30

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._problem.residual(x.reshape(self.equations.shape)).ravel()

    def linearise(self, x: np.ndarray) -> None:
        self._linearised = self._problem.linearise(x.reshape(self.equations.shape))

    def correction(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        problem, shape = self._problem, self.equations.shape
        state, self.newton_steps = x.reshape(shape), self.newton_steps + 1
        with problem.system(self._linearised, 0.0) as system:
            update, multipliers = system.solve_all(residual.reshape(shape), 0.0, REDUCTION)
        if not math.isfinite(size := problem.size(update)):
            return np.full_like(x, np.nan)
        problem.scales = problem.sizes.scales(self.equations, state + update)
        # What a total's multiplier takes up is part of the residual too.
        pairs = zip(multipliers, problem.invariants.directions, strict=False)
        excess = max((problem.size(y * direction) for y, direction in pairs), default=0)
        self._size = max(problem.size(update), 1e-3 * excess / problem.slow_rate)
        self._size = max(self._size, float(self._stop_at_levels(state, update)))
        self._growths += size > self._last and not self._levels
        self._last = size
        return np.full_like(x, np.nan) if self._growths > 3 else -update.ravel()

    def size(self, x: np.ndarray, correction: np.ndarray) -> float:
        return self._size

    def _root_from(self, root: np.ndarray) -> np.ndarray | None:
        """Its symmetries may differ from those of the start, as when a front has reached a wall."""
        problem = self._problem
        problem.review(root)
        for _ in range(3):
            if (found := self._newton(root)) is None:
                return None
            root = problem.invariants.complete(found)
            if not problem.review(root):
                break
        return root if self._is_positive(root) and self._is_at_rest(root) else None

    @np.errstate(all="ignore")
    def _is_at_rest(self, root: np.ndarray) -> bool:
        """Whether its rates are below those that a slight error would give. Newton's method sees
        only its updates, which a linear solve that has lost all its digits may make small.
        """
        problem, equations = self._problem, self.equations
        rates = problem.rates(root)
        error = _SLIGHT * problem.scales * (1 + equations.random("slight error"))
        allowed = equations.largest(np.abs(problem.rates(root + error) - rates))
        return bool((equations.largest(np.abs(problem.residual(root, rates))) <= allowed).all())

    def _newton(self, start: np.ndarray) -> np.ndarray | None:
        equations = self.equations
        self._heed()
        self._growths, self._last = 0, math.inf
        # The edge of an exhausted zone moves by a cell in a few iterations.
        most = _MOST_ITERATIONS + 4 * max(equations.domain.grid.shape) * bool(self._levels)
        with contextlib.closing(Objects({}, InputError)) as objects:
            newton = Newton(equations.domain.comm, start.size, self, objects, {"snes_max_it": most})
            found = newton.root(start.ravel())
        vars(self).pop("_linearised", None)
        return None if found is None else found.reshape(equations.shape)

    def _attempt(self, length: float) -> tuple[np.ndarray, float]:
        problem, state = self._problem, self._state
        problem.scales = problem.sizes.scales(self.equations, state)
        before = problem.residual(state)
        with problem.system(problem.linearise(state), 1 / length) as system:
            change = system.solve(before, 1e-3)
            self._stop_at_levels(state, change)
            state = problem.invariants.complete(state + change)
            error = system.solve(problem.residual(state) - before, 1e-2) / 2
        if not (math.isfinite(problem.size(change)) and self._is_positive(state)):
            return state, math.inf
        problem.scales = problem.sizes.scales(self.equations, state)
        return state, problem.size(error) / _STEP_ERROR

    def _is_positive(self, state: np.ndarray) -> bool:
        depths = self.equations.largest(-state - self.equations.backgrounds) / self._problem.scales
        return bool((depths[self._positive] <= _UNDERSHOOT).all())

    def _stop_at_levels(self, state: np.ndarray, update: np.ndarray) -> bool:
        """Where a rate is steep because a species runs out, a cell that would cross the ramp stops
        on it. One that leaves it may do so by a tiny step that a large one follows. So this returns
        whether any cell changes by much of its distance from a level: the solve has then not ended.
        """
        worst = 0.0
        for row, position, width in self._levels:
            height, change = state[row] - position, update[row]
            crosses = np.where(height > width, height + change < 0, False)
            crosses |= (height < -width) & (height + change > width)
            np.copyto(change, width / 2 - height, where=crosses)
            if row in self._positive and position == -self.equations.backgrounds[row].item():
                np.copyto(change, -height, where=(height >= 0) & (height + change < 0))
            worst = max(worst, float((np.abs(change) / (np.abs(height) + width)).max()))
        return bool(self._levels) and self.equations.largest(np.array([[worst]])).item() > 0.5
