"""Two ways to have F(u, p) for every value p of a key from a few instances.

General finite volumes take the time in any term. A steady state has no other use for it, so one
instance with t in the place of p serves for all. Other methods would be slowed down by that. But
most keys enter as a sum of a few powers, F(u, p) = sum of p^k F_k(u). As many instances then give F
for every p, by weights w with sum over j of w_j p_j^k = p^k.
"""

import contextlib
import math
from collections.abc import Callable, Mapping

import numpy as np
from sympy import Expr

from mgsim.analysis.steady.instance import Instance, Reading
from mgsim.analysis.steady.interpolation import WITNESS, Interpolation, reads_the_key
from mgsim.analysis.steady.request import FREE_KEY, Request
from mgsim.analysis.steady.start import Setting
from mgsim.case.case import Case
from mgsim.errors import InputError, MgsimError
from mgsim.expressions import nodes
from mgsim.model.depletion import depletion_of
from mgsim.model.floating import floating_fields
from mgsim.model.model import Model, model_of
from mgsim.model.powers import powers_of, shapes_the_domain
from mgsim.run.resources import FEW_CELLS
from mgsim.solvers.steady.assembled import AssembledEquations
from mgsim.solvers.steady.borrowed import Blend, Timed
from mgsim.solvers.steady.equations import SteadyEquations
from mgsim.solvers.steady.family import Range
from mgsim.solvers.steady.symmetries import is_pinned
from mgsim.solvers.steady.weights import Weights


def interpolation_for(
    request: Request, setting: Setting, of_case: Callable[[Case], Instance]
) -> Interpolation | None:
    """None if the key does not suit, or the method, or the size of the grid. Collective."""
    span, given = Range(request.first, request.last), request.case
    if math.prod(given.grid.shape) > FEW_CELLS or given.has_solved_flow or given.cmc:
        return None
    if (case := request.free_case()) is None:
        return None
    free = Model(case.expanded_about(setting.backgrounds), (FREE_KEY,))
    # Whether a state can slide is read from the reactions of a single model.
    open_axes = [x for x in free.axes if not is_pinned(free, x)]
    if shapes_the_domain(free) or any(
        rate.diff(FREE_KEY).has(*open_axes) for rate in free.rates.values()
    ):
        return None

    def build(value: float) -> Instance:
        return of_case(request.case_at(value))

    with contextlib.ExitStack() as cleanup, contextlib.suppress(InputError):

        def kept(instance: Instance) -> Instance:
            return cleanup.enter_context(contextlib.closing(instance))

        built, powers = [kept(build(span.value(WITNESS)))], powers_of(free)
        typical = built[0].equations
        found: Interpolation | None = None
        if powers != [0] and typical.takes_any_time and (timed := _timed_case(request, free)):
            found = ByTime(case, span, [*built, kept(of_case(timed))], build)
        elif powers and not floating_fields(typical.model):  # whose balance a reading checks
            weights = Weights(span, powers) if len(powers) > 1 else None
            if not weights or (weights.are_sound and isinstance(typical, AssembledEquations)):
                built += [kept(build(value)) for value in (weights.values if weights else ())]
                found = ByPowers(case, span, built, build, weights)
        if found:
            cleanup.pop_all()
        return found
    return None


def _timed_case(request: Request, free: Model) -> Case | None:
    """With the range's lower end plus t for the key, if the input has no t of its own."""
    case = free.case
    shown = *case.output.series.values(), *(case.fields[name] for name in case.output_fields)
    if any(part.has(nodes.TIME) for part in (*free.volume_terms, *free.boundary_terms, *shown)):
        return None
    if reads_the_key(*(species.background for species in case.species.values())):
        return None
    # Whether a sink can exhaust its species is read from numbers, and may differ within the range.
    ends = (model_of(request.case_at(end)) for end in (request.first, request.last))
    if any(depletion_of(model).exhaustible for model in ends):
        return None
    return request.free_case(nodes.exact(min(request.first, request.last)) + nodes.TIME)


class ByTime(Interpolation):
    """After the witness, `built` has the instance with t in it."""

    def __init__(
        self, free: Case, span: Range, built: list[Instance], build: Callable[[float], Instance]
    ) -> None:
        super().__init__(free, span, built, build)
        self._timed = Timed([built[1].equations], self._typical)  # type: ignore[arg-type, list-item]

    def equations(self, value: float) -> SteadyEquations:
        return self._timed.at(value - min(self._span))

    def read(self, value: float, state: np.ndarray, series: Mapping[str, Expr]) -> Reading | None:
        with contextlib.suppress(MgsimError):  # its message would speak of t
            return self.built[1].read(state, series, value - min(self._span))
        return None


class ByPowers(Interpolation):
    """After the witness, `built` has an instance for each value of the `weights`. With no weights,
    the key is not in the equations at all.
    """

    def __init__(
        self,
        free: Case,
        span: Range,
        built: list[Instance],
        build: Callable[[float], Instance],
        weights: Weights | None,
    ) -> None:
        super().__init__(free, span, built, build)
        self._weights, parts = weights, [instance.equations for instance in built[1:]]
        self._blend = weights and Blend(parts, self._typical)  # type: ignore[arg-type]
        fields = [free.fields[name] for name in free.output_fields]
        # A slope, a probe or an outflow may read the key through a boundary or a diffusivity.
        readers = FREE_KEY, nodes.Partial, nodes.Reduction
        self._shares_fields = not (self.moves_backgrounds or any(f.has(*readers) for f in fields))

    def exact(self, value: float) -> Instance:
        if self._weights and value in self._span:
            return self.built[1 + self._weights.values.index(value)].shared()
        return self.build(value)

    def equations(self, value: float) -> SteadyEquations:
        if not (self._weights and self._blend):
            return self._typical
        weights, backgrounds = self._weights(value), self._typical.backgrounds
        if self.moves_backgrounds:
            given = [instance.equations.backgrounds for instance in self.built[1:]]
            backgrounds = np.tensordot(weights, given, 1)
        return self._blend.weighted(weights, backgrounds)

    def read(self, value: float, state: np.ndarray, series: Mapping[str, Expr]) -> Reading | None:
        """A series may depend on the key through the equations, as an outflow does. Two instances
        then differ on it.
        """
        if not self._shares_fields:
            return None
        first, *others = (instance.read(state, series) for instance in self.built[:2])
        return first if all(other.series == first.series for other in others) else None
