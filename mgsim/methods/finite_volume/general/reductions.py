"""Means, integrals, probes, outflows and areas, as scalars of a graph.

Each is this rank's part: a weighted sum over its own cells or faces. Every method is collective.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.general.boundaries import Boundaries
from mgsim.methods.finite_volume.general.graph import Graph, Space, weights
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.readings import area_of, cells_at

Part = tuple[csr_matrix, Space, Expr]  # of a gather


class Reductions:
    def __init__(self, graph: Graph, mesh: Mesh, boundaries: Boundaries) -> None:
        self._graph, self._mesh, self._boundaries = graph, mesh, boundaries
        self._medium, self._model, self._calculus = mesh.medium, mesh.medium.model, boundaries.true

    def total(self, shares: np.ndarray, in_cells: Expr) -> Expr:
        """With a weight for each cell."""
        return self._sum([self._weighted(self._mesh.cells, shares, in_cells)])

    def of(self, node: Expr) -> Expr:
        model, inner = self._model, node.args[0]
        if isinstance(node, nodes.Area):
            area = area_of(self._medium, self._mesh.domain, nodes.unlabel(inner))
            return self._sum([], area * (self._mesh.domain.comm.rank == 0))
        if isinstance(node, nodes.Outflow):
            name, boundary = map(nodes.unlabel, node.args)
            return self._outflow(list(model.rates).index(name), boundary)
        rows = [row for row, u in enumerate(model.case.unknowns) if inner.has(u)]
        if isinstance(node, nodes.Probe):
            return self._probe(inner, rows, list(map(float, node.args[1:])))
        if bound := model.case.surface_species_in(inner):
            return self._over_surface(inner, bound[0], is_total=isinstance(node, nodes.Total))
        return self.mean(
            self._calculus.in_cells(inner), rows, is_total=isinstance(node, nodes.Total)
        )

    def mean(self, in_cells: Expr, rows: Sequence[int], *, is_total: bool = False) -> Expr:
        """Over the cells in which one of the rows exists; or any, if none is named."""
        case, names = self._model.case, list(self._model.rates)
        exists = case.presence(*([names[row] for row in rows] or names))
        volume = 1.0 if is_total else self._mesh.domain.integral(exists, {})
        shares = self._mesh.volumes * self._mesh.holds(exists) / (volume or np.nan)
        return self.total(shares, in_cells)

    def faces_of(self, species: str) -> list[tuple[Links, np.ndarray]]:
        """The links on which this rank holds a surface species, with its true area on each."""
        medium, found = self._medium, []
        for links in self._mesh.outer_links:
            areas = self._mesh.volumes[links.near] * medium.exposure(*links.place) * links.stretch
            if (areas := areas * medium.holds(species, *links.place)).any():
                found.append((links, areas))
        return found

    def _over_surface(self, inner: Expr, species: str, *, is_total: bool) -> Expr:
        faces, comm = self.faces_of(species), self._mesh.domain.comm
        whole = 1.0 if is_total else comm.allreduce(sum(areas.sum() for _, areas in faces))
        parts = ((k, areas / whole, self._calculus.on_faces(inner, k)) for k, areas in faces)
        return self._sum(list(itertools.starmap(self._weighted, parts)))

    def _outflow(self, row: int, boundary: str) -> Expr:
        parts, medium = [], self._medium
        for links in self._mesh.outer_links:
            counts = medium.covered(boundary, *links.place) & links.face(row).present
            areas = self._mesh.volumes[links.near] * medium.exposure(*links.place) * counts
            if areas.any():
                parts.append(self._weighted(links, areas, self._boundaries.outflow(row, links)))
        return self._sum(parts)

    def _probe(self, leaf: Expr, rows: list[int], point: list[float]) -> Expr:
        """Linear about each cell that touches the point, and in which the rows exist.

        An unknown runs to its value on the face. A derivative is known only in the cells, so it
        runs on from a neighbour in the same region.
        """
        mesh, medium, names = self._mesh, self._medium, list(self._model.rates)
        touching = itertools.product(*map(cells_at, medium.axes, point))
        cells = [
            c for c in touching if medium.exists([names[n] for n in rows], list(map(np.array, c)))
        ]
        cells = cells or self._nearest([names[n] for n in rows], point)
        is_unknown, values = leaf in self._model.case.unknowns, self._calculus.in_cells(leaf)
        parts = []
        for cell in cells:
            if (place := mesh.place_of(cell)) is None:
                continue
            own = np.zeros(mesh.cells.size)
            own[place] = 1 / len(cells)
            parts.append(self._weighted(mesh.cells, own, values))
            for axis, (line, i, x) in enumerate(zip(medium.axes, cell, point, strict=True)):
                if is_unknown:
                    slope = self._calculus.sides(leaf, axis)[int(x > line.centres[i])]
                    parts.append(self._weighted(mesh.cells, own * (x - line.centres[i]), slope))
                elif found := self._neighbour(place, axis, int(x > line.centres[i]), rows):
                    shift = own * (x - line.centres[i]) / found[1]
                    parts.append(
                        self._weighted(mesh.cells, np.roll(shift, found[0] - place) - shift, values)
                    )
        absent = -self._model.backgrounds[rows[0]] if is_unknown and not cells else 0.0
        return self._sum(parts, absent * (mesh.domain.comm.rank == 0))

    def _nearest(self, species: list[str], point: list[float]) -> list[tuple[int, ...]]:
        """The cell that stands for a point on or beside a curved boundary, whose own is solid."""
        medium = self._medium
        if not medium.solids:
            return []
        spans = map(cells_at, medium.axes, point)
        lines = (
            range(max(0, s.start - 1), min(a.size, s.stop + 1))
            for s, a in zip(spans, medium.axes, strict=True)
        )
        cells = np.array(list(itertools.product(*lines))).T
        offsets = np.array([*medium.positions(list(cells)).values()]) - np.c_[point]
        # A point that is meant to be on the surface may have been rounded into the solid.
        nearer = dict(zip(medium.symbols, np.c_[point] + offsets / 20, strict=True))
        counts = medium.exists(species, list(cells)) & (
            evaluate(medium.case.presence(*species), nearer) != 0
        )
        distances = np.where(counts, np.square(offsets).sum(axis=0), np.inf)
        return [tuple(cells[:, distances.argmin()])] if distances.min() < np.inf else []

    def _neighbour(
        self, place: int, axis: int, side: int, rows: list[int]
    ) -> tuple[int, float] | None:
        """A cell on that side or else on the other, with nothing between; and how far it lies."""
        case = self._model.case
        regions = evaluate(
            case.by_region({n: k for k, n in enumerate(case.region, 1)}, 0), self._mesh.cells.given
        )
        regions = np.broadcast_to(regions, self._mesh.cells.size)
        for links in (k for k in self._mesh.links[axis] if k.side is None):
            for own in (1 - side, side):
                for number in np.flatnonzero(links.ends[own] == place):
                    other = int(links.ends[1 - own][number])  # type: ignore[index]
                    is_open = all(links.face(row).is_open[number] for row in rows)
                    if is_open and regions[other] == regions[place]:
                        gaps = np.broadcast_to(evaluate(links.gap, links.given), links.size)
                        return other, (1 - 2 * own) * gaps[number]
        return None

    def _weighted(self, space: Space, values: np.ndarray, expression: Expr) -> Part:
        matrix = weights(self._graph.scalars, space, 0, np.arange(space.size), values)
        return matrix, space, expression

    def _sum(self, parts: list[Part], constant: float = 0.0) -> Expr:
        total = self._graph.gather(self._graph.scalars, parts) + nodes.exact(constant)
        return self._graph.array(self._graph.scalars, total)
