"""What the equations cannot change: a sum of rows in each cell, or its total over the domain.

Each makes J singular, and the steady state one of a family. So it is held at a given value. The
reactions' stoichiometry says which sums may be kept. The rates at a few random states show which
of those the transport and the boundaries keep too, and which cells nothing acts on at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from mgsim.model.model import Model
from mgsim.solvers.steady.equations import SteadyEquations, independent
from mgsim.solvers.steady.norms import Norm

_ROUNDING = 1e-11  # of the sizes of the rates that cancel


class Survey(NamedTuple):
    """Sums have the shape (sums, rows)."""

    local: np.ndarray  # those that each cell keeps
    totals: np.ndarray  # those that all cells keep together
    is_free: np.ndarray | None  # whether anything acts on each unknown; None if on all
    keeps_norm: bool = False

    @property
    def is_empty(self) -> bool:
        return not (len(self.local) or len(self.totals) or self.keeps_norm) and self.is_free is None


class Invariants:
    """Near a state. `anchor` gives one that has their values, and is called only if there are any.
    A `survey` of like equations saves making one.

    A change v keeps the totals if the sum of v times each of `weights` is zero. A step along the
    `directions` sets them.
    """

    def __init__(
        self,
        equations: SteadyEquations,
        state: np.ndarray,
        scales: np.ndarray,
        anchor: Callable[[], np.ndarray],
        survey: Survey | None = None,
    ) -> None:
        self._equations, self._scales = equations, scales
        self._local: list[np.ndarray] = []  # orthonormal in each cell, in units of the scales
        self.survey = local, totals, self._is_free, keeps_norm = survey or self._survey(state)
        free = 1.0 if self._is_free is None else self._is_free
        for combination in local:
            unit = equations.by_row(combination) * scales * free
            whole = np.linalg.norm(unit, axis=0)
            for earlier in self._local:
                unit = unit - earlier * (earlier * unit).sum(axis=0)
            length = np.linalg.norm(unit, axis=0)
            self._local.append(unit / np.where(length > 1e-8 * whole, length, np.inf))

        self.weights: list[np.ndarray] = []
        self.directions: list[np.ndarray] = []
        self._sums = [(combination, "in each cell") for combination in local]
        if len(totals):
            self._keep_totals(totals)
        self.is_pointwise = bool(len(local) or self._is_free is not None)
        self._held: np.ndarray | float = 0.0
        if self.is_pointwise or self.weights:
            given = anchor()
            self._held = given - self.project(given) if self.is_pointwise else 0.0
            self._targets = np.array([equations.dot(weight, given) for weight in self.weights])
        self._norm = Norm(equations) if keeps_norm and not self.weights else None
        if self._norm:
            self._target = self._norm.of(anchor())
            self.follow(state)

    @property
    def count(self) -> int:
        return len(self._sums) + bool(self._norm)

    def follow(self, state: np.ndarray) -> None:
        """A norm's weight and direction are those at the last state that was given here."""
        if self._norm:
            self.weights, self.directions = (
                [self._norm.weight(state)],
                [self._norm.direction(state)],
            )

    def project(self, change: np.ndarray) -> np.ndarray:
        """The part that keeps what each cell conserves, and each variable the same in its cells.

        It may be the array itself.
        """
        equations = self._equations
        if self._is_free is not None:
            change = np.where(self._is_free, change, 0)
        for unit in self._local:
            change = change - unit * self._scales * (unit * change / self._scales).sum(axis=0)
        if rows := equations.model.variables:
            change, means = change.copy(), equations.means(change[rows])
            if self._is_free is not None:  # it has no value in a solid
                means = means * (free := self._is_free[rows]) / (equations.means(free) + 1e-300)
            change[rows] = means
        return change

    def complete(self, state: np.ndarray) -> np.ndarray:
        """The nearest state with the given values. It may be the array itself."""
        if self.is_pointwise:
            state = self.project(state) + self._held
        if self._norm:
            return self._norm.scaled(state, self._target)
        if self.weights:
            lacking = self._targets - [self._equations.dot(w, state) for w in self.weights]
            steps = np.linalg.solve(self._responses, lacking)
            state = state + sum(map(np.multiply, steps, self.directions))
        return state

    def names(self) -> list[str]:
        """As in "E + ES in each cell"."""
        held, found = self._equations.model.held, []
        for combination, place in self._sums:
            first = combination[np.flatnonzero(combination)[0]]
            terms = (
                f"{w / first:.6g} {e.unknown.name}"
                for w, e in zip(combination, held, strict=True)
                if w
            )
            text = " + ".join(term.removeprefix("1 ") for term in terms)
            found.append(f"{text.replace('+ -1 ', '- ').replace('+ -', '- ')} {place}")
        return found + ([self._norm.name()] if self._norm else [])

    def _keep_totals(self, totals: np.ndarray) -> None:
        """Those that do not follow from what each cell keeps."""
        equations, scales = self._equations, self._scales
        measures = np.array(np.broadcast_arrays(*equations.measures))
        weights, kept = [], []
        for combination in map(equations.by_row, totals):
            whole = combination * measures * scales
            weight = self.project(whole * scales) / scales
            if equations.dot(weight, weight) > 1e-16 * equations.dot(whole, whole):
                weights.append(weight)
                kept.append(combination)
        for number in independent(equations, weights, 1e-6)[0]:
            self.weights.append(weights[number] / scales)
            self.directions.append(self.project(kept[number] * scales**2 * (measures > 0)))
            self._sums.append((kept[number].ravel(), "in total"))
        self._responses = [[equations.dot(w, d) for d in self.directions] for w in self.weights]

    def _survey(self, state: np.ndarray) -> Survey:
        equations, comm = self._equations, self._equations.domain.comm
        candidates, rows = _kept_by_reactions(equations.model), len(state)
        random, is_free = np.random.default_rng(0), np.zeros(state.shape, bool)
        noise = equations.random("invariants")
        noise[equations.model.variables] = 0
        triangles, sums, sizes, gross = [], [], np.zeros(rows), np.zeros(rows)
        keeps_norm = bool(equations.model.reductions)
        for _ in range(len(candidates) + 2):
            growth, offset, roughness = map(equations.by_row, random.uniform(0.2, 1, (3, rows)))
            trial = state + growth / 50 * (state + equations.backgrounds)
            trial += self._scales * (offset / 50 + roughness / 5000 * noise)
            rates = equations.rates(trial)
            is_free |= rates != 0
            keeps_norm = keeps_norm and Norm(equations).is_kept(trial, rates)
            if len(candidates):
                flat = rates.reshape(rows, -1)
                amounts = np.array(list(map(np.multiply, rates, equations.measures)))
                triangles.append(np.linalg.qr((candidates @ flat).T, "r"))
                sums.append(candidates @ amounts.reshape(rows, -1).sum(axis=1))
                sizes += np.square(flat).sum(axis=1)
                gross += np.abs(amounts).reshape(rows, -1).sum(axis=1)
        mask = None if comm.allreduce(bool(is_free.all()), MPI.LAND) else is_free
        if not len(candidates):
            return Survey(candidates, candidates, mask, keeps_norm)
        sizes, gross = np.sqrt(comm.allreduce(sizes)), comm.allreduce(gross)
        in_cells = np.vstack(comm.allgather(np.vstack(triangles)))
        return Survey(
            _null_space(in_cells, candidates, sizes),
            _null_space(comm.allreduce(np.array(sums)), candidates, gross),
            mask,
            keeps_norm,
        )


