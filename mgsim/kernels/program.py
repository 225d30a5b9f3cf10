"""The expression compiler: turns SymPy expressions into a kernel that runs over cells.

A program reads flat arrays, computes, and writes flat arrays. Work is lifted out of the loop as far
as it will go. What depends on scalars alone is computed once a call. What depends on position alone
is a *profile*, computed once a run. A short program becomes a fused loop, and a long one a tape.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.activity import doing
from mgsim.expressions.nodes import TIME, symbols_in
from mgsim.kernels.fused import FusedKernel
from mgsim.kernels.statements import Kernel, Listing, Statement, tabulate
from mgsim.kernels.tape import TapeKernel

# A fused loop of this length takes about five seconds to compile.
_LONGEST_FUSED = 1200


class Program:
    """The body of a loop over cells, built up statement by statement.

    `coordinates` gives each axis's positions, shaped to broadcast against the others.
    """

    def __init__(self, dtype: np.dtype, coordinates: Mapping[Expr, np.ndarray]) -> None:
        self._listing = Listing(np.dtype(dtype))
        self._coordinates = coordinates
        self._variables = (Symbol(f"v{number}") for number in itertools.count())
        self._lifted: dict[Expr, Expr] = {}

    def scalar(self) -> Symbol:
        """Add a scalar argument."""
        scalars = self._listing.scalars
        scalars.append(Symbol(f"scalar{len(scalars)}"))
        return scalars[-1]

    def array(self) -> int:
        """Add an array argument, and return its number."""
        self._listing.arrays += 1
        return self._listing.arrays - 1

    def load(self, array: int | None = None) -> Symbol:
        """A new variable, with an array's value in the cell. By default it is a new argument."""
        array = self.array() if array is None else array
        return self._add(Statement("load", next(self._variables), array=array))

    def let(self, expressions: Sequence[Expr]) -> list[Symbol]:
        """New variables set to expressions, whose common parts are computed once."""
        with doing("simplifying the equations"):
            lifted = [self._lift(S(expression)) for expression in expressions]
            shared, reduced = sympy.cse(lifted, symbols=self._variables)
        for variable, expression in shared:
            self._add(Statement("let", variable, expression))
        return [self._add(Statement("let", next(self._variables), e)) for e in reduced]

    def store(self, expressions: Sequence[Expr], arrays: Sequence[int] | None = None) -> None:
        """Write the expressions to arrays, which by default are new arguments."""
        arrays = [self.array() for _ in expressions] if arrays is None else arrays
        for variable, array in zip(self.let(expressions), arrays, strict=True):
            self._add(Statement("store", variable, array=array))

    def largest(self, expressions: Sequence[Expr]) -> None:
        """Return the largest of 0 and each expression over all cells. Of abs(), NaN is largest."""
        for variable in self.let(expressions):
            self._add(Statement("largest", variable))

    def compile(self, *, is_small: bool = False) -> Kernel:
        """A grid that `is_small` would never repay the compilation of a fused loop."""
        listing = self._listing
        is_fused = not is_small and _length(listing) <= _LONGEST_FUSED
        return FusedKernel(listing) if is_fused else TapeKernel(listing)

    def _add(self, statement: Statement) -> Symbol:
        self._listing.statements.append(statement)
        return statement.variable

    def _lift(self, expression: Expr) -> Expr:
        """Replace the parts that depend on position alone, or on scalars alone, by symbols."""
        symbols, listing = symbols_in(expression), self._listing
        if not symbols or expression in self._lifted:
            return self._lifted.get(expression, expression)
        if symbols <= self._coordinates.keys():
            name = self._lifted[expression] = Symbol(f"profile{len(listing.profiles)}")
            listing.profiles[name] = tabulate(expression, self._coordinates, listing.dtype)
            return name
        if symbols <= set(listing.scalars):
            name = self._lifted[expression] = next(self._variables)
            listing.invariants[name] = expression
            return name
        if symbols.isdisjoint(self._coordinates) and symbols.isdisjoint(listing.scalars):
            return expression
        parts = list(expression.args)
        if expression.is_Add or expression.is_Mul:
            for kind in (self._coordinates.keys(), set(listing.scalars)):
                alike = [part for part in parts if symbols_in(part) and symbols_in(part) <= kind]
                if len(alike) > 1:
                    parts = [
                        *(part for part in parts if part not in alike),
                        expression.func(*alike),
                    ]
        found = self._lifted[expression] = expression.func(*map(self._lift, parts))
        return found


def _length(listing: Listing) -> int:
    """In operations. An array costs the compiler as much as several."""
    expressions = (s.expression for s in listing.statements if s.expression is not None)
    nodes = (node for e in expressions for node in sympy.preorder_traversal(e))
    return 8 * listing.arrays + sum(max(len(node.args) - 1, bool(node.args)) for node in nodes)


def compile_terms(
    fields: Sequence[Expr],
    terms: Sequence[Expr],
    watched: Sequence[Expr] = (),
    *,
    scalars: Sequence[Expr] = (),
    dtype: np.dtype,
    coordinates: Mapping[Expr, np.ndarray],
    is_small: bool = False,
) -> Kernel:
    """A kernel of t and the `scalars` that reads the fields, writes the terms, and returns the
    largest value of each expression in `watched`.
    """
    program = Program(dtype, coordinates)
    values = {field: program.load() for field in fields}
    values |= {symbol: program.scalar() for symbol in (TIME, *scalars)}
    program.store([S(term).xreplace(values) for term in terms])
    program.largest([term.xreplace(values) for term in watched])
    return program.compile(is_small=is_small)
