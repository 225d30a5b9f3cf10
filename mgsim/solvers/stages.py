"""Solves the stages of an implicit step, u - start = known + tau F(u, t), by Newton's method.

Arrays have the shape (species, *block). A factorisation is kept from stage to stage and from step
to step, for as long as the iteration converges quickly with it. A row that is a *constraint* has
no time derivative, and its equation is 0 = F.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from mgsim.parallel.domain import Domain
from mgsim.solvers.kernels import field_kernels, level_table
from mgsim.solvers.krylov import InnerProduct, gmres
from mgsim.solvers.newton import Update, newton

Inverse = Callable[[np.ndarray], np.ndarray]  # of 1 - tau dF/du. It may overwrite its argument

_MISMATCH = 0.2  # of tau, up to which a factorisation is kept
_WELL_CONDITIONED = (
    1e9  # times the accuracy: tau times the fastest reaction for which one solve does
)
_STAGNANT = 1000  # times the rounding error: what is accepted when Newton's method gets no further


class Jacobian(Protocol):
    """dF/du at one state."""

    diagonal: np.ndarray  # the reactions' dR_i/du_i

    def __call__(self, change: np.ndarray) -> np.ndarray:
        """Its product with an array. Collective."""


class System(Protocol):
    """A discretisation in space, du/dt = F(u, t)."""

    domain: Domain
    is_linear: bool
    has_constant_jacobian: bool

    @property
    def levels(self) -> Sequence[tuple[int, float, float]]:
        """As in `newton_kernels`."""

    @property
    def traces(self) -> np.ndarray:
        """The species that must be right in every cell, however little it holds."""

    def zeros(self) -> np.ndarray: ...

    def bind(
        self, fields: np.ndarray, result: np.ndarray, diagonal: np.ndarray | None = None
    ) -> Callable[[float, float], object]:
        """A function of t and a scale that sets result = scale F, and the `Jacobian.diagonal`."""

    def jacobian(self, fields: np.ndarray, time: float) -> Any: ...


class LinearSolver(Protocol):
    is_direct: bool  # if not, its inverse serves to precondition GMRES
    patience: int  # the iterations that are cheaper than a new inverse

    @property
    def is_costly(self) -> bool:
        """Whether an inverse costs as much as many solves."""

    def __call__(self, jacobian: Any, tau: float) -> Inverse: ...


class NoConvergenceError(Exception):
    """Newton's method failed. Every rank raises it together."""


