"""Implicit steps of some equations, with the linear solver that suits their grid.

If that solver has an `evolution`, there may be `spells` of explicit steps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.solvers.constraints import solve_constraints
from mgsim.solvers.stages import LinearSolver, NoConvergenceError, StageSolver, System
from mgsim.stepping.bdf import Bdf, Past
from mgsim.stepping.bounds import Bounds
from mgsim.stepping.explicit import Explicit
from mgsim.stepping.scales import carried_rounding, error_scales
from mgsim.stepping.spells import Spells
from mgsim.stepping.times import inside
from mgsim.stepping.trbdf2 import TrBdf2

# Many steps add their errors up. Counting each so many times keeps the sum near the tolerance: for
# TR-BDF2, for BDF while errors die away, and for BDF while a species and its errors multiply.
_ONE_STEP, _DAMPED, _AMPLIFIED = 10, 3, 100
_TRACE_SLACK = 30  # times the tolerance: the error of a trace in one step, relative to itself
_EXHAUSTED = 1e-6  # of its peak: the least size that counts for a species that can run out

_MANY_CELLS = 4096  # on two axes or more: a Jacobian and its factors cost as much as many steps

Floors = np.ndarray | float  # as those of a `Stepper`


class Outcome(NamedTuple):
    """Of a step. It is taken if its error is at most 1."""

    error: float
    error_order: int
    sizes: np.ndarray
    growth: tuple[float, float]  # the least that is worth while, and the most, for the next step


class Integrator:
    """Without `is_monotone`, the equations in space may themselves lead below zero, so nothing is
    held at zero.

    Later steps depend on `history`, of shape (arrays, species, *block), and on `memory`. Its first
    array is the state of the Jacobian, and any others are the changes for BDF steps.
    """

    def __init__(
        self,
        model: Model,
        equations: System,
        linear: LinearSolver,
        arrays: int,
        *,
        is_monotone: bool,
    ) -> None:
        case, depletion = model.case, depletion_of(model)
        self._equations, self.linear, self._model = equations, linear, model
        self._case, self._exhaustible = case, sorted(depletion.exhaustible)
        self._is_singular = bool(depletion.singular)
        self.history = np.zeros((arrays, *equations.zeros().shape), case.dtype)
        is_adaptive = case.time.step is None
        accuracy = min(1e-2, 10 * case.time.tolerance) if is_adaptive else 1e-10
        most = 10 if is_adaptive else 40  # an adaptive step is better made shorter
        if self._is_singular:  # the edge of an exhausted zone moves a cell in a few iterations
            most += 30 if is_adaptive else 4 * max(case.grid.shape)
        point = self.history[0] if arrays else None
        special = model.constraints, model.variables, model.surface_species
        reacts = bool(depletion.kinetics.jacobian)
        stages = StageSolver(equations, linear, accuracy, most, point, *special, reacts=reacts)
        self._stages, stages.rounding = stages, carried_rounding(model)
        kept: Callable = depletion.positivity.kept if is_monotone else lambda _: frozenset()
        self._bounds = Bounds(equations.domain, case.dtype, model.backgrounds, kept)
        self.scheme = TrBdf2(stages, self._bounds)
        self._bdf = Bdf(stages, self.history[1:], equations.domain.comm) if arrays > 1 else None
        # GMRES and a wide stencil would both leave a trace with no digit right.
        self._traces = equations.traces if linear.is_direct and is_monotone else np.zeros(0, int)
        self._failures, self._reacts = 0, reacts
        self._spells: Spells | None = None  # until the first adaptive step
        self._evolution: Any = None if self._is_singular else getattr(linear, "evolution", None)

    @property
    def memory(self) -> dict[str, Any]:
        return {
            "inverse": self._stages.made_for if len(self.history) else None,
            "credit": getattr(self.linear, "credit", None),
            "floors": self._stages.floors.tolist(),
            "past": self._bdf.past if self._bdf else None,
            "spells": self._spells and dataclasses.asdict(self._spells),
        }

    def resume(self, history: np.ndarray, memory: dict[str, Any]) -> None:
        """From earlier ones. With an empty `memory`, the history is not read."""
        np.copyto(self.history, history)
        with np.errstate(all="ignore"):
            self._stages.resume(memory.get("inverse"))
        if (credit := memory.get("credit")) is not None and hasattr(self.linear, "credit"):
            self.linear.credit = credit
        self._stages.floors[:] = memory.get("floors", 0)
        self._spells = Spells(**spells) if (spells := memory.get("spells")) else None
        if self._bdf:
            lengths, *rest = memory.get("past") or Past()
            self._bdf.past = Past(tuple(lengths), *rest)

    def forget_steps(self) -> None:
        if self._bdf:
            self._bdf.past = Past()

    def settle(self, fields: np.ndarray, time: float) -> bool:
        """Solve the constraints in place, and return whether that succeeded. Collective."""
        invert = self.linear.of_constraints  # type: ignore[attr-defined]
        self._stages.resume(None)
        return solve_constraints(self._equations, invert, self._model.constraints, fields, time)

    def advance(
        self, fields: np.ndarray, time: float, length: float, floors: Floors | None
    ) -> Outcome:
        """In place, if it is taken. With `floors` it must meet the tolerance. Collective."""
        try:
            with np.errstate(all="ignore"):
                if floors is None:
                    np.copyto(fields, self.scheme.fixed_step(fields, time, length))
                    return Outcome(0.0, 3, np.zeros(0), (1, math.inf))
                if self._evolution:
                    outcome = self._attempt_either_way(fields, time, length, floors)
                else:
                    outcome = self._attempt(fields, time, length, floors)
        except NoConvergenceError:
            outcome = Outcome(math.inf, 3, np.zeros(0), (1, math.inf))
        self._failures = 0 if outcome.error <= 1 else self._failures + 1
        if self._failures > 1:  # something has happened that the past knows nothing of
            self.forget_steps()
        return outcome

    def _attempt_either_way(
        self, fields: np.ndarray, time: float, length: float, least: Floors
    ) -> Outcome:
        first, last = (
            functools.partial(self._evolution.radius, fields, t) for t in inside(time, length)
        )
        if self._spells is None:
            shape = self._case.grid.shape
            is_large = len(shape) > 1 and math.prod(shape) >= _MANY_CELLS
            worth = self._evolution.worth
            self._spells = Spells.opening(worth, first()) if is_large else Spells(worth)
        if count := self._spells.substeps(length):
            outcome = self._attempt_explicitly(fields, time, length, least, count)
        else:
            outcome = self._attempt(fields, time, length, least)
        if outcome.error <= 1:
            self._spells.note(length, outcome.error, last, is_sure=not self._model.constraints)
        return outcome

    def _attempt(self, fields: np.ndarray, time: float, length: float, least: Floors) -> Outcome:
        """By BDF where there is a past to go by, and otherwise by TR-BDF2."""
        bdf = self._bdf if self._bdf and self._bdf.can_take(length) else None
        if bdf:
            (new, errors), maxima = bdf.step(fields, time, length)
        else:
            # At the edge of a dead zone, rounding decides whether a sink is on in the first rates.
            is_unsure = self._is_singular and (self._failures > 1 or not self._bdf)
            new, errors = self.scheme.adaptive_step(fields, time, length, looks_ahead=is_unsure)
        found, floors = self._bounds.extremes(fields, new, errors), self._stages.floors
        if rows := self._exhaustible:
            floors[rows] = np.maximum(floors, _EXHAUSTED * found.old_sizes)[rows]
        sizes = np.maximum(found.sizes, floors + least)
        allowed = self._allowed(sizes, length, self._accumulation(bdf, length))
        worst = np.maximum(maxima if bdf else found.errors[None], self._bounds.depths(found))
        shares = list(map(max, (worst / allowed).tolist()))
        if not sum(shares) + sum(sizes.tolist()) < math.inf:
            raise NoConvergenceError
        if len(self._traces):
            trace = self._trace_error(fields, new, errors, length)
            shares = [
                share * max(1, trace / max(shares[len(shares) // 2], 1e-30)) for share in shares
            ]
        error = bdf.choose_order(shares) if bdf else shares[0]
        if error <= 1:
            self._bounds.repaired(new, found)
            if self._bdf:
                self._bdf.remember(fields, new, length)
            np.copyto(fields, new)
        growth = 2 if self.linear.is_costly else 1
        if bdf:
            return Outcome(error, bdf.past.order + 1, found.sizes, (min(growth, 1.75), 2))
        return Outcome(error, 3, found.sizes, (growth, math.inf))

    def _attempt_explicitly(
        self, fields: np.ndarray, time: float, length: float, least: Floors, count: int
    ) -> Outcome:
        self.forget_steps()
        errors = self._explicit.advance(fields, time, length, count).astype(np.float64)
        self._equations.domain.comm.Allreduce(MPI.IN_PLACE, errors, MPI.MAX)
        found = self._bounds.extremes(fields, new := self._explicit.state, new)
        sizes = np.maximum(found.sizes, least)
        allowed = self._allowed(sizes, length, _ONE_STEP if self._reacts else _DAMPED)
        error = float((np.maximum(errors, self._bounds.depths(found)) / allowed).max())
        if not error + sizes.sum() < math.inf:
            self._spells = Spells(self._evolution.worth)
            raise NoConvergenceError
        if error <= 1:
            np.copyto(fields, self._bounds.repaired(new, found))
        assert self._spells is not None
        return Outcome(error, 3, found.sizes, (1, self._spells.most_growth(length, error)))

    @functools.cached_property
    def _explicit(self) -> Explicit:
        return Explicit(self._evolution, has_time=self._evolution.has_time)

    def _allowed(self, sizes: np.ndarray, length: float, accumulation: int) -> np.ndarray:
        """Each species' error in one step."""
        tolerance = self._case.time.tolerance
        return tolerance / accumulation * error_scales(self._model, sizes, tolerance, length)

    def _accumulation(self, bdf: Bdf | None, length: float) -> int:
        if bdf is None:
            return _ONE_STEP
        return _AMPLIFIED if self._stages.fastest_growth() * length > 1e-3 else _DAMPED

    def _trace_error(
        self, old: np.ndarray, new: np.ndarray, errors: np.ndarray, length: float
    ) -> float:
        """A population that has crashed comes back at the right time only if its trace is right.

        A cell does not count while it fills from elsewhere, faster than its own growth can explain.
        """
        worst, diagonal = 0.0, self._stages.diagonal
        for row in self._traces if diagonal is not None else ():
            assert diagonal is not None
            before, after = old[row], np.abs(new[row])
            counts = before > np.sqrt(np.finfo(old.dtype).tiny)
            counts &= after < 1.5 * before * np.exp(np.clip(2 * length * diagonal[row], 0, 30))
            worst = np.max(
                np.abs(errors[row]) / np.maximum(before, after), initial=worst, where=counts
            )
        return float(worst) / (_TRACE_SLACK * self._case.time.tolerance)
