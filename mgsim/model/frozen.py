"""How an unknown moves itself along each axis, with all else in its equation held fixed.

For a linear equation these are its `Coefficients`. For any other they depend on the state. They
say which way is upwind, and how much diffusion there is to keep a drift from oscillating.
"""

from collections.abc import Sequence

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.model.equations import Coefficients, Equation, derivative
from mgsim.model.terms import partial


def freeze(equation: Equation, unknowns: Sequence[Expr]) -> list[Coefficients]:
    """By axis. The velocity is the slope of the flux in the unknown where that has no gradient.

    The derivative of a product in a flux adds no velocity, since its difference cannot oscillate.
    """
    u, source = equation.unknown.symbol, by_chain_rule(equation.source, unknowns)
    found = []
    for x, flux in zip(equation.axes, equation.flux, strict=True):
        slope = partial(u, x)
        diffusivity = -derivative(by_chain_rule(flux, unknowns), slope)
        velocity = derivative(flux.xreplace({slope: S.Zero}), u)
        drift, curvature = -derivative(source, slope), derivative(source, partial(u, x, x))
        found.append(Coefficients(diffusivity, velocity, drift, curvature))
    return found


def by_chain_rule(expression: Expr, unknowns: Sequence[Expr]) -> Expr:
    """With derivatives of the unknowns alone. It misses the spike where a function jumps."""
    if not expression.has(nodes.Diff):
        return expression
    parts = [by_chain_rule(part, unknowns) for part in expression.args]
    if isinstance(expression, nodes.Diff):
        return nodes.differentiate(parts[0], sympy.Symbol(nodes.unlabel(parts[1])), unknowns)
    return expression.func(*parts)
