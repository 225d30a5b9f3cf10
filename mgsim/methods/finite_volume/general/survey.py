"""Warnings of boundaries that do not do what the input seems to mean."""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.prescribed import sample_times
from mgsim.model.model import Model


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
                if len(places := np.flatnonzero(is_wall & (sign * outward > least).any(axis=0))):
                    at = ", ".join(
                        f"{x} = {round(links.given[x][places[0]], 9):.4g}" for x in model.axes
                    )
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
