"""A closure whose rates are expressions, as PETSc solves it."""

import functools
from typing import Any

import numpy as np

from mgsim.cmc.solution import ClosureSolution, Dissipation
from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.jacobian import Assembly
from mgsim.methods.finite_volume.steady import FiniteVolumeSteady
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.solvers.petsc.library import Objects
from mgsim.solvers.petsc.marching import PetscSteps
from mgsim.solvers.petsc.system import PetscSystem
from mgsim.stepping.abilities import SteadyStates
from mgsim.stepping.stepper import floored_sizes
from mgsim.stepping.times import inside


class PetscClosure(ClosureSolution, SteadyStates):
    _has_checked_options = _has_blamed_options = False
    equations: Equations

    def __init__(
        self, model: Model, domain: Domain, dissipation: Dissipation | None = None
    ) -> None:
        super().__init__(model, domain, dissipation)
        self.equations = equations = Equations(model, domain, self.given, self.medium)
        objects = Objects(self.closure.petsc, functools.partial(self.case.refusal, "cmc.petsc"))
        steep = sorted(depletion_of(model).singular)
        self.system = PetscSystem(equations, Assembly(equations), objects, self.is_free, steep)
        self.vector = self.system.vector()
        self.steps = PetscSteps(self.system, self.vector)

    def attempt_implicitly(self, time: float, length: float) -> float:
        """As `Stepper.attempt`."""
        self.span, tolerance = inside(time, length), self.case.time.tolerance
        self.require_valid_dissipation(self.span[0])
        sizes = floored_sizes(self.system.sizes(self.load()), self.case.dtype, tolerance)
        error = self.steps.attempt(time, length, self.span, tolerance, sizes)
        return error if error > 1 or self.keep(self.vector) else np.inf

    def steady_equations(self, time: float) -> FiniteVolumeSteady:
        return FiniteVolumeSteady(self.equations, time)

    def load(self) -> Any:
        """The fields, as a PETSc vector."""
        self.system.view(self.vector)[...] = np.moveaxis(self.values, 0, -1)
        return self.vector

    def keep(self, vector: Any) -> bool:
        """Take a vector as the fields, if it is finite. Collective."""
        is_finite = bool(np.isfinite(vector.norm()))
        if is_finite:
            self.take(np.moveaxis(self.system.view(vector, readonly=True), -1, 0))
        self.blame_options()
        return is_finite

    def blame_options(self) -> None:
        if self.system.objects.options_have_failed and not self._has_blamed_options:
            self._has_blamed_options = True
            self.warnings.append(
                f"{self.case.origin}: cmc.petsc: a linear solve with these options did not "
                "converge, and was done again with others. Change or remove them."
            )

    def inspect(self, time: float) -> None:
        super().inspect(time)
        self.check_options()

    def check_options(self) -> None:
        """Warn of those that PETSc has not read, the first time that this is called."""
        if not self._has_checked_options:
            self._has_checked_options = True
            for name in self.system.objects.unused_options():
                message = (
                    "was not read by PETSc. It is misspelt, or for a solver that is not in use"
                )
                self.warnings.append(f"{self.case.origin}: cmc.petsc.{name}: {message}.")

    def close(self) -> None:
        self.system.objects.close()
