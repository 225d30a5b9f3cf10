"""What every closure shares: its equations on PETSc, its checks and its measurements."""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.case.grid import Axis
from mgsim.cmc.dissipation import DissipationModel, Members, with_tails
from mgsim.errors import RunError
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.jacobian import Assembly
from mgsim.methods.finite_volume.steady import FiniteVolumeSteady
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain, Values
from mgsim.solvers.petsc.library import Objects
from mgsim.solvers.petsc.marching import PetscSteps
from mgsim.solvers.petsc.system import PetscSystem
from mgsim.stepping.abilities import (
    Averages,
    Fields,
    GivenFields,
    Inspects,
    Interpolates,
    Probes,
    Resumes,
    SteadyStates,
)
from mgsim.stepping.doubling import GridSolution
from mgsim.stepping.stepper import floored_sizes
from mgsim.stepping.times import inside

Dissipation = Callable[[float], np.ndarray]  # N at a time, shaped to broadcast against the block


class ClosureSolution(
    GridSolution, Probes, Interpolates, Averages, GivenFields, Inspects, Resumes, SteadyStates
):
    """N is the input's model of it, unless a `dissipation` is given."""

    _has_checked_options = _has_blamed_options = False
    _scale = 1.0

    def __init__(
        self, model: Model, domain: Domain, dissipation: Dissipation | None = None
    ) -> None:
        super().__init__(model, domain)
        case = model.case
        assert case.cmc is not None
        self.closure, self.mixing = case.cmc, DissipationModel(case)
        self.kinks = self.mixing.kinks
        self._dissipation = dissipation or self._modelled_dissipation()
        self.is_free = evaluate(model.is_free, domain.coordinates) != 0
        self.equations = equations = Equations(model, domain, self._given)
        if dissipation is None:
            self._check_coefficients()
        objects = Objects(case.cmc.petsc, functools.partial(case.refusal, "cmc.petsc"))
        steep = sorted(depletion_of(model).singular)
        self.system = PetscSystem(equations, Assembly(equations), objects, self.is_free, steep)
        self.vector = self.system.vector()
        self.steps = PetscSteps(self.system, self.vector)
        if self.closure.dissipation.file:
            self.memory["table"] = self._table_checksum

    @property
    def scale(self) -> float:
        """It multiplies N."""
        return self._scale

    @scale.setter
    def scale(self, value: float) -> None:
        self._scale = value
        self.equations.given_fields_changed()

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
        np.stack(list(self.fields.values()), axis=-1, out=self.system.view(self.vector))
        return self.vector

    def keep(self, vector: Any) -> bool:
        """Take a vector as the fields, if it is finite. Collective."""
        is_finite = bool(np.isfinite(vector.norm()))
        if is_finite:
            values = self.system.view(vector, readonly=True)
            for number, field in enumerate(self.fields.values()):
                np.copyto(field, values[..., number], where=self.is_free)
        if self.system.objects.options_have_failed and not self._has_blamed_options:
            self._has_blamed_options = True
            self.warnings.append(
                f"{self.case.origin}: cmc.petsc: a linear solve with these options did not "
                "converge, and was done again with others. Change or remove them."
            )
        return is_finite

    def require_valid_dissipation(self, time: float) -> None:
        for key, place in self._invalid_coefficients(time):
            raise RunError(
                f"{key}: is negative or not finite at t = {time:g}, {place}. Correct it."
            )

    def given_field(self, symbol: Expr, time: float) -> np.ndarray:
        values = {
            nodes.DISSIPATION: lambda: self.scale * self._dissipation(time),
            nodes.VARIANCE: lambda: self.mixing.variance(time)[0],
            nodes.SCALE: lambda: self.scale,
        }
        return np.broadcast_to(values[symbol](), self.domain.shape)

    def unconditional(self, expression: Expr, values: Values, time: float) -> float:
        """The mean over the density, and over space if there is any."""
        weights = self.mixing.weights(self.mixing.variance(time))[0] / self.case.grid.cell_measures(
            "eta"
        )
        density = self.domain.layout.along(len(self.domain.shape) - 1, weights)
        weight = nodes.label("density")
        return (
            self.domain.integral(expression * weight, {**values, weight: density})
            / self.domain.volume
        )

    def interpolate(self, values: np.ndarray, point: Sequence[float]) -> float:
        weights = list(map(_linear_weights, self.case.grid.axes.values(), point))
        return float(self.domain.line_through(weights, values, 0) @ weights[0])

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> Sequence[float]:
        return [self.interpolate(field, point) for field in self.fields.values()]

    def resumed(self, earlier: Callable[[], Model] | None) -> None:
        if self.closure.dissipation.file:
            if self.memory["table"] != self._table_checksum:
                self.warnings.append("cmc.dissipation.file: has changed since the checkpoint.")
            self.memory["table"] = self._table_checksum

    def has_settled(self, time: float, tolerance: float) -> bool:
        """N follows the thickness and the variance. It is sampled four times in each doubling."""
        end = max(time, self.case.time.end)
        past, future = (
            time * 2 ** -np.arange(0, 10, 0.25),
            np.geomspace(time, end, 2 + int(4 * np.log2(end / time))),
        )
        now = self._dissipation(time)
        size = max(np.max(self._dissipation(t)) for t in past)
        change = max(np.abs(self._dissipation(t) - now).max() for t in future)
        change, size = (self.domain.comm.allreduce(value, MPI.MAX) for value in (change, size))
        return bool(change <= tolerance * size)

    def inspect(self, time: float) -> None:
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

    def _given(self, time: float) -> dict[Expr, np.ndarray]:
        return {nodes.DISSIPATION: self.scale * self._dissipation(time)}

    def _modelled_dissipation(self) -> Dissipation:
        eta = self.domain.coordinates[nodes.ETA].ravel()
        if self.closure.study:
            own = self.closure.study.members[self.domain.layout.slices[0]]
            return functools.lru_cache(maxsize=4)(Members(self.mixing, own, eta))

        @functools.lru_cache(maxsize=4)
        def dissipation(time: float) -> np.ndarray:
            values = with_tails(self.case, self.mixing.profile(time, self.domain.coordinates), eta)
            return values.reshape(values.shape[-len(self.domain.shape) :])

        return dissipation

    @functools.cached_property
    def _table_checksum(self) -> int:
        eta = self.closure.eta.centres
        return zlib.crc32(np.array([self.mixing.profile(t, {})(eta) for t in self.kinks]).tobytes())

    def _where_negative(self, values: np.ndarray) -> str | None:
        wrong = np.broadcast_to(
            ~((values >= 0) & (values < np.inf)) & self.is_free, self.domain.shape
        )
        return (
            self.domain.locate_largest(1.0 * wrong)[1]
            if self.domain.comm.allreduce(bool(wrong.any()))
            else None
        )

    def _invalid_coefficients(self, time: float) -> Iterator[tuple[str, str]]:
        if place := self._where_negative(self._dissipation(time)):
            yield "cmc.dissipation", place
        if (given := self.closure.turbulent_diffusivity) != 0:
            values = evaluate(given, self.domain.coordinates | {nodes.TIME: time})
            if place := self._where_negative(values):
                yield "cmc.turbulent_diffusivity", place

    def _check_coefficients(self) -> None:
        case, domain = self.case, self.domain
        for key, place in self._invalid_coefficients(0.0):
            raise case.refusal(key, f"is negative or not finite at {place}. Give 0 or more")
        cells, given = domain.layout.cells, {nodes.TIME: 0.0}
        for axis, name in enumerate(list(case.grid.axes)[: len(self.closure.velocity)]):
            below, above = (self.equations.medium.weights(0, cells, axis, s)(given) for s in (0, 1))
            if self._where_negative(np.minimum(sum(below), sum(above))):
                self.warnings.append(
                    f"{case.origin}: cmc.velocity: outweighs turbulent diffusion across a cell, so "
                    f"steep profiles will wiggle. Give more cells to grid.{name}."
                )


def _linear_weights(axis: Axis, position: float) -> np.ndarray:
    """Between the two nearest points. Beyond the outermost, the line through them goes on."""
    points, weights = axis.centres, np.zeros(axis.size)
    if axis.periodic:
        points = np.array([points[-1] - axis.length, *points, points[0] + axis.length])
    if len(points) == 1:
        return weights + 1
    i = int(np.clip(np.searchsorted(points, position), 1, len(points) - 1))
    fraction = (position - points[i - 1]) / (points[i] - points[i - 1])
    np.add.at(weights, (np.array([i - 1, i]) - axis.periodic) % axis.size, [1 - fraction, fraction])
    return weights
