"""A stepper whose steps are all fully implicit."""

import abc
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr

from mgsim.methods.finite_volume.gathered import GatheredIntegrator
from mgsim.methods.finite_volume.integrator import Floors, Integrator
from mgsim.methods.finite_volume.inverses import AlternatingInverse, DirectInverse
from mgsim.methods.finite_volume.lines import LineSolver
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.parallel.tiles import aligned
from mgsim.solvers.stages import LinearSolver
from mgsim.stepping.abilities import History, SteadyStates
from mgsim.stepping.stepper import Stepper

if TYPE_CHECKING:
    from mgsim.solvers.steady.equations import SteadyEquations


class ImplicitStepper(Stepper, History, SteadyStates):
    """A subclass says how the model is discretised, and may take cheaper steps where it can."""

    error_order = 3
    order_in_space = 2
    is_monotone: bool  # whether its differences in space keep concentrations from going negative
    history_arrays: int  # as for an `Integrator`

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self._fields = aligned((len(model.species), *domain.shape), self.case.dtype)
        self._rows = {symbol: row for row, symbol in enumerate(self.case.unknowns)}
        self._is_current = False  # whether the integrator has taken up `memory` and the history

    @abc.abstractmethod
    def discretise(self, domain: Domain) -> Any:
        """The equations on a domain, as a `System`."""

    @functools.cached_property
    def equations(self) -> Any:
        return self.discretise(self.domain)

    def steady_equations(self, time: float) -> "SteadyEquations":
        from mgsim.methods.finite_volume.steady import FiniteVolumeSteady

        return FiniteVolumeSteady(self.equations, time, self.order_in_space)

    def step(self, time: float, length: float) -> bool:
        return self._advance(time, length, None) < math.inf

    def attempt(self, time: float, length: float) -> float:
        return self._advance(time, length, self.floors)

    def field(self, symbol: Expr) -> np.ndarray:
        return self._fields[self._rows[symbol]]

    def set_fields(self, fields: Mapping[Expr, np.ndarray]) -> None:
        for symbol, values in fields.items():
            np.copyto(self.field(symbol), values)

    def state(self) -> Mapping[str, Block]:
        return {str(u): Block(self.field(u), self.domain.layout) for u in self.case.unknowns}

    def history(self) -> Mapping[str, Block]:
        names = ["linearised", *(f"change_back_{n}" for n in range(1, self.history_arrays))]
        arrays = self.integrator.history if self._is_current else self._saved_history
        return {
            f"{name}_{u}": Block(field, self.domain.layout)
            for name, array in zip(names, arrays, strict=False)
            for u, field in zip(self.case.unknowns, array, strict=True)
        }

    def record(self) -> dict[str, Any]:
        return self.memory | ({"implicit": self.integrator.memory} if self._is_current else {})

    def forget(self) -> None:
        self.memory.pop("implicit", None)
        self._is_current = False

    def passed_a_switch(self) -> None:
        if self._is_current:
            self.integrator.forget_steps()

    def close(self) -> None:
        if isinstance(integrator := vars(self).get("integrator"), GatheredIntegrator):
            integrator.close()

    @property
    def is_gathered(self) -> bool:
        """Whether the linear solver is a direct one, which needs the whole grid."""
        return bool(self.history_arrays)

    def linear_solver(self, equations: Any) -> LinearSolver:
        return (
            DirectInverse(equations)
            if self.is_gathered
            else AlternatingInverse(equations, self.lines)
        )

    @functools.cached_property
    def lines(self) -> LineSolver:
        return LineSolver(self.equations.sweeping_medium(), self.domain, self.case.dtype)

    @functools.cached_property
    def integrator(self) -> Integrator | GatheredIntegrator:
        def build(equations: Any) -> Integrator:
            parts = self.model, equations, self.linear_solver(equations), self.history_arrays
            return Integrator(*parts, is_monotone=self.is_monotone)

        if self.is_gathered and self.domain.comm.size > 1:
            history = self._saved_history
            return GatheredIntegrator(self.domain, history, lambda d: build(self.discretise(d)))
        return build(self.equations)

    @functools.cached_property
    def _saved_history(self) -> np.ndarray:
        """Until there is an integrator, which may never be needed."""
        return np.zeros((self.history_arrays, *self._fields.shape), self._fields.dtype)

    def resumed_integrator(self) -> Integrator | GatheredIntegrator:
        """Once it has taken up any memory and history that a restart has brought."""
        if not self._is_current:
            self.integrator.resume(self._saved_history, self.memory.pop("implicit", {}))
            self._is_current = True
        return self.integrator

    def _advance(self, time: float, length: float, floors: Floors | None) -> float:
        outcome = self.resumed_integrator().advance(self._fields, time, length, floors)
        self.error_order, self.growth = outcome.error_order, outcome.growth
        self.sizes = outcome.sizes if len(outcome.sizes) else self.sizes
        return outcome.error
