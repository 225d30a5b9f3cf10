"""A flame after discretisation: dY/dt = F(Y, t) = A(t) Y + b(t) + S(Y).

Transport, A Y + b, is the same for every species, and S is the chemistry. Arrays have the shape
(species, *block), with eta last and whole. F is 0 at its two ends.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mgsim.chemistry.gas import Gas
from mgsim.cmc.flames.streams import burnt_share, streams_of
from mgsim.cmc.solution import ClosureSolution
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.methods.finite_volume.medium import Weights
from mgsim.methods.finite_volume.neighbours import Neighbourhood
from mgsim.methods.finite_volume.stencil import Stencil


class Linearisation(NamedTuple):
    """Where dF/dY is to be taken. Its blocks are large, so `Lines` makes them in place."""

    state: np.ndarray
    time: float
    diagonal: np.ndarray  # zeros: a mechanism has no sink that Newton's method must allow for


class FlameEquations:
    """A `System` for the implicit steps. Every method is collective."""

    is_linear = has_constant_jacobian = False
    traces = np.zeros(0, np.intp)

    def __init__(self, solution: ClosureSolution) -> None:
        case, self.domain, self._solution = solution.case, solution.domain, solution
        assert case.chemistry is not None
        self.gas = Gas(case.chemistry.mechanism, case.chemistry.pressure)
        self.streams, self.shape = streams_of(case), solution.values.shape
        self.enthalpy = np.broadcast_to(self.streams.enthalpy, self.domain.shape).ravel()
        self.neighbourhood = Neighbourhood(self.domain, self.shape[0], case.dtype)
        self.stencil = Stencil(solution.medium, self.domain, self.neighbourhood)
        self.levels = self.gas.levels
        self._inlets = list(self._find_inlets())
        #: How fast the boundaries replace each cell's gas; and the same for burnt gas alone.
        self.drains, self._burnt = np.zeros((2, *self.domain.shape))
        self._time = np.nan

    def zeros(self) -> np.ndarray:
        return np.zeros(self.shape)

    def bind(
        self, fields: np.ndarray, result: np.ndarray, diagonal: np.ndarray | None = None
    ) -> Callable[[float, float], None]:
        """A function of t and a scale that sets result = scale F."""
        move = self.stencil.bind(fields, result)

        def rates(time: float, scale: float) -> None:
            self.update_coefficients(time)
            self.neighbourhood.exchange(fields)
            move()
            if self._inlets:
                self._add_inflow(fields, result)
            self.gas.add_sources(rows(fields), self.enthalpy, rows(result))
            result[..., :: self.shape[-1] - 1] = 0
            np.multiply(result, scale, out=result)

        return rates

    def rates(self, fields: np.ndarray, time: float) -> np.ndarray:
        self.bind(np.ascontiguousarray(fields), result := self.zeros())(time, 1.0)
        return result

    def mixing(self, fields: np.ndarray) -> np.ndarray:
        """The part of the latest F that N multiplies."""
        below, above = self.stencil.weights[0, -2:].reshape(2, *self.domain.shape)
        steps = np.diff(fields, prepend=0, append=0)
        return above * steps[..., 1:] - below * steps[..., :-1]

    def jacobian(self, fields: np.ndarray, time: float) -> Linearisation:
        return Linearisation(fields, time, self._no_diagonal)

    def temperature(self, fields: np.ndarray) -> np.ndarray:
        return self.gas.temperature(rows(fields), self.enthalpy).reshape(self.domain.shape)

    def update_coefficients(self, time: float) -> None:
        if (time := 0.0 if self._solution.is_constant else time) == self._time:
            return
        self._time, given = time, {TIME: time, **self._solution.given(time)}
        self.stencil.update(given)
        self.drains[...] = self._burnt[...] = 0
        for weigh, share in self._inlets:
            self.drains += (weight := weigh(given)[1])
            self._burnt += weight * share

    def has_closed_nodes(self) -> bool:
        """Whether the latest coefficients leave any inner node with no transport."""
        moves = self.stencil.weights[0].sum(axis=0).reshape(self.domain.shape) + self.drains
        return bool(self.domain.comm.allreduce(int((moves[..., 1:-1] == 0).any())))

    def given_fields_changed(self) -> None:
        self._time = np.nan

    def _add_inflow(self, fields: np.ndarray, result: np.ndarray) -> None:
        lines = self.drains.any(axis=-1)
        gaps = self.streams.mixed[:, None] - fields[:, lines]
        result[:, lines] += self.drains[lines] * gaps
        if self._burnt.any():
            result[:, lines] += self._burnt[lines] * self.streams.burning[:, None]

    def _find_inlets(self) -> Iterator[tuple[Weights, np.ndarray]]:
        """For each side of a boundary with a state: its weights, and its burnt share."""
        medium, case, cells = self._solution.medium, self._solution.case, self.domain.layout.cells
        shares: dict[tuple[int, int], np.ndarray] = {}
        for name, boundary in case.boundary.items():
            for end in boundary.side if boundary.state is not None else ():
                place = medium.names.index(end.axis), int(end.position > 0)
                given = evaluate(boundary.state, medium.face_positions(cells, *place))
                share = np.where(medium.covered(name, cells, *place), given, 0)
                shares[place] = burnt_share(case, f"boundary.{name}.state", share, self.domain)
                if self.domain.comm.allreduce(bool(share.any())):
                    self.streams.burning  # noqa: B018 (all ranks must meet any failure together)
        return ((medium.weights(0, cells, *place), share) for place, share in shares.items())

    @functools.cached_property
    def _no_diagonal(self) -> np.ndarray:
        return self.zeros()


def rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1)
