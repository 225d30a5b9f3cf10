"""Krogstad's fourth-order exponential Runge-Kutta method (J. Comput. Phys. 203, 2005).

For du/dt = L u + N(u, t), with N_j the value of N at stage j and phi_k taken at c h L:

    c = 0      U_0 = u
    c = 1/2    U_1 = exp(c h L) u + h (phi_1 / 2) N_0
    c = 1/2    U_2 = exp(c h L) u + h ((phi_1 / 2 - phi_2) N_0 + phi_2 N_1)
    c = 1      U_3 = exp(h L) u + h ((phi_1 - 2 phi_2) N_0 + 2 phi_2 N_2)
    result     U_4 = exp(h L) u + h ((phi_1 - 3 phi_2 + 4 phi_3) N_0
                                     + (2 phi_2 - 4 phi_3) (N_1 + N_2) + (4 phi_3 - phi_2) N_3)

Putting N_4 for N_3 gives a third-order result, and the difference estimates the error. It costs no
transform, since N_4 is the next step's N_0.

That difference is zero if the stages are exact, as when N reads only species with linear equations.
What remains then is the error of Simpson's rule. For N = exp(s t / h) it is B s^2 / 240, where B is
the part of the result that comes from N's bend, S that from its slope, and s = 6 B / S.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.fft.transform import Transform
from mgsim.methods.spectral.combination import Combination, Modes, Part
from mgsim.methods.spectral.operator import LinearOperator
from mgsim.methods.spectral.phi import PhiFunctions, phi_functions
from mgsim.methods.spectral.scheme import Measure, Scheme, matrix_products
from mgsim.methods.spectral.system import System
from mgsim.stepping.times import inside

_ADDED_UP = 10  # times that a step's error counts, where no damping takes the earlier ones away


class _Formula(NamedTuple):
    fraction: float  # c
    weights: dict[tuple[int, ...], tuple[float, float, float]]  # of phi_1..3, for a sum of N_j
    is_difference: bool = False  # between two results, in which u and the forcings cancel


_STAGES = (
    _Formula(0.5, {(0,): (0.5, 0, 0)}),
    _Formula(0.5, {(0,): (0.5, -1, 0), (1,): (0, 1, 0)}),
    _Formula(1.0, {(0,): (1, -2, 0), (2,): (0, 2, 0)}),
)
_RESULT = _Formula(1.0, {(0,): (1, -3, 4), (1, 2): (0, 2, -4), (3,): (0, -1, 4)})
_ERROR = _Formula(1.0, {(3,): (0, -1, 4), (4,): (0, 1, -4)}, is_difference=True)
_BEND = _Formula(1.0, {(2,): (0, 4, -8), (0, 3): (0, -2, 4)}, is_difference=True)
_SLOPE = _Formula(1.0, {(0,): (0, -1, 0), (3,): (0, 1, 0)}, is_difference=True)


class _Line:
    """One formula for some of the unknowns.

    Its columns are u; the remainders, for each weight; and the forcings, for each weight.
    """

    def __init__(
        self,
        formula: _Formula,
        outputs: Sequence[int],
        system: System,
        directions: np.ndarray,
        reach: np.ndarray,
        modes: Modes,
    ) -> None:
        self.formula = formula
        self._outputs = list(outputs)
        self._unknowns = 0 if formula.is_difference else len(reach)
        self._forcings = [] if formula.is_difference else system.forcings
        self._remainders = system.directions.shape[1]

        parts, terms = map(Part, itertools.count()), len(formula.weights)
        sums: list[tuple[Part, ...]] = [(next(parts),) for _ in range(self._unknowns)]
        for stages in formula.weights:
            sums += [tuple(next(parts) for _ in stages) for _ in range(self._remainders)]
        forced = [(next(parts),) for _ in self._forcings] * terms
        columns = [*((each, None) for each in sums), *((each, n) for n, each in enumerate(forced))]
        self._pattern = self._arrange(reach, [reach @ (directions != 0)] * terms)
        stored = 0 if formula.is_difference else len(self._outputs)
        self._kernel = matrix_products(self._pattern, columns), stored, modes

    @functools.cached_property
    def combination(self) -> Combination:
        """Compiled when it is first used, since a short run of fixed steps estimates no error."""
        return Combination(*self._kernel)

    def entries(self, half: PhiFunctions, whole: PhiFunctions, length: float) -> np.ndarray:
        """The table's entries for a batch of matrices."""
        exponential, applied = whole if self.formula.fraction == 1 else half
        blocks = [length * np.tensordot(w, applied, axes=1) for w in self.formula.weights.values()]
        return self._arrange(exponential, blocks)[self._pattern]

    def operands(
        self, state: list[np.ndarray], remainders: list[list[np.ndarray]], signals: np.ndarray
    ) -> tuple[list[float], list[np.ndarray]]:
        arrays, weights = state[: self._unknowns], []
        for stages in self.formula.weights:
            arrays += [remainders[j][r] for r in range(self._remainders) for j in stages]
            weights += [sum(signals[q, j] for j in stages) for q in range(len(self._forcings))]
        return weights, arrays + [forcing.spectrum for forcing in self._forcings]

    def _arrange(self, for_state: np.ndarray, for_weights: list[np.ndarray]) -> np.ndarray:
        forced = slice(self._remainders, self._remainders + len(self._forcings))
        blocks = [for_state[:, : self._unknowns], *(b[:, : self._remainders] for b in for_weights)]
        return np.concatenate([*blocks, *(b[:, forced] for b in for_weights)], axis=1)[
            self._outputs
        ]


