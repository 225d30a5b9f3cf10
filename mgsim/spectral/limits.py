"""What a spectral method can solve, and in which basis."""

from collections.abc import Iterator

from mgsim.case.case import Case
from mgsim.case.names import Problem

EVEN, ODD = 1, -1  # how a field is mirrored at an end: a wall, or the background value


def obstacles(case: Case) -> Iterator[Problem]:
    """Each key that rules the spectral methods out, with what they would need."""
    if case.grid.coordinates != "cartesian":
        yield "grid.coordinates", "Cartesian coordinates"
    for name, axis in case.grid.axes.items():
        if not axis.uniform:
            yield f"grid.{name}", "cells of equal width"
        if any(len(set(_mirrors(case, name, face))) > 1 for face in (0, axis.size)):
            yield "boundary", f"all species that diffuse to be alike at each end of {name}"
    for name, region in case.region.items():
        if region.diffusivity or region.absent or region.solid:
            yield f"region.{name}", "each species to diffuse alike everywhere"
    for name, boundary in case.boundary.items():
        axes = [case.grid.axes[side.axis] for side in boundary.side]
        interior = any(0 < s.face(a) < a.size for s, a in zip(boundary.side, axes, strict=True))
        if boundary.where != 1 or interior:
            yield f"boundary.{name}", "each boundary to be a whole side"
        elif any(flux != 0 for flux in boundary.flux.values()) or any(
            value != case.species[species].background for species, value in boundary.value.items()
        ):
            yield f"boundary.{name}", "a wall, or the species' background as the value"


def ends(case: Case, axis: str) -> tuple[int, int] | None:
    """How fields are mirrored at the two ends of an axis, or None if it is periodic."""
    if case.grid.axes[axis].periodic:
        return None
    low, high = (next(_mirrors(case, axis, face), EVEN) for face in (0, case.grid.axes[axis].size))
    return low, high


def _mirrors(case: Case, axis: str, face: int) -> Iterator[int]:
    """For each species that diffuses along the axis. The last boundary to mention it decides."""
    here = [
        boundary
        for boundary in case.boundary.values()
        if any(s.axis == axis and s.face(case.grid.axes[axis]) == face for s in boundary.side)
    ]
    column = case.diffusivities[:, list(case.grid.axes).index(axis)]
    for name, diffusivity in zip(case.species, column, strict=True):
        if diffusivity:
            fixed = [name in boundary.value for boundary in here if boundary.mentions(name)]
            yield ODD if fixed and fixed[-1] else EVEN
