"""Probes, outflows and areas, from the same conductances that the steps use. All are collective."""

import itertools
from collections.abc import Sequence

import numpy as np

from mgsim.adi.equations import Equations
from mgsim.adi.medium import Medium, ratio
from mgsim.adi.surfaces import Halo, Surface
from mgsim.case.grid import Axis


def outflow(
    equations: Equations, fields: np.ndarray, species: str, boundary: str, time: float
) -> float:
    """What the cells beside a boundary lose to it. Passing through a plane is no loss."""
    halo, row = equations.halo(fields), list(equations.case.species).index(species)
    total = 0.0
    for surface in equations.surfaces:
        areas = _areas(equations.medium, surface, boundary)
        if areas.any():
            total -= float((areas * surface.inflow(fields, halo, time)[row]).sum())
    return equations.domain.comm.allreduce(total)


def area(equations: Equations, boundary: str) -> float:
    """The faces with a cell that is not solid on either side, each counted once."""
    medium, species, total = equations.medium, list(equations.case.species), 0.0
    for surface in equations.surfaces:
        neighbours, inside = medium.across(surface.cells, surface.axis, surface.side)
        shares = medium.exists(species, surface.cells) / (
            1 + (inside & medium.exists(species, neighbours))
        )
        total += float((shares * _areas(medium, surface, boundary)).sum())
    return equations.domain.comm.allreduce(total)


def probe(
    equations: Equations, fields: np.ndarray, point: Sequence[float], time: float
) -> np.ndarray:
    """Linear from a cell's centre to the value on its face, along each axis.

    That is second order up to a boundary, and across a jump in diffusivity. On a face, it is the
    mean over the cells on both sides in which the species exists.
    """
    medium, layout, halo = equations.medium, equations.domain.layout, equations.halo(fields)
    sums = np.zeros((2, len(fields)))
    for cell in itertools.product(*map(_cells_at, medium.axes, point)):
        if all(part.start <= i < part.stop for i, part in zip(cell, layout.slices, strict=True)):
            cells, local = [np.array(i) for i in cell], tuple(np.subtract(cell, layout.start))
            centre = fields[(slice(None), *local)].astype(np.float64)
            value = centre.copy()
            for number, (axis, i, position) in enumerate(
                zip(medium.axes, cell, point, strict=True)
            ):
                side = int(position > axis.centres[i])
                fraction = (position - axis.centres[i]) / (axis.faces[i + side] - axis.centres[i])
                face = _face_values(equations, fields, halo, cells, number, side, time)
                value += fraction * (face - centre)
            present = np.array([medium.exists([name], cells) for name in equations.case.species])
            sums += [np.where(present, value, 0), present]
    totals, counts = equations.domain.comm.allreduce(sums)
    nothing = [-float(species.background) for species in equations.case.species.values()]
    return np.where(counts > 0, ratio(totals, counts), nothing)


def _cells_at(axis: Axis, position: float) -> range:
    slack = 1e-12 * axis.length
    first, last = np.searchsorted(axis.faces[1:-1], [position - slack, position + slack])
    return range(first, last + 1)


def _face_values(
    equations: Equations,
    fields: np.ndarray,
    halo: Halo,
    cells: list[np.ndarray],
    axis: int,
    side: int,
    time: float,
) -> np.ndarray:
    medium, local = equations.medium, list(np.subtract(cells, equations.domain.layout.start))
    for surface in equations.surfaces:
        if (surface.axis, surface.side, surface.index) == (axis, side, local[axis]):
            return surface.values(fields, halo, time)[:, *local[:axis], 0, *local[axis + 1 :]]
    index, others = local[axis] + 2 * side - 1, [*local[:axis], *local[axis + 1 :]]
    size = fields.shape[1 + axis]
    if 0 <= index < size or axis == len(halo):
        far = fields[:, *local[:axis], index % size, *local[axis + 1 :]]
    else:
        far = halo[axis][side][:, *others]
    faces = [medium.face(name, cells, axis, side) for name in equations.case.species]
    near, weights = fields[:, *local], [ratio(face.far, face.near + face.far) for face in faces]
    return near + np.array(weights) * (far - near)


def _areas(medium: Medium, surface: Surface, boundary: str) -> np.ndarray:
    """The area of each face of a surface that belongs to a boundary, and 0 for the others."""
    areas = surface.exposure * medium.covered(boundary, surface.cells, surface.axis, surface.side)
    for name, index in zip(medium.names, surface.cells, strict=True):
        areas = areas * medium.case.grid.cell_measures(name)[index]
    return areas
