"""Whether the terms keep their form in the mirror of a wall, so that cosines can solve them.

A species is even about a wall, and each derivative across it turns even into odd and back. A rate
must be even. A function of position is taken to be even, as it is in a source.
"""

import functools
import operator

import sympy
from sympy import Expr

from mgsim.expressions import nodes

Odd = frozenset[Expr]  # the labels of the closed axes along which something is odd

_ODD_FUNCTIONS = sympy.sin, sympy.tan, sympy.sinh, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf
_EVEN_FUNCTIONS = sympy.cos, sympy.cosh, nodes.Absolute


def odd_axes(expression: Expr, closed: Odd) -> Odd | None:
    """None if along some axis it is neither even nor odd."""
    even: Odd = frozenset()
    if not (closed and expression.has(nodes.Partial, nodes.Diff)):
        return even
    found = [odd_axes(argument, closed) for argument in expression.args]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    if isinstance(expression, nodes.Diff) and (label := expression.args[1]) in closed - parts[0]:
        # A wall holds the slope of g(x) c at zero, and so not that of c.
        return None if expression.has(sympy.Symbol(nodes.unlabel(label))) else parts[0] | {label}
    if isinstance(expression, nodes.Partial | nodes.Diff):
        return functools.reduce(operator.xor, (closed & {x} for x in expression.args[1:]), parts[0])
    if expression.is_Mul or isinstance(expression, _ODD_FUNCTIONS):
        return functools.reduce(operator.xor, parts)
    if expression.is_Add:
        return parts[0] if len(set(parts)) == 1 else None
    if expression.is_Pow and expression.exp.is_Integer:
        return parts[0] if expression.exp % 2 else even
    if isinstance(expression, nodes.Where) and not parts[0]:
        branches = zip(parts[1:], expression.args[1:], strict=True)
        kinds = {part for part, branch in branches if branch != 0}
        return kinds.pop() if len(kinds) == 1 else None
    return even if isinstance(expression, _EVEN_FUNCTIONS) or not any(parts) else None
