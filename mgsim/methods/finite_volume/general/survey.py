"""Warnings of boundaries that do not do what the input seems to mean."""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.prescribed import sample_times
from mgsim.model.frozen import by_chain_rule
from mgsim.model.model import Model
from mgsim.model.terms import partial


def walls_in_the_flow(mesh: Mesh) -> list[str]:
    """Collective."""
    model, comm = mesh.medium.model, mesh.domain.comm
    case, own = model.case, mesh.volumes > 0
    if case.flow is None:
        return []

    def velocities(velocity: sympy.Expr, place: dict) -> np.ndarray:
        found = evaluate(velocity, place | {nodes.TIME: sample_times(case)[:, None]})
        return np.nan_to_num(np.atleast_2d(found))

    is_fluid = mesh.holds(case.presence(*case.species))
    speeds = (np.abs(velocities(v, mesh.cells.given) * is_fluid).max() for v in case.velocity)
    # Where three axes step round a curved solid, a little of a flow along it still crosses them.
    share = 0.05 if len(model.axes) > 2 and any(r.solid for r in case.region.values()) else 1e-3
    least, found = share * max(comm.allgather(max(speeds))), {}
    for links in itertools.chain(*mesh.links):
        along = velocities(links.velocity, links.given)
        for side, cells in links.touching:
            outward = (2 * side - 1) * along * own[cells] * (mesh.medium.exposure(*links.place) > 0)
            for sign, name, is_wall in _walls(model, links, side):
                for at in _places(model, links, is_wall & (sign * outward > least).any(axis=0)):
                    found[sign] = name, at
    warnings = {
        sign: pair for each in reversed(comm.allgather(found)) for sign, pair in each.items()
    }
    texts = {
        1: 'runs into a wall near {1}, where {0} will pile up. Give that side open = ["{0}"]. '
        "A flow carries every species: if {0} is immobile, remove the flow, and put -div(c * [u]) "
        "in the rate of each species c that moves",
        -1: "comes out of a wall near {1}, so it brings nothing in. Give that side a value",
    }
    return [
        f"{case.origin}: flow.velocity: {texts[s].format(*warnings[s])}." for s in sorted(warnings)
    ]


def _walls(model: Model, links: Links, side: int) -> Iterator[tuple[int, str, np.ndarray]]:
    """Where each species cannot leave; and where none can enter, since a product need not."""
    case, sealed = model.case, []
    for row, equation in enumerate(model.species):
        if model.advection(equation) in equation.terms:
            face = links.face(row)
            if links.side is None:
                is_wall = (
                    (face.present != face.is_beyond)
                    & (face.present == bool(side))
                    & (face.boundary < 0)
                )
            else:
                passing = [
                    n
                    for n, b in enumerate(case.boundary)
                    if b in equation.conditions and equation.conditions[b].expressions
                ]
                is_wall = face.present & ~face.is_open & ~np.isin(face.boundary, passing)
            sealed.append(is_wall)
            yield 1, equation.unknown.name, is_wall
    if sealed:
        yield -1, "", np.all(sealed, axis=0)


def leaks_of_fields(mesh: Mesh) -> Iterator[str]:
    """A zero gradient is no wall if a field's flux has other parts, as buoyancy. Collective."""
    model = mesh.medium.model
    for row in model.constraints:
        name, found = model.species[row].unknown.name, []
        for links in mesh.outer_links:
            face = links.face(row)
            is_free = face.present & ~face.is_open & (face.boundary < 0)
            is_free &= (mesh.medium.exposure(*links.place) > 0) & (mesh.volumes[links.near] > 0)
            if is_free.any() and model.frozen[row][links.axis].diffusivity != 0:
                found += _places(model, links, is_free & _passes_when_level(mesh, row, links))
        if places := list(itertools.chain(*mesh.domain.comm.allgather(found))):
            yield (
                f"{model.case.origin}: field.{name}: has a zero gradient near {places[0]}, so the "
                "rest of its flux crosses the boundary there. If nothing should, give that side "
                f'wall = ["{name}"]. Otherwise give it gradient = {{ {name} = 0 }}.'
            )


def _passes_when_level(mesh: Mesh, row: int, links: Links) -> np.ndarray:
    """Whether a row has a flux, in a random state with no slope where no condition makes one."""
    model, random = mesh.medium.model, np.random.default_rng(0)
    x, unknowns = model.axes[links.axis], model.case.unknowns
    flux = by_chain_rule(model.species[row].flux[links.axis], unknowns)
    leaves = sorted(flux.atoms(nodes.Partial) | flux.free_symbols - {*model.axes}, key=str)
    values: dict = {leaf: random.uniform(0.1, 0.9) for leaf in leaves}
    for number, u in enumerate(unknowns):
        values[partial(u, x)] = random.uniform(0.1, 0.9) * (links.face(number).boundary >= 0)
    inside = {x: mesh.cells.given[x][links.near]}
    on_face, beside = (np.abs(evaluate(flux, values | links.given | at)) for at in ({}, inside))
    return on_face > 1e-6 * beside


def _places(model: Model, links: Links, is_here: np.ndarray) -> list[str]:
    """The first of some faces, if there is one."""
    return [
        ", ".join(f"{x} = {round(links.given[x][n], 9):.4g}" for x in model.axes)
        for n in np.flatnonzero(is_here)[:1]
    ]


def terms_beside_the_flux(model: Model) -> Iterator[str]:
    """An outflow leaves out transport that is written with no outer div."""
    case = model.case
    measured = (
        o for e in (*case.measures.values(), *case.laws.values()) for o in e.atoms(nodes.Outflow)
    )
    names = {nodes.unlabel(outflow.args[0]) for outflow in measured}
    for equation, frozen in zip(model.species, model.frozen, strict=True):
        name, u = equation.unknown.name, equation.unknown.symbol
        if name in names and any(along.curvature != 0 for along in frozen):
            term = next(
                t
                for t in equation.terms
                if t.source.has(u) and nodes.derivative_order(t.source) > 1
            )
            yield (
                f"{case.origin}: {case.key_of(name)}: its term {term.text} is no flux, so "
                "outflow() leaves it out. If it is one, write it as div(...), with no "
                "varying factor outside."
            )


def walls_beside_values(model: Model) -> Iterator[str]:
    """A species that only another's gradient moves is meant to pass where that other is fixed."""
    case = model.case
    for equation, frozen in zip(model.species, model.frozen, strict=True):
        name = equation.unknown.name
        slopes = sympy.Tuple(*sympy.Tuple(*equation.flux).atoms(nodes.Partial, nodes.Diff))
        if name in case.field or any(c.diffusivity != 0 or c.velocity != 0 for c in frozen):
            continue
        for key, boundary in case.boundary.items():
            fixed = [other for other in boundary.value if slopes.has(nodes.deviation(other))]
            is_named = any(
                name in b.mentioned
                for b in case.boundary.values()
                if set(b.side) & set(boundary.side)
            )
            if fixed and not is_named:
                yield (
                    f"{case.origin}: boundary.{key}: fixes {fixed[0]}, which drives {name}, but "
                    f"is a wall to {name}, which then cannot feel that value. "
                    f'Give it open = ["{name}"], or else wall = ["{name}"].'
                )
