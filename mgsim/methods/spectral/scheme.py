"""What the exponential schemes share: the spectra, and tables of matrix functions for each step."""

import abc
import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence

import numpy as np

from mgsim.fft.transform import Transform
from mgsim.methods.spectral.combination import Modes, Part, Product
from mgsim.methods.spectral.operator import LinearOperator
from mgsim.methods.spectral.system import System, missed_by_parabola, sample_times

_SMALLEST_CACHE = 64 << 20  # bytes of tables; a large run may use as many as its state has

# From a bound on each unknown's error, the worst error over the tolerance.
Measure = Callable[[np.ndarray], float]


class Scheme(abc.ABC):
    """Holds the spectra u in `state`. A step is proposed first, and then perhaps accepted."""

    error_order: int  # as in `Stepper`

    def __init__(self, system: System, operator: LinearOperator, transform: Transform) -> None:
        self._system = system
        self._operator = operator
        self._transform = transform
        self._modes = Modes(
            operator.rows.size, transform.dtype, operator.is_complex, operator.drops
        )
        self.state = [transform.zeros() for _ in system.directions]
        forced = (forcing.direction for forcing in system.forcings)
        self._directions = np.column_stack([system.directions, *forced])
        self._first_is_known = False  # N for `state`
        self._tables: OrderedDict[float, dict[str, np.ndarray]] = OrderedDict()

    @functools.cached_property
    def _next(self) -> list[np.ndarray]:
        """A steady solve takes no step, and so never needs it."""
        return [self._transform.zeros() for _ in self.state]

    @abc.abstractmethod
    def propose(self, time: float, length: float) -> np.ndarray:
        """Work out the next u. Returns the size of each of its unknowns on this rank."""

    @abc.abstractmethod
    def error(self, measure: Measure) -> float:
        """The measure of the proposal's estimated error. Collective."""

    @abc.abstractmethod
    def accept(self) -> None: ...

    def look_ahead(self) -> None:  # noqa: B027
        """See that N has been evaluated at the end of the proposed step."""

    def history(self) -> dict[str, np.ndarray]:
        """Spectra besides `state` on which later steps depend."""
        return {}

    def state_changed(self) -> None:
        """Call after writing into `state`."""
        self._first_is_known = False

    @abc.abstractmethod
    def _entries(self, matrices: np.ndarray, length: float) -> dict[str, np.ndarray]:
        """For a batch of L, the entries of each table, shape (entries, count)."""

    def _read(self, spectra: list[np.ndarray]) -> list[np.ndarray]:
        return [spectra[unknown] for unknown in self._system.reads]

    def _missed_forcing(self, start: float, end: float) -> list[float]:
        """For each forcing, the size of what a parabola through the step misses."""
        times = sample_times(start, end)
        return [f.size * float(missed_by_parabola(f.at(times))) for f in self._system.forcings]

    def _tables_for(self, length: float) -> dict[str, np.ndarray]:
        if length not in self._tables:
            budget = max(_SMALLEST_CACHE, sum(array.nbytes for array in self.state))
            each = sum(table.nbytes for table in next(iter(self._tables.values()), {}).values())
            while self._tables and (len(self._tables) + 1) * max(each, budget >> 8) > budget:
                self._tables.popitem(last=False)
            self._tables[length] = self._tabulate(length)
        self._tables.move_to_end(length)
        return self._tables[length]

    def _tabulate(self, length: float) -> dict[str, np.ndarray]:
        """Each table has a last row of zeros, for the modes that are dropped."""
        tables: dict[str, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for batch, matrices in self._operator.batches():
                for name, entries in self._entries(matrices, length).items():
                    if self._modes.has_complex_factors:
                        entries = np.concatenate([entries.real, -entries.imag])
                    if name not in tables:
                        shape = self._operator.count + 1, len(entries)
                        tables[name] = np.zeros(shape, self._transform.real_dtype)
                    tables[name][batch] = entries.T
        return tables


def matrix_products(
    pattern: np.ndarray, columns: Sequence[tuple[tuple[Part, ...], int | None]]
) -> list[list[Product]]:
    """A sparse matrix times a vector, each of whose columns is an operand and a weight.

    `pattern` marks the matrix's entries, which a table lists in C order.
    """
    outputs: list[list[Product]] = [[] for _ in pattern]
    for entry, (i, j) in enumerate(np.argwhere(pattern)):
        operand, weight = columns[j]
        outputs[i].append(Product(operand, entry, weight))
    return outputs
