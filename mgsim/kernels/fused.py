"""Compiles a program into one fused loop over cells.

Numbers are passed in an array, so the source depends on the form of the equations only, and a
change of parameters reuses the compiled code. No name or text from the input appears in the source.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sympy import Expr, S

from mgsim.expressions.functions import BY_NODE
from mgsim.expressions.tabulated import Lookup
from mgsim.kernels import helpers
from mgsim.kernels.cache import compile_source
from mgsim.kernels.statements import Kernel, Listing, as_quotient, constant_value, is_divisor

_HELPERS = (helpers.smaller, helpers.larger, helpers.erfinv, helpers.look_up)


class FusedKernel(Kernel):
    def __init__(self, listing: Listing) -> None:
        super().__init__(listing)
        writer = _Writer(listing)
        source = writer.source()
        types = ["float64[::1]", "intp", "intp", *["float64"] * len(listing.scalars)]
        types += [f"{listing.dtype.name}[::1]"] * (listing.arrays + len(listing.profiles))
        needed = tuple(helper for helper in _HELPERS if f"{helper.__name__}(" in source)
        self._function = compile_source(source, "kernel", f"({', '.join(types)},)", needed)
        self._constants = np.array(list(map(constant_value, writer.constants)), dtype=np.float64)

    def __call__(
        self, arrays: Sequence[np.ndarray], scalars: Sequence[float], chunk: slice = slice(None)
    ) -> Any:
        flat = [array.reshape(-1) for array in arrays]
        return self._function(
            self._constants, 0, flat[0].size, *scalars, *flat, *self._spread(chunk)
        )

    def bind(self, arrays: Sequence[np.ndarray], chunk: slice = slice(None)) -> Callable[..., Any]:
        tail = *(array.reshape(-1) for array in arrays), *self._spread(chunk)
        head = self._constants, 0, arrays[0].size
        return lambda *scalars: self._function(*head, *scalars, *tail)

    def over(
        self, arrays: Sequence[np.ndarray], scalars: Sequence[float]
    ) -> Callable[[slice], Any]:
        arguments, plane = [*scalars, *(array.reshape(-1) for array in arrays)], arrays[0][0].size
        return lambda chunk: self._function(
            self._constants,
            chunk.start * plane,
            chunk.stop * plane,
            *arguments,
            *self._spread(chunk),
        )


class _Writer:
    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self.constants: dict[Expr, int] = {}

    def source(self) -> str:
        listing = self._listing
        # Floats that are not negative are ordered as their bits are, and an integer maximum is
        # the only kind that LLVM vectorises without assuming that there is no NaN.
        integer = f"np.int{8 * listing.dtype.itemsize}"
        totals = range(sum(statement.kind == "largest" for statement in listing.statements))
        prologue = [
            *(f"{v} = real({self._text(e, double=True)})" for v, e in listing.invariants.items()),
            *(f"total{number} = {integer}(0)" for number in totals),
        ]
        body = list(self._body(integer))
        arrays = [f"array{number}" for number in range(listing.arrays)]
        lines = [
            f"real = np.{listing.dtype.name}",
            "widen()",
            "assume_separate()",
            "zero, one = real(0), real(1)",
            *(f"constant{n} = real(constants[{n}])" for n in range(len(self.constants))),
            *prologue,
            *(f"{array} = {array}[start:stop]" for array in arrays),
            "for cell in range(array0.size):",
            *(f"    {symbol} = {symbol}_array[cell]" for symbol in listing.profiles),
            *(f"    {line}" for line in body),
            "overlap_iterations(2)",
            f"return ({''.join(f'{integer}(total{n}).view(real), ' for n in totals)})",
        ]
        arguments = ["constants", "start", "stop", *map(str, listing.scalars), *arrays]
        arguments += [f"{symbol}_array" for symbol in listing.profiles]
        return "\n    ".join([f"def kernel({', '.join(arguments)}):", *lines]) + "\n"

    def _body(self, integer: str) -> Iterator[str]:
        totals = 0
        for kind, variable, expression, array in self._listing.statements:
            if kind == "load":
                yield f"{variable} = array{array}[cell]"
            elif kind == "let":
                yield f"{variable} = {self._text(expression)}"
            elif kind == "store":
                yield f"array{array}[cell] = {variable}"
            else:
                yield f"total{totals} = max(total{totals}, real({variable}).view({integer}))"
                totals += 1

    def _text(self, expression: Expr, *, double: bool = False) -> str:
        """In the working precision, or in double for the scalars."""

        def text(node: Expr) -> str:
            if node.is_Symbol:
                return node.name
            if not node.free_symbols:
                number = self.constants.setdefault(node, len(self.constants))
                return f"constants[{number}]" if double else f"constant{number}"
            if node.is_Add:
                # Ordered by form, not by coefficient, so that the text survives a new parameter.
                order = sorted(node.args, key=lambda term: term.as_coeff_Mul()[1].sort_key())
                return f"({' + '.join(map(text, order))})"
            if node.is_Mul or is_divisor(node):
                is_negated, above, below = as_quotient(node)
                top = " * ".join(map(text, above)) or "one"
                divisor = f" / ({' * '.join(power(*pair) for pair in below)})" if below else ""
                return f"({'-' * is_negated}{top}{divisor})"
            if node.is_Pow:
                return power(*node.args)
            if isinstance(node, Lookup):
                address = S(node.numeric.packed.ctypes.data)
                number = self.constants.setdefault(address, len(self.constants))
                found = f"look_up(constants, constants[{number}], {text(node.args[0])})"
                return found if double else f"real({found})"
            return BY_NODE[node.func].source.format(*map(text, node.args))

        def power(base: Expr, exponent: Expr) -> str:
            if exponent == S.Half:
                return f"np.sqrt({text(base)})"
            if exponent.is_Integer and 1 <= exponent <= 8:
                return f"({' * '.join([text(base)] * int(exponent))})"
            if exponent.is_Rational and exponent.q == 2 and 1 < exponent < 8:
                return f"({power(base, exponent - S.Half)} * {power(base, S.Half)})"
            return f"({text(base)} ** {text(exponent)})"

        return text(expression)
