"""This rank's cells, with layers of their neighbours', and the links between them.

A *link* joins two points along an axis. An inner one joins two cells. An outer one joins a cell to
its face on an end of the grid, on a boundary or on a jump in a partition. So a plane inside the
grid has two. Whatever is computed near the rim of the layers is wrong, and never reaches this
rank's own cells.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from sympy import Expr, S

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import Where
from mgsim.geometry.faces import Cells
from mgsim.geometry.quadrature import face_quadrature
from mgsim.methods.finite_volume.general.graph import Space
from mgsim.methods.finite_volume.medium import Face, Medium
from mgsim.methods.finite_volume.surfaces import boundary_planes
from mgsim.parallel.domain import Domain


class Topology(Medium):
    """Says only which cells are joined, whatever the transport is."""

    def _conductance(self, *_: object) -> np.ndarray:
        return np.ones(())


class Links(Space):
    """`ends` has the cell at each link's lower end and at its upper, or None for a face. `side` is
    that of the cell on which an outer link lies, and None for inner ones.
    """

    def __init__(self, mesh: "Mesh", axis: int, ends: Sequence[np.ndarray | None]) -> None:
        self._medium, self.axis, self.ends = (medium := mesh.medium), axis, ends
        #: Each side of a cell on which these links lie, and the cells.
        self.touching = [(1 - end, cells) for end, cells in enumerate(ends) if cells is not None]
        side, self.near = self.touching[0]
        self.side = side if len(self.touching) == 1 else None
        #: The arguments by which a medium knows these faces.
        self.place = mesh.indices(self.near), axis, side
        line, x = medium.axes[axis], medium.model.axes[axis]
        index = [mesh.indices(self.near if c is None else c)[axis] for c in ends]
        widths = [mesh.widths(axis)[i] * (c is not None) for i, c in zip(index, ends, strict=True)]
        positions, stretch = medium.face_positions(*self.place), np.ones(())
        if self.side is not None:
            positions, gap, stretch = medium.patches(*self.place)
            widths[1 - side] = 2 * gap
        # Just inside the cell, in case a coefficient jumps on the boundary.
        self._inward = 1e-10 * (widths[1] - widths[0]) * (self.side is not None)
        positions[x] = positions[x] + self._inward
        super().__init__(len(self.near), positions)
        self.gap = self.constant(sum(widths) / 2)
        #: The true area of a face over its own.
        self.stretch = np.broadcast_to(stretch, self.size)
        self.widths = [self.constant(width) for width in widths]
        self.centres = [self.constant(line.centres[i]) for i in index]
        self.face = functools.cache(self._face)

    @functools.cached_property
    def velocity(self) -> Expr:
        """The flow's, up the axis, as a mean over each face."""
        x, total = self._medium.symbols[self.axis], S.Zero
        for points, weights in face_quadrature(self._medium, *self.place):
            points[x] = points[x] + self._inward
            for component, weight in zip(self._medium.case.velocity, weights, strict=True):
                if component != 0 and weight.any():
                    place = {a: self.constant(points[a]) for a in points if component.has(a)}
                    counts = self.constant(weight != 0)  # elsewhere it may be undefined
                    total += Where(counts, self.constant(weight) * component.xreplace(place), 0)
        return total

    def ratio(self, row: int) -> np.ndarray:
        """Of a row's value on the far side of each face to that on the near side."""
        name = self._medium.model.species[row].unknown.name
        ratios = self._medium.ratios(name, *self.place)
        return np.where(self.face(row).is_open, ratios, 1.0)

    def _face(self, row: int) -> Face:
        """As the cells in `near` see it."""
        found = self._medium.face(row, *self.place)
        return Face(*(np.broadcast_to(part, self.size) for part in found))


