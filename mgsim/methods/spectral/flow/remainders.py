"""Divides the model's terms between the exact propagator and the grid.

Diffusion, viscosity and the linear reactions are exact, and the pressure is a projection. All else
is evaluated on the grid, and a flux is differentiated after its transform.
"""

from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.model.kinetics import Kinetics
from mgsim.model.model import Model
from mgsim.model.terms import partial

# A weighted sum of species that the density depends on linearly. Its gradient takes three
# transforms, where those of the species would take three each.
MIXTURE = nodes.label("mixture")


class Remainder(NamedTuple):
    """It adds to the rate of one unknown, after a derivative along `axis` if that is not None."""

    unknown: int
    axis: int | None
    expression: Expr


def exact_diffusivities(model: Model) -> np.ndarray:
    """Shape (unknowns, axes). A compressible velocity is held in components across k, and last
    along it. Those decay as a component does that is across an axis, or along it.
    """
    rows = model.coefficients[: len(model.held)]
    table = np.array([[float(along.diffusivity) for along in row] for row in rows])
    if len(viscous := table[len(model.species) :]):
        viscous[:-1], viscous[-1] = viscous[0, -1], viscous[0, 0]
    return table


def remainders(model: Model, kinetics: Kinetics) -> list[Remainder]:
    constraints = [e.unknown.symbol for e in model.equations if not e.unknown.has_time_derivative]
    mixture, found = _mixture_gradient(model), []
    for number, equation in enumerate(model.held):
        source, u = equation.source.xreplace(mixture), equation.unknown.symbol
        if equation.unknown.kind == "species":
            source += sympy.Add(*(r.direction[number] * r.expression for r in kinetics.remainders))
            exact = [partial(u, x) for x in model.axes]
        else:  # the viscous stress
            exact = [partial(v, x) for v in model.case.velocity for x in model.axes]
        left_out = dict.fromkeys([*exact, *constraints], S.Zero)
        found.append(Remainder(number, None, source))
        found += [
            Remainder(number, a, -flux.xreplace(left_out)) for a, flux in enumerate(equation.flux)
        ]
    return found


def mixture_weights(model: Model) -> dict[int, Expr]:
    """Each species' weight in the density, if that is linear in several and in nothing else."""
    case = model.case
    density = case.fields["density"] if case.flow_type == "compressible" else S.Zero
    slopes = {n: density.diff(phi) for n, phi in enumerate(case.unknowns) if density.has(phi)}
    is_linear = all(slope.is_Number for slope in slopes.values()) and density.is_polynomial()
    return (
        slopes
        if len(slopes) > 1 and is_linear and density.free_symbols <= set(case.unknowns)
        else {}
    )


def _mixture_gradient(model: Model) -> dict[Expr, Expr]:
    """The derivatives of one species, in terms of the mixture's. The others then cancel."""
    weighted = [(model.case.unknowns[n], weight) for n, weight in mixture_weights(model).items()]
    return {
        partial(first, x): (partial(MIXTURE, x) - sum(w * partial(u, x) for u, w in weighted[1:]))
        / weight
        for first, weight in weighted[:1]
        for x in model.axes
    }
