"""Divides general transport into polynomials of k, and the fewest functions on the grid.

A *sum* is P_1(k) a_1 + P_2(k) a_2 + ..., where each P is a polynomial in the derivatives and each a
is the spectrum of an unknown or of a *function*. A function is evaluated on the grid, from unknowns
and from other sums. For Cahn and Hilliard's equation, dc/dt = laplacian(c^3 - c - laplacian(c)),

    G = c^3,        dc/dt = (k^2 - k^4) c - k^2 G,

which costs two transforms. Nothing is differentiated by the chain rule, so a flux adds nothing to
the mode k = 0, and its total is conserved.

A field whose equation is P(k) V + a sum = 0 is that sum over -P. A reduction is one of a sum.
"""

import functools
import graphlib
from collections import defaultdict

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.methods.spectral.symmetry import Odd, odd_axes
from mgsim.model.kinetics import factorise
from mgsim.model.linearisation import Orders, as_rate, raised
from mgsim.model.model import Model
from mgsim.model.terms import SLOPES

Polynomial = dict[Orders, float]
Sum = dict[Expr, Polynomial]  # by the symbol of an unknown or of a function
_Form = dict[tuple[Expr, Orders], Expr]  # the number that multiplies each derivative of each part


class Decomposition:
    """`rates` has a sum for each row: all but the reactions' linear part and their sources.

    `functions` are of unknowns, the symbols of `sums` and of reductions, position and time.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._unknowns = model, model.case.unknowns
        self._none, self._closed = (0,) * len(model.axes), closed_axes(model)
        self._symbols: dict[tuple[str, Expr], Expr] = {}
        self.functions: dict[Expr, Expr] = {}
        self.sums: dict[Expr, Sum] = {}
        self.odd: dict[Expr, Odd] = defaultdict(frozenset)  # of each function and each sum
        forms = [
            self._form(sympy.Add(*(as_rate(t, model) for t in e.terms))) for e in model.species
        ]
        for direction, expression in model.kinetics.remainders:
            for form, weight in zip(forms, direction, strict=True):
                form[expression, self._none] += weight
        #: For each field, its own polynomial and the rest of its equation.
        self.fields: dict[Expr, tuple[Polynomial, Sum]] = {}
        for row in model.constraints:
            (rest,), forms[row] = self._as_sums([forms[row]]), {}
            self.fields[self._unknowns[row]] = rest.pop(self._unknowns[row], {}), rest
        self.rates = self._as_sums(forms)
        #: For each reduction, the symbol of the sum that it reduces.
        self.reduced = {s: self._sum(node.args[0]) for s, node in model.reductions.items()}

    def reads(self, symbol: Expr) -> list[Expr]:
        """The symbols from which any other is worked out. A species has none."""
        if symbol in self.functions:
            known = {*self._unknowns, *self.sums, *self.reduced}
            return sorted(self.functions[symbol].free_symbols & known, key=str)
        if symbol in self.reduced:
            return [self.reduced[symbol]]
        return list(self.fields[symbol][1] if symbol in self.fields else self.sums.get(symbol, ()))

    @functools.cached_property
    def levels(self) -> dict[Expr, int] | None:
        """How many passes over the grid each symbol takes. None if a field depends on itself."""
        symbols = *self.functions, *self.sums, *self.fields, *self.reduced
        levels: dict[Expr, int] = {}
        try:
            for symbol in graphlib.TopologicalSorter(
                {s: self.reads(s) for s in symbols}
            ).static_order():
                before = max((levels[read] for read in self.reads(symbol)), default=0)
                levels[symbol] = before + (symbol in self.functions)
        except graphlib.CycleError:
            return None
        return levels

    def _form(self, expression: Expr) -> _Form:
        form: _Form = defaultdict(lambda: S.Zero)
        for number, part in (term.as_coeff_Mul() for term in sympy.Add.make_args(expression)):
            inner, *labels = part.args if isinstance(part, SLOPES) else [part]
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
            self.functions[symbol] = self._with_sums(expression)
        return symbol

    def _sum(self, expression: Expr) -> Expr:
        if (symbol := self._symbol("sum", expression)) not in self.sums:
            (self.sums[symbol],) = self._as_sums([self._form(expression)])
        return symbol

    def _with_sums(self, expression: Expr) -> Expr:
        """With one symbol for each linear combination of derivatives."""
        if not expression.has(*SLOPES):
            return expression
        terms = sympy.Add.make_args(expression)
        linear = [term for term in terms if isinstance(term.as_coeff_Mul()[1], SLOPES)]
        if not linear:
            return expression.func(*map(self._with_sums, expression.args))
        number = linear[0].as_coeff_Mul()[0]
        symbol = self._sum(sympy.Add(*(term / number for term in linear)))
        return sympy.Add(number * symbol, *(self._with_sums(t) for t in terms if t not in linear))

    def _symbol(self, kind: str, expression: Expr) -> Expr:
        symbol = nodes.label(f"{kind} {len(self._symbols)}")
        symbol = self._symbols.setdefault((kind, expression), symbol)
        odd = odd_axes(expression, self._closed)
        assert odd is not None
        self.odd[symbol] = odd
        return symbol


@functools.lru_cache(maxsize=4)
def decomposition_of(model: Model) -> Decomposition:
    return Decomposition(model)


def closed_axes(model: Model) -> Odd:
    return frozenset(
        nodes.label(n) for n, axis in model.case.grid.axes.items() if not axis.periodic
    )