class Mesh:
    """`depth` is how far a cell's rate reaches. `own` has this rank's cells, among all `cells`."""

    def __init__(self, medium: Medium, domain: Domain, depth: int) -> None:
        self.medium, self.domain = medium, domain
        self._lines, inside = [], []  # along each axis: the global indices, and the own places
        for axis, part in zip(medium.axes, domain.layout.slices, strict=True):
            reach = depth * (part.stop - part.start < axis.size)
            line = np.arange(part.start - reach, part.stop + reach)
            line = line if axis.periodic else line[(line >= 0) & (line < axis.size)]
            self._lines.append(line % axis.size)
            inside.append(np.flatnonzero((line >= part.start) & (line < part.stop)))
        self.shape = tuple(map(len, self._lines))
        self._numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        self.own = self._numbers[np.ix_(*inside)].ravel()
        self.cells = Space(self._numbers.size, medium.positions(self.indices()))
        self.block = Space(len(self.own), medium.positions(self.indices(self.own)))
        self.links = [list(self._links_along(axis)) for axis in range(len(self.shape))]

    def indices(self, cells: np.ndarray | None = None) -> Cells:
        """Global, along each axis."""
        places = np.unravel_index(self._numbers.ravel() if cells is None else cells, self.shape)
        return [line[place] for line, place in zip(self._lines, places, strict=True)]

    def widths(self, axis: int) -> np.ndarray:
        """Of all cells along an axis. Equal ones are so to the last bit, and then need no array."""
        line = self.medium.axes[axis]
        return np.full(line.size, line.length / line.size) if line.uniform else np.diff(line.faces)

    def has_outer_link(self, indices: Cells, axis: int, side: int) -> np.ndarray:
        """Whether an outer link lies on that side of each cell."""
        line = self.medium.axes[axis]
        faces = [face for a, face in boundary_planes(self.medium) if a == axis]
        found = np.isin(indices[axis] + side, faces + [0, line.size] * (not line.periodic))
        for name in self.medium.model.rates:
            found |= self.medium.ratios(name, indices, axis, side) != 1
        return found | (self.medium.cutting(indices, axis, side) > 0)

    def beyond(self, links: Links) -> np.ndarray:
        """The cells on the far side of some outer links' faces, wrapping round at the ends."""
        return np.roll(self._numbers, 1 - 2 * links.place[2], links.axis).ravel()[links.near]

    @property
    def outer_links(self) -> list[Links]:
        return [links for along in self.links for links in along if links.side is not None]

    def holds(self, test: Expr) -> np.ndarray:
        """In each cell, for a test on position."""
        return np.broadcast_to(evaluate(test, self.cells.given) != 0, self.cells.size)

    def place_of(self, index: Sequence[int]) -> int | None:
        """That of a cell with these global indices, if it is this rank's own."""
        local, shape = np.subtract(index, self.domain.layout.start), self.domain.shape
        is_own = ((local >= 0) & (local < shape)).all()
        return int(self.own[np.ravel_multi_index(tuple(local), shape)]) if is_own else None

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """Of this rank's own cells, with 0 for the others."""
        found = np.zeros(self.cells.size)
        found[self.own] = self.medium.volumes(self.indices(self.own))
        return found

    def extend(self, fields: np.ndarray, result: np.ndarray) -> None:
        """From (rows, *block) to a flat array of rows times `cells`. Collective."""
        comm, whole = self.domain.comm, result.reshape(len(fields), *self.shape)
        if comm.size == 1:
            whole[...] = fields
            return
        sends, receives = self._routes
        outgoing = {rank: np.ascontiguousarray(fields[:, *part]) for rank, part in sends.items()}
        requests = [comm.Isend(part, rank) for rank, part in outgoing.items() if rank != comm.rank]
        for rank, places in receives.items():
            if rank == comm.rank:
                part = outgoing[rank]
            else:
                part = np.empty((len(fields), *(p.size for p in places)), fields.dtype)
                comm.Recv(part, rank)
            whole[:, *places] = part
        MPI.Request.Waitall(requests)

    @functools.cached_property
    def _routes(self) -> tuple[dict[int, tuple], dict[int, tuple]]:
        """By rank: the part of this block that it needs, and the part of `cells` that it holds."""

        def within(lines: list[np.ndarray], block: tuple[slice, ...]) -> list[np.ndarray]:
            pairs = zip(lines, block, strict=True)
            return [np.flatnonzero((line >= p.start) & (line < p.stop)) for line, p in pairs]

        own, sends, receives = self.domain.layout.slices, {}, {}
        for rank, (block, lines) in enumerate(self.domain.comm.allgather((own, self._lines))):
            if all(map(len, wanted := within(lines, own))):
                parts = zip(lines, wanted, own, strict=True)
                sends[rank] = np.ix_(*(line[places] - part.start for line, places, part in parts))
            if all(map(len, held := within(self._lines, block))):
                receives[rank] = np.ix_(*held)
        return sends, receives

    def _links_along(self, axis: int) -> Iterator[Links]:
        line, count = self.medium.axes[axis], self.shape[axis]
        wraps = line.periodic and self.domain.shape[axis] == line.size > 1
        if len(lower := np.arange(count - 1 + wraps)):
            ends = [self._numbers.take(i % count, axis).ravel() for i in (lower, lower + 1)]
            yield Links(self, axis, ends)
        for side in (0, 1):
            if len(near := np.flatnonzero(self.has_outer_link(self.indices(), axis, side))):
                yield Links(self, axis, (near, None) if side else (None, near))
