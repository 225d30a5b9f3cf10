"""General finite volumes, as the time loop sees them."""

import functools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.methods.fields import judge_balance, unsolved
from mgsim.methods.finite_volume.general.equations import GeneralEquations
from mgsim.methods.finite_volume.general.inverse import GeneralInverse
from mgsim.methods.finite_volume.general.readings import GeneralReadings
from mgsim.methods.finite_volume.general.survey import (
    leaks_of_fields,
    terms_beside_the_flux,
    walls_beside_values,
    walls_in_the_flow,
)
from mgsim.methods.finite_volume.implicit import ImplicitStepper
from mgsim.methods.finite_volume.integrator import Integrator
from mgsim.methods.finite_volume.method import history_arrays, is_factorised
from mgsim.methods.finite_volume.readings import area_of
from mgsim.methods.finite_volume.survey import survey
from mgsim.model.floating import floating_fields
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.stepping.abilities import (
    Boundaries,
    ByRow,
    Constraints,
    Derivatives,
    Fields,
    HasRoundingError,
    Inspects,
    Probes,
    Surface,
    Surfaces,
)


class GeneralStepper(
    ImplicitStepper,
    Probes,
    Boundaries,
    Derivatives,
    Constraints,
    Inspects,
    HasRoundingError,
    Surfaces,
):
    is_monotone = has_been_implicit = True
    equations: GeneralEquations

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.history_arrays = history_arrays(model)
        mesh = self.equations.balance.mesh
        self.warnings += survey(mesh.medium, domain)
        self.warnings += [
            *walls_in_the_flow(mesh),
            *leaks_of_fields(mesh),
            *terms_beside_the_flux(mesh.medium.model),
            *walls_beside_values(model),
        ]
        self._area = functools.cache(functools.partial(area_of, mesh.medium, domain))
        self._readings = GeneralReadings(self.equations)

    def prepare_steps(self) -> None:
        self.integrator  # noqa: B018

    @property
    def is_gathered(self) -> bool:
        return is_factorised(self.model)

    def discretise(self, domain: Domain) -> GeneralEquations:
        return GeneralEquations(self.model, domain, exact=self.is_gathered)

    def linear_solver(self, equations: GeneralEquations) -> GeneralInverse:
        return GeneralInverse(equations, is_factorised=self.is_gathered)

    def settle(self, time: float) -> None:
        if not self.resumed_integrator().settle(self._fields, time):
            cause = (
                "has no solution that Newton's method finds. Check its terms and its boundaries, "
                "or give a better first guess as initial"
            )
            raise unsolved(self, self.model.constraints[0], time, cause)
        self.inspect(time)

    def inspect(self, time: float) -> None:
        for row in floating_fields(self.model):
            judge_balance(self, row, time, self._readings.balance_of(self._fields, row, time))

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> ByRow:
        probes = [nodes.Probe(u, *point) for u in self.case.unknowns]
        return self._readings.reduce(self._fields, probes, time).__getitem__

    def outflow(self, species: str, boundary: str, time: float, fields: Fields) -> float:
        return self._readings.reduce(
            self._fields, [nodes.Outflow(*map(nodes.label, (species, boundary)))], time
        )[0]

    def area(self, boundary: str) -> float:
        return self._area(boundary)

    def on_surface(self, species: str, time: float) -> Surface:
        return self._readings.on_surface(self._fields, species, time)

    def derivative(self, slope: Expr, time: float, fields: Fields) -> np.ndarray:
        return self._readings.derivative(self._fields, slope, time)

    def probe_derivative(
        self, slope: Expr, point: Sequence[float], time: float, fields: Fields
    ) -> float:
        return self._readings.reduce(self._fields, [nodes.Probe(slope, *point)], time)[0]

    def close(self) -> None:
        super().close()
        integrator = vars(self).get("integrator")
        if isinstance(integrator, Integrator) and isinstance(integrator.linear, GeneralInverse):
            integrator.linear.close()
