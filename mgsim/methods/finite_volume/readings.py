"""Probes, outflows and areas, from the same conductances that the steps use. All are collective."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mgsim.case.grid import Axis
from mgsim.methods.finite_volume.equations import Equations
from mgsim.methods.finite_volume.medium import Medium, ratio
from mgsim.methods.finite_volume.surfaces import Surface, local_surfaces
from mgsim.parallel.collective import summed
from mgsim.parallel.domain import Domain


class _Leg(NamedTuple):
    """From a cell's centre towards a face. That is one of `Faces`, or else lies between cells."""

    fraction: float  # of the way
    number: int | None  # among `Faces`
    beyond: np.ndarray  # the neighbour's place
    weights: np.ndarray  # for each species, the neighbour's share of the value on the face


class Readings:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._medium = equations, equations.medium
        self._stencils = functools.lru_cache(maxsize=256)(self._find_stencils)
        self._volumes = functools.cache(self._find_volumes)

    def outflow(self, fields: np.ndarray, species: int, boundary: str, time: float) -> float:
        """What the cells beside a boundary lose to it. Passing through a plane is no loss."""
        equations, total = self._equations, 0.0
        equations.exchange_for_faces(fields)
        if faces := equations.faces:
            faces.update(fields, time)
            own, volumes = self._volumes(boundary)
            total -= float((volumes * faces.inflows(fields, species)[own]).sum())
        return equations.domain.comm.allreduce(total)

    def probe(self, fields: np.ndarray, point: Sequence[float], time: float) -> np.ndarray:
        """Linear from a cell's centre to the value on its face, along each axis.

        That is second order up to a boundary, and across a jump in diffusivity. On a face, it is
        the mean over the cells on both sides in which the species exists.
        """
        equations = self._equations
        faces, around = equations.faces, equations.neighbourhood
        around.exchange(fields)
        sums = np.zeros((2, len(fields)))
        for place, present, legs in self._stencils(tuple(point)):
            centre = around.values(fields, place).astype(np.float64)
            value = centre.copy()
            for fraction, number, beyond, weights in legs:
                if faces and number is not None:
                    faces.update(fields, time)
                    value += fraction * (faces.values(fields)[:, number] - centre)
                else:
                    value += fraction * weights * (around.values(fields, beyond) - centre)
            sums += [np.where(present, value, 0), present]
        totals, counts = summed(equations.domain.comm, sums)
        return np.where(counts > 0, ratio(totals, counts), -equations.model.backgrounds)

    def _find_stencils(
        self, point: tuple[float, ...]
    ) -> list[tuple[np.ndarray, np.ndarray, list[_Leg]]]:
        """For each of this rank's cells at a point: its place, its species, and a leg by axis."""
        medium, around, found = self._medium, self._equations.neighbourhood, []
        for cell in itertools.product(*map(cells_at, medium.axes, point)):
            pairs = zip(cell, self._equations.domain.layout.slices, strict=True)
            if all(part.start <= i < part.stop for i, part in pairs):
                cells = [np.array(i) for i in cell]
                present = np.array([medium.exists([name], cells) for name in medium.model.rates])
                legs = [self._leg(cells, axis, x) for axis, x in enumerate(point)]
                found.append((around.places(cells), present, legs))
        return found

    def _leg(self, cells: list[np.ndarray], axis: int, x: float) -> _Leg:
        medium, faces, around = self._medium, self._equations.faces, self._equations.neighbourhood
        line, i, number = medium.axes[axis], cells[axis], None
        side = int(x > line.centres[i])
        if faces:
            is_here = faces.listed(lambda surface: (surface.axis, surface.side) == (axis, side))
            number = next(
                iter(np.flatnonzero(is_here & (faces.near == around.places(cells))).tolist()), None
            )
        kinds = {n: medium.face(n, cells, axis, side) for n in set(medium.alike)}
        weights = [ratio(kinds[n].far, kinds[n].near + kinds[n].far) for n in medium.alike]
        fraction = (x - line.centres[i]) / (line.faces[i + side] - line.centres[i])
        return _Leg(fraction, number, around.places_across(cells, axis, side), np.array(weights))

    def _find_volumes(self, boundary: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of a boundary's faces, and the volumes of their near cells."""
        assert self._equations.faces is not None
        volumes = self._equations.faces.listed(
            lambda surface: _beside(self._medium, surface, boundary)
        )
        return np.flatnonzero(volumes), volumes[volumes != 0]


def area_of(medium: Medium, domain: Domain, boundary: str) -> float:
    """The faces with a cell that is not solid on either side, each counted once."""
    species, total = list(medium.model.rates), 0.0
    for surface in local_surfaces(medium, domain.layout):
        neighbours, inside = medium.across(*surface.place)
        is_shared = inside & medium.exists(species, neighbours)
        shares = medium.exists(species, surface.cells) / (1 + is_shared)
        shares = shares * surface.exposure * medium.patches(*surface.place).stretch
        total += float((shares * _beside(medium, surface, boundary)).sum())
    return domain.comm.allreduce(total)


def _beside(medium: Medium, surface: Surface, boundary: str) -> np.ndarray:
    """The volume of each cell of a surface whose face belongs to a boundary, and else 0."""
    return medium.covered(boundary, *surface.place) * medium.volumes(surface.cells)


def cells_at(axis: Axis, position: float) -> range:
    slack = 1e-12 * axis.length
    first, last = np.searchsorted(axis.faces[1:-1], [position - slack, position + slack])
    return range(first, last + 1)
