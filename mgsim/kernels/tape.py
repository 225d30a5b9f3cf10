"""Turns a program into a tape of instructions, which one kernel runs for every program.

That needs no compilation, whose time grows faster than the program does. On a large block a tape
takes two or three times as long as a fused loop.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.expressions.functions import BY_NODE
from mgsim.expressions.tabulated import Lookup
from mgsim.kernels import helpers
from mgsim.kernels import tape_kernel as codes
from mgsim.kernels.cache import Compiled, compile_source
from mgsim.kernels.statements import (
    Kernel,
    Listing,
    Statement,
    as_quotient,
    constant_value,
    is_divisor,
    tabulate,
)

_WIDTH = 256  # cells in a block
_CODES = {
    nodes.Absolute: codes.ABSOLUTE,
    nodes.Less: codes.LESS,
    nodes.Where: codes.WHERE,
    nodes.Minimum: codes.MINIMUM,
    nodes.Maximum: codes.MAXIMUM,
}
_SPECIAL = [node for node in BY_NODE if node not in _CODES]
_CODES |= {node: codes.FIRST_SPECIAL + number for number, node in enumerate(_SPECIAL)}


class TapeKernel(Kernel):
    """What depends on the `coordinates` alone is added to the listing's profiles."""

    def __init__(self, listing: Listing, coordinates: Mapping[Expr, np.ndarray] = {}) -> None:
        recorder = _Recorder(listing, coordinates)
        super().__init__(listing)
        self._dtype, self._scalars = listing.dtype, len(listing.scalars)
        self._prologue = np.array(recorder.prologue, np.intp).reshape(-1, 5)
        self._numbers = np.array(recorder.numbers, np.float64).reshape(-1, 1)
        self._tape, registers = _allocate(recorder.tape, len(self._numbers))
        self._registers = np.zeros((registers, _WIDTH), listing.dtype)
        self._maxima = np.zeros(recorder.maxima)
        self._run = _interpreter(listing.dtype)

    def bind(self, arrays: Sequence[np.ndarray], chunk: slice = slice(None)) -> Callable[..., Any]:
        held = [*(array.reshape(-1) for array in arrays), *self._spread(chunk)]
        cells = held[0].size
        if any(a.dtype != self._dtype or a.size != cells or not a.flags.c_contiguous for a in held):
            raise TypeError("a kernel takes contiguous arrays of one size, in its own precision")
        addresses = np.array([array.__array_interface__["data"][0] for array in held], np.intp)
        arguments = self._prologue, self._numbers, self._tape, self._registers, addresses, cells
        slots, maxima = self._numbers[: self._scalars, 0], self._maxima
        if not (self._scalars or len(maxima)):  # a wrapper would cost as much as a small kernel
            direct = functools.partial(self._run, *arguments, maxima)
            vars(direct)["alive"] = self, held
            return direct

        def run(*scalars: float, _alive: object = held) -> list[float]:
            slots[:] = scalars
            self._run(*arguments, maxima)
            return maxima.tolist()

        return run


def tape_as_written(
    fields: Sequence[Expr],
    formulas: Mapping[Expr, Expr],
    scalars: Sequence[Expr],
    coordinates: Mapping[Expr, np.ndarray],
) -> Kernel:
    """A kernel in double that reads the fields, and writes the formulas. Each may read earlier ones
    by their keys. A `Program` would rebuild every expression twice, which takes SymPy far longer.
    """
    statements = [Statement("load", field, array=n) for n, field in enumerate(fields)]
    for array, (symbol, formula) in enumerate(formulas.items(), len(fields)):
        statements += [Statement("let", symbol, formula), Statement("store", symbol, array=array)]
    arrays = len(fields) + len(formulas)
    listing = Listing(np.dtype(np.float64), arrays, list(scalars), statements=statements)
    return TapeKernel(listing, coordinates)


