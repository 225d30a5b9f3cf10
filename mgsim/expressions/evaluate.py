"""Evaluation with NumPy, for expressions that are not worth compiling."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import Expr

from mgsim.expressions.functions import BY_NODE


def evaluate(expression: Expr, values: Mapping[Expr, Any]) -> Any:
    """The value of an expression, broadcast from those of its symbols.

    `values` may also give whole subexpressions. An undefined result is NaN, with no warning.
    """
    known = dict(values)

    def visit(node: Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: Expr) -> Any:
        if node.is_Number or node.is_NumberSymbol:
            return np.float64(float(node))
        arguments = [visit(argument) for argument in node.args]
        if node.is_Add:
            return functools.reduce(operator.add, arguments)
        if node.is_Mul:
            return functools.reduce(operator.mul, arguments)
        if node.is_Pow:
            return np.asarray(arguments[0], dtype=np.float64) ** arguments[1]
        return BY_NODE[node.func].numeric(*arguments)

    with np.errstate(all="ignore"):
        result = visit(expression)
    known.clear()  # the closures form a cycle, which would keep every temporary array alive
    return result
