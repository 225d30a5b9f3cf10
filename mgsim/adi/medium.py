"""The finite-volume coefficients that regions and boundaries give.

Along an axis, cell j lies between the faces j and j + 1, and diffusion adds to its dc/dt

    lower_j (c_(j-1) - c_j) + upper_j (c_(j+1) - c_j) + fixed_j (value - c_j).

A half cell conducts with g = 2 D / width, and two in series with 1 / (1 / g + 1 / g'). Each
coefficient is such a conductance, times the face's area over the cell's volume.

All is worked out from the input's expressions, so any rank can do it for any cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import exact
from mgsim.parallel.pencils import Layout

Cells = Sequence[np.ndarray]  # global indices along each axis, shaped to broadcast


class Couplings(NamedTuple):
    """Each has length 1 along the axes on which none of them depends."""

    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray


class Face(NamedTuple):
    """What one species meets at the same side of some cells."""

    present: np.ndarray
    is_beyond: np.ndarray
    near: np.ndarray  # the conductance of the cell's own half
    far: np.ndarray  # that of the neighbour's half; 0 if nothing passes between them
    is_open: np.ndarray  # whether it is beyond, with no wall or fixed value between
    boundary: np.ndarray  # the number of the boundary whose condition holds, or -1
    is_fixed: np.ndarray


def cells_of(layout: Layout) -> list[np.ndarray]:
    return [layout.along(axis, np.arange(size)) for axis, size in enumerate(layout.global_shape)]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """With 0 for a division by 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


class Medium:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.names, self.axes = list(case.grid.axes), list(case.grid.axes.values())
        self._symbols = [sympy.Symbol(name) for name in self.names]

    def positions(self, cells: Cells) -> dict[Expr, np.ndarray]:
        return {x: a.centres[i] for x, a, i in zip(self._symbols, self.axes, cells, strict=True)}

    def face_positions(self, cells: Cells, axis: int, side: int) -> dict[Expr, np.ndarray]:
        """`side` is 0 for each cell's lower face, and 1 for its upper."""
        return self.positions(cells) | {
            self._symbols[axis]: self.axes[axis].faces[cells[axis] + side]
        }

    def covered(self, boundary: str, cells: Cells, axis: int, side: int) -> np.ndarray:
        """Which of the faces belong to a boundary."""
        table = self.case.boundary[boundary]
        planes = [s.face(self.axes[axis]) for s in table.side if s.axis == self.names[axis]]
        on_plane = np.isin(cells[axis] + side, planes)
        if not on_plane.any():
            return on_plane
        return on_plane & (evaluate(table.where, self.face_positions(cells, axis, side)) != 0)

    def exists(self, species: Sequence[str], cells: Cells) -> np.ndarray:
        return np.asarray(evaluate(self.case.presence(*species), self.positions(cells)) != 0)

    def across(self, cells: Cells, axis: int, side: int) -> tuple[Cells, np.ndarray]:
        """The cells beyond the faces, and whether there are any."""
        size, beyond = self.axes[axis].size, cells[axis] + 2 * side - 1
        inside = (beyond == beyond % size) | (self.axes[axis].periodic and size > 1)
        return [beyond % size if a == axis else i for a, i in enumerate(cells)], inside

    def face(self, species: str, cells: Cells, axis: int, side: int) -> Face:
        neighbours, passes = self.across(cells, axis, side)
        owner, is_fixed, is_wall = np.array(-1), np.array(False), np.array(False)
        for number, (name, boundary) in enumerate(self.case.boundary.items()):
            if boundary.mentions(species) and (here := self.covered(name, cells, axis, side)).any():
                owner = np.where(here, number, owner)
                is_fixed = np.where(here, species in boundary.value, is_fixed)
                is_wall = np.where(here, species in boundary.wall, is_wall)
        present, is_beyond = (
            self.exists([species], cells),
            passes & self.exists([species], neighbours),
        )
        is_open = is_beyond & ~is_fixed & ~(is_wall & present)
        far = self._conductance(species, neighbours, axis) * is_open
        near = self._conductance(species, cells, axis)
        return Face(present, is_beyond, near, far, is_open, owner, is_fixed)

    def exposure(self, cells: Cells, axis: int, side: int) -> np.ndarray:
        """The face's area over the cell's volume."""
        grid, name, index = self.case.grid, self.names[axis], cells[axis]
        return grid.face_measures(name)[index + side] / grid.cell_measures(name)[index]

    def couplings(self, species: str, layout: Layout, axis: int) -> Couplings:
        cells, passing, fixed = cells_of(layout), [], np.zeros(())
        for side in (0, 1):
            face, exposure = self.face(species, cells, axis, side), self.exposure(cells, axis, side)
            passing.append(exposure * ratio(face.near * face.far, face.near + face.far))
            fixed = fixed + exposure * face.near * face.is_fixed
        arrays = list(np.broadcast_arrays(*passing, fixed))
        for other in range(len(cells)):
            if other != axis and all((a == a.take([0], other)).all() for a in arrays):
                arrays = [a.take([0], other) for a in arrays]
        return Couplings(*(np.ascontiguousarray(a) for a in arrays))

    def _conductance(self, species: str, cells: Cells, axis: int) -> np.ndarray:
        case = self.case
        default = case.diffusivities[list(case.species).index(species)]
        given = {
            name: exact(0 if r.excludes(species) else r.diffusivity.get(species, default)[axis])
            for name, r in case.region.items()
        }
        diffusivity = evaluate(case.by_region(given, exact(default[axis])), self.positions(cells))
        return 2 * diffusivity / np.diff(self.axes[axis].faces)[cells[axis]]
