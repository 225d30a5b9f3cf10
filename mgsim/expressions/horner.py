"""Horner's form of a sum, which takes fewer multiplications."""

from collections import Counter
from collections.abc import Sequence

from sympy import Add, Expr, Mul


def horner(expression: Expr, symbols: Sequence[Expr]) -> Expr:
    """Take out the symbol that divides the most terms, and so on: a x^2 + b x y = x (a x + b y).

    SymPy's `horner` takes polynomials only, and keeps the symbols in one order.
    """
    terms = {term: _divisors(term, symbols) for term in Add.make_args(expression)}
    counts = Counter(symbol for own in terms.values() for symbol in own)
    best = max(symbols, key=counts.__getitem__)
    if counts[best] < 2:
        return expression
    inner = Add(*(term / best for term, own in terms.items() if best in own))
    rest = Add(*(term for term, own in terms.items() if best not in own))
    return best * horner(inner, symbols) + horner(rest, symbols)


def _divisors(term: Expr, symbols: Sequence[Expr]) -> set[Expr]:
    powers = (factor.as_base_exp() for factor in Mul.make_args(term))
    return {base for base, power in powers if power.is_Integer and power > 0}.intersection(symbols)