class Krogstad(Scheme):
    error_order = 4

    def __init__(
        self, system: System, operator: LinearOperator, transform: Transform, *, may_be_exact: bool
    ) -> None:
        super().__init__(system, operator, transform)
        unknowns, remainders = map(range, system.directions.shape)
        self._remainders = [[transform.zeros() for _ in remainders] for _ in range(4)]
        self._remainders.append(self._remainders[1])  # N_1 is spent by the time N_4 is found
        self._last_is_known = False

        shared = (system, self._directions, operator.reach, self._modes)
        self._lines = {"result": _Line(_RESULT, unknowns, *shared)}
        if system.reads:
            self._lines |= {
                f"U{j + 1}": _Line(f, system.reads, *shared) for j, f in enumerate(_STAGES)
            }
            self._lines["error"] = _Line(_ERROR, unknowns, *shared)
        if system.reads and may_be_exact:
            self._lines["bend"] = _Line(_BEND, unknowns, *shared)
            self._lines["slope"] = _Line(_SLOPE, unknowns, *shared)

    def propose(self, time: float, length: float) -> np.ndarray:
        start, end = self._span = inside(time, length)
        self._length, self._has_looked_ahead = length, False
        times = np.array([start, (start + end) / 2, (start + end) / 2, end])
        signals = [forcing.at(times) for forcing in self._system.forcings]
        self._signals = np.reshape(signals, (-1, len(times)))

        if not self._first_is_known:
            self._system.remainder(start, self._read(self.state), self._remainders[0])
        self._first_is_known, self._last_is_known = self._system.autonomous, False
        stage = self._read(self._next)
        for j in (1, 2, 3):
            if stage:
                self._combine(f"U{j}", stage)
            self._system.remainder(times[j], stage, self._remainders[j])
        return self._combine("result", self._next)

    def error(self, measure: Measure) -> float:
        """N_3 and N_4 share their time, so their difference is blind to the explicit dependence on
        time. The error of that is added.
        """
        system, comm, (start, end) = self._system, self._transform.domain.comm, self._span
        missed = system.remainder(end, self._read(self._next), self._remainders[4], since=start)
        self._last_is_known, self._has_looked_ahead = system.autonomous, True
        if not system.autonomous:
            both = np.array([missed, np.isnan(missed)], dtype=float)  # MPI's maximum may drop a NaN
            comm.Allreduce(MPI.IN_PLACE, both, MPI.MAX)
            missed = np.where(both[1], np.nan, both[0])
        forced = self._missed_forcing(start, end)
        errors = self._length * np.abs(self._directions) @ np.concatenate([missed, forced])
        names = [name for name in ("error", "bend", "slope") if name in self._lines]
        sizes = comm.allreduce(np.array([self._combine(name) for name in names]))
        if len(sizes) == 3:
            _, bend, slope = sizes
            sizes[0] += bend * np.fmin(1, (6 * bend / slope) ** 2 / 60)  # 4 times it, to be safe
        errors = errors + sizes[0] if names else errors
        return measure(errors * (_ADDED_UP if self._operator.is_dispersive else 1))

    def look_ahead(self) -> None:
        """Evaluate N for the proposal, which the next step can often use."""
        if not self._has_looked_ahead:
            self._system.remainder(self._span[1], self._read(self._next), self._remainders[4])
            self._last_is_known, self._has_looked_ahead = self._system.autonomous, True

    def accept(self) -> None:
        self.state, self._next = self._next, self.state
        self._first_is_known = self._last_is_known
        if self._last_is_known:
            first, last = self._remainders[4], self._remainders[0]
            self._remainders[0], self._remainders[1], self._remainders[4] = first, last, last

    def _combine(self, name: str, outputs: Sequence[np.ndarray] = ()) -> np.ndarray:
        line, table = self._lines[name], self._tables_for(self._length)[name]
        weights, operands = line.operands(self.state, self._remainders, self._signals)
        return line.combination(table, self._operator.rows, weights, operands, outputs)

    def _entries(self, matrices: np.ndarray, length: float) -> dict[str, np.ndarray]:
        half, whole = phi_functions(length * matrices, self._directions)
        return {name: line.entries(half, whole, length) for name, line in self._lines.items()}
