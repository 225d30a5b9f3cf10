"""The equations of one steady state, with its invariants held and its symmetries pinned."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.solvers.newton import NOISE
from mgsim.solvers.steady.bordered import Border, BorderedSystem
from mgsim.solvers.steady.equations import Factors, Linearised, SteadyEquations
from mgsim.solvers.steady.invariants import Invariants, Survey
from mgsim.solvers.steady.symmetries import AT_REST, Symmetry, find_motion, find_symmetries

_NEGLIGIBLE = 1e-6  # of the slow rate: a motion that is left out of the Jacobian


class Sizes:
    """The size against which each row's changes count: the largest that it has had."""

    def __init__(self, seen: np.ndarray | float = 0.0) -> None:
        self.seen = seen

    def note(
        self, equations: SteadyEquations, state: np.ndarray, *, is_exact: bool = False
    ) -> None:
        """Unless it `is_exact`, a species that is far below the largest may be rounding error."""
        sizes = equations.largest(np.abs(state))
        self.seen = np.maximum(self.seen, sizes if is_exact else _without_noise(equations, sizes))

    def scales(self, equations: SteadyEquations, state: np.ndarray) -> np.ndarray:
        """Shaped `by_row`. A row that has no size borrows the largest."""
        model, case, sizes = equations.model, equations.model.case, equations.largest(np.abs(state))
        found = np.maximum(self.seen, np.where(self.seen, sizes, _without_noise(equations, sizes)))
        found = np.maximum(found, 1e-3 * np.abs(equations.backgrounds)).ravel()
        species = _in_cells(equations)
        found[species] = np.where(found[species], found[species], found[species].max(initial=0))
        if case.flow is not None and case.has_solved_flow:
            length = max(axis.length for axis in case.grid.axes.values())
            velocity = found[len(model.species) :]
            velocity[:] = max(velocity.max(), 1e-3 * float(case.flow.viscosity) / length)
        return equations.by_row(np.where(found > 0, found, found.max() or 1))


def _in_cells(equations: SteadyEquations) -> list[int]:
    """The rows of the species that are concentrations, and so have comparable sizes."""
    model = equations.model
    others = {*model.constraints, *model.variables, *model.surface_species}
    return [row for row in range(len(model.species)) if row not in others]


def _without_noise(equations: SteadyEquations, sizes: np.ndarray) -> np.ndarray:
    found, rows = sizes.copy(), _in_cells(equations)
    found[rows] *= sizes[rows] > NOISE * sizes[rows].max(initial=0)
    return found


class _Kept(NamedTuple):
    given: list[np.ndarray]
    factors: Factors
    linearised: Linearised
    is_reviewed: bool = False


class SteadyProblem:
    """G(u) = F(u) - sum s g(u) = 0, where u keeps its `invariants` and s are the speeds.

    `symmetries` and `slow_rate` stay as they are until the next `review`. `anchor` and `survey`
    are as for `Invariants`. Every method is collective.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        state: np.ndarray,
        sizes: Sizes,
        anchor: Callable[[], np.ndarray],
        survey: Survey | None = None,
    ) -> None:
        self.equations, self.sizes = equations, sizes
        self.scales = sizes.scales(equations, state)
        with np.errstate(all="ignore"):
            self.invariants = Invariants(equations, state, self.scales, anchor, survey)
        self.symmetries: list[Symmetry] = []
        self.slow_rate = 0.0
        self.motion = AT_REST  # as the last `residual` found it
        self.factors = Factors()
        self._kept: _Kept | None = None
        self.iterations = 0  # of the Krylov method
        self.has_costly_searches = False  # whether finding all eigenvalues is the quicker way

    def review(self, state: np.ndarray) -> bool:
        """Find the time scale and the symmetries near a state. Returns whether those changed."""
        equations, earlier = self.equations, self.symmetries
        self.scales = self.sizes.scales(equations, state)
        neutral = len(self.invariants.weights) + len(equations.model.axes)
        self.residual(state)
        linearised = self.linearise(state)
        if (linearised.least_sizes > 2 * self.scales).any():
            self.sizes.seen = np.maximum(self.sizes.seen, linearised.least_sizes)
            self.scales = self.sizes.scales(equations, state)
            linearised = self.linearise(state)
        if not (self._kept and self._kept.is_reviewed):
            self.slow_rate = linearised.slow_rate(self.invariants.project, neutral)
            self._kept = self._kept and self._kept._replace(is_reviewed=True)
        self.symmetries = find_symmetries(
            equations, self.invariants, state, self.scales, self.slow_rate, linearised.fastest_rate
        )
        return self.symmetries != earlier

    def rates(self, state: np.ndarray) -> np.ndarray:
        """F, for the nearest state that has the right invariants."""
        return self.invariants.project(self.equations.rates(self.invariants.complete(state)))

    def residual(self, state: np.ndarray, rates: np.ndarray | None = None) -> np.ndarray:
        """G. It overwrites any `rates`, which stand for F."""
        rates = self.rates(state) if rates is None else rates
        self.motion = AT_REST  # which frees the last generators
        self.motion = motion = find_motion(
            self.equations, self.symmetries, self.invariants, state, rates, self.scales
        )
        for speed, generator in zip(motion.speeds.values(), motion.generators, strict=True):
            rates -= speed * generator
        return rates

    def linearise(self, state: np.ndarray) -> Linearised:
        """At the state of the last `residual`. A point of a branch needs it three times."""
        equations, kept = self.equations, self._kept
        frame = self.motion.frame(equations, _NEGLIGIBLE * self.slow_rate)
        given = [state := self.invariants.complete(state), self.scales, *frame]
        self.invariants.follow(state)
        if kept and kept.factors is self.factors:
            is_same = all(map(np.array_equal, given, kept.given))
            if equations.domain.comm.allreduce(is_same, MPI.LAND):
                return kept.linearised
        self._kept = kept = None
        found = equations.linearise(state, self.scales, frame, self.factors)
        if found.may_be_kept:
            self._kept = _Kept([*map(np.copy, given)], self.factors, found)
        return found

    @contextlib.contextmanager
    def system(
        self, linearised: Linearised, shift: complex, more: Sequence[Border] = ()
    ) -> Iterator[BorderedSystem]:
        """Its solutions keep the totals, and are at right angles to the symmetries' generators."""
        invariants, scales = self.invariants, self.scales
        pairs = zip(invariants.directions, invariants.weights, strict=True)
        borders = [Border(direction, weight * scales**2) for direction, weight in pairs]
        borders += [Border(each, each) for each in self.motion.generators]
        preconditioner = linearised.preconditioner(shift, self.slow_rate)
        system = BorderedSystem(
            self.equations,
            preconditioner,
            invariants.project,
            scales,
            [*borders, *more],
            type(shift + 0.0),
        )
        try:
            yield system
        finally:
            self.iterations += system.iterations
            system.close()

    @property
    def shift(self) -> float:
        """For the slowest eigenvalues. The factor is one that none is likely to have."""
        return 0.73 * self.slow_rate

    def moving(self, change: np.ndarray) -> np.ndarray:
        """M v, among the changes that keep the invariants."""
        return self.invariants.project(change * self.equations.mass)

    def size(self, change: np.ndarray) -> float:
        """Its largest share of a row's scale."""
        shares = self.equations.largest(np.abs(change)) / self.scales
        return float(np.where((self.equations.leads > 0) | np.isinf(shares), shares, 0).max())
