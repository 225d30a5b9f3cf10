"""An exponential Adams method that varies its order and step, for an N that is free of t.

With theta the time in steps, and N replaced by a polynomial P = sum of c_m theta^m / m!,

    u(t + h) = exp(h L) u + h (phi_1 c_0 + phi_2 c_1 + ...),        all taken at h L.

The predictor of order k takes the P_k through N at the last k times (Norsett 1969). With N* the
value of N for that prediction, the corrector of order k + 1 takes the one through N* too:

    P_k + w D_k,    D_k = N* - P_k(1),    w = 0 at the k old times, and 1 at theta = 1.

Since 0 <= w <= theta within the step, h phi_2 D_k measures the predictor's error. The same for the
neighbouring orders chooses the next one, which falls where N is stiff. A step evaluates N twice.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mgsim.fft.transform import Transform
from mgsim.methods.spectral.combination import Combination, Part, Product
from mgsim.methods.spectral.operator import LinearOperator
from mgsim.methods.spectral.phi import phi_functions
from mgsim.methods.spectral.scheme import Measure, Scheme, matrix_products
from mgsim.methods.spectral.system import System
from mgsim.stepping.times import inside

HIGHEST = 4  # order of the predictor
_PARABOLA = np.array([[1, 0, 0], [-3, 4, -1], [4, -8, 4]])  # c_m from values at 0, 1/2 and 1


class Adams(Scheme):
    """`memory` keeps the order, and the lengths of the last steps with the newest first."""

    def __init__(
        self, system: System, operator: LinearOperator, transform: Transform, memory: dict[str, Any]
    ) -> None:
        super().__init__(system, operator, transform)
        self._memory = memory
        unknowns, self._count = system.directions.shape
        reach = operator.reach
        self._patterns = self._arrange(reach, [reach @ (self._directions != 0)] * (HIGHEST + 1))
        shared = unknowns, self._modes
        self._predict = Combination(self._predictor(), *shared)
        self._correct = Combination(self._corrector(), *shared)

    @functools.cached_property
    def _remainders(self) -> list[list[np.ndarray]]:
        """N at the present time and at those before it, and last N*."""
        return [[self._transform.zeros() for _ in range(self._count)] for _ in range(HIGHEST + 1)]

    def propose(self, time: float, length: float) -> np.ndarray:
        system, rows, tables = self._system, self._operator.rows, self._tables_for(length)
        start, end = self._span = inside(time, length)
        self._length, (self._order, past) = length, self._memory.get("adams", (1, []))
        if not self._first_is_known:
            system.remainder(start, self._read(self.state), self._remainders[0])
            self._first_is_known = True

        predicting, correcting = weights(tuple(h / length for h in past), self._order)
        times = np.array([start, (start + end) / 2, end])
        signals = [c for forcing in system.forcings for c in _PARABOLA @ forcing.at(times)]
        known = [*itertools.chain(*self._remainders), *(f.spectrum for f in system.forcings)]
        arrays = [*self.state, *known]
        self._predict(tables["predictor"], rows, [*predicting, *signals], arrays, self._next)
        system.remainder(end, self._read(self._next), self._remainders[-1])
        sizes = self._correct(
            tables["corrector"], rows, correcting, [*self._next, *known], self._next
        )
        sizes, *self._errors = sizes.reshape(HIGHEST + 1, -1)
        return sizes

    def error(self, measure: Measure) -> float:
        """Also chooses the next order, for which the result then stands."""
        _, past = self._memory.get("adams", (1, []))
        forced = np.abs(self._directions[:, self._count :]) @ self._missed_forcing(*self._span)
        totals = self._transform.domain.comm.allreduce(np.array(self._errors))
        errors = dict(enumerate((measure(e + self._length * forced) for e in totals), 1))
        is_good = errors[self._order] <= 1
        highest = min(self._order + is_good, len(past) + 1, HIGHEST)
        order = min(range(1, highest + 1), key=lambda k: errors[k] ** (1 / (k + 1)))
        self._memory["adams"], self.error_order = (order, past), order + 1
        return errors[order] if is_good else max(errors[order], 1.001)

    def accept(self) -> None:
        order, past = self._memory["adams"]
        self._memory["adams"] = order, [self._length, *past][: HIGHEST - 1]
        self.state, self._next = self._next, self.state
        self._remainders.insert(0, self._remainders.pop())
        self._first_is_known = False

    def history(self) -> dict[str, np.ndarray]:
        return {
            f"remainder_{r}_back_{j}": array
            for j in range(1, HIGHEST)
            for r, array in enumerate(self._remainders[j])
        }

    def _entries(self, matrices: np.ndarray, length: float) -> dict[str, np.ndarray]:
        _, (exponential, applied) = phi_functions(length * matrices, self._directions, HIGHEST + 1)
        blocks = self._arrange(exponential, list(length * applied))
        return {name: blocks[name][pattern] for name, pattern in self._patterns.items()}

    def _arrange(self, exponential: np.ndarray, phis: list[np.ndarray]) -> dict[str, np.ndarray]:
        """The matrix of each pass, from exp(h L) and from h phi_m on all the directions."""
        own = [phi[:, : self._count] for phi in phis]
        forced = [phi[:, self._count :] for phi in phis[: len(_PARABOLA)]]
        return {
            "predictor": np.concatenate([exponential, *own[:-1], *forced], axis=1),
            "corrector": np.concatenate(own[1:], axis=1),
        }

    def _sums(self, first_weight: int, times: int, extra: bool) -> Iterator[tuple[Part, ...]]:
        """For each remainder, a weighted sum of it at the last few times, and perhaps N*."""
        for r in range(self._count):
            places = len(self.state) + r + self._count * np.arange(HIGHEST + 1)
            parts = (Part(int(places[j]), first_weight + j) for j in range(times))
            yield (*[Part(int(places[-1]))] * extra, *parts)

    def _predictor(self) -> list[list[Product]]:
        unknowns, forcings = len(self.state), len(self._system.forcings)
        operands: list[tuple[Part, ...]] = [(Part(n),) for n in range(unknowns + self._count)]
        for m in range(HIGHEST - 1):
            operands += self._sums(m * HIGHEST, HIGHEST, extra=False)
        columns: list[tuple[tuple[Part, ...], int | None]] = [(each, None) for each in operands]
        array, weight = unknowns + self._count * (HIGHEST + 1), HIGHEST * (HIGHEST - 1)
        for m, q in itertools.product(range(len(_PARABOLA)), range(forcings)):
            columns.append(((Part(array + q),), weight + len(_PARABOLA) * q + m))
        return matrix_products(self._patterns["predictor"], columns)

    def _corrector(self) -> list[list[Product]]:
        """The new u, and then h phi_2 D_k for each k."""
        chosen = list(self._sums(HIGHEST, HIGHEST, extra=True))
        columns = [(operand, m) for m in range(HIGHEST) for operand in chosen]
        changes = matrix_products(self._patterns["corrector"], columns)
        outputs = [[Product((Part(i),)), *change] for i, change in enumerate(changes)]
        for k in range(1, HIGHEST + 1):
            misses = dict(zip(chosen, self._sums((k + 1) * HIGHEST, k, extra=True), strict=True))
            outputs += [
                [Product(misses[p.operand], p.entry) for p in change if p.weight == 0]
                for change in changes
            ]
        return outputs


@functools.lru_cache(maxsize=1024)
def weights(past: tuple[float, ...], order: int) -> tuple[list[float], list[float]]:
    """The numbers for the two passes, given the last steps over this one. All rows have length 4.

    Predictor: the weights of the old N in c_1, c_2 and c_3.
    Corrector: c_1 to c_4 of w; then the weights of the old N in D_order, and in D_1 to D_4.
    """
    times = [0.0, *itertools.accumulate(-h for h in past)]
    bases = np.zeros((HIGHEST, HIGHEST, HIGHEST))  # by k, time and m: the weight of N in P_k
    for k in range(1, len(times) + 1):
        for j in range(k):
            bases[k - 1, j, :k] = _cardinal(times[:j] + times[j + 1 : k], times[j])
    w = _cardinal(times[:order], 1) + [0.0] * (HIGHEST - order)
    misses = -bases @ [1 / math.factorial(m) for m in range(HIGHEST)]
    return [*bases[order - 1].T[1:].flat], [*w[1:], *misses[order - 1], *misses.flat]


def _cardinal(zeros: list[float], one: float) -> list[float]:
    """The c_m of the polynomial that has these zeros, and is 1 at one more point."""
    c = [1.0]
    for zero in zeros:
        pairs = enumerate(zip([0.0, *c], [*c, 0.0], strict=True))
        c = [(m * lower - zero * same) / (one - zero) for m, (lower, same) in pairs]
    return c
