"""Finds the concentrations at which an expression vanishes, whatever else it holds."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions.evaluate import evaluate

NOT_REAL = S.NaN, S.ComplexInfinity, S.ImaginaryUnit
_TRIALS = 64
_BESIDE = 1e-8  # of a level, or absolute at zero


class Zero(NamedTuple):
    species: Symbol
    level: Expr
    side: int  # on which the expression is positive: 1 above the level, -1 below, and 0 on both


def zeros(expression: Expr, species: Iterable[Symbol]) -> Iterator[Zero]:
    """At c = 0, and where a part such as 1 - 2 c is zero. A flat one, as of exp(-1 / c), is none.

    The other symbols take values over many decades, so that no factor underflows in every trial.
    """
    random = np.random.default_rng(0)
    symbols = sorted(expression.free_symbols, key=str)
    trials = {symbol: 10 ** random.uniform(-6, 6, _TRIALS) for symbol in symbols}
    for c in species:
        roots = (linear_root(part, c) for part in expression.atoms(sympy.Add))
        for level in sorted({S.Zero, *(root for root in roots if root is not None)}):
            there = expression.xreplace({c: level})
            if there.has(*NOT_REAL) or np.any(np.abs(evaluate(there, trials)) > 0):
                continue
            step = _BESIDE * (abs(float(level)) or 1)
            below, above = (
                bool(np.any(evaluate(expression, trials | {c: float(level) + way}) > 0))
                for way in (-step, step)
            )
            if below or above:
                yield Zero(c, level, above - below)


def linear_root(expression: Expr, c: Symbol) -> Expr | None:
    """-b / a, if the expression is a c + b with numbers a and b."""
    if expression.free_symbols != {c} or not expression.is_polynomial(c):
        return None
    slope = expression.diff(c)
    return -expression.xreplace({c: S.Zero}) / slope if slope.is_Number and slope != 0 else None
