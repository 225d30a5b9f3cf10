"""Finds the fields to which a constant can be added, alone or with others, and still solve."""

import functools

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.model.frozen import by_chain_rule
from mgsim.model.model import Model

_TRIALS = 64


@functools.lru_cache(maxsize=8)
def floating_fields(model: Model, *, heeds_reductions: bool = True) -> list[int]:
    """Those whose constant changes no part of a field's equation or conditions."""
    case, parts = model.case, []
    for equation in (model.species[row] for row in model.constraints):
        parts += [*equation.flux, equation.source]
        for condition in equation.conditions.values():
            if condition.value is None:
                parts += map(case.centred, condition.expressions)
            else:
                parts.append(equation.unknown.symbol - condition.value)
    return floating_in(model, parts, heeds_reductions=heeds_reductions)


def floating_in(model: Model, parts: list[Expr], *, heeds_reductions: bool = True) -> list[int]:
    """One row for each constant that changes none of the `parts`, in random trials: the first
    field to which it is added.
    """
    if not model.constraints:
        return []
    case, random = model.case, np.random.default_rng(0)
    levels = {case.unknowns[row]: sympy.Dummy() for row in model.constraints}

    def shifted(expression: Expr) -> Expr:
        """With the constants added to the fields, and a symbol for each derivative."""
        plain = by_chain_rule(expression, case.unknowns)
        changes = {slope: nodes.label(str(slope)) for slope in plain.atoms(nodes.Partial)}
        changes |= {u: u + level for u, level in levels.items()}
        for symbol in plain.free_symbols & model.reductions.keys() if heeds_reductions else ():
            changes[symbol] = symbol + shifted(model.reductions[symbol].args[0])
        return plain.xreplace(changes)

    slopes = sympy.Matrix([shifted(part) for part in parts]).jacobian(list(levels.values()))
    values = {s: random.uniform(0.1, 0.9, _TRIALS) for s in sorted(slopes.free_symbols, key=str)}
    values |= {
        x: random.choice(a.centres, _TRIALS)
        for x, a in zip(model.axes, case.grid.axes.values(), strict=True)
    }
    values |= {
        step: random.integers(2, size=_TRIALS) for step in sorted(slopes.atoms(nodes.Step), key=str)
    }
    found = np.array(
        [[np.broadcast_to(evaluate(s, values), _TRIALS) for s in row] for row in slopes.tolist()],
        float,
    )
    matrix = np.nan_to_num(found.swapaxes(1, 2).reshape(-1, len(levels)), nan=1, posinf=1, neginf=1)
    for axis in (1, 0):  # units must not matter
        matrix /= np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300
    ranks = [*(np.linalg.matrix_rank(matrix[:, n:]) for n in range(len(levels))), 0]
    return [row for n, row in enumerate(model.constraints) if ranks[n] == ranks[n + 1]]
