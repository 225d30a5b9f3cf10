"""What a grid of waves can hold, and in which basis."""

import math
from collections.abc import Iterator

import sympy
from sympy import Expr

from mgsim.case.names import Problem
from mgsim.expressions import nodes
from mgsim.fft.basis import EVEN, ODD
from mgsim.methods.method import Mirrors
from mgsim.methods.spectral.decomposition import closed_axes, decomposition_of
from mgsim.methods.spectral.symmetry import odd_axes
from mgsim.model.linearisation import as_rate
from mgsim.model.model import Model
from mgsim.model.terms import Term


def obstacles(method: str, model: Model) -> Iterator[Problem]:
    """Each key that rules out sines, cosines and Fourier modes."""
    case = model.case
    closed = [name for name, axis in case.grid.axes.items() if case.flow and not axis.periodic]
    needs = [(f"grid.{name}", "periodic = true") for name in closed] or _unmet_needs(model)
    who = "flow" if case.has_solved_flow else f"the {method} method"
    who = f"with a flow, {who}" if case.flow and not case.has_solved_flow else who
    return ((key, f"{who} needs {need}") for key, need in needs)


def _unmet_needs(model: Model) -> Iterator[Problem]:
    case = model.case
    if case.grid.coordinates != "cartesian":
        yield "grid.coordinates", "Cartesian coordinates"
    if any(ODD in (ends(model, name) or ()) for name in case.grid.axes):
        for key in (key for key, each in case.measures.items() if each.has(nodes.Operator)):
            yield key, "walls or periodic = true for derivatives"
    for name, axis in case.grid.axes.items():
        if not axis.uniform:
            yield f"grid.{name}", "cells of equal width"
        if any(len(set(_at_an_end(model, name, face))) > 1 for face in (0, axis.size)):
            yield "boundary", f"all species that diffuse to be alike at each end of {name}"
    for name, region in case.region.items():
        if region.diffusivity or region.partition or region.absent or region.solid:
            yield f"region.{name}", "each species to diffuse alike everywhere"
    for name in case.surface_species:
        yield f"species.{name}", "each species to live in the cells"
    for name, boundary in case.boundary.items():
        axes = [case.grid.axes[side.axis] for side in boundary.side]
        interior = any(0 < s.face(a) < a.size for s, a in zip(boundary.side, axes, strict=True))
        given = [(e.unknown, e.conditions[name]) for e in model.equations if name in e.conditions]
        if boundary.where != 1 or interior:
            yield f"boundary.{name}", "each boundary to be a whole side"
        elif any(c.gradient not in (None, 0) for _, c in given):
            yield f"boundary.{name}", "each gradient to be 0"
        elif any(c.flux not in (None, 0) or c.value not in (None, u.background) for u, c in given):
            yield f"boundary.{name}", "a wall, or the species' background as the value"


def has_flow_system(model: Model) -> bool:
    """Beside general transport, a prescribed flow is just one more term of that."""
    return model.case.has_solved_flow or bool(model.case.flow and not model.general_transport)


def damps_its_sound(model: Model) -> bool:
    """Whether viscosity and diffusion outweigh sound in the shortest waves of a compressible flow.

    Otherwise those waves limit the steps, and a Runge-Kutta method's are the longer for their cost.
    """
    flow = model.case.flow
    if flow is None or flow.type != "compressible":
        return False
    wavenumber = min(math.pi * axis.size / axis.length for axis in model.case.grid.axes.values())
    slowest = min([float(flow.viscosity), *model.diffusivities.flat])
    return slowest * wavenumber >= 2 * float(flow.sound_speed)


def transport_obstacles(model: Model) -> Iterator[Problem]:
    """To the exponential method, from the terms that an input writes out for itself."""
    yield from (problems := list(_term_obstacles(model)))
    case = model.case
    forces = (term for equation in model.held[len(model.species) :] for term in equation.terms)
    if not all(_suits_flow(term._replace(flux=())) for term in forces):
        yield "flow.force", "a force can hold only first derivatives of the species"
    if any(e.source.has(*_beyond_flow(model)) for e in model.held[len(model.species) :]):
        yield "flow.force", "a force can hold no field, and only the mean of a sum of species"
    if model.constraints and not (problems or (case.flow and closed_axes(model))):
        parts = decomposition_of(model)
        if parts.levels is None or not all(own for own, _ in parts.fields.values()):
            need = "equation to be linear in its field, with constant coefficients"
            yield case.key_of(next(iter(case.field))), f"the exponential method needs each {need}"


