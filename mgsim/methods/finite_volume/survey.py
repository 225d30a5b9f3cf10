"""Checks that regions and boundaries lie on the grid as the input means them to."""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.case.case import refusal
from mgsim.case.names import Problem
from mgsim.errors import UNDEFINED
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME, Reduction
from mgsim.methods.finite_volume.medium import Medium
from mgsim.methods.finite_volume.sites import broken_reactions
from mgsim.methods.finite_volume.surfaces import local_surfaces
from mgsim.parallel.domain import Domain
from mgsim.parallel.edges import edge_inside_a_cell


def survey(medium: Medium, domain: Domain) -> list[str]:
    """Refuse what would have no effect, and return warnings of what is approximated. Collective."""
    case = medium.case
    if not (case.region or case.boundary):
        return []
    own = [*_approximations(medium, domain), *_stranded_fluxes(medium, domain)]
    reports = domain.comm.allgather((set(_effective(medium, domain)), dict(own)))
    effective = set().union(*(keys for keys, _ in reports))
    empty = "holds no cell's centre, or later regions cover it. Correct where, or refine the grid"
    problems = [(f"region.{name}", empty) for name in case.region]
    for name, boundary in case.boundary.items():
        problems.append((f"boundary.{name}", "covers no face. Correct where, or refine the grid"))
        idle = "has no effect: there the species is absent or immobile, or a later boundary holds"
        for table, species in [
            ("value", boundary.value),
            ("flux", boundary.flux),
            ("gradient", boundary.gradient),
        ]:
            if f"boundary.{name}" in effective:
                problems += [
                    (f"boundary.{name}.{table}.{s}", f"{idle}. Remove it") for s in species
                ]
    problems = [problem for problem in problems if problem[0] not in effective]
    problems += _fluxes_with_no_direction(medium)
    found = {*_undefined(medium, domain), *broken_reactions(medium, domain)}
    if problems := problems + sorted(set().union(*domain.comm.allgather(found))):
        raise refusal(case.origin, problems)
    warnings = {key: text for _, found in reversed(reports) for key, text in found.items()}
    for name in case.boundary:
        if f"boundary.{name}.side" not in effective:
            warnings[f"boundary.{name}", ""] = (
                "has no effect: it touches only cells that are solid, or hold no species. "
                "Correct its side or where."
            )
    return [f"{case.origin}: {key[0]}: {text}" for key, text in sorted(warnings.items())]


def _effective(medium: Medium, domain: Domain) -> Iterator[str]:
    case = medium.case
    for name in case.region:
        if np.any(evaluate(case.by_region({name: 1}, 0), domain.coordinates)):
            yield f"region.{name}"
    for surface in local_surfaces(medium, domain.layout):
        face = surface.face
        for number, (name, boundary) in enumerate(case.boundary.items()):
            covered = medium.covered(name, surface.cells, surface.axis, surface.side)
            if covered.any():
                yield f"boundary.{name}"
            if (covered & face.present).any():
                yield f"boundary.{name}.side"
            for row, species in enumerate(case.species):
                reaches = face.near[row] > 0 if species in boundary.value else face.present[row]
                if (reaches & (face.boundary[row] == number)).any():
                    table = (
                        "value"
                        if species in boundary.value
                        else "gradient"
                        if species in boundary.gradient
                        else "flux"
                    )
                    yield f"boundary.{name}.{table}.{species}"


def _fluxes_with_no_direction(medium: Medium) -> Iterator[tuple[str, str]]:
    """A field's equation may have either sign. Only its own transport says which way is in."""
    model = medium.model
    for row in (row for row in model.constraints if not any(map(any, model.frozen[row]))):
        field = model.species[row].unknown.name
        for name in (name for name, b in medium.case.boundary.items() if b.flux.get(field, 0) != 0):
            cause = f"the equation of {field} has no derivative of {field}, so no way is inward"
            yield f"boundary.{name}.flux.{field}", f"{cause}. Give it a value, or remove this"


def _stranded_fluxes(medium: Medium, domain: Domain) -> Iterator[tuple[tuple[str, str], str]]:
    """Fluxes into a species that cannot carry them away from the face."""
    case = medium.case
    for surface in local_surfaces(medium, domain.layout):
        face = surface.face
        is_stranded = face.present & (face.near + face.far == 0)
        for row, frozen in enumerate(medium.model.frozen):
            moves = any(frozen[surface.axis]) or medium.model.species[row].flux[surface.axis] != 0
            if row not in medium.model.surface_species and not moves:
                is_stranded[row] = face.present[row]
        for number, (name, boundary) in enumerate(case.boundary.items()):
            for row, species in enumerate(case.species):
                is_here = is_stranded[row] & (face.boundary[row] == number)
                if boundary.flux.get(species, 0) != 0 and is_here.any():
                    yield (
                        (f"boundary.{name}.flux.{species}", ""),
                        f"{species} does not diffuse along {medium.names[surface.axis]} there, so "
                        "the flux stays in the first cell, and the value depends on that cell's "
                        f"width. The amount for unit area is {species} times that width. For a "
                        f"value that does not depend on the grid, give {species} a diffusivity, "
                        f'or boundary = "{name}" if it is bound there.',
                    )


def _undefined(medium: Medium, domain: Domain) -> Iterator[Problem]:
    """The conditions that position alone makes undefined."""
    for surface in local_surfaces(medium, domain.layout):
        place = surface.cells, surface.axis, surface.side
        values = medium.patches(*place).positions | {TIME: 1e-300}
        for name, boundary in medium.case.boundary.items():
            for key, given in boundary.given.items():
                is_known = given.free_symbols <= values.keys() and not given.has(Reduction)
                if is_known and np.any(
                    medium.covered(name, *place) & ~np.isfinite(evaluate(given, values))
                ):
                    yield f"boundary.{name}.{key}", f"is not finite at the start. {UNDEFINED}"


def _approximations(medium: Medium, domain: Domain) -> Iterator[tuple[tuple[str, str], str]]:
    case = medium.case
    tests = [(f"region.{n}", r.where) for n, r in case.region.items() if n not in medium.solids]
    for name, boundary in case.boundary.items():
        for side in boundary.side:
            grid_axis = case.grid.axes[side.axis]
            on_plane = {sympy.Symbol(side.axis): sympy.Float(grid_axis.faces[side.face(grid_axis)])}
            tests.append((f"boundary.{name}", boundary.where.xreplace(on_plane)))
    for (key, test), (number, axis) in itertools.product(tests, enumerate(medium.names)):
        # A region that is cut out of a solid has the edge that a boundary follows.
        is_followed = (
            medium.solids and edge_inside_a_cell(domain, test + medium.solid, number) is None
        )
        if not is_followed and (edge := edge_inside_a_cell(domain, test, number)) is not None:
            moved = f"its edge at {axis} = {edge:.6g} falls inside a cell, so it moves to a face"
            yield (key, axis), f"{moved}. If the edge is straight, add it to grid.{axis}.edges."

    for (name, region), (later_name, later) in itertools.combinations(case.region.items(), 2):
        dropped = [
            s for s in region.diffusivity if not (s in later.diffusivity or later.excludes(s))
        ]
        if dropped and np.any(evaluate(region.where * later.where, domain.coordinates)):
            yield (
                (f"region.{later_name}", name),
                f"it replaces {name} where they overlap, so there {dropped[0]} has its own "
                f"diffusivity, not that of {name}. Give it one to be sure.",
            )
