"""The instances of a branch, found from a few that are built.

Building one costs far more than solving it, unless the grid is large. `interpolants` has the ways
round that. One instance is a witness: it shows, state by state, whether they give the true F.
"""

import abc
import math
from collections.abc import Callable, Mapping

import numpy as np
from sympy import Expr

from mgsim.analysis.steady.instance import Instance, Reading, initial_state
from mgsim.analysis.steady.request import FREE_KEY
from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.solvers.steady.equations import SteadyEquations
from mgsim.solvers.steady.family import Range
from mgsim.solvers.steady.invariants import Survey
from mgsim.solvers.steady.problem import Sizes, SteadyProblem

WITNESS = 0.382  # its place in the range, at which nothing special is likely to hold
_MISS = 1e-11  # of the change of F over the range: what the witness allows beyond rounding
_NEAR = 1e-3  # of the scales: a state so near to the last one need not be shown to the witness


class Interpolation(abc.ABC):
    """`free` has `FREE_KEY` for the key. `built` begins with the witness, and `build` makes any
    other instance. Every method is collective.
    """

    def __init__(
        self, free: Case, span: Range, built: list[Instance], build: Callable[[float], Instance]
    ) -> None:
        self.free, self.built, self.build, self._span = free, built, build, span
        self.moves_backgrounds = reads_the_key(*(s.background for s in free.species.values()))
        #: What an instance has found to be conserved, if that holds for all.
        self.survey: Survey | None = None
        self._typical = built[0].equations
        self._witnessed: np.ndarray | float = math.inf
        self._has_failed = False

    @abc.abstractmethod
    def equations(self, value: float) -> SteadyEquations: ...

    @abc.abstractmethod
    def read(self, value: float, state: np.ndarray, series: Mapping[str, Expr]) -> Reading | None:
        """None if it takes an instance for that very value."""

    def exact(self, value: float) -> Instance:
        """One that is not interpolated."""
        return self.build(value)

    def instance(self, value: float, state: np.ndarray, sizes: Sizes) -> Instance:
        """Near a state. It is `exact` at the ends of the range, where terms may vanish and leave
        more symmetries, and from the time that the witness objects.
        """
        if value in self._span or self._has_failed:
            return self.exact(value)
        typical, equations = self._typical, self.equations(value)
        scales = sizes.scales(typical, state)
        is_near = (typical.largest(np.abs(state - self._witnessed)) <= _NEAR * scales).all()
        if not (is_near or equations is typical):
            # Where a state stays 0 for all values, only its neighbours show the Jacobian.
            trials = state, state + scales / 100 * typical.random("witness")
            self._has_failed, self._witnessed = not all(map(self._agrees, trials)), state.copy()
        return self.build(value) if self._has_failed else _Interpolated(self, value, equations)

    def close(self) -> None:
        while self.built:
            self.built.pop().close()

    def _agrees(self, state: np.ndarray) -> bool:
        """The rounding error of F is taken from its response to one in the state."""
        witness, values = self._typical, (self._span.value(WITNESS), *self._span)
        with np.errstate(all="ignore"):
            own = witness.rates(state)
            miss, *changes = (
                witness.largest(np.abs(self.equations(value).rates(state) - own))
                for value in values
            )
            sizes = np.abs(state) + np.abs(witness.backgrounds)
            nudged = witness.rates(state + 1e-14 * sizes * witness.random("witness"))
            allowed = witness.largest(np.abs(nudged - own) + 1e-14 * np.abs(own))
            allowed += _MISS * np.min(changes, 0)
        return bool(np.isfinite(miss).all() and (miss <= allowed).all())


class _Interpolated(Instance):
    """It borrows what it can from the instances that are built."""

    def __init__(self, source: Interpolation, value: float, equations: SteadyEquations) -> None:
        self._source, self._value, self.equations = source, value, equations
        self.domain = equations.domain
        self._exact: Instance | None = None

    def pose(self, state: np.ndarray, sizes: Sizes, anchor: Callable[[], np.ndarray]) -> None:
        source = self._source
        self.problem = SteadyProblem(self.equations, state, sizes, anchor, source.survey)
        if len(source.built) == 1 or self.problem.invariants.survey.is_empty:
            source.survey = self.problem.invariants.survey

    def initial(self) -> np.ndarray:
        source, typical = self._source, self._source.built[0]
        in_regions = (v for region in source.free.region.values() for v in region.initial.values())
        if source.moves_backgrounds or reads_the_key(*in_regions):
            return self._built().initial()
        species = dict(typical.case.species)
        for name, given in source.free.species.items():
            if reads_the_key(given.initial):
                initial = self._at(given.initial)
                species[name] = species[name].model_copy(update={"initial": initial})
        return initial_state(typical.case.changed(species=species), self.equations)

    def read(
        self, state: np.ndarray, series: Mapping[str, Expr] | None = None, time: float | None = None
    ) -> Reading:
        own = {name: self._at(each) for name, each in self._source.free.output.series.items()}
        found = self._source.read(self._value, state, series or own)
        return found or self._built().read(state, series)

    def close(self) -> None:
        if self._exact is not None:
            self._exact.close()

    def _at(self, expression: Expr) -> Expr:
        return expression.xreplace({FREE_KEY: nodes.exact(self._value)})

    def _built(self) -> Instance:
        self._exact = self._exact or self._source.build(self._value)
        return self._exact


def reads_the_key(*expressions: object) -> bool:
    return any(isinstance(each, Expr) and each.has(FREE_KEY) for each in expressions)
