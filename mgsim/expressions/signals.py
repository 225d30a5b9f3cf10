"""Finds the signals in a term of the equations: its parts that t and position alone decide."""

from collections.abc import Iterator, Set

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.expressions.nodes import TIME
from mgsim.expressions.tabulated import Lookup


def signals(term: Expr, positions: Set[Expr]) -> set[Expr]:
    """The largest such parts, and the summands of each, since a large one may mask a small one."""
    found = set()
    for part in _known_parts(term, {TIME, *positions}):
        summands = list(_summands(part))
        found |= {each.as_coeff_Mul()[1] for each in (sympy.Add(*summands), *summands)}
    return {signal for signal in found if signal.has(TIME)}


def without_fields(term: Expr, positions: Set[Expr]) -> Expr:
    """The term with a number near 1 for each part that the solution decides, and t does not.

    It shows a pulse that signals make only together, as in u * (t > 1) - u * (t > 2).
    """
    numbers: dict[Expr, Expr] = {}

    def replaced(node: Expr) -> Expr:
        if node.free_symbols <= {TIME, *positions}:
            return node
        if node.has(TIME):
            return node.func(*map(replaced, node.args))
        return numbers.setdefault(node, 1 + sympy.Rational(1, 7 + len(numbers)))

    return replaced(term)


def switches(signal: Expr) -> Iterator[Expr]:
    """A step function that changes at each of its jumps and kinks."""
    for node in sympy.preorder_traversal(signal):
        if not node.has(TIME):
            continue
        if isinstance(node, nodes.Less | nodes.LessOrEqual | nodes.Minimum | nodes.Maximum):
            yield nodes.Less(*node.args)
        elif isinstance(node, nodes.Floor):
            yield node
        elif isinstance(node, nodes.Absolute):
            yield nodes.Less(node.args[0], 0)
        elif isinstance(node, Lookup) and node.corners:
            yield node.corners(*node.args)


def _known_parts(node: Expr, known: Set[Expr]) -> Iterator[Expr]:
    if not node.has(TIME):
        return
    if node.free_symbols <= known:
        yield node
        return
    arguments = node.args
    if node.is_Add or node.is_Mul:
        yield node.func(*(a for a in arguments if a.free_symbols <= known))
        arguments = [a for a in arguments if not a.free_symbols <= known]
    for argument in arguments:
        yield from _known_parts(argument, known)


def _summands(node: Expr) -> Iterator[Expr]:
    """Parts that depend on t, and add up to the node but for a function of position."""
    varying = [argument for argument in node.args if argument.has(TIME)]
    if node.is_Add:
        for argument in varying:
            yield from _summands(argument)
    elif node.is_Mul and len(varying) == 1:
        factor = sympy.Mul(*(argument for argument in node.args if argument not in varying))
        yield from (factor * summand for summand in _summands(varying[0]))
    elif isinstance(node, nodes.Where) and not node.args[0].has(TIME):
        test, if_true, if_false = node.args
        yield from (nodes.Where(test, summand, S.Zero) for summand in _summands(if_true))
        yield from (nodes.Where(test, S.Zero, summand) for summand in _summands(if_false))
    elif node.has(TIME):
        yield node
