"""A model on a mesh, as a graph: each cell's rate, and each of the model's reductions.

The graph's inputs are the unknowns in the cells, and then the scalars. A rank's part of a scalar is
a weighted sum over its own cells or faces.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.general.boundaries import Boundaries
from mgsim.methods.finite_volume.general.graph import Graph, Space, weights
from mgsim.methods.finite_volume.general.mesh import Mesh, Topology
from mgsim.methods.finite_volume.readings import area_of, cells_at
from mgsim.model.depletion import depletion_of
from mgsim.model.floating import floating_fields
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain

Part = tuple  # of a gather: a matrix, a space, and an expression on it


class Balance:
    """`scalars` are the model's reductions, and then three for each field that only they,
    or nothing, keep from `floating`.
    """

    def __init__(self, model: Model, domain: Domain) -> None:
        self.model, self._medium, self.graph = model, Topology(model), Graph()
        read = (*model.reductions.values(), *map(model.case.centred, model.case.measures.values()))
        orders = *(equation.order for equation in model.species), *map(nodes.derivative_order, read)
        self.mesh = mesh = Mesh(self._medium, domain, max(2, *orders) + 1)
        self._rows = [self.graph.input(mesh.cells) for _ in model.species]
        self.floating = floating_fields(model, heeds_reductions=False)
        self._extra = {
            row: [nodes.label(f"{kind} {row}") for kind in ("imbalance", "level", "corner")]
            for row in self.floating
        }
        self.scalars = [*model.reductions, *itertools.chain(*self._extra.values())]
        for symbol in self.scalars:
            self.graph.input(self.graph.scalars, symbol)
        self._boundaries = Boundaries(self.graph, mesh, self._rows)
        self.calculus = self._boundaries.true
        self._transport = functools.cache(self._find_transport)

    def rate(self, row: int) -> Expr:
        """On the block. For a field it is the residual of its equation.

        A floating field's is g - mean(g), and in the first cell also -k (u - u_0 + mean(u)). That
        fixes its mean at 0. The scalar u_0 is that same u, so the two cancel, but they keep the
        sparse part of the Jacobian from being singular.
        """
        equation, mesh = self.model.species[row], self.mesh
        total = self._residual(row)
        if row in self.floating:
            imbalance, level, corner = self._extra[row]
            pin = self._rows[row] - corner
            if row in floating_fields(self.model):
                total, pin = total - imbalance, pin + level
            is_first = mesh.cells.constant(self._is_first(row))
            total -= nodes.Where(is_first, self._stiffness(row) * pin, 0)
        otherwise = -self._rows[row] if row in self.model.constraints else 0
        return self.on_block(nodes.Where(equation.unknown.presence, total, otherwise))

    def on_block(self, in_cells: Expr) -> Expr:
        """The symbol of an array of this rank's own cells."""
        mesh, graph = self.mesh, self.graph
        if len(mesh.own) == mesh.cells.size:
            return graph.array(mesh.cells, in_cells)
        return graph.take(mesh.block, mesh.own, mesh.cells, graph.array(mesh.cells, in_cells))

    @functools.cached_property
    def definitions(self) -> list[Expr]:
        """This rank's part of each scalar. Collective."""
        found = list(map(self.reduction, self.model.reductions.values()))
        for row in self.floating:
            first = self._is_first(row) * (self.mesh.volumes > 0)
            means = (self.mean(each, [row]) for each in (self._residual(row), self._rows[row]))
            found += [*means, self._sum([self._weighted(self.mesh.cells, first, self._rows[row])])]
        return found

    def sizes(self, row: int) -> list[Expr]:
        """Of what a field's flux must balance: its mean, and those of its size and its terms'."""
        sources = (self.calculus.in_cells(term.source) for term in self.model.species[row].terms)
        parts = [self._transport(row)[1], *sources]
        sizes = nodes.Absolute(sum(parts)), sum(map(nodes.Absolute, parts))
        return [self.mean(size, [row]) for size in (self._residual(row), *sizes)]

    def reduction(self, node: Expr) -> Expr:
        """This rank's part of it. Collective."""
        model, inner = self.model, node.args[0]
        if isinstance(node, nodes.Area):
            area = area_of(self._medium, self.mesh.domain, nodes.unlabel(inner))
            return self._sum([], area * (self.mesh.domain.comm.rank == 0))
        if isinstance(node, nodes.Outflow):
            name, boundary = map(nodes.unlabel, node.args)
            return self._outflow(list(model.rates).index(name), boundary)
        rows = [row for row, u in enumerate(model.case.unknowns) if inner.has(u)]
        if isinstance(node, nodes.Probe):
            return self._probe(inner, rows, list(map(float, node.args[1:])))
        return self.mean(
            self.calculus.in_cells(inner), rows, is_total=isinstance(node, nodes.Total)
        )

    def mean(self, in_cells: Expr, rows: Sequence[int], *, is_total: bool = False) -> Expr:
        """Over the cells in which one of the rows exists; or any, if none is named."""
        case, names = self.model.case, list(self.model.rates)
        exists = case.presence(*([names[row] for row in rows] or names))
        volume = 1.0 if is_total else self.mesh.domain.integral(exists, {})
        shares = self.mesh.volumes * self.mesh.holds(exists) / (volume or np.nan)
        return self._sum([self._weighted(self.mesh.cells, shares, in_cells)])

    def _residual(self, row: int) -> Expr:
        reaction = depletion_of(self.model).kinetics.rates[row]
        return sum(self._transport(row)) + self.calculus.in_cells(
            self.model.species[row].source + reaction
        )

    def _find_transport(self, row: int) -> list[Expr]:
        """In each cell, what the inner links bring, and what the outer ones do."""
        mesh, parts = self.mesh, ([], [])  # type: ignore[var-annotated]
        for links in itertools.chain(*mesh.links):
            face, numbers = links.face(row), np.arange(links.size)
            if links.side is None:
                flux = self._boundaries.fluxes.across(row, links, self.calculus)
                counts = face.present & face.is_open
            else:
                flux, counts = self._boundaries.outflow(row, links), face.present
            matrices = []
            for side, cells in links.touching:
                exposure = self._medium.exposure(mesh.indices(cells), links.axis, side)
                sign = -1 if side or links.side is not None else 1
                matrices.append(
                    weights(mesh.cells, links, cells, numbers, sign * exposure * counts)
                )
            parts[links.side is not None].append((sum(matrices[1:], matrices[0]), links, flux))
        return [self.graph.gather(mesh.cells, kind) for kind in parts]

    def _outflow(self, row: int, boundary: str) -> Expr:
        parts, medium = [], self._medium
        for links in (k for k in itertools.chain(*self.mesh.links) if k.side is not None):
            counts = medium.covered(boundary, *links.place) & links.face(row).present
            areas = self.mesh.volumes[links.near] * medium.exposure(*links.place) * counts
            if areas.any():
                parts.append(self._weighted(links, areas, self._boundaries.outflow(row, links)))
        return self._sum(parts)

    def _probe(self, leaf: Expr, rows: list[int], point: list[float]) -> Expr:
        """Linear about each cell that touches the point, and in which the rows exist.

        An unknown runs to its value on the face. A derivative is known only in the cells, so it
        runs on from a neighbour in the same region.
        """
        mesh, medium, names = self.mesh, self._medium, list(self.model.rates)
        touching = itertools.product(*map(cells_at, medium.axes, point))
        cells = [
            c for c in touching if medium.exists([names[n] for n in rows], list(map(np.array, c)))
        ]
        is_unknown, values, parts = (
            leaf in self.model.case.unknowns,
            self.calculus.in_cells(leaf),
            [],
        )
        for cell in cells:
            if (place := mesh.place_of(cell)) is None:
                continue
            own = np.zeros(mesh.cells.size)
            own[place] = 1 / len(cells)
            parts.append(self._weighted(mesh.cells, own, values))
            for axis, (line, i, x) in enumerate(zip(medium.axes, cell, point, strict=True)):
                if is_unknown:
                    slope = self.calculus.sides(leaf, axis)[int(x > line.centres[i])]
                    parts.append(self._weighted(mesh.cells, own * (x - line.centres[i]), slope))
                elif found := self._neighbour(place, axis, int(x > line.centres[i]), rows):
                    shift = own * (x - line.centres[i]) / found[1]
                    parts.append(
                        self._weighted(mesh.cells, np.roll(shift, found[0] - place) - shift, values)
                    )
        absent = -self.model.backgrounds[rows[0]] if is_unknown and not cells else 0.0
        return self._sum(parts, absent * (mesh.domain.comm.rank == 0))

    def _neighbour(
        self, place: int, axis: int, side: int, rows: list[int]
    ) -> tuple[int, float] | None:
        """A cell on that side or else on the other, with nothing between; and how far it lies."""
        case = self.model.case
        regions = evaluate(
            case.by_region({n: k for k, n in enumerate(case.region, 1)}, 0), self.mesh.cells.given
        )
        regions = np.broadcast_to(regions, self.mesh.cells.size)
        for links in (k for k in self.mesh.links[axis] if k.side is None):
            for own in (1 - side, side):
                for number in np.flatnonzero(links.ends[own] == place):
                    other = int(links.ends[1 - own][number])  # type: ignore[index]
                    is_open = all(links.face(row).is_open[number] for row in rows)
                    if is_open and regions[other] == regions[place]:
                        gaps = np.broadcast_to(evaluate(links.gap, links.given), links.size)
                        return other, (1 - 2 * own) * gaps[number]
        return None

    def _weighted(self, space: Space, values: np.ndarray, expression: Expr) -> Part:
        return (
            weights(self.graph.scalars, space, 0, np.arange(space.size), values),
            space,
            expression,
        )

    def _sum(self, parts: list[Part], constant: float = 0.0) -> Expr:
        total = self.graph.gather(self.graph.scalars, parts) + nodes.exact(constant)
        return self.graph.array(self.graph.scalars, total)

    def _is_first(self, row: int) -> np.ndarray:
        """For each cell, whether it is the first of the whole grid in which a row exists."""
        mesh, shape = self.mesh, self.model.case.grid.shape
        numbers = np.ravel_multi_index(tuple(mesh.indices()), shape)
        exists = mesh.holds(self.model.species[row].unknown.presence)
        return numbers == min(
            mesh.domain.comm.allgather(numbers[exists].min(initial=np.prod(shape)))
        )

    def _stiffness(self, row: int) -> Expr:
        """About the diagonal of a field's Jacobian."""
        own, line = self.model.frozen[row][0], self._medium.axes[0]
        lead = self.calculus.in_cells(own.diffusivity + own.curvature or S.One)
        return nodes.Absolute(lead) / nodes.exact((line.length / line.size) ** 2)
