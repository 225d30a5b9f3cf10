"""The terms of the flow equations that are evaluated on the grid, as expressions.

    dc/dt = -div(c u) + R
    du/dt = -(u . grad) u - c_s^2 grad ln rho + 2 nu S . grad ln rho + f      compressible
    du/dt = -div(u u) + f, projected                                          incompressible
    S_ij  = (d_j u_i + d_i u_j) / 2 - delta_ij div(u) / 3

Diffusion, the linear reaction and the rest of the viscous force are left to the exact propagator.
"""

from typing import NamedTuple

import sympy
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.expressions import nodes
from mgsim.symbolic.kinetics import Kinetics

# A weighted sum of species that the density depends on linearly. Its gradient takes three
# transforms, where those of the species would take three each.
MIXTURE = sympy.Symbol("'mixture")


class Term(NamedTuple):
    """It adds to the rate of one unknown, after a derivative along `axis` if that is not None."""

    unknown: int
    axis: int | None
    expression: Expr


def species_terms(case: Case, kinetics: Kinetics) -> list[Term]:
    terms = []
    for number, name in enumerate(case.species):
        parts = (
            remainder.direction[number] * remainder.expression for remainder in kinetics.remainders
        )
        terms.append(Term(number, None, sympy.Add(*parts)))
        terms += [Term(number, a, -case.fields[name] * u) for a, u in enumerate(case.velocity)]
    return terms


def incompressible_terms(case: Case) -> list[Term]:
    terms = []
    for i, (u, force) in enumerate(
        zip(case.velocity, _force(case), strict=True), len(case.species)
    ):
        terms += [Term(i, None, force), *(Term(i, j, -u * v) for j, v in enumerate(case.velocity))]
    return terms


def compressible_terms(case: Case) -> list[Term]:
    assert case.flow is not None
    axes, density = sympy.symbols(list(case.grid.axes)), case.fields["density"]
    gradient = sympy.Matrix(
        [[nodes.Slope(u, nodes.label(x.name)) for x in axes] for u in case.velocity]
    )
    strain = (gradient + gradient.T) / 2 - sympy.eye(len(axes)) * gradient.trace() / 3
    carrier = MIXTURE if mixture_weights(case) else density
    slopes = [nodes.differentiate(carrier, x, [MIXTURE, *case.unknowns]) for x in axes]
    log_slope = sympy.Matrix(slopes) / density
    viscosity, speed = nodes.exact(case.flow.viscosity), nodes.exact(case.flow.sound_speed)
    accelerations = (
        -gradient * sympy.Matrix(case.velocity)
        + (2 * viscosity * strain - speed**2 * sympy.eye(len(axes))) * log_slope
        + sympy.Matrix(_force(case))
    )
    return [Term(i, None, part) for i, part in enumerate(accelerations, len(case.species))]


def mixture_weights(case: Case) -> dict[int, float]:
    """Each species' weight in the density, if that is linear in several and in nothing else."""
    density = case.fields.get("density", S.Zero)
    slopes = {n: density.diff(phi) for n, phi in enumerate(case.unknowns) if density.has(phi)}
    is_linear = all(slope.is_Number for slope in slopes.values()) and density.is_polynomial()
    if len(slopes) < 2 or not is_linear or not density.free_symbols <= set(case.unknowns):
        return {}
    return {number: float(slope) for number, slope in slopes.items()}


def _force(case: Case) -> tuple[Expr, ...]:
    assert case.flow is not None
    return case.flow.force or (S.Zero,) * len(case.velocity)
