"""Turns a model's expressions into arrays of a graph, by differences on a staggered grid.

A derivative along a link is the difference of its two ends, and any other value on it their mean.
In a cell, the derivative of what has an odd order is the difference across the cell, so that a
Laplacian has its usual stencil. That of anything else is the mean of the slopes on its two sides.

On a boundary's face the unknowns have values that are given from outside. A derivative has no
gradient there. No slope reaches into a cell from which an unknown is absent.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.methods.finite_volume.general.graph import Graph, weights
from mgsim.methods.finite_volume.general.interfaces import Interface
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.model.carriers import slope_at_rest
from mgsim.model.terms import SLOPES


class Calculus:
    """Each method gives an expression in the graph's arrays, on the space that its name says.

    `rows` has the array of each unknown in the cells. `on_faces` gives a row on some outer links.
    """

    def __init__(
        self, graph: Graph, mesh: Mesh, rows: list[Expr], on_faces: Callable[[int, Links], Expr]
    ) -> None:
        self._graph, self._mesh, self._on_faces = graph, mesh, on_faces
        self._model = model = mesh.medium.model
        self._rows = dict(zip(model.case.unknowns, rows, strict=True))
        self._labels = [nodes.label(x.name) for x in model.axes]
        self.ends = functools.cache(self._ends)
        self.sides = functools.cache(self._sides)
        self._derivative = functools.cache(self._derivative_in_cells)

    def in_cells(self, expression: Expr) -> Expr:
        found = {leaf: self._derivative(leaf) for leaf in nodes.outermost(expression, *SLOPES)}
        return expression.xreplace(found | self._rows)

    def on_links(self, expression: Expr, links: Links, values: Mapping[Expr, Expr] = {}) -> Expr:
        """`values` take the place of some unknowns' means."""
        found, label = dict(values), self._labels[links.axis]
        for leaf in nodes.outermost(expression, *SLOPES):
            is_along = label in leaf.args[1:]
            found[leaf] = (
                self.slope(_less(leaf, label), links) if is_along else self._sideways(leaf, links)
            )
        for u in (u for u in self._rows if u not in found and expression.has(u)):
            found[u] = self.mean(u, links)
        return expression.xreplace(found)

    def on_faces(self, expression: Expr, links: Links) -> Expr:
        """As `on_links`, with the unknowns' values on the faces of some outer links."""
        read = (u for u in self._rows if expression.has(u))
        return self.on_links(
            expression, links, {u: self.ends(u, links)[links.place[2]] for u in read}
        )

    def mean(self, expression: Expr, links: Links) -> Expr:
        return sum(self.ends(expression, links)) / 2

    def slope(self, expression: Expr, links: Links) -> Expr:
        lower, upper = self.ends(expression, links)
        joined = links.constant(self._is_joined(expression, links))
        return nodes.Where(joined, nodes.Bracket(upper - lower) / links.gap, 0)

    def between(self, row: int, links: Links) -> Expr:
        """An unknown on the faces of some inner links, where the flux from both sides agrees."""
        lower, upper = self.ends(self._model.case.unknowns[row], links)
        return lower + self._share(row, links) * nodes.Bracket(upper - lower)

    def interface(self, links: Links) -> Interface:
        return Interface(links, self._model.axes[links.axis], self._model.case.unknowns)

    def _ends(self, expression: Expr, links: Links) -> list[Expr]:
        """At the lower end of each link, and at the upper."""
        graph, cells = self._graph, self._mesh.cells
        held = self.in_cells(expression)
        if links.side is None:
            return [graph.take(links, end, cells, held) for end in links.ends]  # type: ignore[arg-type]
        near = face = graph.take(links, links.near, cells, held)
        if not expression.has(*SLOPES):
            read = ((row, u) for row, u in enumerate(self._rows) if expression.has(u))
            face = expression.xreplace({u: self._on_faces(row, links) for row, u in read})
        elif (passes := self._passes(expression, links)).any():
            face = face + links.constant(passes) * (self.beyond(held, links) - near) / 2
        return [near, face] if links.side else [face, near]

    def beyond(self, in_cells: Expr, links: Links) -> Expr:
        """An expression in the cells, in those on the far side of some outer links' faces."""
        return self._graph.take(links, self._mesh.beyond(links), self._mesh.cells, in_cells)

    def _sideways(self, leaf: Expr, links: Links) -> Expr:
        """A derivative at right angles to some links. On a flat boundary that fixes an unknown, its
        slope is that of the fixed values. So no flow crosses a line of constant stream function.
        """
        (u, *labels), mesh, mean = leaf.args, self._mesh, self.mean(leaf, links)
        if links.side is None or u not in self._rows or len(labels) > 1:
            return mean
        axis, face = self._labels.index(labels[0]), links.face(row := self._rows_in(u)[0])
        is_fixed = face.is_fixed & face.present & (mesh.medium.cutting(*links.place) == 0)
        inner = [each for each in mesh.links[axis] if each.side is None]
        if not (inner and is_fixed.any()):
            return mean
        numbers = np.full(mesh.cells.size, -1)
        numbers[links.near[is_fixed]] = np.flatnonzero(is_fixed)
        pairs = numbers[np.array(inner[0].ends)]
        pairs = pairs[:, (pairs >= 0).all(axis=0) & self._is_joined(u, inner[0])]
        gaps = mesh.widths(axis)[links.place[0][axis][pairs]].mean(axis=0)
        counts = np.bincount(pairs.ravel(), minlength=links.size)
        shares = np.multiply.outer([-1, 1], 1 / (gaps * counts[pairs]))
        rows, columns, shares = map(np.ravel, np.broadcast_arrays(pairs, pairs[:, None], shares))
        matrix = weights(links, links, rows, columns, shares)
        slope = self._graph.gather(links, [(matrix, links, self._on_faces(row, links))])
        return nodes.Where(links.constant(counts > 0), slope, mean)

    def _derivative_in_cells(self, leaf: Expr) -> Expr:
        label = max(leaf.args[1:], key=leaf.args.count)
        axis, inner = self._labels.index(label), _less(leaf, label)
        if _order_along(inner, label) % 2 == 0:
            return self._graph.staged(self._mesh.cells, sum(self.sides(inner, axis)) / 2)
        widths = self._mesh.widths(axis)[self._mesh.indices()[axis]]
        lower, upper = self._on_sides(inner, axis, lambda links, _: self._as_flux(inner, links))
        return self._graph.staged(
            self._mesh.cells, (upper - lower) / self._mesh.cells.constant(widths)
        )

    def _as_flux(self, expression: Expr, links: Links) -> Expr:
        if (interface := self.interface(links)).jumps(expression):
            share = interface.share(interface.conductivity(expression))
            expression = interface.blend(expression, share)
        return self.on_links(expression, links)

    def _sides(self, expression: Expr, axis: int) -> list[Expr]:
        """In each cell, the slopes on its lower side and on its upper.

        Only what a slope has beyond its value at rest is shared out by the conductivities.
        """
        row = self._rows_in(expression)[0] if expression in self._rows else None
        rest = S.Zero if row is None else slope_at_rest(self._model, row, axis)

        def slope(links: Links, side: int) -> Expr:
            whole = self.slope(expression, links) - self._along(rest, links)
            if links.side is not None or row is None:
                return whole
            if (share := self._share(row, links)) == links.widths[0] / (2 * links.gap):
                return whole
            return whole * (share if side else 1 - share) * 2 * links.gap / links.widths[1 - side]

        return [side + self.in_cells(rest) for side in self._on_sides(expression, axis, slope)]

    def _along(self, expression: Expr, links: Links) -> Expr:
        """As `on_links`, with each side of a jump for its own part of the way."""
        if (interface := self.interface(links)).jumps(expression):
            expression = interface.blend(expression, links.widths[0] / (2 * links.gap))
        return self.on_links(expression, links)

    def _on_sides(self, of: Expr, axis: int, value: Callable[[Links, int], Expr]) -> list[Expr]:
        """In each cell, a value from the link on each side, or 0 where `of` has none."""
        cells, parts = self._mesh.cells, ([], [])  # type: ignore[var-annotated]
        for links in self._mesh.links[axis]:
            counts = self._is_joined(of, links)
            if links.side is None:
                counts = counts & ~self._mesh.has_outer_link(*links.place)
            for side, own in links.touching:
                matrix = weights(cells, links, own, np.arange(links.size), counts)
                parts[side].append((matrix, links, value(links, side)))
        return [self._graph.gather(cells, side) for side in parts]

    def _share(self, row: int, links: Links) -> Expr:
        """Of the difference between two cells, the part that falls in the lower one."""
        given = self._model.frozen[row][links.axis].diffusivity
        level = given.xreplace(dict.fromkeys(given.atoms(nodes.Partial), S.Zero))
        if not (interface := self.interface(links)).jumps(level):
            return links.widths[0] / (2 * links.gap)
        return self.on_links(interface.share(level), links)

    def _is_joined(self, expression: Expr, links: Links) -> np.ndarray:
        """Whether an expression has a slope along each link."""
        joined = np.ones(links.size, bool)
        for row in self._rows_in(expression) if links.side is None else ():
            face = links.face(row)
            joined &= face.present & face.is_beyond & (face.is_open | face.is_fixed)
            joined &= links.ratio(row) == 1
        return joined

    def _passes(self, expression: Expr, links: Links) -> np.ndarray:
        passing = [links.face(n).is_open & (links.ratio(n) == 1) for n in self._rows_in(expression)]
        return np.all(passing, axis=0) & self._mesh.medium.across(*links.place)[1]

    def _rows_in(self, expression: Expr) -> list[int]:
        return [row for row, u in enumerate(self._rows) if expression.has(u)]


def _less(leaf: Expr, label: Expr) -> Expr:
    """A derivative, without its last one along an axis."""
    inner, *labels = leaf.args
    labels.remove(label)
    return nodes.Partial(inner, *labels) if labels else inner


def _order_along(expression: Expr, label: Expr) -> int:
    own = expression.args[1:].count(label) if isinstance(expression, SLOPES) else 0
    return own + max((_order_along(part, label) for part in expression.args), default=0)
