"""Writes an expression back in the input's language, for people to read."""

import sympy
from sympy import Expr
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from mgsim.expressions import nodes
from mgsim.expressions.functions import BY_NODE
from mgsim.expressions.tabulated import Raster, Tabulated

_OPERATORS = {
    nodes.Less: "<",
    nodes.LessOrEqual: "<=",
    nodes.Equal: "==",
    nodes.Both: "and",
    nodes.Either: "or",
}
_REDUCTIONS = {
    nodes.Mean: "mean",
    nodes.Total: "integral",
    nodes.Probe: "at",
    nodes.Outflow: "outflow",
    nodes.Area: "area",
}


def as_text(expression: Expr | float) -> str:
    """Numbers are rounded to 8 digits."""
    return _Printer().doprint(_rounded(sympy.S(expression)))


def _rounded(node: Expr) -> Expr:
    if node.is_Number:
        return node if node.is_Integer and abs(node) < 10**8 else sympy.Float(float(node))
    if node.is_Pow and node.exp in (sympy.S.Half, -sympy.S.Half):
        return sympy.Pow(_rounded(node.base), node.exp, evaluate=False)
    return node.func(*map(_rounded, node.args), evaluate=False) if node.args else node


class _Printer(StrPrinter):
    def _print_Float(self, number: Expr) -> str:
        return f"{float(number):.8g}"

    def _print_Function(self, call: Expr) -> str:
        if call.func in _OPERATORS:
            sides = (self.parenthesize(side, PRECEDENCE["Relational"]) for side in call.args)
            return f"({f' {_OPERATORS[call.func]} '.join(sides)})"
        if isinstance(call, nodes.Noise):
            return "noise()"
        if isinstance(call, Tabulated):
            return call.title + (
                "" if isinstance(call, Raster) else f"({self._print(call.args[0])})"
            )
        if call.func in _REDUCTIONS:
            return f"{_REDUCTIONS[call.func]}({self.stringify(call.args, ', ')})".replace("'", "")
        if isinstance(call, nodes.Divergence):
            return f"div([{self.stringify(call.args, ', ')}])"
        if isinstance(call, nodes.Operator):
            name = "diff" if isinstance(call, nodes.Diff) else "laplacian"
            return f"{name}({self.stringify(call.args, ', ')})"
        name = getattr(BY_NODE.get(call.func), "name", None) or call.func.__name__
        arguments = [self._print(argument) for argument in call.args]
        if isinstance(call.args[0], nodes.Test):
            arguments[0] = arguments[0][1:-1]
        return f"{name}({', '.join(arguments)})"
