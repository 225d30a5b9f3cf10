"""Every kind of term that an equation can have, apart from its reactions.

A term adds -div(flux) + source to the rate of its unknown. Both are expressions in the unknowns as
a stepper holds them, in their derivatives (`Partial`), in those of other expressions
(`Diff`), in position and in time. A divergence is never expanded, so each method can conserve
what the equation does. `laws` makes the terms that an input writes out for itself.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S, Symbol

from mgsim.expressions import nodes
from mgsim.expressions.text import as_text

Axes = Sequence[Symbol]
Vector = Sequence[Expr]  # a component for each axis
SLOPES = nodes.Partial, nodes.Diff


class Term(NamedTuple):
    text: str  # as `mgsim check` prints it
    flux: Vector = ()
    source: Expr = S.Zero
    #: A source that is -div(flux) / capacity, as that capacity and that flux.
    quotient: tuple[Expr, Vector] | None = None


def partial(unknown: Expr, *axes: Symbol) -> Expr:
    """The derivative of an unknown along some axes, which may repeat."""
    return nodes.Partial(unknown, *sorted((nodes.label(axis.name) for axis in axes), key=str))


def hiding_slopes(expression: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """With a symbol in the place of each derivative; and what each symbol stands for."""
    hidden = {leaf: sympy.Dummy() for leaf in expression.atoms(*SLOPES)}
    return expression.xreplace(hidden), {dummy: leaf for leaf, dummy in hidden.items()}


def diffusion(
    name: str, unknown: Expr, diffusivity: Vector, axes: Axes, held: Callable[[Expr], Expr] = S
) -> Term:
    """div(D grad c), where D has a value for each axis. `held` puts it in a stepper's unknowns."""
    texts = list(map(as_text, diffusivity))
    shown = texts[0] if len(set(texts)) == 1 else f"diag({', '.join(texts)})"
    shown = f"({shown})" if len(set(texts)) == 1 and diffusivity[0].is_Add else shown
    flux = [-held(d) * partial(unknown, x) for d, x in zip(diffusivity, axes, strict=True)]
    return Term(f"div({shown} grad {name})", flux)


def advection(name: str, carried: Expr, velocity: Vector) -> Term:
    """-div(c u)"""
    return Term(f"-div({name} u)", [carried * component for component in velocity])


def convective_derivative(name: str, unknown: Expr, velocity: Vector, axes: Axes) -> Term:
    """-u . grad c, which is no divergence unless div u = 0."""
    parts = (-v * partial(unknown, x) for v, x in zip(velocity, axes, strict=False))
    return Term(f"-u . grad {name}", source=sympy.Add(*parts))


def mixing(name: str, unknown: Expr) -> Term:
    """N d2Q/d(eta)2, in a closure."""
    curvature = partial(unknown, nodes.ETA, nodes.ETA)
    return Term(f"N d2{name}/deta2", source=nodes.DISSIPATION * curvature)


def weighted(diffusion: Term) -> Term:
    """div(P D grad Q) / P, in a closure. Its flux leaves out P, which the closure alone knows."""
    return diffusion._replace(text=f"{diffusion.text.replace('div(', 'div(P ', 1)} / P")


#: What a mechanism's reactions add to a mass fraction. Its rates never become expressions, and a
#: method that does not know this term refuses it.
PRODUCTION = Term("W w / rho", source=nodes.label("production"))


def pressure_gradient(pressure: Expr, axis: Symbol, axes: Axes) -> Term:
    """One component of -grad p, as the divergence of p times the unit tensor."""
    return Term(f"-dp/d{axis}", [pressure if x == axis else S.Zero for x in axes])


def divergence(velocity: Vector) -> Term:
    """-div u, which the pressure holds at zero."""
    return Term("-div u", velocity)


def dilatation(viscosity: Expr, velocity: Vector, axis: Symbol, axes: Axes) -> Term:
    """One component of (nu / 3) grad(div u)."""
    spreading = sympy.Add(*(partial(u, x) for u, x in zip(velocity, axes, strict=True)))
    flux = [-viscosity / 3 * spreading if x == axis else S.Zero for x in axes]
    return Term(f"{as_text(viscosity / 3)} d(div u)/d{axis}", flux)


def isothermal_pressure(sound_speed: Expr, log_gradient: Expr, axis: Symbol) -> Term:
    """One component of -c_s^2 grad(ln rho)."""
    square = sound_speed**2
    return Term(f"-{as_text(square)} d(ln rho)/d{axis}", source=-square * log_gradient)


def density_stress(
    viscosity: Expr, velocity: Vector, log_gradient: Vector, axis: Symbol, axes: Axes
) -> Term:
    """One component of 2 nu S . grad(ln rho), with S the traceless strain rate:

    S_ij = (d_j u_i + d_i u_j) / 2 - delta_ij div(u) / 3
    """
    gradient = sympy.Matrix([[partial(u, x) for x in axes] for u in velocity])
    strain = (gradient + gradient.T) / 2 - sympy.eye(len(axes)) * gradient.trace() / 3
    stress = (2 * viscosity * strain * sympy.Matrix(log_gradient))[list(axes).index(axis)]
    return Term(f"{as_text(2 * viscosity)} (S . grad ln rho)_{axis}", source=stress)