class _Recorder:
    """Writes the instructions. A value is a number: from 0 up among `numbers`, which are the same
    in every cell, and from -1 down among those that are not.
    """

    def __init__(self, listing: Listing, coordinates: Mapping[Expr, np.ndarray]) -> None:
        self._listing, self._coordinates = listing, coordinates
        self._emit = functools.cache(self._append)
        self.numbers = [0.0] * len(listing.scalars)
        self.prologue: list[list[int]] = []
        self.tape: list[list[int]] = []
        self.maxima = 0
        self._varying = itertools.count(-1, -1)
        self._values: dict[Expr, int] = {s: n for n, s in enumerate(listing.scalars)}
        self._value(S.Zero)  # so that an operand that is not used has a register
        self._values |= {name: self._value(e) for name, e in listing.invariants.items()}
        for array, symbol in enumerate(listing.profiles, listing.arrays):
            self._load(symbol, array)
        for kind, variable, expression, array in listing.statements:
            if kind == "load":
                self._load(variable, array)
            elif kind == "let":
                self._values[variable] = self._value(expression)
            elif kind == "store":
                self.tape.append([codes.STORE, self._values[variable], array, 0, 0])
            else:
                self.tape.append([codes.LARGEST, self._values[variable], self.maxima, 0, 0])
                self.maxima += 1

    def _load(self, symbol: Expr, array: int) -> None:
        self._values[symbol] = next(self._varying)
        self.tape.append([codes.LOAD, self._values[symbol], array, 0, 0])

    def _value(self, node: Expr) -> int:
        if node not in self._values:
            self._values[node] = self._compute(node)
        return self._values[node]

    def _compute(self, node: Expr) -> int:
        if not (symbols := nodes.symbols_in(node)):
            self.numbers.append(constant_value(node))
            return len(self.numbers) - 1
        if symbols <= self._coordinates.keys():
            listing = self._listing
            self._load(node, listing.arrays + len(listing.profiles))
            listing.profiles[node] = tabulate(node, self._coordinates, listing.dtype)
            return self._values[node]
        if node.is_Add:
            total = self._value(node.args[0])
            for term in node.args[1:]:
                is_negated = term.as_coeff_Mul()[0] == -1
                code = codes.SUBTRACT if is_negated else codes.ADD
                total = self._emit(code, total, self._value(-term if is_negated else term))
            return total
        if node.is_Mul or is_divisor(node):
            is_negated, above, below = as_quotient(node)
            value = self._product([self._value(factor) for factor in above or [S.One]])
            if below:
                divisor = self._product([self._power(*pair) for pair in below])
                value = self._emit(codes.DIVIDE, value, divisor)
            return self._emit(codes.NEGATE, value) if is_negated else value
        if node.is_Pow:
            return self._power(*node.args)
        if isinstance(node, nodes.Bracket):
            return self._value(node.args[0])
        if isinstance(node, Lookup):
            address = node.numeric.packed.ctypes.data
            return self._emit(codes.LOOK_UP, self._value(node.args[0]), address)
        return self._emit(_CODES[node.func], *map(self._value, node.args))

    def _power(self, base: Expr, exponent: Expr) -> int:
        if exponent == S.Half:
            return self._emit(codes.ROOT, self._value(base))
        if exponent.is_Integer and 1 <= exponent <= 8:
            return self._product([self._value(base)] * int(exponent))
        if exponent.is_Rational and exponent.q == 2 and 1 < exponent < 8:
            return self._product([self._power(base, exponent - S.Half), self._power(base, S.Half)])
        return self._emit(codes.POWER, self._value(base), self._value(exponent))

    def _product(self, factors: list[int]) -> int:
        return functools.reduce(functools.partial(self._emit, codes.MULTIPLY), factors)

    def _append(self, code: int, *operands: int) -> int:
        if is_uniform := min(operands) >= 0:
            self.numbers.append(0.0)
        target = len(self.numbers) - 1 if is_uniform else next(self._varying)
        (self.prologue if is_uniform else self.tape).append([code, target, *operands, 0, 0][:5])
        return target


def _allocate(tape: list[list[int]], first: int) -> tuple[np.ndarray, int]:
    """Put the varying values in registers from `first` on. One is reused after its last reading."""
    last_use = {value: line for line, row in enumerate(tape) for value in row[1:] if value < 0}
    places: dict[int, int] = {}
    free: list[int] = []
    count, rows = first, []
    for line, row in enumerate(tape):
        if row[1] < 0 and row[1] not in places:
            places[row[1]] = free.pop() if free else count
            count = max(count, places[row[1]] + 1)
        rows.append([places[value] if value < 0 else value for value in row])
        free += [places[value] for value in sorted(set(row)) if last_use.get(value) == line]
    return np.array(rows, np.intp).reshape(-1, 5), count


@functools.cache
def _interpreter(dtype: np.dtype) -> Compiled:
    lines = ["@jit", "def special(number, a, b):", "    real, zero, one = np.float64, 0.0, 1.0"]
    for number, node in enumerate(_SPECIAL):
        lines.append(f"    if number == {number}: return {BY_NODE[node].source.format('a', 'b')}")
    lines += ["    return np.nan", "@jit", inspect.getsource(helpers.look_up)]
    source = "\n".join([inspect.getsource(codes), *lines])
    tables = f"intp[:, ::1], float64[:, ::1], intp[:, ::1], {dtype.name}[:, ::1]"
    signature = f"void({tables}, intp[::1], intp, float64[::1])"
    return compile_source(source, "run", signature, (helpers.erfinv,))
