"""The finite-volume method, as the time loop sees it."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from sympy import Expr

from mgsim.expressions.nodes import Probe
from mgsim.methods.finite_volume.douglas import Douglas
from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.implicit import ImplicitStepper
from mgsim.methods.finite_volume.method import history_arrays, may_be_factorised
from mgsim.methods.finite_volume.readings import Readings, area_of
from mgsim.methods.finite_volume.survey import survey
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.abilities import (
    Boundaries,
    ByRow,
    Derivatives,
    Fields,
    HasRoundingError,
    Probes,
)

if TYPE_CHECKING:
    from mgsim.methods.finite_volume.general.readings import GeneralReadings


class FiniteVolumeStepper(ImplicitStepper, Probes, Boundaries, Derivatives, HasRoundingError):
    """A fixed step is a factorised one where that is safe. Any other is fully implicit."""

    is_monotone = has_been_implicit = True

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.history_arrays = history_arrays(model)
        self.warnings += survey(self.equations.medium, domain)
        self._readings, self._douglas = Readings(self.equations), None
        self._area = functools.cache(functools.partial(area_of, self.equations.medium, domain))
        if may_be_factorised(model):
            self._douglas, self._spare = Douglas(self.equations, self.lines), self.equations.zeros()

    def prepare_steps(self) -> None:
        if self._douglas is None:
            self.integrator  # noqa: B018

    def discretise(self, domain: Domain) -> Equations:
        return Equations(self.model, domain)

    def step(self, time: float, length: float) -> bool:
        with np.errstate(all="ignore"):
            if self._douglas and self._douglas.step(self._fields, time, length, self._spare):
                self._fields, self._spare = self._spare, self._fields
                return True
        return super().step(time, length)

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> ByRow:
        return self._readings.probe(self._fields, point, time).item

    def outflow(self, species: str, boundary: str, time: float, fields: Fields) -> float:
        row = list(self.model.rates).index(species)
        return self._readings.outflow(self._fields, row, boundary, time)

    def area(self, boundary: str) -> float:
        return self._area(boundary)

    def derivative(self, slope: Expr, time: float, fields: Fields) -> np.ndarray:
        return self._general.derivative(self._fields, slope, time)

    def probe_derivative(
        self, slope: Expr, point: Sequence[float], time: float, fields: Fields
    ) -> float:
        return self._general.reduce(self._fields, [Probe(slope, *point)], time)[0]

    @functools.cached_property
    def _general(self) -> "GeneralReadings":
        from mgsim.methods.finite_volume.general.equations import GeneralEquations
        from mgsim.methods.finite_volume.general.readings import GeneralReadings

        return GeneralReadings(GeneralEquations(self.model, self.domain))
