"""Every pointwise function: its name in the input, its NumPy form and its form in a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.codegen.cfunctions import expm1, log1p

from mgsim.expressions import nodes


@dataclass(frozen=True)
class Function:
    """`name` is None for a function that only operators or the algebra can produce."""

    name: str | None
    node: type[sympy.Function]
    numeric: Callable[..., Any]
    source: str
    arguments: int = 1


def _elementary(name: str, numpy_name: str | None = None) -> Function:
    numpy_name = numpy_name or name
    return Function(name, getattr(sympy, name), getattr(np, numpy_name), f"np.{numpy_name}({{}})")


def _special(name: str, source: str) -> Function:
    def numeric(value: Any) -> Any:
        import scipy.special  # slow to import, and few inputs need it

        return getattr(scipy.special, name)(value)

    return Function(name, getattr(sympy, name), numeric, source)


def _test(node: type[nodes.Test], holds: Callable[[Any, Any], Any], source: str) -> Function:
    return Function(None, node, lambda a, b: holds(a, b) * 1.0, f"(one if {source} else zero)", 2)


_ALL = [
    *map(_elementary, ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh"]),
    *(_elementary(f"a{name}", f"arc{name}") for name in ["sin", "cos", "tan"]),
    *(_elementary(f"a{name}", f"arc{name}") for name in ["sinh", "cosh", "tanh"]),
    Function("atan2", sympy.atan2, np.arctan2, "np.arctan2({}, {})", 2),
    _special("erf", "math.erf({})"),
    _special("erfc", "math.erfc({})"),
    _special("erfinv", "real(erfinv({}))"),
    Function("abs", nodes.Absolute, np.abs, "abs({})"),
    Function("floor", nodes.Floor, np.floor, "np.floor({})"),
    Function("min", nodes.Minimum, np.minimum, "smaller({}, {})", 2),
    Function("max", nodes.Maximum, np.maximum, "larger({}, {})", 2),
    Function("where", nodes.Where, np.where, "({1} if {0} != zero else {2})", 3),
    Function(None, nodes.Bracket, np.positive, "({})"),
    Function(None, expm1, np.expm1, "np.expm1({})"),
    Function(None, log1p, np.log1p, "np.log1p({})"),
    _test(nodes.Less, np.less, "{} < {}"),
    _test(nodes.LessOrEqual, np.less_equal, "{} <= {}"),
    _test(nodes.Equal, np.equal, "{} == {}"),
    _test(nodes.Both, np.logical_and, "({} != zero) & ({} != zero)"),
    _test(nodes.Either, np.logical_or, "({} != zero) | ({} != zero)"),
]

BY_NAME = {function.name: function for function in _ALL if function.name}
BY_NODE = {function.node: function for function in _ALL}
