"""Takes the terms with derivatives out of a rate as the input writes it.

What stands inside an outer div or laplacian is a flux, if no factor outside varies in space. Any
other term with a derivative is a source. A derivative passes through sums and constant factors,
and stops at anything else: no chain rule is applied.
"""

from collections.abc import Iterator

import sympy
from sympy import Expr, Symbol

from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.expressions.operators import components
from mgsim.expressions.text import as_text
from mgsim.model.terms import Term, partial


class Laws:
    def __init__(self, case: Case) -> None:
        self._case, self._axes = case, [Symbol(name) for name in case.grid.axes]
        self._varying = [*self._axes, *case.unknowns]

    def split(self, rate: Expr) -> tuple[Expr, list[Term]]:
        """The reaction, which keeps the input's names, and the other terms."""
        if not rate.has(nodes.Operator):
            return rate, []
        parts = sorted(_summands(rate), key=sympy.default_sort_key)
        reaction = sympy.Add(*(part for part in parts if not part.has(nodes.Operator)))
        return reaction, [self._term(part) for part in parts if part.has(nodes.Operator)]

    def _term(self, part: Expr) -> Term:
        factor, outer = part.as_independent(nodes.Operator, as_Add=False)
        factor = self._centred(factor)
        if not isinstance(outer, nodes.Divergence | nodes.Laplacian) or factor.has(*self._varying):
            return Term(as_text(part), source=self._centred(part))
        vector = components(outer.func(*map(self._centred, outer.args)), self._axes, self._derive)
        return Term(as_text(part), [-factor * component for component in vector])

    def _centred(self, expression: Expr) -> Expr:
        return self._case.centred(expression, self._derive)

    def _derive(self, f: Expr, axis: Symbol) -> Expr:
        if f.is_Add:
            return sympy.Add(*(self._derive(part, axis) for part in f.args))
        if not f.has(*self._case.unknowns, nodes.Operator) and not nodes.jumps_along(f, axis):
            return f.diff(axis)
        factor, rest = f.as_independent(*self._varying, as_Add=False)
        if factor != 1:
            return factor * self._derive(rest, axis)
        if f.is_Symbol or isinstance(f, nodes.Partial):
            unknown, *labels = f.args or [f]
            return partial(unknown, axis, *(Symbol(nodes.unlabel(label)) for label in labels))
        return nodes.Diff(f, nodes.label(axis.name))


def _summands(expression: Expr) -> Iterator[Expr]:
    """A product is multiplied out only if a sum is its one factor with derivatives."""
    factor, rest = expression.as_independent(nodes.Operator, as_Add=False)
    if rest.is_Add:
        for part in rest.args:
            yield from _summands(factor * part)
    else:
        yield expression
