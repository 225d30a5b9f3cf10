"""A closure's steady state, by Newton's method with pseudo-time to bring it near; and its
S-curve. These are for rates that are expressions.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from mgsim.cmc.branch import Continued, ScaledStates
from mgsim.cmc.on_petsc import PetscClosure
from mgsim.errors import InputError, RunError
from mgsim.solvers.continuation import Point
from mgsim.solvers.controller import StepController
from mgsim.solvers.newton import NOISE
from mgsim.solvers.petsc.linear import linear_solver
from mgsim.solvers.petsc.marching import ERROR_ORDER
from mgsim.solvers.petsc.newton import approach_zero
from mgsim.solvers.petsc.shells import Newton
from mgsim.solvers.steady.settling import Doubt, Settling
from mgsim.stepping.stepper import SteadySolver

_NEWTON = {"snes_stol": 1e-10, "snes_max_it": 50}
_MOST_ROUNDS, _STEPS_IN_A_ROUND = 100, 30
_PATIENCE = (
    10  # iterations, after which an update that is only noise beside the largest counts as 0
)
_ANOTHER_STATE = (
    "there is more than one steady state. This is the one that the start leads to in time. For "
    "another, start closer to it, or follow the branch with cmc.continuation."
)
_NOT_REACHED = (
    "the start was not seen to lead to this steady state in time, so it may be unstable, or one of "
    'several. Check it with scheme = "implicit".'
)


class _ClosureSettling(Settling):
    """Its pseudo-time is the closure's own steps in time, and its linear solver is theirs. So the
    input's options for PETSc reach both.
    """

    def __init__(self, solution: PetscClosure) -> None:
        super().__init__(solution.steady_equations(0.0))
        self._solution, self._system = solution, (system := solution.system)
        self.is_linear, self._linear = solution.equations.is_linear, linear_solver(system)
        self._x, self._given, self._found = (system.vector() for _ in range(3))
        comm, size = solution.domain.comm, self._x.local_size
        self._newton = Newton(comm, size, self, system.objects, _NEWTON, system.matrix)

    @property
    def state(self) -> np.ndarray:
        return self._solution.values.copy()

    def begin(self) -> None:
        self.most_rounds, self._pseudo_time = _MOST_ROUNDS, StepController(Fraction(1, 2**20))
        self._was_positive = self._is_positive(self.state)

    def root(self) -> np.ndarray | None:
        if (found := self._newton.root(self._solution.load().array_r)) is None:
            return None
        root = self._stacked(found)
        must_be_positive = self._was_positive and self._pseudo_time.wanted < 1e12
        return None if must_be_positive and not self._is_positive(root) else root

    def march(self, *, is_needed: bool) -> bool:
        """False if the input's options rule adaptive steps out, and a root is known without."""
        try:
            for _ in range(_STEPS_IN_A_ROUND):
                length = max(float(self._pseudo_time.wanted), 1e-100)
                error = self._solution.attempt_implicitly(0.0, length)
                self._pseudo_time.judge(length, error, ERROR_ORDER)
                self._pseudo_time.limit(1e100)
        except InputError:
            if is_needed:
                raise
            return False
        return True

    def residual(self, x: np.ndarray) -> np.ndarray:
        self._x.array_w[:] = x
        self._system.rates(0.0, self._x, self._given)
        return self._given.array_r

    def linearise(self, x: np.ndarray) -> None:
        self._x.array_w[:] = x
        self._system.linearise(0.0, self._x, 0, 1)

    def correction(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        self._x.array_w[:], self._given.array_w[:] = x, residual
        self._linear.solve(self._given, self._found)
        if self._linear.getConvergedReason() <= 0:
            return np.full_like(x, np.nan)
        approach_zero(self._system, self._x, self._found)
        return self._found.array_r

    def size(self, x: np.ndarray, correction: np.ndarray) -> float:
        """For each species by itself. In one norm, a temperature would hide a radical."""
        sizes, updates = (self.equations.largest(np.abs(self._stacked(a))) for a in (x, correction))
        updates[updates <= NOISE * sizes.max() * (self._newton.iterations > _PATIENCE)] = 0
        return float((updates / np.maximum(sizes, 1e-300)).max())

    def _stacked(self, flat: np.ndarray) -> np.ndarray:
        return np.moveaxis(flat.reshape(self._system.shape), -1, 0)

    def _is_positive(self, values: np.ndarray) -> bool:
        """Up to the rounding error of its own species, or of the state that moves."""
        equations = self.equations
        sizes = np.maximum(*(equations.largest(np.abs(a)) for a in (values, self.state)))
        depths = equations.largest(-values - equations.backgrounds)
        return bool((depths <= 1e-9 * sizes + NOISE * sizes.max()).all())


class SettlingClosure(PetscClosure):
    def settle(self) -> None:
        self._settling.begin()
        root, doubt = self._settling.settle()
        if root is None:
            raise RunError(
                'No steady state was found. Follow the run in time, with scheme = "implicit".'
            )
        if doubt:
            message = _ANOTHER_STATE if doubt is Doubt.ANOTHER_STATE else _NOT_REACHED
            self.warnings.append(f"{self.case.origin}: cmc.scheme: {message}")
        self.system.view(self.vector)[...] = np.moveaxis(root, 0, -1)
        self.keep(self.vector)
        self.check_options()

    @functools.cached_property
    def _settling(self) -> _ClosureSettling:
        return _ClosureSettling(self)


class SteadyClosure(SettlingClosure, SteadySolver):
    def solve(self) -> None:
        self.settle()
        self.status = "steady"


class _PetscStates(ScaledStates):
    remedy = 'Give cmc.petsc a direct solver, as in { pc_type = "lu" }.'

    def __init__(self, solution: PetscClosure) -> None:
        super().__init__(solution)
        self._system, self._solver = solution.system, linear_solver(solution.system)
        self._vectors = [solution.system.vector() for _ in range(4)]

    def solve(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """F is linear in the scale, so dF/dp is the part that it scales."""
        system, (state, rates, unmixed, solution) = self._system, self._vectors
        system.view(state)[...] = np.moveaxis(point.values, 0, -1)
        self.solution.scale = 0.0
        system.rates(0.0, state, unmixed)
        self.solution.scale = math.exp(point.parameter)
        system.rates(0.0, state, rates)
        unmixed.aypx(-1, rates)
        system.linearise(0.0, state, 0, -1)
        found = []
        for right_side in (rates, unmixed):
            self._solver.solve(right_side, solution)
            if self._solver.getConvergedReason() <= 0:
                solution.set(np.nan)
            found.append(np.moveaxis(system.view(solution, readonly=True), -1, 0).copy())
        return found[0], found[1]


class ClosureBranch(Continued, SettlingClosure):
    @functools.cached_property
    def problem(self) -> ScaledStates:
        return _PetscStates(self)

    def take(self, values: np.ndarray) -> None:
        super().take(values)
        self.blame_options()
