"""The nodes that expressions need beyond SymPy's own.

A test is a number, 1 or 0, so it can be multiplied and differentiated like any other. SymPy's
`Piecewise`, `Min` and `Abs` are avoided: they are slow to build, and their derivatives bring in
delta functions and complex parts that no kernel can evaluate.
"""

import functools
from collections.abc import Sequence

import sympy
from sympy import Expr, S

TIME = sympy.Symbol("t")
ETA = sympy.Symbol("eta")
DISSIPATION, VARIANCE, SCALE = CLOSURE_FIELDS = sympy.symbols("dissipation variance scale")
TEMPERATURE, MIXING_TEMPERATURE, GAS_DENSITY, HEAT_RELEASE = FLAME_FIELDS = sympy.symbols(
    "temperature mixing_temperature gas_density heat_release"
)
WAVENUMBER = sympy.Symbol("wavenumber")


def deviation(species: str) -> sympy.Symbol:
    """The symbol for a species' concentration minus its background."""
    return sympy.Symbol(f"phi_{species}")


def exact(value: float) -> Expr:
    """The shortest decimal that rounds to `value`, as a rational; NaN if it is not finite."""
    return sympy.Rational(repr(float(value))) if abs(value) < float("inf") else S.NaN


@functools.lru_cache(maxsize=1 << 16)
def symbols_in(expression: Expr) -> frozenset[Expr]:
    """Its `free_symbols`, for which SymPy would walk the whole tree at every node."""
    own = [expression] if expression.is_Symbol else []
    return frozenset(own).union(*map(symbols_in, expression.args))


@functools.lru_cache(maxsize=1 << 16)
def slope_of(expression: Expr, symbol: Expr) -> Expr:
    """As `expression.diff(symbol)`, which spends most of its time asking whether parts are zero."""
    if expression == symbol or symbol not in symbols_in(expression):
        return S.One if expression == symbol else S.Zero
    parts = expression.args
    varying = [n for n, part in enumerate(parts) if symbol in symbols_in(part)]
    if expression.is_Add:
        return sympy.Add(*(slope_of(parts[n], symbol) for n in varying))
    if expression.is_Mul:
        return sympy.Add(
            *(sympy.Mul(*parts[:n], slope_of(parts[n], symbol), *parts[n + 1 :]) for n in varying)
        )
    if expression.is_Pow and varying == [0]:
        return expression * (slope_of(parts[0], symbol) * parts[1] / parts[0])
    if type(expression)._eval_derivative is not sympy.Function._eval_derivative:
        return expression._eval_derivative(symbol)
    slopes = ((n, slope_of(parts[n], symbol)) for n in varying)
    return sympy.Add(*(expression.fdiff(n + 1) * slope for n, slope in slopes if slope != 0))


class Step(sympy.Function):
    """A function that is constant between its jumps."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return S.Zero


class Floor(Step):
    """The largest whole number that is not above a."""


class Test(Step):
    """1 where a condition holds and 0 elsewhere."""


class Less(Test):
    """a < b."""


class LessOrEqual(Test):
    """a <= b."""


class Equal(Test):
    """a == b."""


class Both(Test):
    """a and b."""


class Either(Test):
    """a or b."""


class Where(sympy.Function):
    """where(test, a, b). The branch that is not taken may be undefined."""

    @classmethod
    def eval(cls, test: Expr, if_true: Expr, if_false: Expr) -> Expr | None:
        if test.is_Rational:
            return if_false if test == 0 else if_true
        return if_true if if_true == if_false else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        test, if_true, if_false = self.args
        return Where(test, slope_of(if_true, symbol), slope_of(if_false, symbol))


class Minimum(sympy.Function):
    """The smaller of two values."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(a, b), slope_of(a, symbol), slope_of(b, symbol))


class Maximum(sympy.Function):
    """The larger of two values."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Where(Less(b, a), slope_of(a, symbol), slope_of(b, symbol))


class Absolute(sympy.Function):
    """|a|, with the slope of the positive branch at 0."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        (a,) = self.args
        return Where(Less(a, 0), -1, 1) * slope_of(a, symbol)


