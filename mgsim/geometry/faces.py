"""The faces of any cells: which boundary each is on, its true place, and its true area.

A cell is solid if its centre is. A face between it and another is *cut* if a boundary lies on that
solid's surface. The boundary is then where the line between their centres crosses the surface, as
in Gibou et al. (J. Comput. Phys. 176, 2002). Its area is the face's, times the cosine of the angle
between that line and the normal. Over all the axes those parts add up to the true area.

All is worked out from the case, so any rank can do it for any cells.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.tabulated import Raster
from mgsim.geometry.crossings import blurred_cosine, cosine, crossing

Cells = Sequence[np.ndarray]  # global indices along each axis, shaped to broadcast
Positions = dict[Expr, np.ndarray]

_NEAREST = 1e-4  # in widths of a cell: no boundary counts as nearer than this to its centre
_BEYOND = 1 + 1e-9  # a surface that touches an end of the grid cuts the face there


class Patch(NamedTuple):
    """The piece of a boundary that a face stands for."""

    positions: Positions
    gap: np.ndarray  # from the cell's centre
    stretch: np.ndarray  # its area over the face's


class Geometry:
    """`side` is 0 for each cell's lower face along an axis, and 1 for its upper."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.names, self.axes = list(case.grid.axes), list(case.grid.axes.values())
        self.symbols = [sympy.Symbol(name) for name in self.names]
        #: The regions that have a boundary on their surface.
        self.solids = list(dict.fromkeys(b.region for b in case.boundary.values() if b.region))
        self._solid = case.by_region({name: n for n, name in enumerate(self.solids, 1)}, 0)

    def positions(self, cells: Cells) -> Positions:
        return {x: a.centres[i] for x, a, i in zip(self.symbols, self.axes, cells, strict=True)}

    def face_positions(self, cells: Cells, axis: int, side: int) -> Positions:
        faces = self.axes[axis].faces[cells[axis] + side]
        return self.positions(cells) | {self.symbols[axis]: faces}

    def across(self, cells: Cells, axis: int, side: int) -> tuple[Cells, np.ndarray]:
        """The cells beyond the faces, and whether there are any."""
        size, beyond = self.axes[axis].size, cells[axis] + 2 * side - 1
        inside = (beyond == beyond % size) | (self.axes[axis].periodic and size > 1)
        return [beyond % size if a == axis else i for a, i in enumerate(cells)], inside

    def volumes(self, cells: Cells) -> np.ndarray:
        pairs = zip(self.names, cells, strict=True)
        return np.asarray(math.prod(self.case.grid.cell_measures(name)[i] for name, i in pairs))

    def exposure(self, cells: Cells, axis: int, side: int) -> np.ndarray:
        """The face's area over the cell's volume."""
        grid, name, index = self.case.grid, self.names[axis], cells[axis]
        return grid.face_measures(name)[index + side] / grid.cell_measures(name)[index]

    def covered(self, boundary: str, cells: Cells, axis: int, side: int) -> np.ndarray:
        """Which of the faces belong to a boundary."""
        table = self.case.boundary[boundary]
        if table.region:
            found = self.cutting(cells, axis, side) == 1 + self.solids.index(table.region)
        else:
            planes = [s.face(self.axes[axis]) for s in table.side if s.axis == self.names[axis]]
            found = np.isin(cells[axis] + side, planes)
            found = found & (self.cutting(cells, axis, side) == 0) if found.any() else found
        if table.where == 1 or not found.any():
            return found
        return found & (evaluate(table.where, self.patches(cells, axis, side).positions) != 0)

    def cutting(self, cells: Cells, axis: int, side: int) -> np.ndarray:
        """For each face, 0; or if it is cut, the place of its solid in `solids`, from 1."""
        if not self.solids:
            return np.zeros((), int)
        far = self.positions(cells)
        far[self.symbols[axis]] = far[self.symbols[axis]] + self._lengths(cells, axis, side)
        is_open = self._allows(list(self.case.species), cells) & (
            self.exposure(cells, axis, side) > 0
        )
        return (self._solid_at(list(far.values())) * is_open).astype(int)

    def patches(self, cells: Cells, axis: int, side: int) -> Patch:
        line, x = self.axes[axis], self.symbols[axis]
        plain = self.face_positions(cells, axis, side)
        widths = np.diff(line.faces)[cells[axis]]
        if not (is_cut := self.cutting(cells, axis, side) > 0).any():
            return Patch(plain, widths / 2, np.ones(()))
        is_cut, *cells = np.broadcast_arrays(is_cut, *cells)
        own = [index[is_cut] for index in cells]
        start, length = np.array([*self.positions(own).values()]), self._lengths(own, axis, side)
        points = crossing(self._is_solid, start, axis, length)
        place, gap, stretch = (
            np.array(np.broadcast_to(a, is_cut.shape)) for a in (plain[x], widths / 2, 1.0)
        )
        power = (x.name == "r") * (1 + (self.case.grid.coordinates == "spherical"))
        widening = (points[axis] / place[is_cut]) ** power if power else 1
        if pixel := self._pixel():
            stretch[is_cut] = blurred_cosine(self._is_solid, points, axis, pixel) * widening
        else:
            stretch[is_cut] = cosine(self._is_solid, points, axis, length) * widening
        gap[is_cut] = np.maximum(np.abs(points[axis] - start[axis]), 2 * _NEAREST * gap[is_cut])
        place[is_cut] = self._wrapped(points)[axis]
        return Patch(plain | {x: place}, gap, stretch)

    def exists(self, species: Sequence[str], cells: Cells) -> np.ndarray:
        """Whether each cell holds one of the species."""
        bound = [name for name in species if name in self.case.surface_species]
        others = [name for name in species if name not in bound]
        found = self._allows(others, cells) if others or not bound else np.zeros((), bool)
        for name, (axis, side) in itertools.product(bound, self.sides):
            found = found | self.holds(name, cells, axis, side)
        return found

    def holds(self, species: str, cells: Cells, axis: int, side: int) -> np.ndarray:
        """Whether each cell holds what a surface species has on a face. Of two, the lower does."""
        found = self.covered(self.case.surface_species[species], cells, axis, side)
        if not found.any():
            return found
        neighbours, inside = self.across(cells, axis, side)
        is_second = (side == 0) & inside & self._allows([species], neighbours)
        return found & self._allows([species], cells) & ~is_second

    def surface(self, species: str, cells: Cells) -> tuple[np.ndarray, Positions]:
        """The area on which each cell holds a surface species, and the middle of that."""
        centres = self.positions(cells)
        area, *moments = np.zeros((1 + len(cells), *np.broadcast_shapes(*(i.shape for i in cells))))
        for axis, side in self.sides:
            if (is_held := self.holds(species, cells, axis, side)).any():
                patch = self.patches(cells, axis, side)
                own = (
                    is_held * patch.stretch * self.exposure(cells, axis, side) * self.volumes(cells)
                )
                area += own
                moments[axis] += own * patch.gap * (2 * side - 1)
        shifts = (moment / np.where(area, area, 1) for moment in moments)
        return area, {x: centres[x] + shift for x, shift in zip(centres, shifts, strict=True)}

    def ratios(self, species: str, cells: Cells, axis: int, side: int) -> np.ndarray:
        """Of the partition beyond each face to that before it, or 1 unless it is on both sides."""
        if (partition := self.case.partition(species)) == 1:
            return np.ones(())
        neighbours, inside = self.across(cells, axis, side)
        near, far = (evaluate(partition, self.positions(c)) for c in (cells, neighbours))
        is_shared = inside & self._allows([species], cells) & self._allows([species], neighbours)
        return np.where(is_shared, far / near, 1.0)

    @property
    def sides(self) -> list[tuple[int, int]]:
        """Each axis, with each side."""
        return list(itertools.product(range(len(self.axes)), (0, 1)))

    def _allows(self, species: Sequence[str], cells: Cells) -> np.ndarray:
        return np.asarray(evaluate(self.case.presence(*species), self.positions(cells)) != 0)

    def _lengths(self, cells: Cells, axis: int, side: int) -> np.ndarray:
        """With their sign: from each centre to the next, or else to the end of the grid."""
        widths = np.diff(self.axes[axis].faces)
        neighbours, inside = self.across(cells, axis, side)
        near, far = widths[cells[axis]], widths[neighbours[axis]]
        return (side - 0.5) * np.where(inside, near + far, _BEYOND * near)

    def _pixel(self) -> float:
        """The widest in any image or array that gives a solid its shape, or 0."""
        widths = [0.0]
        for node in sympy.Tuple(*(self.case.region[n].where for n in self.solids)).atoms(Raster):
            for fraction, count in zip(node.args, node.pixels.values.shape, strict=True):
                slopes = (abs(float(fraction.diff(x))) for x in self.symbols)
                widths += [1 / (count * slope) for slope in slopes if slope and count > 1]
        return max(widths)

    def _solid_at(self, points: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        place = dict(zip(self.symbols, self._wrapped(points), strict=True))
        return evaluate(self._solid, place) + 0 * points[0]

    def _is_solid(self, points: np.ndarray) -> np.ndarray:
        return self._solid_at(points) > 0

    def _wrapped(self, points: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
        return [
            x - axis.length * np.floor((x - axis.edges[0]) / axis.length) if axis.periodic else x
            for x, axis in zip(points, self.axes, strict=True)
        ]
