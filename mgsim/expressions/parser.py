"""Parses an expression into a SymPy tree. The text is data: nothing here reaches `eval`.

    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = "not" negation | comparison
    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("**" | "^") signed]
    atom       = number | name | name "(" [either {"," either}] ")" | "(" either ")"
               | "[" either {"," either} "]"

A vector is a SymPy `Tuple`. It can be added, scaled, and passed to the functions that take one.

Numbers are exact rationals, so terms that cancel on paper cancel in the tree. A function of
numbers is evaluated at once in floating point, which bounds the work that any text can ask for.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy
from sympy import Expr, S, Tuple

from mgsim.errors import UNDEFINED, suggestion
from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.functions import BY_NAME, BY_NODE
from mgsim.expressions.tabulated import Tabulated
from mgsim.expressions.tokens import END, ExpressionError, Token, tokenize

DEEPEST_NESTING = 40
LARGEST_EXPONENT = 1000
KEYWORDS = ("and", "or", "not")
CONSTANTS = {"pi": nodes.exact(math.pi)}
_OPENING = {")": "(", "]": "["}


@dataclass(frozen=True)
class Scope:
    """What an expression may name.

    `functions` adds to the pointwise ones; one that returns None leaves the call to them.
    `labels` gives the choices for each argument of a function that takes names, not values.
    `definitions` are texts, each of which is parsed in this scope wherever its name stands.
    `excluded` says why a name that exists elsewhere cannot be used here.
    `only_reduced` says why a symbol, or a class of node, may stand only inside a reduction.
    """

    names: Mapping[str, Expr]
    functions: Mapping[str, Callable[[list[Expr]], Expr | None]] = field(default_factory=dict)
    excluded: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, Sequence[tuple[str, Sequence[str]]]] = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    only_reduced: Mapping[Expr | type, str] = field(default_factory=dict)


def parse(text: str, scope: Scope, *, may_be_vector: bool = False) -> Expr:
    """The tree for `text`, or an `ExpressionError`."""
    expression = _Parser(tokenize(text), scope, {}).whole()
    if not may_be_vector:
        _scalars([expression])
    if not all(math.isfinite(float(number)) for number in expression.atoms(sympy.Number)):
        raise ExpressionError(f"the value is not a finite number. {UNDEFINED}")
    bare = nodes.outside_reductions(expression) if scope.only_reduced else expression
    for part, reason in scope.only_reduced.items():
        if bare.has(part):
            what = "" if isinstance(part, type) else f"'{part}' cannot be used here: "
            raise ExpressionError(what + reason)
    return expression


def _scalars(values: Sequence[Expr]) -> None:
    if any(isinstance(value, Tuple) for value in values):
        raise ExpressionError("a vector stands where a number must. Put it inside div() or dot()")


def _total(terms: list[Expr]) -> Expr:
    lengths = {len(term) if isinstance(term, Tuple) else None for term in terms}
    if lengths == {None}:
        return _bounded(sympy.Add(*terms))
    if len(lengths) > 1:
        raise ExpressionError("a vector can be added only to one as long. Check the terms")
    return Tuple(*map(_total, map(list, zip(*terms, strict=True))))


def _times(factors: list[Expr]) -> Expr:
    numbers = [factor for factor in factors if not isinstance(factor, Tuple)]
    vectors = [factor for factor in factors if isinstance(factor, Tuple)]
    if len(vectors) > 1:
        raise ExpressionError("two vectors are multiplied. Write dot(v, w)")
    if vectors:
        return Tuple(*(_times([*numbers, component]) for component in vectors[0]))
    return _bounded(sympy.Mul(*numbers))


def _apply(node: type[sympy.Function], *arguments: Expr) -> Expr:
    _scalars(arguments)
    if node is nodes.Floor and arguments[0].is_Rational:
        return sympy.floor(arguments[0])
    if node is not nodes.Where and any(argument is S.NaN for argument in arguments):
        return S.NaN
    if node is not nodes.Where and all(argument.is_Rational for argument in arguments):
        value = float(evaluate(node(*arguments, evaluate=False), {}))
        # min, max and abs hand back an argument, which should stay exact.
        exact = (sign * argument for argument in arguments for sign in (1, -1))
        if node in (nodes.Minimum, nodes.Maximum, nodes.Absolute):
            return next(number for number in exact if float(number) == value)
        return nodes.exact(value)
    result = node(*arguments)
    # SymPy may rewrite a call in terms of functions or constants that have no numerical form.
    own = nodes.Reduction | nodes.Noise | nodes.Operator | Tabulated
    known = all(c.func in BY_NODE or isinstance(c, own) for c in result.atoms(sympy.Function))
    return result if known and not result.has(S.ImaginaryUnit) else node(*arguments, evaluate=False)


def _power(base: Expr, exponent: Expr) -> Expr:
    _scalars([base, exponent])
    if base.is_Rational and exponent.is_Rational:
        value = float(evaluate(sympy.Pow(base, exponent, evaluate=False), {}))
        if not (math.isfinite(value) and exponent.is_Integer and abs(exponent) <= 16):
            return nodes.exact(value)
    elif exponent.is_Rational and abs(exponent) > LARGEST_EXPONENT:
        raise ExpressionError(f"an exponent is beyond {LARGEST_EXPONENT}. Check its value")
    elif exponent.is_Rational and not exponent.is_Integer:
        # SymPy would try to take the exact root of the coefficient, however long its digits.
        coefficient, rest = base.as_coeff_Mul()
        size = abs(coefficient)
        return _power(size, exponent) * (sympy.sign(coefficient) * rest) ** exponent
    return _bounded(base**exponent)


def _bounded(expression: Expr) -> Expr:
    """Round a coefficient whose digits have grown far past what a float can tell."""
    coefficient, rest = expression.as_coeff_Mul()
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q).bit_length() > 512:
        return nodes.exact(float(coefficient)) * rest
    return expression


def _not(test: Expr) -> Expr:
    return _apply(nodes.Equal, test, S.Zero)


_COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": lambda a, b: _apply(nodes.Less, a, b),
    ">": lambda a, b: _apply(nodes.Less, b, a),
    "<=": lambda a, b: _apply(nodes.LessOrEqual, a, b),
    ">=": lambda a, b: _apply(nodes.LessOrEqual, b, a),
    "==": lambda a, b: _apply(nodes.Equal, a, b),
    "!=": lambda a, b: _not(_apply(nodes.Equal, a, b)),
}
_DERIVED: dict[str, Callable[..., Expr]] = {
    "ceil": lambda a: -_apply(nodes.Floor, -a),
    "sign": lambda a: _apply(nodes.Less, S.Zero, a) - _apply(nodes.Less, a, S.Zero),
    "mod": lambda a, b: a - b * _apply(nodes.Floor, a * _power(b, S.NegativeOne)),
    "sqrt": lambda a: _power(a, S.Half),
    "log10": lambda a: _apply(sympy.log, a) / nodes.exact(math.log(10)),
    "sec": lambda a: _power(_apply(sympy.cos, a), S.NegativeOne),
    "csc": lambda a: _power(_apply(sympy.sin, a), S.NegativeOne),
    "cot": lambda a: _power(_apply(sympy.tan, a), S.NegativeOne),
    "sech": lambda a: _power(_apply(sympy.cosh, a), S.NegativeOne),
    "csch": lambda a: _power(_apply(sympy.sinh, a), S.NegativeOne),
    "coth": lambda a: _power(_apply(sympy.tanh, a), S.NegativeOne),
}

FUNCTIONS = (*_DERIVED, *BY_NAME)


def _fold(node: type[sympy.Function], arguments: list[Expr]) -> Expr:
    """Apply an associative function of two arguments to many, as a shallow tree."""
    if len(arguments) == 1:
        return arguments[0]
    middle = len(arguments) // 2
    return _apply(node, _fold(node, arguments[:middle]), _fold(node, arguments[middle:]))


class _Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(
        self, tokens: list[Token], scope: Scope, defined: dict[str, Expr], depth: int = 0
    ) -> None:
        self._tokens = tokens
        self._position = 0
        self._scope = scope
        self._defined = defined  # the definitions that have been parsed so far
        self._depth = depth

    def whole(self) -> Expr:
        expression = self._either()
        self._expect("")
        return expression

    def _take(self, *texts: str) -> str | None:
        text = self._tokens[self._position].text
        if text not in texts:
            return None
        self._position += 1
        return text

    def _expect(self, text: str) -> None:
        if self._take(text) is not None:
            return
        previous, found = self._tokens[self._position - 1 : self._position + 1]
        if found is END:
            raise ExpressionError(f"a '{_OPENING[text]}' is never closed. Add the '{text}'")
        if opening := _OPENING.get(found.text):
            raise ExpressionError(
                f"a '{found.text}' has no '{opening}' before it. Remove it or add the '{opening}'"
            )
        if found.text == ",":
            raise ExpressionError("a comma stands outside a function. Write decimals as 0.5")
        raise ExpressionError(
            f"an operator is missing between '{previous.text}' and '{found.text}'. "
            f"Write a product as '{previous.text} * {found.text}'"
        )

    def _nested(self, rule: Callable[[], Expr]) -> Expr:
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise ExpressionError(
                f"the expression is nested more than {DEEPEST_NESTING} deep. Flatten it"
            )
        expression = rule()
        self._depth -= 1
        return expression

    def _separated(self, rule: Callable[[], Expr], separator: str) -> list[Expr]:
        items = [rule()]
        while self._take(separator):
            items.append(rule())
        return items

    def _either(self) -> Expr:
        return _fold(nodes.Either, self._separated(self._both, "or"))

    def _both(self) -> Expr:
        return _fold(nodes.Both, self._separated(self._negation, "and"))

    def _negation(self) -> Expr:
        return _not(self._nested(self._negation)) if self._take("not") else self._comparison()

    def _comparison(self) -> Expr:
        left, tests = self._sum(), []
        while operator := self._take(*_COMPARISONS):
            right = self._sum()
            tests.append(_COMPARISONS[operator](left, right))
            left = right
        return _fold(nodes.Both, tests) if tests else left

    def _sum(self) -> Expr:
        terms = [self._product()]
        while operator := self._take("+", "-"):
            term = self._product()
            terms.append(term if operator == "+" else _times([S.NegativeOne, term]))
        return _total(terms)

    def _product(self) -> Expr:
        factors = [self._signed()]
        while operator := self._take("*", "/"):
            factor = self._signed()
            factors.append(factor if operator == "*" else _power(factor, S.NegativeOne))
        return _times(factors)

    def _signed(self) -> Expr:
        if sign := self._take("+", "-"):
            return _times([self._nested(self._signed), S(1 if sign == "+" else -1)])
        base = self._atom()
        return _power(base, self._nested(self._signed)) if self._take("**", "^") else base

    def _atom(self) -> Expr:
        if self._take("("):
            expression = self._nested(self._either)
            self._expect(")")
            return expression
        if self._take("["):
            parts = self._separated(functools.partial(self._nested, self._either), ",")
            self._expect("]")
            _scalars(parts)
            return Tuple(*parts)
        token = self._tokens[self._position]
        self._position += 1
        if token.kind == "number":
            return nodes.exact(float(token.text.lower().replace("d", "e")))
        if token.kind == "name" and token.text not in KEYWORDS:
            return self._call(token.text) if self._take("(") else self._name(token.text)
        place = "at the end" if token is END else f"before '{token.text}'"
        raise ExpressionError(f"a value is missing {place}. Add a number or a name")

    def _name(self, name: str) -> Expr:
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in self._scope.names:
            return self._scope.names[name]
        if name in self._scope.definitions:
            return self._nested(functools.partial(self._definition, name))
        if name in self._scope.excluded:
            raise ExpressionError(f"'{name}' cannot be used here: {self._scope.excluded[name]}")
        hint = suggestion(name, [*self._scope.names, *self._scope.definitions, *CONSTANTS])
        raise ExpressionError(f"unknown name '{name}'. Define it under [parameters]. {hint}")

    def _definition(self, name: str) -> Expr:
        if name not in self._defined:
            tokens = tokenize(self._scope.definitions[name])
            try:
                found = _Parser(tokens, self._scope, self._defined, self._depth).whole()
            except ExpressionError as error:
                raise ExpressionError(f"in definitions.{name}, {error}") from None
            # Its noise is one field, wherever it is used.
            own = sorted(
                (n for n in found.atoms(nodes.Noise) if len(n.args) == 1), key=lambda n: n.args[0]
            )
            named = {n: nodes.Noise(k, nodes.label(name)) for k, n in enumerate(own)}
            self._defined[name] = found.xreplace(named)
        return self._defined[name]

    def _labels(self, function: str) -> list[Expr]:
        kinds, labels = self._scope.labels[function], []
        for number, (kind, choices) in enumerate(kinds, start=1):
            word = self._tokens[self._position].text
            if word not in choices:
                raise ExpressionError(f"'{word}' is not a {kind}. {suggestion(word, choices)}")
            self._position += 1
            labels.append(nodes.label(word))
            if not self._take(")" if number == len(kinds) else ","):
                usage = ", ".join(kind for kind, _ in kinds)
                raise ExpressionError(f"{function}() takes names. Write {function}({usage})")
        return labels

    def _call(self, name: str) -> Expr:
        known = [*self._scope.functions, *FUNCTIONS]
        if name not in known:
            if name in {*self._scope.names, *self._scope.definitions, *CONSTANTS}:
                raise ExpressionError(f"'{name}' is not a function. Write '{name} * (...)'")
            if name in self._scope.excluded:
                self._name(name)
            raise ExpressionError(f"unknown function '{name}'. {suggestion(name, known)}")
        arguments = []
        if name in self._scope.labels:
            arguments = self._labels(name)
        elif not self._take(")"):
            arguments = self._separated(functools.partial(self._nested, self._either), ",")
            self._expect(")")

        if name not in ("div", "dot"):
            _scalars(arguments)
        if name in self._scope.functions:
            result = self._scope.functions[name](arguments)
            if result is not None:
                return result
        if name in ("min", "max") and len(arguments) > 2:
            return _fold(BY_NAME[name].node, arguments)
        if name in _DERIVED:
            expect_arguments(name, arguments, _DERIVED[name].__code__.co_argcount)
            return _DERIVED[name](*arguments)
        expect_arguments(name, arguments, BY_NAME[name].arguments)
        return _apply(BY_NAME[name].node, *arguments)


def expect_arguments(name: str, arguments: list[Expr], count: int) -> None:
    """Refuse a call with the wrong number of arguments."""
    if len(arguments) != count:
        raise ExpressionError(
            f"{name}() takes {count} argument{'' if count == 1 else 's'}, not {len(arguments)}. "
            "Check the commas, and write decimals as 0.5"
        )
