"""Warnings of cells that are too wide, and of steps that are too long for splitting."""

import math

import numpy as np

from mgsim.diagnostics.backgrounds import all_backgrounds
from mgsim.diagnostics.flat import FlatRegion
from mgsim.diagnostics.patches import Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.diagnostics.stiffness import STIFF, fastest_reaction
from mgsim.methods.method import Method
from mgsim.parallel.collective import summed
from mgsim.stepping.stepper import Solution

_ERROR = 0.01  # of a second derivative


def coarse_front(
    stepper: Solution, method: Method, reactions: Reactions, patches: Patches, time: float
) -> str | None:
    """Collective."""
    case = stepper.case
    if method.widest_cell is None or any(r.diffusivity for r in case.region.values()):
        return None
    fields = patches.extremes(map(stepper.field, case.unknowns))
    limits = 200 * np.finfo(case.dtype).eps * fields.sizes[:, None]
    flat = FlatRegion(reactions, patches, fields, all_backgrounds(case, {}), time, limits)
    widest = method.widest_cell * (length := flat.shortest_front())
    if any(np.diff(axis.faces).min() <= widest for axis in case.grid.axes.values()):
        return None
    return (
        f"a front's leading edge is {length:.2g} long, so on these cells its speed may be over 1% "
        f"off. Make them narrower than {widest:.2g}."
    )


def coarse_for_second_order(stepper: Solution, method: Method) -> str | None:
    """For a method that is to take over on the same equal cells. Collective.

    On a wave, a second difference is (k h)^2 / 12 too small. With the first and the second
    differences d and e along an axis, (k h)^2 is taken as sum(e^2) / sum(d^2).
    """
    case, domain, found = stepper.case, stepper.domain, []
    for name, symbol in zip(case.species, case.unknowns, strict=False):
        field = stepper.declared_field(symbol).astype(np.float64)
        sums = np.zeros((field.ndim, 2))
        for axis, size in enumerate(domain.grid.shape):
            below, above = (
                np.expand_dims(p[0], axis) for p in domain.pencils.neighbours(field[None], axis)
            )
            padded = np.concatenate([below, field, above], axis)
            is_inner = domain.layout.along(axis, np.arange(size) % max(size - 1, 1) > 0)
            parts = field - np.delete(padded, [-2, -1], axis), np.diff(padded, 2, axis)
            sums[axis] = [np.square(part * is_inner).sum() for part in parts]
        slopes, bends = summed(domain.comm, sums).T
        # Neither an axis with next to no variation counts, nor the ripple that stiffness leaves.
        ripple = (100 * case.time.tolerance) ** 2 * summed(domain.comm, np.square(field).sum())
        errors = bends / (12 * max(slopes.max(), ripple) or 1)
        found += [(error, name, x) for error, x in zip(errors, case.grid.axes, strict=True)]
    error, name, _ = max(found)
    if not (axes := sorted({f"grid.{x}" for own, _, x in found if own > _ERROR})):
        return None
    factor = math.ceil(math.sqrt(error / _ERROR))
    return (
        f"the {method.name} method is of second order, and on these cells its derivatives of "
        f"{name} are about {error:.0%} off. Give {' and '.join(axes)} {factor} times as many "
        "cells, or check the result with mgsim converge."
    )


def long_split_step(stepper: Solution, time: float, length: float) -> str | None:
    """Collective."""
    if not stepper.model.diffusivities.any():
        return None
    rate, place = fastest_reaction(stepper, time)
    if rate * length <= STIFF:
        return None
    return (
        f"at t = {time:.3g} the fastest reaction takes {1 / rate:.2g} at {place}, so a split step "
        f"of {length:.3g} may upset its balance with diffusion. Remove solver.method, or make "
        f"time.step smaller than {STIFF / rate:.2g}."
    )
