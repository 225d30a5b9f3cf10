"""Takes the terms with derivatives out of a rate as the input writes it.

What stands inside an outer div or laplacian is a flux, if no factor outside varies in space. Any
other term with a derivative is a source. A derivative passes through sums and constant factors,
and stops at anything else: no chain rule is applied.
"""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.operators import components
from mgsim.expressions.text import as_text
from mgsim.model.terms import Term, Vector, partial

_FRACTIONS = np.array([0, 0.11, 0.29, 0.47, 0.61, 0.83, 1])  # uneven, so that no wave fits them


class Laws:
    def __init__(self, case: Case) -> None:
        self._case, self._axes = case, [Symbol(name) for name in case.grid.axes]
        self._varying = [*self._axes, *case.unknowns]

    def split(self, rate: Expr, presence: Expr = S.One) -> tuple[Expr, list[Term]]:
        """The reaction, in the input's names, and the other terms. They act where `presence` is."""
        if not rate.has(nodes.Operator):
            return nodes.Where(presence, rate, 0), []
        reactions, terms = [], []
        for part in sorted(_summands(rate), key=sympy.default_sort_key):
            if not part.has(nodes.Operator):
                reactions.append(part)
            elif self._is_sealed((term := self._term(part, presence)).flux):
                reactions.append(self._case.centred(part))
            else:
                terms.append(term)
        return nodes.Where(presence, sympy.Add(*reactions), 0), terms

    def _term(self, part: Expr, presence: Expr) -> Term:
        factor, outer = part.as_independent(nodes.Operator, as_Add=False)
        factor = self._centred(factor)
        if not isinstance(outer, nodes.Divergence | nodes.Laplacian) or factor.has(*self._varying):
            return Term(as_text(part), source=presence * self._centred(part))
        vector = components(outer.func(*map(self._centred, outer.args)), self._axes, self._derive)
        return Term(as_text(part), [-presence * factor * component for component in vector])

    def _is_sealed(self, flux: Vector) -> bool:
        """Whether it is given and smooth, and vanishes at each wall or repeats with each period.

        Its divergence is then a source like any other, and is taken exactly.
        """
        given = {*self._axes, nodes.TIME}
        if not flux or any(part.has(nodes.Step) or part.free_symbols - given for part in flux):
            return False
        axes = list(self._case.grid.axes.values())
        lines = [axis.edges[0] + axis.length * _FRACTIONS for axis in axes]
        points = np.meshgrid(*lines, self._case.time.end * _FRACTIONS, indexing="ij")
        place = dict(zip([*self._axes, nodes.TIME], points, strict=True))
        for number, (axis, part) in enumerate(zip(axes, flux, strict=True)):
            values = np.moveaxis(evaluate(part, place) + 0 * points[0], number, 0)
            leak = values[0] - values[-1] if axis.periodic else values[[0, -1]]
            if not np.abs(leak).max() <= 1e-9 * np.abs(values).max():
                return False
        return True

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