class Bracket(sympy.Function):
    """a itself. SymPy does not multiply it out, so a sum inside it is rounded as a whole."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return slope_of(self.args[0], symbol)


class Noise(sympy.Function):
    """The n-th `noise()` of an expression. The number keeps SymPy from merging two of them.

    A second argument is the label of the definition that holds it.
    """

    is_number = False


class Reduction(sympy.Function):
    """One number made from a field, which is the first argument."""

    is_number = False


class Mean(Reduction):
    """The mean over the domain."""


class Total(Reduction):
    """The integral over the domain."""


class Smallest(Reduction):
    """The smallest value in any cell."""


class Largest(Reduction):
    """The largest value in any cell."""


class Probe(Reduction):
    """The value at the point whose coordinates are the further arguments."""


class Unconditional(Reduction):
    """A closure's mean over the density of the mixture fraction."""


class Outflow(Reduction):
    """The amount of a species that leaves through a boundary in unit time. Both are labels."""


class Area(Reduction):
    """The area of the boundary with this label."""


def outside_reductions(expression: Expr) -> Expr:
    """With a symbol of no meaning in place of each."""
    return expression.xreplace({node: sympy.Dummy() for node in expression.atoms(Reduction)})


@functools.lru_cache(maxsize=1024)
def outermost(expression: Expr, *wanted: Expr | type) -> tuple[Expr, ...]:
    """Those of some symbols or classes of node that lie inside no other, each once.

    Their order is the same on every rank. A series asks for them at every step.
    """
    found, walk = [], sympy.preorder_traversal(expression)
    classes = tuple(kind for kind in wanted if isinstance(kind, type))
    for node in walk:
        if isinstance(node, classes) or node in wanted:
            found.append(node)
            walk.skip()
    return tuple(dict.fromkeys(found))


def label(name: str) -> sympy.Symbol:
    """A name as an argument, which no substitution for a field or a parameter can touch."""
    return sympy.Symbol(f"'{name}")


def unlabel(symbol: Expr) -> str:
    return symbol.name[1:]


class Operator(sympy.Function):
    """A derivative in space, to which the chain rule has not been applied."""

    is_number = False


class Diff(Operator):
    """diff(f, axis). The axis is a symbol in a case, and a label in a model."""


class Divergence(Operator):
    """Of the vector whose components are the arguments, in the grid's coordinates."""


class Laplacian(Operator):
    """div(grad(f))."""


class Partial(sympy.Function):
    """The derivative of an unknown along the axes whose labels are the further arguments."""


def differentiate(expression: Expr, axis: sympy.Symbol, fields: Sequence[Expr]) -> Expr:
    """The derivative along an axis, by the chain rule, of an expression in fields and slopes."""
    leaves = [*expression.atoms(Partial, Reduction), *fields]
    dummies = {leaf: sympy.Dummy() for leaf in leaves}
    plain = expression.xreplace(dummies)
    total = slope_of(plain, axis)
    for leaf, dummy in dummies.items():
        if not isinstance(leaf, Reduction):
            field, *axes = leaf.args or [leaf]
            along = sorted([*axes, label(axis.name)], key=str)
            total += slope_of(plain, dummy) * Partial(field, *along)
    return total.xreplace({dummy: leaf for leaf, dummy in dummies.items()})


def derivative_order(expression: Expr) -> int:
    """The most derivatives that are taken one after another, in a model's expression."""
    own = len(expression.args) - 1 if isinstance(expression, Partial | Diff) else 0
    return own + max(map(derivative_order, expression.args), default=0)


def is_polynomial(expression: Expr, symbol: Expr) -> bool:
    """Also if it chooses between polynomials by a test that does not depend on the symbol."""
    if not expression.has(symbol) or expression == symbol:
        return True
    if isinstance(expression, Where) and not expression.args[0].has(symbol):
        return all(is_polynomial(branch, symbol) for branch in expression.args[1:])
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return is_polynomial(expression.base, symbol)
    is_plain = expression.is_Add or expression.is_Mul
    return is_plain and all(is_polynomial(part, symbol) for part in expression.args)


def exact_tests(expression: Expr) -> list[Expr]:
    """Those that compare two values for equality, and are not just the negation of another test."""
    return [test for test in expression.atoms(Equal) if not isinstance(test.args[0], Test)]


def comparisons(test: Expr) -> list[Expr]:
    """The inequalities in it that lie inside no reduction, in the same order on every rank."""
    found = [
        node for node in outermost(test, Reduction, Less, LessOrEqual) if isinstance(node, Test)
    ]
    inner = (each for node in found for side in node.args for each in comparisons(side))
    return list(dict.fromkeys([*found, *inner]))


def jumps_along(expression: Expr, axis: sympy.Symbol) -> bool:
    """Whether it may, so that the chain rule would lose part of its derivative."""
    return any(step.has(axis) for step in expression.atoms(Step))
