"""Takes the terms that are no reactions out of a rate as the input writes it.

What stands inside an outer div or laplacian is a flux, if no factor outside varies in space. Any
other term with a derivative, a reduction or a [field] is a source. A derivative passes through sums
and constant factors, and stops at anything else: no chain rule is applied.
"""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.operators import components, on_the_axis
from mgsim.expressions.text import as_text
from mgsim.model.terms import Term, Vector, partial

_FRACTIONS = np.array([0, 0.11, 0.29, 0.47, 0.61, 0.83, 1])  # uneven, so that no wave fits them


class Laws:
    """The equations hold a symbol for each reduction, such as a mean. `reductions` says what each
    stands for, inner ones first. A probe there is always that of one unknown or derivative.
    """

    def __init__(self, case: Case) -> None:
        self.case, self._axes = case, [Symbol(name) for name in case.grid.axes]
        self._varying = [*self._axes, *case.unknowns]
        self._beyond_reactions = nodes.Operator, nodes.Reduction, *map(Symbol, case.field)
        self._variables = set(map(Symbol, case.variable))
        self.reductions: dict[Expr, Expr] = {}

    def split(self, rate: Expr, presence: Expr = S.One) -> tuple[Expr, list[Term]]:
        """The reaction, in the input's names, and the other terms. They act where `presence` is."""
        if not rate.has(*self._beyond_reactions):
            return nodes.Where(presence, rate, 0), []
        reactions, terms = [], []
        for part in sorted(_summands(rate), key=sympy.default_sort_key):
            if not part.has(*self._beyond_reactions):
                reactions.append(part)
            elif self._is_sealed((term := self._term(part, presence)).flux):
                reactions.append(self.case.centred(part))
            else:
                terms.append(term)
        return nodes.Where(presence, sympy.Add(*reactions), 0), terms

    def terms(self, whole: Expr, presence: Expr) -> list[Term]:
        """For an unknown that has no reaction."""
        parts = sorted(_summands(whole), key=sympy.default_sort_key)
        return [self._term(part, presence) for part in parts]

    def held(self, expression: Expr) -> Expr:
        """In the unknowns as a stepper holds them."""
        return self._centred(self.with_symbols(expression))

    def with_symbols(self, expression: Expr) -> Expr:
        """In place of its reductions, and of its variables, which are their own means."""
        if expression in self._variables:
            return self._symbol(nodes.Mean(nodes.deviation(expression.name)))
        if not expression.has(nodes.Reduction, *self._variables):
            return expression
        if isinstance(expression, nodes.Mean | nodes.Total):
            return self._symbol(expression.func(self.held(expression.args[0])))
        if isinstance(expression, nodes.Probe):
            inner, point = self.held(expression.args[0]), expression.args[1:]
            is_on_axis = self._axes[0].name == "r" and point[0] == 0
            return self._at(on_the_axis(inner, self._axes[0]) if is_on_axis else inner, point)
        if isinstance(expression, nodes.Reduction):
            return self._symbol(expression)
        return expression.func(*map(self.with_symbols, expression.args))

    def _at(self, expression: Expr, point: Vector) -> Expr:
        if expression in self.case.unknowns or isinstance(expression, nodes.Partial | nodes.Diff):
            return self._symbol(nodes.Probe(expression, *point))
        if expression in self._axes:
            return point[self._axes.index(expression)]
        parts = [self._at(part, point) for part in expression.args]
        return expression.func(*parts) if parts else expression

    def _symbol(self, reduction: Expr) -> Expr:
        known = (symbol for symbol, other in self.reductions.items() if other == reduction)
        symbol = next(known, nodes.label(f"reduction {len(self.reductions)}"))
        self.reductions[symbol] = reduction
        return symbol

    def _term(self, part: Expr, presence: Expr) -> Term:
        factor, outer = self.with_symbols(part).as_independent(nodes.Operator, as_Add=False)
        factor = self._centred(factor)
        if not isinstance(outer, nodes.Divergence | nodes.Laplacian):
            return Term(as_text(part), source=presence * self.held(part))
        vector = components(outer.func(*map(self._centred, outer.args)), self._axes, self._derive)
        factor, varying = factor.as_independent(*self._varying, as_Add=False)
        flux = [-presence * factor * component for component in vector]
        if varying == 1:
            return Term(as_text(part), flux)
        return Term(as_text(part), (), presence * self.held(part), (1 / varying, flux))

    def _is_sealed(self, flux: Vector) -> bool:
        """Whether it is given and smooth, and vanishes at each wall or repeats with each period.

        Its divergence is then a source like any other, and is taken exactly.
        """
        given = {*self._axes, nodes.TIME}
        if not flux or any(part.has(nodes.Step) or part.free_symbols - given for part in flux):
            return False
        axes = list(self.case.grid.axes.values())
        lines = [axis.edges[0] + axis.length * _FRACTIONS for axis in axes]
        points = np.meshgrid(*lines, self.case.time.end * _FRACTIONS, indexing="ij")
        place = dict(zip([*self._axes, nodes.TIME], points, strict=True))
        for number, (axis, part) in enumerate(zip(axes, flux, strict=True)):
            values = np.moveaxis(evaluate(part, place) + 0 * points[0], number, 0)
            leak = values[0] - values[-1] if axis.periodic else values[[0, -1]]
            if not np.abs(leak).max() <= 1e-9 * np.abs(values).max():
                return False
        return True

    def _centred(self, expression: Expr) -> Expr:
        return self.case.centred(expression, self._derive)

    def _derive(self, f: Expr, axis: Symbol) -> Expr:
        if f.is_Add:
            return sympy.Add(*(self._derive(part, axis) for part in f.args))
        if not f.has(*self.case.unknowns, nodes.Operator) and not nodes.jumps_along(f, axis):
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
    if expression.is_Add:
        factor, rest = S.One, expression
    if rest.is_Add:
        for part in rest.args:
            yield from _summands(factor * part)
    else:
        yield expression
