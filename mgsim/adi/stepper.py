"""The ADI method, as the time loop sees it."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.adi import readings
from mgsim.adi.douglas import NEGLIGIBLE, Douglas
from mgsim.adi.equations import Equations
from mgsim.adi.implicit import Implicit, NoConvergenceError
from mgsim.adi.lines import LineSolver
from mgsim.adi.survey import survey
from mgsim.case.case import Case
from mgsim.expressions.nodes import TIME
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.stepper import Fields, Stepper

_MOST_HALVINGS = 8
# A second-order method takes many steps, whose errors add up. This keeps their sum near the
# tolerance, as it is for the fourth-order method.
_ACCUMULATION = 10


class AdiStepper(Stepper):
    """A fixed step is a factorised one where that is safe. Any other is fully implicit."""

    error_order = 3

    def __init__(self, case: Case, domain: Domain) -> None:
        super().__init__(case, domain)
        self.equations = equations = Equations(case, domain)
        self.warnings += survey(equations.medium, domain)
        self._fields = equations.zeros()
        self._lines = self._douglas = None
        if len(domain.shape) > 1:
            self._lines = LineSolver(equations.medium, domain, case.dtype)
            # A boundary that changes would cost the factorised step its order beside it.
            conditions = [c for b in case.boundary.values() for c in (b.value | b.flux).values()]
            changing = equations.has_surface_reactions or any(c.has(TIME) for c in conditions)
            if case.time.step is not None and not changing:
                self._douglas, self._spare = Douglas(equations, self._lines), equations.zeros()

    def step(self, time: float, length: float) -> bool:
        with np.errstate(all="ignore"):
            if self._douglas and self._douglas.step(self._fields, time, length, self._spare):
                self._fields, self._spare = self._spare, self._fields
                return True
            try:
                self._fields = self._implicit_step(self._fields, time, length, _MOST_HALVINGS)
            except NoConvergenceError:
                return False
        return True

    def attempt(self, time: float, length: float) -> float:
        try:
            with np.errstate(all="ignore"):
                fields, errors, _ = self._implicit.step(self._fields, time, length)
        except NoConvergenceError:
            return math.inf
        assert errors is not None
        error = _ACCUMULATION * self.relative_error(*self._implicit.sizes(errors, fields))
        if error <= 1:
            self._fields = fields
        return error

    def field(self, symbol: Expr) -> np.ndarray:
        return self._fields[self.case.unknowns.index(symbol)]

    def set_fields(self, fields: Mapping[Expr, np.ndarray]) -> None:
        for symbol, values in fields.items():
            np.copyto(self.field(symbol), values)

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> Sequence[float]:
        return list(readings.probe(self.equations, self._fields, point, time))

    def outflow(self, species: str, boundary: str, time: float, fields: Fields) -> float:
        return readings.outflow(self.equations, self._fields, species, boundary, time)

    def area(self, boundary: str) -> float:
        return readings.area(self.equations, boundary)

    def state(self) -> Mapping[str, Block]:
        return {str(u): Block(self.field(u), self.domain.layout) for u in self.case.unknowns}

    @functools.cached_property
    def _implicit(self) -> Implicit:
        return Implicit(self.equations, self._lines, adaptive=self.case.time.step is None)

    def _implicit_step(
        self, old: np.ndarray, time: float, length: float, halvings: int
    ) -> np.ndarray:
        """No second-order method is monotone at every step size, but backward Euler is.

        It stands in where the other would ring or go negative, as it may just after a jump.
        """
        step = None
        with contextlib.suppress(NoConvergenceError):
            step = self._implicit.step(old, time, length)
            if not (step.rings or self._undershoots(old, step.fields)):
                return step.fields
        with contextlib.suppress(NoConvergenceError):
            damped = self._implicit.backward_euler(old, time, length)
            if (step and step.rings) or not self._undershoots(old, damped):
                return damped
        if step is not None:
            return step.fields  # the equations themselves lead below zero
        if halvings == 0:
            raise NoConvergenceError
        middle = self._implicit_step(old, time, length / 2, halvings - 1)
        return self._implicit_step(middle, time + length / 2, length / 2, halvings - 1)

    def _undershoots(self, old: np.ndarray, new: np.ndarray) -> bool:
        backgrounds = [float(species.background) for species in self.case.species.values()]
        lowest = np.array([a.reshape(len(a), -1).min(axis=1) for a in (old, new)], np.float64)
        self.domain.comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
        before, after = lowest + backgrounds
        change, size = self._implicit.sizes(new - old, old)
        slack = NEGLIGIBLE * change + 20 * np.finfo(old.dtype).eps * size
        return bool(((before >= -1000 * slack) & (after < np.minimum(before, 0) - slack)).any())
