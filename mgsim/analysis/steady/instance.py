"""An input with its terms in t frozen: its steady problem, and the measurements of a state."""

import functools
import gc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.analysis.steady.start import Setting
from mgsim.case.case import Case
from mgsim.diagnostics.measurements import Measurements
from mgsim.model.model import model_of
from mgsim.parallel.domain import Domain
from mgsim.run.initial import field_attributes, initial_deviation
from mgsim.run.resources import FEW_CELLS
from mgsim.solvers.steady.equations import SteadyEquations
from mgsim.solvers.steady.problem import Sizes, SteadyProblem
from mgsim.stepping.abilities import Constraints, Inspects, SteadyStates
from mgsim.stepping.times import inside
from mgsim.storage.snapshots import Field

_AT_REST = 1e-6  # of the slow rate: a motion that the grid or a distant wall may cause
_UNIFORM = 1e-7  # of a row's size


class Reading(NamedTuple):
    """Of a state. Its `fields` can be had only until the next reading."""

    series: dict[str, float]
    fields: dict[str, Field]  # those of the output, and whatever else a run needs to start
    warnings: list[str]  # the method's


def initial_state(case: Case, equations: SteadyEquations) -> np.ndarray:
    """An input's species at t = 0, as some equations hold them."""
    found = np.zeros(equations.shape)
    for row, (name, species) in enumerate(equations.model.case.species.items()):
        found[row] = initial_deviation(case, equations.domain, name, species.background)
    return found


class Instance:
    """`pose` gives it its `problem`. Every method is collective."""

    problem: SteadyProblem

    def __init__(
        self, case: Case, setting: Setting, comm: MPI.Comm, ranks: tuple[int, ...]
    ) -> None:
        self.case, self._time, self._users = case, setting.time, 1
        held = case.expanded_about(setting.backgrounds)
        if case.solver.precision != "double":
            held = held.changed(solver=held.solver.model_copy(update={"precision": "double"}))
        self.domain = Domain(case.grid, comm, ranks)
        self._stepper = stepper = setting.method.build(model_of(held), self.domain)
        if not isinstance(stepper, SteadyStates):
            self.close()
            message = f"the {setting.method.name} method has no steady states. Choose another"
            raise case.refusal("solver.method", message)

    @functools.cached_property
    def equations(self) -> SteadyEquations:
        """The fields have yet to feel a jump at the time."""
        assert isinstance(self._stepper, SteadyStates)
        return self._stepper.steady_equations(inside(0, self._time)[1])

    def pose(self, state: np.ndarray, sizes: Sizes, anchor: Callable[[], np.ndarray]) -> None:
        self.problem = SteadyProblem(self.equations, state, sizes, anchor)

    def initial(self) -> np.ndarray:
        return initial_state(self.case, self.equations)

    def read(
        self, state: np.ndarray, series: Mapping[str, Expr] | None = None, time: float | None = None
    ) -> Reading:
        """By default with the input's own `series`, and at its own `time`."""
        stepper, known = self._stepper, self._stepper.case.fields
        time = self._time if time is None else time
        stepper.set_fields(dict(zip(stepper.case.unknowns, state, strict=True)))
        if stepper.model.constraints and self.equations.eliminates_fields:
            assert isinstance(stepper, Constraints)
            stepper.settle(self.equations.time)
        measurements = Measurements(stepper, time)
        found = measurements.series(series or self.case.output.series)
        fields = {
            name: Field(functools.partial(measurements.field, known[name]), attributes)
            for name, attributes in self._attributes.items()
        }
        stepper.warnings.clear()
        if isinstance(stepper, Inspects):
            stepper.inspect(time)
        prefix = f"at t = {time:.6g} "
        return Reading(
            found, fields, [warning.removeprefix(prefix) for warning in stepper.warnings]
        )

    @functools.cached_property
    def _attributes(self) -> dict[str, dict[str, Any]]:
        """Of the fields that a snapshot holds."""
        names = list(self.case.output_fields)
        for symbol in self.case.unknowns:
            name = symbol.name.removeprefix("phi_")
            names += [] if {name, symbol.name} & set(names) else [name]
        return {name: field_attributes(self.case, name) for name in names}

    def speeds(self, state: np.ndarray) -> dict[str, float]:
        """Along each symmetry that changes a steady state. Those that mean nothing are 0."""
        problem = self.problem
        problem.residual(state)
        pairs = zip(problem.motion.speeds.items(), problem.motion.rates, strict=True)
        return {
            symmetry.name(self.equations): speed if rate > _AT_REST * problem.slow_rate else 0.0
            for (symmetry, speed), rate in pairs
        }

    def is_uniform(self, state: np.ndarray, share: float = _UNIFORM) -> bool:
        """Where each species exists."""
        equations = self.equations
        presences = (equation.unknown.presence for equation in equations.model.held)
        exists = np.array([self.domain.evaluate(p, {}, np.dtype(bool)) for p in presences])
        exists &= np.array(np.broadcast_arrays(*equations.measures)) > 0
        spreads = sum(equations.largest(np.where(exists, s * state, -np.inf)) for s in (1, -1))
        return bool((spreads <= share * self.problem.scales).all())

    def shared(self) -> "Instance":
        """Itself, for another user. It lasts until all have closed it."""
        self._users += 1
        return self

    def close(self) -> None:
        self._users -= 1
        if self._users:
            return
        self._stepper.close()
        self.domain.close()
        for name in ("problem", "equations", "_stepper"):
            vars(self).pop(name, None)
        if math.prod(self.case.grid.shape) > FEW_CELLS:
            gc.collect()  # cycles in a stepper would keep its arrays alive