def _term_obstacles(model: Model) -> Iterator[Problem]:
    case, closed = model.case, closed_axes(model)
    is_walled = not any(b.value or any(b.flux.values()) for b in case.boundary.values())
    beyond_flow = _beyond_flow(model)
    awkward = [
        symbol
        for symbol, node in model.reductions.items()
        if isinstance(node, nodes.Outflow | nodes.Area)
        or odd_axes(node.args[0], closed) != frozenset()
    ]
    for name, term in model.general_transport:
        key, rate = case.key_of(name), as_rate(term, model)
        if case.cmc is not None:
            yield key, f"a closure cannot stand beside its {term.text} term"
        elif term.flux and not any(part.has(*case.unknowns) for part in term.flux):
            cause = "must be smooth, and vanish at walls or be periodic"
            yield key, f"the given flux in its {term.text} term {cause}"
        elif case.has_solved_flow and (not _suits_flow(term) or rate.has(*beyond_flow)):
            yield key, f"no method can solve its {term.text} term together with flow"
        elif awkward or any(step.has(*case.unknowns) for step in rate.atoms(nodes.Step)):
            cause = "beside that reading at a wall" if awkward else "which jumps"
            yield key, f"the exponential method cannot solve its {term.text} term, {cause}"
        elif not is_walled:
            yield "boundary", f"the exponential method needs walls for the {term.text} term"
        elif odd_axes(rate, closed) != frozenset():
            need = f"periodic = true for its {term.text} term, which is not symmetric at a wall"
            yield key, f"the exponential method needs {need}"


def _beyond_flow(model: Model) -> list[Expr]:
    """The fields, and the reductions that do not follow from the means of the species."""
    unknowns, found = model.case.unknowns, [model.case.unknowns[row] for row in model.constraints]
    for symbol, node in model.reductions.items():
        terms = (term.as_coeff_Mul()[1] for term in sympy.Add.make_args(node.args[0]))
        if not isinstance(node, nodes.Mean | nodes.Total) or set(terms) - {sympy.S.One, *unknowns}:
            found.append(symbol)
    return found


def _suits_flow(term: Term) -> bool:
    """Its system has the fields and their slopes on the grid, and differentiates a flux once."""
    has_higher = any(len(slope.args) > 2 for slope in term.source.atoms(nodes.Partial))
    has_slopes = any(part.has(nodes.Partial, nodes.Operator) for part in term.flux)
    return not (has_higher or has_slopes or term.source.has(nodes.Operator))


def ringing(model: Model) -> str | None:
    given = (along.diffusivity for row in model.coefficients for along in row)
    if model.general_transport and any(nodes.jumps_along(d, x) for d in given for x in model.axes):
        return "a spectral method would ring where a diffusivity jumps"
    has_edges = model.case.region and not (model.case.cmc or model.case.flow)
    return "a spectral method would ring at the edges of regions" if has_edges else None


def ends(model: Model, axis: str) -> tuple[int, int] | None:
    """How fields are mirrored at the two ends of an axis, or None if it is periodic."""
    own = model.case.grid.axes[axis]
    low, high = (next(_at_an_end(model, axis, face), EVEN) for face in (0, own.size))
    return None if own.periodic else (low, high)


def mirrors(model: Model, field: str) -> Mirrors:
    """A species that does not diffuse along an axis is not bound by the values at its ends.

    A definition that is odd at a wall, such as a slope across it, vanishes there.
    """
    mobile = dict(zip(model.rates, model.diffusivities, strict=True))
    if field in model.case.definitions and field in model.case.fields:
        odd = odd_axes(model.case.fields[field], closed_axes(model)) or ()
        return [
            (ODD, ODD) if nodes.label(a) in odd else ends(model, a) for a in model.case.grid.axes
        ]
    return [
        (EVEN, EVEN) if field in mobile and not mobile[field][number] else ends(model, axis)
        for number, axis in enumerate(model.case.grid.axes)
    ]


def _at_an_end(model: Model, axis: str, face: int) -> Iterator[int]:
    """For each species that diffuses along the axis. The last boundary to mention it decides."""
    case = model.case
    here = [
        name
        for name, boundary in case.boundary.items()
        if any(s.axis == axis and s.face(case.grid.axes[axis]) == face for s in boundary.side)
    ]
    column = model.diffusivities[:, list(case.grid.axes).index(axis)]
    for equation, diffusivity in zip(model.species, column, strict=True):
        if diffusivity:
            given = [equation.conditions[name] for name in here if name in equation.conditions]
            yield ODD if given and given[-1].value is not None else EVEN