class StageSolver:
    """The iteration ends when the error that is left is below `accuracy` times the stage's change.

    A direct inverse is that for the state in `point`, and for the time and the tau in `made_for`.
    So a restart that has those takes the same steps.

    The `constraints`, and any rows that are `apart`, have units of their own. So each is judged by
    its own size alone. So are those whose rates are `read`, and then by their residuals too.
    """

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        accuracy: float,
        most: int,
        point: np.ndarray | None,
        constraints: Sequence[int] = (),
        apart: Sequence[int] = (),
        read: Sequence[int] = (),
        *,
        reacts: bool = True,
    ) -> None:
        self._constraints, self._apart = list(constraints), [*constraints, *apart, *read]
        self._read = list(read)
        self._system, self._linear, self._accuracy, self._most = system, linear, accuracy, most
        self._point, self._arrays = point, [system.zeros() for _ in range(3)]
        self._state, self._residual, self._update = map(_rows, self._arrays)
        species, dtype = len(self._state), self._state.dtype
        #: `Jacobian.diagonal` at the latest iterate, if that can change.
        self.diagonal = system.zeros() if reacts and not system.has_constant_jacobian else None
        self._rates = system.bind(self._arrays[0], self._arrays[1], self.diagonal)
        self._kernels, self._epsilon = field_kernels(dtype), float(np.finfo(dtype).eps)
        self._levels, self._no_levels = level_table(system.levels), level_table([])
        self._no_diagonals = self._diagonals = (np.zeros((0, 1), dtype),) * 2
        self._maxima, self._allowed = np.zeros((5, species)), np.zeros(species)
        self._comm = system.domain.comm if system.domain.comm.size > 1 else None
        self.floors = np.zeros(species)  # no species' size counts as less than these
        self.rounding: np.ndarray | None = None  # for each species, an update that counts as none
        self.made_for: tuple[float, float] | None = None
        self.inverse: Inverse = np.copy

    def resume(self, made_for: Sequence[float] | None) -> None:
        """Take up an inverse for the state in `point`, or forget the present one."""
        self.made_for = None
        if made_for is not None and self._point is not None:
            self._renew(self._point, *made_for)

    def rates(self, fields: np.ndarray, time: float, scale: float) -> np.ndarray:
        """scale F, as a new array."""
        np.copyto(self._arrays[0], fields)
        self._rates(time, scale)
        return self._moving(self._arrays[1].copy())

    def filtered(self, error: np.ndarray) -> np.ndarray:
        """An error over 1 - tau dF/du, in which stiff modes count less. It may overwrite it."""
        return self.inverse(self._moving(error))

    def fastest_growth(self) -> float:
        """The largest dR_i/du_i, after a solve."""
        own = self._growth if self.diagonal is None else float(self.diagonal.max())
        return self._comm.allreduce(own, MPI.MAX) if self._comm else own

    def towards(self, fields: np.ndarray, change: np.ndarray) -> np.ndarray:
        """fields + change, but stopping at any level on the way. It may overwrite the change."""
        if not len(self._levels):
            return fields + change
        result = fields.copy()
        self._kernels["apply"](_rows(result), _rows(change), 1.0, self._levels)
        return result

    def solve(
        self,
        start: np.ndarray,
        known: np.ndarray,
        guess: np.ndarray,
        time: float,
        tau: float,
        lowest: np.ndarray | None = None,
    ) -> np.ndarray:
        """u, as a new array. If it is known to be above some `lowest` values, the iterates stay so,
        which keeps them from a root with negative concentrations.
        """
        linear, made_for, self._lowest = self._linear, self.made_for, lowest
        self._stage, self._smallest = (_rows(start), _rows(known), time, tau), math.inf
        # With a constant Jacobian and an exact inverse, one solve takes the place of several.
        mismatch = 0 if self._system.has_constant_jacobian and not linear.is_costly else _MISMATCH
        fits = linear.is_direct and made_for is not None and abs(tau / made_for[1] - 1) <= mismatch
        np.copyto(self._arrays[0], guess)
        if newton(self, self._most, renew=not fits, patience=linear.patience):
            return self._arrays[0].copy()
        self.made_for = None
        raise NoConvergenceError

    def propose(self, *, renew: bool) -> Update:
        (start, known, time, tau), system = self._stage, self._system
        self._rates(time, tau)
        held = self._residual[rows] if (rows := self._constraints) else None
        self._kernels["complete_residual"](self._state, start, known, self._residual, self._update)
        if rows:
            self._residual[rows] = self._update[rows] = held
        is_exact = system.has_constant_jacobian and self._linear.is_direct
        is_exact = is_exact and self.made_for is not None and self.made_for[1] == tau
        if renew and not is_exact:
            self._renew(self._arrays[0], time, tau)
            is_exact = system.is_linear and self._linear.is_direct
        self._solve_for_update(self.inverse)
        update = self._measure(is_stale=not renew)
        if is_exact and self._needs_one_solve and update.size < math.inf:
            return Update(0.0)
        if not self._linear.is_direct and (1 < update.size < math.inf or update.is_held_back):
            reduction = max(0.2 / max(update.size, 200), 1e-6 if system.is_linear else 1e-3)
            self._solve_for_update(lambda first: self._refined(first, reduction))
            update = self._measure(is_stale=not renew)
        if renew and self._smallest / 2 < update.size and self._is_rounding():
            return update._replace(size=min(update.size, 1.0))
        self._smallest = min(self._smallest, update.size)
        return update

    def apply(self, fraction: float, *, is_last: bool) -> None:
        """The last update is never cut, since only a whole one conserves what F does."""
        levels = self._no_levels if is_last else self._levels
        self._kernels["apply"](self._state, self._update, fraction, levels)
        if self._lowest is not None and not is_last:
            np.maximum(self._state, self._lowest[:, None], out=self._state)

    def _moving(self, array: np.ndarray) -> np.ndarray:
        if self._constraints:
            array[self._constraints] = 0
        return array

    def _solve_for_update(self, solve: Inverse) -> None:
        if (found := solve(update := self._arrays[2])) is not update:
            np.copyto(update, found)

    def _is_rounding(self) -> bool:
        steps, _, sizes, *_ = self._maxima
        sizes = np.maximum(sizes, sizes.max() / 1000)
        return bool(
            (steps <= min(_STAGNANT * self._epsilon, 1e-5) * np.maximum(sizes, self.floors)).all()
        )

    def _renew(self, state: np.ndarray, time: float, tau: float) -> None:
        self._jacobian = jacobian = self._system.jacobian(state, time)
        self.inverse, self.made_for = self._linear(jacobian, tau), (time, tau)
        if self.diagonal is None:
            self._growth = float(jacobian.diagonal.max())
        else:
            self._diagonals = _rows(jacobian.diagonal), _rows(self.diagonal)
        if self._point is not None:
            np.copyto(self._point, state)
            fastest = -float(jacobian.diagonal.min()) if self._system.is_linear else math.inf
            self._needs_one_solve = tau * fastest < _WELL_CONDITIONED * self._accuracy

    def _measure(self, *, is_stale: bool) -> Update:
        (start, _, _, tau), maxima, kernels = self._stage, self._maxima, self._kernels
        diagonals = self._diagonals if is_stale else self._no_diagonals
        arrays = self._state, start, self._update, self._residual
        kernels["measure"](*arrays, *diagonals, tau, self._levels, maxima)
        if len(diagonals[0]) and self.made_for and len(traces := self._system.traces):
            lag = kernels["lags"](
                self._state, self._update, *diagonals, self.made_for[1], tau, traces
            )
            maxima[4, 0] = math.inf if lag > max(self._accuracy, 1e-6) / 10 else maxima[4, 0]
        if self._comm:
            self._comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        is_lagging = maxima[4, 0] == math.inf
        if self.rounding is not None:
            maxima[np.ix_([0, 3, 4], maxima[0] < self.rounding / 10)] = 0
        limits = self.floors, self._accuracy, self._epsilon
        judged, unsettled = maxima, 0.0
        if rows := self._apart:
            shares = max(self._accuracy / 1000, 1e-10) / self._stiffnesses(maxima[0])
            allowed = np.maximum(shares, 100 * self._epsilon) * maxima[2]
            sizes, judged = (maxima[0] / (allowed + 1e-300))[rows], maxima.copy()
            unsettled, judged[:, rows] = np.fmin(sizes, np.inf).max(), 0
        size, cut, held = kernels["judge"](judged, *limits, self._allowed)
        return Update(
            max(size, unsettled), max(judged[0].tolist()), cut > 1, held > 0.03 or is_lagging
        )

    def _stiffnesses(self, steps: np.ndarray) -> np.ndarray:
        """For the rows whose rates are read: how many times an error is magnified in them."""
        found = np.ones(len(steps))
        if rows := self._read:
            residuals = np.abs(self._residual[rows]).max(axis=1).astype(float)
            if self._comm:
                self._comm.Allreduce(MPI.IN_PLACE, residuals, MPI.MAX)
            found[rows] = np.fmax(1, residuals / steps[rows])
        return found

    def _refined(self, first: np.ndarray, reduction: float) -> np.ndarray:
        """Preconditioned on the left, so that the residual is a measure of the error."""
        tau, product = self._stage[-1], InnerProduct(self._system.domain, self._allowed)
        return gmres(lambda x: self.inverse(x - tau * self._jacobian(x)), first, product, reduction)


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1)
