"""Finds the species that the equations cannot take below zero.

That is so if, wherever such a species is zero, its reactions and terms add to it or leave it, and
no boundary holds it below zero. Interval arithmetic proves it for all positions and times, given
that the other such species are not negative either. A species for which the proof fails is left
alone, so none is ever held up wrongly.
"""

import functools
from collections.abc import Container, Mapping

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.expressions.intervals import enclose
from mgsim.expressions.nodes import TIME, exact_tests
from mgsim.model.frozen import by_chain_rule
from mgsim.model.model import Model
from mgsim.model.terms import Term, partial
from mgsim.model.zeros import NOT_REAL

_HUGE, _TINY = 1e30, sympy.Dummy("'tiny")


class Positivity:
    """`terms` has each reaction by its species, and each flux by its species and boundary."""

    def __init__(self, model: Model, terms: Mapping) -> None:
        self._model = model
        self._symbols = [Symbol(name) for name in model.rates]
        self._at_zero: list[list[Expr]] = []  # for each species, what must not be negative
        for c, equation in zip(self._symbols, model.species, strict=True):
            conditions = equation.conditions.items()
            parts = [terms[c.name], *(given.value for _, given in conditions)]
            parts += [terms.get((c.name, boundary)) for boundary, _ in conditions]
            parts += [-given.gradient for _, given in conditions if given.gradient]
            given = (model.in_concentrations(part) for part in parts if part is not None)
            self._at_zero.append([_at_zero(part, c) for part in given])
        for row, others in enumerate(model.other_terms[: len(self._symbols)]):
            self._at_zero[row] += [self._term_at_zero(row, term) for term in others]
        self.kept = functools.lru_cache(maxsize=16)(self._kept)

    def _kept(self, negative: frozenset[int] = frozenset()) -> frozenset[int]:
        """The species that stay at or above zero, if those named are below it now."""
        kept = set(range(len(self._symbols))) - negative - set(self._model.constraints)
        while True:
            holds = functools.partial(is_never_negative, self._model, concentrations=kept)
            failed = {n for n in kept if not all(map(holds, self._at_zero[n]))}
            if not failed:
                return frozenset(kept)
            kept -= failed

    def _term_at_zero(self, row: int, term: Term) -> Expr:
        """What it adds at a minimum of zero, or NaN if a flux may drain that.

        There the species has no slope, and diffusion that is well posed can only add to it.
        """
        model, u = self._model, self._model.species[row].unknown.symbol

        def there(expression: Expr, *flat: Expr) -> Expr:
            level = by_chain_rule(expression, model.case.unknowns).xreplace(
                dict.fromkeys(flat, S.Zero)
            )
            hidden = {slope: nodes.label(str(slope)) for slope in level.atoms(nodes.Partial)}
            return _at_zero(model.in_concentrations(level.xreplace(hidden)), self._symbols[row])

        drains = (there(f, partial(u, x)) != 0 for f, x in zip(term.flux, model.axes, strict=False))
        if model.species[row].order > 2 or any(drains):
            return S.NaN
        return there(term.source, *(partial(u, *[x] * n) for x in model.axes for n in (1, 2)))


def _at_zero(expression: Expr, c: Symbol) -> Expr:
    """Just above zero, if it is undefined there, as exp(-1 / T) is. But c log(c) is 0.

    A test of equality holds for an instant only, and so cannot keep a species from passing zero.
    """
    passing = (test for test in exact_tests(expression) if test.has(c))
    expression = expression.xreplace(dict.fromkeys(passing, S.Zero))
    logarithms = {part: sympy.Dummy() for part in expression.atoms(sympy.log)}
    for form in (expression, expression.xreplace(logarithms)):
        if not (exactly := form.xreplace({c: S.Zero})).has(*NOT_REAL, *logarithms.values()):
            return exactly
    return expression.xreplace({c: _TINY})


def is_never_negative(model: Model, expression: Expr, concentrations: Container[int]) -> bool:
    """Whether that is proved for all positions and times, if some species are not negative."""
    if expression.has(*NOT_REAL):
        return False
    axes, names = model.case.grid.axes, list(model.rates)

    def span(symbol: Expr) -> tuple[float, float]:
        if symbol.name in axes:
            return axes[symbol.name].edges[0], axes[symbol.name].edges[-1]
        if symbol is _TINY:
            return 1e-100, 1e-100
        # For t too, and not up to the run's end, which an extension would change.
        is_kept = symbol.name in names and names.index(symbol.name) in concentrations
        is_signed = symbol != TIME and not is_kept
        return -_HUGE * is_signed, _HUGE

    ranges = {symbol: np.array(span(symbol), np.float64) for symbol in expression.free_symbols}
    return bool(enclose(expression, {s: (a, b) for s, (a, b) in ranges.items()}).value[0] >= 0)
