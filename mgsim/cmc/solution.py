"""What every closure shares: its N and its density, its checks and its measurements."""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.case.grid import Axis
from mgsim.cmc.density import beta_weights
from mgsim.cmc.dissipation import DissipationModel, Members, with_tails
from mgsim.cmc.medium import ClosureMedium
from mgsim.errors import RunError
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.medium import Medium
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain, Values
from mgsim.stepping.abilities import (
    Averages,
    ByRow,
    Fields,
    GivenFields,
    Inspects,
    Interpolates,
    LocalAverages,
    Probes,
    Resumes,
)
from mgsim.stepping.doubling import GridSolution

Dissipation = Callable[[float], np.ndarray]  # N at a time, shaped to broadcast against the block

_SLACK = 1e-6  # by which a density's moments may pass their limits, as stored data does
_ROUGH = "so steep profiles will wiggle", "so the flow is differenced upwind there, to first order"


class ClosureSolution(
    GridSolution, Probes, Interpolates, Averages, LocalAverages, GivenFields, Inspects, Resumes
):
    """N is the input's model of it, unless a `dissipation` is given.

    `values` stacks the `fields`. A subclass makes the `equations`.
    """

    equations: Any
    span: tuple[float, float]  # of the last step
    _scale = 1.0

    def __init__(
        self, model: Model, domain: Domain, dissipation: Dissipation | None = None
    ) -> None:
        super().__init__(model, domain)
        case = model.case
        assert case.cmc is not None
        self.values = np.zeros((len(self.fields), *domain.shape))
        self.fields = dict(zip(self.fields, self.values, strict=True))
        self.closure, self.mixing = case.cmc, DissipationModel(case)
        self.medium, self.kinks = ClosureMedium(model, self.mixing), self.mixing.kinks
        self._dissipation = dissipation or self._modelled_dissipation()
        self._weights = functools.lru_cache(maxsize=1)(self._find_weights)
        self.is_free = evaluate(model.is_free, domain.coordinates) != 0
        transport = *self.closure.velocity, self.closure.turbulent_diffusivity
        #: Whether no coefficient changes in time.
        self.is_constant = dissipation is None and self.mixing.is_constant
        self.is_constant &= not any(each.has(nodes.TIME) for each in transport)
        if dissipation is None:
            self._check_coefficients()
        if self.closure.dissipation.file:
            self.memory["table"] = self._table_checksum

    def take(self, values: np.ndarray) -> None:
        """As the fields, but for the ends of eta."""
        np.copyto(self.values, values, where=self.is_free)

    def largest(self, array: np.ndarray) -> np.ndarray:
        """Of each row, on any rank. NaN counts as infinite. Collective."""
        return self.domain.largest_by_row(array)

    @property
    def scale(self) -> float:
        """It multiplies N."""
        return self._scale

    @scale.setter
    def scale(self, value: float) -> None:
        self._scale = value
        self.equations.given_fields_changed()

    def require_valid_dissipation(self, time: float) -> None:
        for key, fault, place in () if self.is_constant else self._invalid_coefficients(time):
            raise RunError(f"{key}: is {fault} at t = {time:g}, {place}. Correct it.")

    def given_field(self, symbol: Expr, time: float) -> np.ndarray:
        values: dict[Expr, Callable[[], np.ndarray | float]] = {
            nodes.DISSIPATION: lambda: self.scale * self._dissipation(time),
            nodes.VARIANCE: lambda: self.mixing.moments(time, self.domain.coordinates)[1],
            nodes.SCALE: lambda: self.scale,
        }
        return np.broadcast_to(values[symbol](), self.domain.shape)

    def unconditional(self, expression: Expr, values: Values, time: float) -> float:
        """The mean over the density, and over space if there is any."""
        weight, widths = nodes.label("density"), self.case.grid.cell_measures("eta")
        density = self._weights_at(time) / widths[self.domain.layout.slices[-1]]
        total = self.domain.integral(expression * weight, {**values, weight: density})
        return total / self.domain.volume

    def local_mean(self, expression: Expr, values: Values, time: float) -> np.ndarray:
        field = self.domain.evaluate(expression, values, self.values.dtype)
        means = (field * self._weights_at(time)).sum(axis=-1, keepdims=True)
        return np.broadcast_to(means, self.domain.shape)

    def interpolate(self, values: np.ndarray, point: Sequence[float]) -> float:
        return self._at(values[None], point)[0]

    def probe(self, point: Sequence[float], time: float, fields: Fields) -> ByRow:
        return self._at(self.values, point).__getitem__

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
        """There is nothing to look for in every closure."""

    def given(self, time: float) -> dict[Expr, np.ndarray]:
        """For the coefficients of the equations."""
        return {nodes.DISSIPATION: self.scale * self._dissipation(time)}

    def _at(self, rows: np.ndarray, point: Sequence[float]) -> list[float]:
        axes = zip(self.case.grid.axes.values(), point, self.domain.layout.slices, strict=True)
        for axis, position, own in axes:
            weights = _linear_weights(axis, position)[own]
            near = np.flatnonzero(weights)
            rows = np.einsum("rn...,n->r...", rows[:, near], weights[near])
        return self.domain.comm.allreduce(rows).tolist()

    def _weights_at(self, time: float) -> np.ndarray:
        """Of the nodes in a mean over the density, with as many axes as the block."""
        is_fixed = self.case.density_varies and self.mixing.is_constant
        return self._weights(0.0 if is_fixed else time)

    def _find_weights(self, time: float) -> np.ndarray:
        moments = (each[..., 0] for each in self.mixing.moments(time, self.domain.coordinates))
        weights = beta_weights(self.closure.eta.centres, *moments)
        return np.array(weights[..., self.domain.layout.slices[-1]], ndmin=len(self.domain.shape))

    def _modelled_dissipation(self) -> Dissipation:
        eta = self.domain.coordinates[nodes.ETA].ravel()
        if self.closure.study:
            own = self.closure.study.members[self.domain.layout.slices[0]]
            return functools.lru_cache(maxsize=4)(Members(self.mixing, own, eta))

        @functools.lru_cache(maxsize=4)
        def dissipation(time: float) -> np.ndarray:
            values = with_tails(self.case, self.mixing.profile(time, self.domain.coordinates), eta)
            return values.reshape(values.shape[-len(self.domain.shape) :])

        return (lambda _: dissipation(0.0)) if self.mixing.is_constant else dissipation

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

    def _invalid_coefficients(self, time: float) -> Iterator[tuple[str, str, str]]:
        """Each key, with its fault and a place."""
        there, negative = self.domain.coordinates | {nodes.TIME: time}, "negative or not finite"
        if self.closure.density and (moments := self.closure.density.expressions):
            mean, variance = (evaluate(each, there) for each in moments)
            if place := self._where_negative(np.minimum(mean, 1 - mean) + _SLACK):
                yield "cmc.density.mean", "not between 0 and 1", place
            if place := self._where_negative(
                np.minimum(variance, mean * (1 - mean) - variance) + _SLACK
            ):
                yield "cmc.density.variance", "not between 0 and mean * (1 - mean)", place
        if place := self._where_negative(self._dissipation(time)):
            yield "cmc.dissipation", negative, place
        given = self.closure.turbulent_diffusivity
        if given != 0 and (place := self._where_negative(evaluate(given, there))):
            yield "cmc.turbulent_diffusivity", negative, place

    def _check_coefficients(self) -> None:
        case, medium = self.case, Medium(self.model) if self.closure.velocity else None
        for key, fault, place in self._invalid_coefficients(0.0):
            remedy = "Give 0 or more" if "negative" in fault else "Correct it"
            raise case.refusal(key, f"is {fault} at {place}. {remedy}")
        cells, given = self.domain.layout.cells, {nodes.TIME: 0.0}
        for axis, name in enumerate(list(case.grid.axes)[: len(self.closure.velocity)]):
            assert medium is not None
            below, above = (medium.weights(0, cells, axis, side)(given) for side in (0, 1))
            if self._where_negative(np.minimum(sum(below), sum(above))):
                self.warnings.append(
                    f"{case.origin}: cmc.velocity: outweighs turbulent diffusion across a cell, "
                    f"{_ROUGH[bool(case.chemistry)]}. Give more cells to grid.{name}."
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
