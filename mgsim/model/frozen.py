"""How an unknown moves itself along each axis, with all else in its equation held fixed.

For a linear equation these are its `Coefficients`. For any other they depend on the state. They
say which way is upwind, and how much diffusion there is to keep a drift from oscillating.
"""

from collections.abc import Sequence

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.model.equations import Coefficients, Equation, derivative
from mgsim.model.terms import partial


def freeze(equation: Equation, unknowns: Sequence[Expr]) -> list[Coefficients]:
    """By axis. The velocity is the slope of the flux in the unknown where that has no gradient.

    The derivative of a product in a flux adds no velocity, since its difference cannot oscillate.
    All are in the units of the flux, which no capacity has divided.
    """
    u, source = (
        equation.unknown.symbol,
        equation.capacity * by_chain_rule(equation.source, unknowns),
    )
    found = []
    for x, flux in zip(equation.axes, equation.flux, strict=True):
        slope = partial(u, x)
        diffusivity = -derivative(by_chain_rule(flux, unknowns), slope)
        velocity = derivative(flux.xreplace({slope: S.Zero}), u)
        drift, curvature = -derivative(source, slope), derivative(source, partial(u, x, x))
        found.append(Coefficients(diffusivity, velocity, drift, curvature))
    return found


def drift_and_diffusion(flux: Expr, u: Expr, x: Symbol, unknowns: Sequence[Expr]) -> list[Expr]:
    """L and D, where a flux is L - D du/dx. Either may hold that slope.

    On a bed b, ice has the flux -u**5 s**2 s, where s = du/dx + db/dx. Its drift is then
    -u**5 s**2 db/dx. With du/dx = 0 in s too, it would be fast where the ice is level and still.
    """
    slope, level, diffusivity = partial(u, x), S.Zero, S.Zero
    for part in sympy.Add.make_args(flux):
        flat, tangent = part.xreplace({slope: S.Zero}), derivative(part, slope)
        if flat == 0 or not tangent.has(slope):
            level += flat
            diffusivity -= derivative(by_chain_rule(part, unknowns), slope)
            continue
        powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(part))
        bases = (base for base, exponent in powers if exponent.is_odd and exponent > 0)
        lines = (b for b in bases if (d := derivative(b, slope)) != 0 and not d.has(slope))
        line = next(lines, S.One)
        level += part / line * line.xreplace({slope: S.Zero})
        diffusivity -= part / line * derivative(line, slope)
    return [level, diffusivity]


def by_chain_rule(expression: Expr, unknowns: Sequence[Expr]) -> Expr:
    """With derivatives of the unknowns alone. It misses the spike where a function jumps."""
    if not expression.has(nodes.Diff):
        return expression
    parts = [by_chain_rule(part, unknowns) for part in expression.args]
    if isinstance(expression, nodes.Diff):
        return nodes.differentiate(parts[0], sympy.Symbol(nodes.unlabel(parts[1])), unknowns)
    return expression.func(*parts)
