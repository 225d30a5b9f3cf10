"""The faces that boundaries lie on, as seen from the cells on one side of each."""

from collections.abc import Iterator

import numpy as np

from mgsim.methods.finite_volume.medium import Face, Medium
from mgsim.parallel.pencils import Layout


class Surface:
    """The same side of some cells. `face` has arrays of the shape (species, *shape). A plane keeps
    its axis, with length 1.
    """

    def __init__(self, medium: Medium, cells: list[np.ndarray], axis: int, side: int) -> None:
        self.cells, self.axis, self.side = cells, axis, side
        self.shape = np.broadcast_shapes(*(i.shape for i in self.cells))
        self.exposure = medium.exposure(cells, axis, side)
        kinds = {species: medium.face(species, *self.place) for species in set(medium.alike)}
        parts = zip(*(kinds[species] for species in medium.alike), strict=True)
        self.face = Face(*(np.array([self.spread(each) for each in part]) for part in parts))

    @property
    def place(self) -> tuple[list[np.ndarray], int, int]:
        """The arguments by which a medium knows these faces."""
        return self.cells, self.axis, self.side

    def spread(self, values: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(values, self.shape)


def local_surfaces(medium: Medium, layout: Layout) -> Iterator[Surface]:
    """For this rank's cells: one on each side of each boundary's planes, and of the cut faces."""
    for axis, face in boundary_planes(medium):
        for side in (0, 1):
            if 0 <= face - side - layout.start[axis] < layout.shape[axis]:
                cells = layout.cells
                cells[axis] = cells[axis].take([face - side - layout.start[axis]], axis)
                yield Surface(medium, cells, axis, side)
    for axis, side in medium.sides if medium.solids else ():
        is_cut, *cells = np.broadcast_arrays(
            medium.cutting(layout.cells, axis, side) > 0, *layout.cells
        )
        if is_cut.any():
            yield Surface(medium, [index[is_cut] for index in cells], axis, side)


def boundary_planes(medium: Medium) -> list[tuple[int, int]]:
    """The number of the axis and of the face, for each."""
    sides = (side for boundary in medium.case.boundary.values() for side in boundary.side)
    return sorted({(a := medium.names.index(s.axis), s.face(medium.axes[a])) for s in sides})
