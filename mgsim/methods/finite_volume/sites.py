"""Finds the faces on which a boundary's reactions would lose mass, or have no one meaning."""

from collections.abc import Iterator

import numpy as np
import sympy

from mgsim.case.names import Problem
from mgsim.methods.finite_volume.medium import Medium
from mgsim.methods.finite_volume.surfaces import Surface, local_surfaces
from mgsim.parallel.domain import Domain


def broken_reactions(medium: Medium, domain: Domain) -> Iterator[Problem]:
    """Among this rank's faces."""
    for surface in local_surfaces(medium, domain.layout):
        for name in medium.case.boundary:
            here = surface.spread(medium.covered(name, *surface.place))
            if here.any():
                yield from _leaks(medium, surface, name, here)
                yield from _ambiguities(medium, surface, name, here)


def _leaks(medium: Medium, surface: Surface, site: str, here: np.ndarray) -> Iterator[Problem]:
    case, face, names = medium.case, surface.face, list(medium.case.species)
    boundaries, exists = list(case.boundary), here & (face.present | face.is_beyond)
    for key, reaction in case.reactions_on(site).items():
        rows = [names.index(name) for name in reaction.involved]
        runs = exists[rows].any(axis=0)
        for row, name in zip(rows, reaction.involved, strict=True):
            others = face.boundary[row][runs & (face.boundary[row] > boundaries.index(site))]
            if (runs & ~exists[row]).any():
                remedy = f"Give boundary.{site} a where that leaves that part out"
                yield f"reaction.{key}", f"{name} is absent from a part of {site}. {remedy}"
            elif len(others) and reaction.net_gain(name) != 0:
                yield (
                    f"reaction.{key}",
                    f"{boundaries[others[0]]} takes the place of {site} for {name} where they "
                    "overlap. Join the two boundaries, or part them with where",
                )


def _ambiguities(
    medium: Medium, surface: Surface, site: str, here: np.ndarray
) -> Iterator[Problem]:
    equations, case = medium.model.species, medium.case
    fluxes = (e.conditions[site].flux for e in equations if site in e.conditions)
    read = case.centred(sympy.Tuple(*(flux for flux in fluxes if flux is not None)))
    for row, u in enumerate(equation.unknown for equation in equations):
        if u.name in case.boundary[site].value or read.has(u.symbol):
            is_joined = surface.face.is_open[row] | surface.face.is_fixed[row]
            if (here & is_joined & (medium.ratios(u.name, *surface.place) != 1)).any():
                yield (
                    f"boundary.{site}",
                    f"{u.name} has two values there, since its partition jumps. Move the boundary "
                    "by a cell, into the region whose value is meant",
                )
