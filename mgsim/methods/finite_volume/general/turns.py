"""Solves (m - tau A) x = b roughly, by turns for the fields and for the rows that move.

The fields are solved for exactly, with the other rows held. Those then get one iteration with an
incomplete LU, as in `sweeps`, and the solve ends in the same way. The turns converge while the step
is short beside the time in which a species feels its own field. It needs the whole grid.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from mgsim.methods.finite_volume.general.sweeps import ENOUGH, STIFFEST
from mgsim.solvers.direct import Solve, SparseLU
from mgsim.solvers.incomplete import IncompleteLU

# In place, in at most so many turns. It gives their count, or None with the array as it was.
Attempt = Callable[[np.ndarray, int], int | None]


class Turns:
    """For the pattern of A. `moves` says for each unknown whether its m is 1."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, moves: np.ndarray) -> None:
        self._pattern, self._moves = (rows, columns), moves
        numbers = np.where(moves, np.cumsum(moves), np.cumsum(~moves)) - 1  # among their own kind
        self._own = [np.flatnonzero(kind[rows] & kind[columns]) for kind in (moves, ~moves)]
        moving, fields = ((numbers[rows[own]], numbers[columns[own]]) for own in self._own)
        self._incomplete = IncompleteLU(*moving, np.count_nonzero(moves))
        self._fields = SparseLU(*fields, are_comparable=False)
        self._is_diagonal = moving[0] == moving[1]
        self._last: tuple[np.ndarray, Solve] | None = None
        #: Those of the fields' factors.
        self.entries = self._fields.entries

    def is_mild(self, values: np.ndarray, tau: float) -> bool:
        diagonal = values[self._own[0][self._is_diagonal]]
        return bool(tau * np.abs(diagonal).max(initial=0) < STIFFEST)

    def attempt(self, values: np.ndarray, tau: float) -> Attempt:
        moves, size = self._moves, len(self._moves)
        matrix = csr_matrix((tau * values, self._pattern), (size, size))
        rates, sources = matrix[moves], matrix[~moves][:, moves]
        incomplete = self._incomplete.factorise(values[self._own[0]], tau)
        return functools.partial(
            self._solve, rates, sources, incomplete, self._factors(values[self._own[1]]), tau
        )

    def _factors(self, values: np.ndarray) -> Solve:
        """A linear field's never change."""
        if self._last is None or not np.array_equal(values, self._last[0]):
            mass = np.zeros(np.count_nonzero(~self._moves))
            self._last = values, self._fields.factorise(values, 1.0, mass)
        return self._last[1]

    def _solve(
        self,
        rates: csr_matrix,
        sources: csr_matrix,
        incomplete: Callable[[np.ndarray], None],
        for_fields: Solve,
        tau: float,
        right_side: np.ndarray,
        most: int,
    ) -> int | None:
        moves, cells, flat = self._moves, right_side[0].size, right_side.reshape(-1)
        given, held = (flat[kind].astype(np.float64) for kind in (moves, ~moves))
        whole, found, residual = np.zeros(len(flat)), np.zeros(len(given)), given.copy()
        excesses = [np.inf, np.inf]
        for count in range(1, most + 1):
            incomplete(residual)
            found += residual
            whole[moves], whole[~moves] = found, for_fields((held + sources @ found) / tau)
            residual = given - found + rates @ whole
            left, sizes = (np.abs(a).reshape(-1, cells).max(axis=1) for a in (residual, found))
            excesses.append((left / (ENOUGH * sizes + 1e-300)).max())
            if excesses[-1] <= 1 and np.isfinite(whole).all():
                whole[moves] += residual
                right_side[...] = whole.reshape(right_side.shape)
                return count
            if not excesses[-1] < excesses[-3] / 2:
                break
        return None
