"""What a drift adds to a central flux: that of `upwind_kernel`, with the speeds of `waves`."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.kernels.cache import compile_module
from mgsim.methods.finite_volume.general.calculus import Calculus
from mgsim.methods.finite_volume.general.graph import Graph, Routine
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.general.paths import between, path_mean
from mgsim.methods.finite_volume.general.waves import Waves, largest_each_way
from mgsim.model.equations import derivative
from mgsim.model.frozen import by_chain_rule, drift_and_diffusion
from mgsim.model.terms import SLOPES, Term, hiding_slopes, partial

_SHORT = nodes.exact(1 / 16)  # of a path


class Law(NamedTuple):
    """flux = level - diffusivity du/dx, along some links."""

    flux: Expr
    level: Expr
    diffusivity: Expr


class Upwinding:
    """Of one row. `held` has the faces' values that no flux has corrected."""

    def __init__(self, graph: Graph, mesh: Mesh, held: Calculus, row: int) -> None:
        self._graph, self._mesh, self._held, self._row = graph, mesh, held, row
        self._model = model = mesh.medium.model
        self._terms, self._unknown = model.species[row].terms, model.species[row].unknown
        self._drift = functools.cache(self._drift_of_the_sources)

    def of_law(self, law: Law, links: Links, calculus: Calculus) -> Expr:
        """For the row's own flux, and for any drift among its sources."""
        velocity = derivative(law.level, u := self._unknown.symbol)
        speeds = [calculus.on_links(velocity, links, {u: end}) for end in calculus.ends(u, links)]
        is_linear = not hiding_slopes(velocity)[0].has(u)
        waves = None if is_linear else self._waves(links, calculus, law.level, speeds)
        towards = waves.speeds() if waves else largest_each_way(speeds)
        # A drift that is no divergence acts in the cells, and reads only its downwind boundary.
        drifts = self._at_ends(links, [calculus.in_cells(self._drift(links.axis))] * 2)
        drifts = [w * width / links.gap for w, width in zip(drifts, links.widths, strict=True)]
        for way, (side, drift) in enumerate(zip((1, 0), largest_each_way(drifts), strict=True)):
            towards[way] += drift if links.side in (None, side) else 0
        return self._correction(law, links, calculus, towards, S.One, waves)

    def flux_beside(self, axis: int, capacity: Expr) -> Expr:
        """That of the sources that are its difference across a cell, over a capacity."""
        parts = (t.quotient for t in self._terms if t.quotient and _is_across(t, axis))
        return sympy.Add(*(flux[axis] for own, flux in parts if own == capacity))

    def of_sources(
        self, law: Law, links: Links, calculus: Calculus, flux: Expr, capacity: Expr
    ) -> Expr:
        """For a `flux_beside`. The result's difference is to be divided by the capacity too."""
        u, x = self._unknown.symbol, self._model.axes[links.axis]
        velocity = derivative(drift_and_diffusion(flux, u, x, self._model.case.unknowns)[0], u)
        if velocity == 0:
            return S.Zero
        counts = 1 if links.side is None else links.constant(links.face(self._row).is_fixed)
        ends = calculus.ends(u, links)
        speeds = [counts * calculus.on_links(velocity, links, {u: end}) for end in ends]
        inverses = self._at_ends(links, [calculus.in_cells(1 / capacity)] * 2)
        least = 1 / nodes.Maximum(*map(nodes.Absolute, inverses))
        sign = nodes.Where(nodes.Less(sum(inverses), 0), -1, 1)
        towards = largest_each_way([sign * speed for speed in speeds])
        return sign * self._correction(law, links, calculus, towards, least)

    def _drift_of_the_sources(self, axis: int) -> Expr:
        """In the units of the flux."""
        others = sympy.Add(*(t.source for t in self._terms if not _is_across(t, axis)))
        slope = partial(self._unknown.symbol, self._model.axes[axis])
        drift = -derivative(by_chain_rule(others, self._model.case.unknowns), slope)
        return self._model.species[self._row].capacity * drift

    def _correction(
        self,
        law: Law,
        links: Links,
        calculus: Calculus,
        towards: list[Expr],
        capacity: Expr,
        waves: Waves | None = None,
    ) -> Expr:
        """The flux of `upwind_kernel`, for speeds up the axis and down it."""
        if towards == [0, 0]:
            return S.Zero
        u, own = self._unknown.symbol, self._model.frozen[self._row][links.axis]
        diffusivity = law.diffusivity + own.curvature
        if not diffusivity.has(partial(u, self._model.axes[links.axis])):
            diffusivity = calculus.interface(links).in_series(diffusivity)
        path = {u: calculus.ends(u, links)}
        diffusivity = path_mean(self._graph, diffusivity, u, links, calculus, path)
        below, above = self._at_ends(links, self._held.sides(u, links.axis))
        along = calculus.slope(u, links)
        if waves:
            below, above = waves.capped(towards, below, along, above)
        inputs = *towards, capacity * diffusivity, below, along, above, links.gap
        return self._graph.call(links, Upwind(links.size), inputs, 1)[0]

    def _at_ends(self, links: Links, in_cells: Sequence[Expr]) -> list[Expr]:
        """One expression at the lower end of some links, and one at the upper. A face has 0."""
        pairs, cells = zip(links.ends, in_cells, strict=True), self._mesh.cells
        return [S.Zero if c is None else self._graph.take(links, c, cells, e) for c, e in pairs]

    def _waves(self, links: Links, calculus: Calculus, level: Expr, speeds: list[Expr]) -> Waves:
        """For the `level` part of a flux. If that may jump, its value at each end is its mean over
        a short way, which does not.
        """
        unknown, plain = self._unknown, hiding_slopes(level)[0]
        ends = calculus.ends(u := unknown.symbol, links)

        def mean(path: list[Expr]) -> Expr:
            return path_mean(self._graph, level, u, links, calculus, {u: path})

        whole, stage = mean(ends), functools.partial(self._graph.staged, links)
        if any(test.has(u) for test in plain.atoms(nodes.Step)):
            ways = [[pair[0], stage(between(pair, _SHORT))] for pair in (ends, ends[::-1])]
            ends, fluxes = [sum(way) / 2 for way in ways], list(map(mean, ways))
        else:
            fluxes = [calculus.on_links(level, links, {u: end}) for end in ends]
        corners = plain.atoms(nodes.Step, nodes.Minimum, nodes.Maximum, nodes.Absolute)
        is_smooth = not any(corner.has(u) for corner in corners)
        is_quadratic = is_smooth and not derivative(derivative(plain, u), u).has(u)
        given = stage, ends, unknown.background, fluxes, whole, speeds
        return Waves(*given, is_smooth=is_smooth, is_quadratic=is_quadratic)


class Upwind(Routine):
    """Its inputs are the first seven arguments of the kernel."""

    has_time = False

    def __init__(self, links: int) -> None:
        table, self._known = "float64[:, ::1]", np.zeros((2, links))
        signature = "upwind", f"void({'float64[::1], ' * 7}{table}, float64[::1], {table})"
        path = Path(__file__).with_name("upwind_kernel.py")
        self._kernel, self._none = compile_module(path, (signature,))["upwind"], np.zeros((6, 0))

    def bind(
        self, inputs: Sequence[np.ndarray], outputs: np.ndarray, time: Callable[[], float]
    ) -> Callable[[], object]:
        return functools.partial(self._kernel, *inputs, self._known, outputs[0], self._none)

    def differentiate(self, inputs: Sequence[np.ndarray], slopes: np.ndarray) -> None:
        slopes[...] = 0
        self._kernel(*inputs, self._known, np.empty_like(inputs[0]), slopes[0, :-1])


def _is_across(term: Term, axis: int) -> bool:
    """Whether it is a source that the calculus takes as a difference of values on the faces."""
    return term.quotient is not None and term.quotient[1][axis].has(*SLOPES)
