"""Whether a model depends on a free parameter p as a sum of a few powers of p."""

import functools
from collections.abc import Iterable

import sympy
from sympy import Expr, Symbol

from mgsim.expressions import nodes
from mgsim.model.model import Model

_MOST = 4


class _OtherwiseError(Exception):
    """The dependence is no short sum of powers."""


def shapes_the_domain(model: Model) -> bool:
    """Whether its parameters decide where an unknown exists, or how or where one is read."""
    fixed = [part for e in model.equations for part in (e.unknown.presence, e.unknown.partition)]
    parts = *fixed, *model.reductions.values()
    return model.case.cmc is not None or any(part.has(*model.parameters) for part in parts)


def powers_of(model: Model) -> list[int] | None:
    """Exponents k such that the equations for the deviations from the backgrounds are a sum of
    p^k times terms that are free of p, the model's one parameter. Some of those terms may be 0.

    None if there are no four such. A discretisation need not keep this form: upwinding does not.
    """
    (p,), case, equations = model.parameters, model.case, model.equations
    if shapes_the_domain(model):
        return None
    parts = [part for e in equations for part in (*e.flux, e.source, e.unknown.background)]
    parts += map(case.centred, [*(e.reaction for e in equations), *model.boundary_terms])
    try:
        return sorted(_of_sum(parts, p))
    except _OtherwiseError:
        return None


def _of_sum(terms: Iterable[Expr], p: Symbol) -> set[int]:
    return _few({0}.union(*(_powers(term, p) for term in terms)))


def _powers(expression: Expr, p: Symbol) -> set[int]:
    if expression == p or not expression.has(p):
        return {int(expression == p)}
    if isinstance(expression, nodes.Where) and not expression.args[0].has(p):
        return _of_sum(expression.args[1:], p)
    if isinstance(expression, sympy.Add | nodes.Operator):
        return _of_sum(expression.args, p)
    if expression.is_Mul:
        return functools.reduce(_of_product, (_powers(part, p) for part in expression.args))
    if expression.is_Pow and expression.exp.is_Integer:
        base, exponent = _powers(expression.base, p), int(expression.exp)
        if len(base) == 1:
            return {base.pop() * exponent}
        if 0 < exponent < _MOST:
            return functools.reduce(_of_product, [base] * exponent)
    raise _OtherwiseError


def _of_product(first: set[int], second: set[int]) -> set[int]:
    return _few({a + b for a in first for b in second})


def _few(powers: set[int]) -> set[int]:
    if len(powers) > _MOST:
        raise _OtherwiseError
    return powers
