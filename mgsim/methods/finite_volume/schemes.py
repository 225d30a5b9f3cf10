"""Which of the two finite-volume discretisations a model needs, and how far its stencil reaches."""

import functools

import numpy as np
from sympy import Expr, Symbol

from mgsim.expressions import nodes
from mgsim.methods.method import beyond_linear_transport
from mgsim.model.linearisation import linearisation_of
from mgsim.model.model import Model


@functools.lru_cache(maxsize=4)
def is_general(model: Model) -> bool:
    """Whether it has more than diffusion that is given, constant in time and not negative, or a
    boundary that is not flat or gives a gradient.
    """
    if (
        model.reductions
        or model.case.flow
        or any(b.region or b.gradient for b in model.case.boundary.values())
        or any(beyond_linear_transport("", model, "diffusivity"))
    ):
        return True
    given = {along.diffusivity for row in model.coefficients for along in row}
    return any(d.has(nodes.TIME) or not model.range_of(d)[0] >= 0 for d in given)


@functools.lru_cache(maxsize=1024)
def is_upwinded(model: Model, row: int, axis: int) -> bool:
    """Central differences serve if the cell Peclet number is known to stay below 1. They also do
    above second order, where the equation itself may overshoot.
    """
    own, line = model.frozen[row][axis], list(model.case.grid.axes.values())[axis]
    if model.species[row].order > 2 or own.velocity == own.drift == 0:
        return False
    speed: Expr = nodes.Absolute(own.velocity) + nodes.Absolute(own.drift)
    margin = own.diffusivity + own.curvature - speed * nodes.exact(np.diff(line.faces).max())
    return margin.has(nodes.TIME) or not model.range_of(margin)[0] >= 0


def reach(model: Model) -> int:
    """How many cells each way the rate in a cell reads, along an axis."""
    rows, axes = range(len(model.species)), range(len(model.axes))
    is_wide = any(is_upwinded(model, row, axis) for row in rows for axis in axes)
    return max(1 + is_wide, *((equation.order + 1) // 2 for equation in model.species))


@functools.lru_cache(maxsize=4)
def has_waves(model: Model) -> bool:
    """Whether the shortest waves turn faster than they decay, so that BDF may be unstable.

    That is a matter of which terms there are, so any state will do to show it.
    """
    axes = list(model.case.grid.axes.values())
    values = {x: axis.centres[axis.size // 3] for x, axis in zip(model.axes, axes, strict=True)}
    values |= dict.fromkeys([nodes.TIME, *map(Symbol, model.rates)], 0.7)
    waves = np.diag([np.pi / np.diff(axis.faces).min() for axis in axes])
    with np.errstate(all="ignore"):  # in the user's units, that state may be far out of range
        matrices = linearisation_of(model).matrices(values, waves) + model.kinetics.linear
    matrices[~(np.abs(matrices) < 1e100)] = 0
    for row in (row for row, equation in enumerate(model.species) if equation.order <= 2):
        matrices[:, row, row].imag = 0  # upwinding damps a drift
    rates = np.linalg.eigvals(matrices)
    return bool((np.abs(rates.imag) > np.abs(rates.real) + 1e-3 * np.abs(rates).max()).any())