def _kept_by_reactions(model: Model) -> np.ndarray:
    """Shape (sums, rows). A mean or the like in a rate may give back what a reaction takes."""
    rows, kinetics = len(model.held), model.kinetics
    changes: dict[int, dict[int, object]] = {-1 - row: {row: 1} for row in model.constraints}
    if not model.reductions:
        for (row, column), entry in kinetics.linear_part.items():
            changes.setdefault(column, {})[row] = entry
        for number, remainder in enumerate(kinetics.remainders, rows):
            changes[number] = {row: b for row, b in enumerate(remainder.direction) if b != 0}
    entries = {
        number: {row: QQ.convert(entry) for row, entry in change.items()}
        for number, change in enumerate(changes.values())
    }
    if not entries:
        return np.eye(rows)
    found = DomainMatrix(entries, (len(entries), rows), QQ).nullspace().to_Matrix()
    return np.array(found, float).reshape(-1, rows)


def _null_space(samples: np.ndarray, candidates: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    """The combinations of the candidates whose samples vanish, compared with the sizes of the
    rates `by_row`.
    """
    sizes = np.abs(candidates) @ by_row
    if not np.isfinite(samples).all():
        return candidates[:0]
    sizes = np.where(sizes > 0, sizes, 1)
    _, values, vectors = np.linalg.svd(samples / sizes)
    found = vectors[values < _ROUNDING]
    if len(found):  # in echelon form, so that each is as plain a sum as can be
        from scipy.linalg import qr

        found = np.linalg.solve(found[:, qr(found, pivoting=True)[2][: len(found)]], found)
    found = np.where(np.abs(found) > 1e-9, found, 0) / sizes
    sums = found @ candidates  # in which what cancels must leave nothing
    return np.where(np.abs(sums) > 1e-9 * (np.abs(found) @ np.abs(candidates)), sums, 0)
