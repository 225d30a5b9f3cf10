"""A model on a mesh, as a graph: each cell's rate, and the scalars that the rates read.

The graph's inputs are the unknowns in the cells, and then the scalars.
"""

import functools
import itertools

import numpy as np
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.methods.finite_volume.general.boundaries import Boundaries
from mgsim.methods.finite_volume.general.graph import Graph, weights
from mgsim.methods.finite_volume.general.mesh import Mesh, Topology
from mgsim.methods.finite_volume.general.reductions import Reductions
from mgsim.methods.finite_volume.medium import ratio
from mgsim.model.depletion import depletion_of
from mgsim.model.floating import floating_fields
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain


class Balance:
    """`scalars` are the model's reductions, and then three for each field that would be
    `floating` without them.
    """

    def __init__(self, model: Model, domain: Domain) -> None:
        model = model.with_capacities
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
        self.reductions = Reductions(self.graph, mesh, self._boundaries)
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
        found = list(map(self.reductions.of, self.model.reductions.values()))
        for row in self.floating:
            first = self._is_first(row) * (self.mesh.volumes > 0)
            means = (
                self.reductions.mean(each, [row]) for each in (self._residual(row), self._rows[row])
            )
            found += [*means, self.reductions.total(first, self._rows[row])]
        return found

    def sizes(self, row: int) -> list[Expr]:
        """Of what a field's flux must balance: its mean, and those of its size and its terms'."""
        sources = (self.calculus.in_cells(term.source) for term in self.model.species[row].terms)
        parts = [self._transport(row)[1], *sources]
        sizes = sum(parts), nodes.Absolute(sum(parts)), sum(map(nodes.Absolute, parts))
        return [self.reductions.mean(size, [row]) for size in sizes]

    def _residual(self, row: int) -> Expr:
        equation, in_cells = self.model.species[row], self.calculus.in_cells
        source = equation.source + depletion_of(self.model).kinetics.rates[row]
        total = sum(self._transport(row)) / in_cells(equation.capacity) + in_cells(source)
        for capacity in dict.fromkeys(term.quotient[0] for term in equation.terms if term.quotient):
            total += sum(self._transport(row, capacity)) * in_cells(1 / capacity)
        return total

    def _find_transport(self, row: int, capacity: Expr | None = None) -> list[Expr]:
        """In each cell, what the inner links bring, and what the outer ones do. With a `capacity`,
        it is only that of the flux `beside` the sources.
        """
        mesh, parts, boundaries = self.mesh, ([], []), self._boundaries  # type: ignore[var-annotated]
        depths = np.ones(mesh.cells.size)
        if row in self.model.surface_species:  # what it gains is spread over an area
            areas, _ = self._medium.surface(self.model.species[row].unknown.name, mesh.indices())
            depths = ratio(self._medium.volumes(mesh.indices()), areas)
        for links in itertools.chain(*mesh.links):
            face, numbers = links.face(row), np.arange(links.size)
            if links.side is None:
                sign, counts = 1, face.present & face.is_open & (links.ratio(row) == 1)
            else:
                sign, counts = 2 * links.side - 1, face.present * depths[links.near]
            if capacity is not None:
                flux = sign * boundaries.fluxes.beside(row, links, self.calculus, capacity)
            elif links.side is None:
                flux = boundaries.fluxes.across(row, links, self.calculus)
            else:
                flux = boundaries.leaving(row, links, boundaries.passes)
            matrices = []
            for side, cells in links.touching:
                exposure = self._medium.exposure(mesh.indices(cells), links.axis, side)
                sign = -1 if side or links.side is not None else 1
                matrices.append(
                    weights(mesh.cells, links, cells, numbers, sign * exposure * counts)
                )
            parts[links.side is not None].append((sum(matrices[1:], matrices[0]), links, flux))
        return [self.graph.gather(mesh.cells, kind) for kind in parts]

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
