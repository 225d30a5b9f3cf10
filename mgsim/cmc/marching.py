"""The two schemes that follow a closure in time."""

import functools
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.cmc.on_petsc import PetscClosure
from mgsim.cmc.study import Studied
from mgsim.methods.reaction import ReactionStep
from mgsim.solvers.petsc.linear import linear_solver
from mgsim.solvers.petsc.marching import ERROR_ORDER
from mgsim.stepping.doubling import DoublingStepper
from mgsim.stepping.stepper import Stepper
from mgsim.stepping.times import inside


class ImplicitClosure(PetscClosure, Stepper):
    """PETSc's implicit steps, with the exact Jacobian."""

    error_order = ERROR_ORDER

    def step(self, time: float, length: float) -> bool:
        self.span = inside(time, length)
        self.require_valid_dissipation(self.span[0])
        self.load()
        return self.steps.step(time, length, self.span) and self.keep(self.vector)

    def attempt(self, time: float, length: float) -> float:
        return self.attempt_implicitly(time, length)


class StudyClosure(Studied, ImplicitClosure):
    pass


class CrankNicolsonClosure(PetscClosure, DoublingStepper):
    """Strang splitting: half a step of w by RK4, a Crank-Nicolson step of the rest with N at the
    middle of the step, and half a step of w.
    """

    error_order = 3

    def step(self, time: float, length: float) -> bool:
        middle, system = time + length / 2, self.system
        self.require_valid_dissipation(middle)
        if not self._react(time, length / 2):
            return False
        solver, rates, change = self._linear
        system.rates(middle, self.load(), rates, reacts=False)
        system.linearise(middle, self.vector, 1 / length, -0.5, reacts=False)
        with system.objects.blaming_the_options():
            solver.solve(rates, change)
        change.axpy(1, self.vector)
        is_solved = solver.getConvergedReason() > 0
        return is_solved and self.keep(change) and self._react(middle, length / 2)

    def _react(self, time: float, length: float) -> bool:
        fields = [field.copy() for field in self.fields.values()]
        failed = self._reaction(fields, time, length)
        for old, new in zip(self.fields.values(), fields, strict=True):
            np.copyto(old, new, where=self.is_free)
        return not self.domain.comm.allreduce(failed, MPI.LOR)

    @functools.cached_property
    def _reaction(self) -> ReactionStep:
        return ReactionStep(self.model, self.domain)

    @functools.cached_property
    def _linear(self) -> tuple[Any, Any, Any]:
        return linear_solver(self.system), self.system.vector(), self.system.vector()
