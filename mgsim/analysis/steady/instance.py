"""An input with its terms in t frozen: its steady problem, and the measurements of a state."""

import functools
import gc
import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from mgsim.analysis.steady.start import Setting
from mgsim.case.case import Case
from mgsim.diagnostics.measurements import Measurements
from mgsim.model.model import model_of
from mgsim.parallel.domain import Domain
from mgsim.run.initial import field_attributes, initial_deviation
from mgsim.run.resources import FEW_CELLS
from mgsim.solvers.steady.problem import Sizes, SteadyProblem
from mgsim.stepping.abilities import Constraints, Inspects, SteadyStates
from mgsim.stepping.times import inside
from mgsim.storage.snapshots import Field

_AT_REST = 1e-6  # of the slow rate: a motion that the grid or a distant wall may cause
_UNIFORM = 1e-7  # of a row's size


class Instance:
    """`pose` gives it its `problem`. Every method is collective."""

    problem: SteadyProblem

    def __init__(
        self, case: Case, setting: Setting, comm: MPI.Comm, ranks: tuple[int, ...]
    ) -> None:
        self.case, self._time = case, setting.time
        held = case.expanded_about(setting.backgrounds)
        if case.solver.precision != "double":
            held = held.changed(solver=held.solver.model_copy(update={"precision": "double"}))
        self.domain = Domain(case.grid, comm, ranks)
        self._stepper = stepper = setting.method.build(model_of(held), self.domain)
        if not isinstance(stepper, SteadyStates):
            self.close()
            message = f"the {setting.method.name} method has no steady states. Choose another"
            raise case.refusal("solver.method", message)
        # The fields have yet to feel a jump at this time.
        self.equations = stepper.steady_equations(inside(0, setting.time)[1])

    def pose(self, state: np.ndarray, sizes: Sizes, anchor: Callable[[], np.ndarray]) -> None:
        self.problem = SteadyProblem(self.equations, state, sizes, anchor)

    def initial(self) -> np.ndarray:
        """The input's species at t = 0."""
        found, held = np.zeros(self.equations.shape), self._stepper.case
        for row, (name, species) in enumerate(held.species.items()):
            found[row] = initial_deviation(self.case, self.domain, name, species.background)
        return found

    def measure(self, state: np.ndarray) -> Measurements:
        """They last until the next call."""
        stepper = self._stepper
        stepper.set_fields(dict(zip(stepper.case.unknowns, state, strict=True)))
        if self.equations.eliminates_fields and stepper.model.constraints:
            assert isinstance(stepper, Constraints)
            stepper.settle(self.equations.time)
        return Measurements(stepper, self._time)

    def warnings(self) -> list[str]:
        """The method's, for the state that was last measured."""
        self._stepper.warnings.clear()
        if isinstance(self._stepper, Inspects):
            self._stepper.inspect(self._time)
        prefix = f"at t = {self._time:.6g} "
        return [warning.removeprefix(prefix) for warning in self._stepper.warnings]

    def fields(self, measurements: Measurements) -> dict[str, Field]:
        """Those of the output, and whatever else a run needs to start from them."""
        case, known = self.case, self._stepper.case.fields
        names = list(case.output_fields)
        for symbol in case.unknowns:
            name = symbol.name.removeprefix("phi_")
            names += [] if {name, symbol.name} & set(names) else [name]
        return {
            n: Field(functools.partial(measurements.field, known[n]), field_attributes(case, n))
            for n in names
        }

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

    def close(self) -> None:
        self._stepper.close()
        self.domain.close()
        for name in ("problem", "equations", "_stepper"):
            vars(self).pop(name, None)
        if math.prod(self.case.grid.shape) > FEW_CELLS:
            gc.collect()  # cycles in a stepper would keep its arrays alive
