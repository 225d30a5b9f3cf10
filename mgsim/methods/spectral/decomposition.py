"""Divides general transport into polynomials of k, and the fewest functions on the grid.

A *sum* is P_1(k) a_1 + P_2(k) a_2 + ..., where each P is a polynomial in the derivatives and each a
is the spectrum of an unknown or of a *function*. A function is evaluated on the grid, from unknowns
and from other sums. For Cahn and Hilliard's equation, dc/dt = laplacian(c^3 - c - laplacian(c)),

    G = c^3,        dc/dt = (k^2 - k^4) c - k^2 G,

which costs two transforms. Nothing is differentiated by the chain rule, so a flux adds nothing to
the mode k = 0, and its total is conserved.
"""

from collections import defaultdict
from typing import NamedTuple

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.methods.spectral.symmetry import Odd, odd_axes
from mgsim.model.kinetics import factorise
from mgsim.model.linearisation import Orders, as_rate, raised
from mgsim.model.model import Model

Polynomial = dict[Orders, float]
Sum = dict[Expr, Polynomial]  # by the symbol of an unknown or of a function
_Form = dict[tuple[Expr, Orders], Expr]  # the number that multiplies each derivative of each part

_SLOPES = nodes.Partial, nodes.Diff


class Function(NamedTuple):
    expression: Expr  # of unknowns, of the symbols of `sums`, of position and of time
    level: int  # its sums hold only functions of lower levels


class Decomposition:
    """`rates` has a sum for each species: all but the reactions' linear part and their sources."""

    def __init__(self, model: Model) -> None:
        self._model, self._unknowns = model, model.case.unknowns
        self._none, self._closed = (0,) * len(model.axes), closed_axes(model)
        self._symbols: dict[tuple[str, Expr], Expr] = {}
        self.functions: dict[Expr, Function] = {}
        self.sums: dict[Expr, Sum] = {}
        self.odd: dict[Expr, Odd] = defaultdict(frozenset)  # of each function and each sum
        forms = [
            self._form(sympy.Add(*(as_rate(t, model) for t in e.terms))) for e in model.species
        ]
        for direction, expression in model.kinetics.remainders:
            for form, weight in zip(forms, direction, strict=True):
                form[expression, self._none] += weight
        self.rates = self._as_sums(forms)

    def _form(self, expression: Expr) -> _Form:
        form: _Form = defaultdict(lambda: S.Zero)
        for number, part in (term.as_coeff_Mul() for term in sympy.Add.make_args(expression)):
            inner, *labels = part.args if isinstance(part, _SLOPES) else [part]
            own = self._form(inner) if labels or part.is_Add else {(part, self._none): S.One}
            for (atom, orders), weight in own.items():
                if not (labels and atom == 1):
                    form[atom, raised(orders, labels, self._model)] += number * weight
        return form

    def _as_sums(self, forms: list[_Form]) -> list[Sum]:
        """Parts that always enter in the same proportions are added up before their transform."""
        sums: list[Sum] = [defaultdict(dict) for _ in forms]
        places = sorted({(row, orders) for row, form in enumerate(forms) for _, orders in form})
        columns: dict[Expr, list[Expr]] = defaultdict(lambda: [S.Zero] * len(places))
        for row, form in enumerate(forms):
            for (atom, orders), number in form.items():
                if number != 0 and atom in self._unknowns:
                    sums[row][atom][orders] = float(number)
                elif number != 0:
                    columns[atom][places.index((row, orders))] = number
        ordered = {atom: columns[atom] for atom in sorted(columns, key=sympy.default_sort_key)}
        for direction, expression in factorise(ordered):
            symbol = self._function(expression)
            for (row, orders), number in zip(places, direction, strict=True):
                if number != 0:
                    sums[row][symbol][orders] = float(number)
        return [dict(each) for each in sums]

    def _function(self, expression: Expr) -> Expr:
        if (symbol := self._symbol("function", expression)) not in self.functions:
            plain = self._with_sums(expression)
            read = (a for s in plain.free_symbols for a in self.sums.get(s, ()))
            level = max(
                (self.functions[a].level + 1 for a in read if a in self.functions), default=0
            )
            self.functions[symbol] = Function(plain, level)
        return symbol

    def _with_sums(self, expression: Expr) -> Expr:
        """With one symbol for each linear combination of derivatives."""
        if not expression.has(*_SLOPES):
            return expression
        terms = sympy.Add.make_args(expression)
        linear = [term for term in terms if isinstance(term.as_coeff_Mul()[1], _SLOPES)]
        if not linear:
            return expression.func(*map(self._with_sums, expression.args))
        number = linear[0].as_coeff_Mul()[0]
        unit = sympy.Add(*(term / number for term in linear))
        if (symbol := self._symbol("sum", unit)) not in self.sums:
            (self.sums[symbol],) = self._as_sums([self._form(unit)])
        return sympy.Add(number * symbol, *(self._with_sums(t) for t in terms if t not in linear))

    def _symbol(self, kind: str, expression: Expr) -> Expr:
        symbol = nodes.label(f"{kind} {len(self._symbols)}")
        symbol = self._symbols.setdefault((kind, expression), symbol)
        odd = odd_axes(expression, self._closed)
        assert odd is not None
        self.odd[symbol] = odd
        return symbol


def closed_axes(model: Model) -> Odd:
    return frozenset(
        nodes.label(n) for n, axis in model.case.grid.axes.items() if not axis.periodic
    )
