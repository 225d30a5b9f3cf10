"""The flux of one unknown along some links.

It is the mean of the equation's flux along the straight path between the values at the two ends.
For a diffusivity of the species itself that is Kirchhoff's transform, which keeps a front where the
diffusivity vanishes, and is continuous where it jumps. Coefficients that jump with position act
as in `interfaces`. A drift also gets the flux of `upwind_kernel`, with the speeds
of `waves`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.geometry.quadrature import GAUSS
from mgsim.kernels.cache import compile_module
from mgsim.methods.finite_volume.general.calculus import Calculus
from mgsim.methods.finite_volume.general.graph import Graph, Routine
from mgsim.methods.finite_volume.general.interfaces import SLOPES, hiding_slopes
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.general.waves import Waves, largest_each_way
from mgsim.methods.finite_volume.schemes import is_upwinded
from mgsim.model.carriers import carried
from mgsim.model.depletion import depletion_of
from mgsim.model.equations import derivative
from mgsim.model.frozen import by_chain_rule, drift_and_diffusion
from mgsim.model.terms import Term, partial

_SHORT = nodes.exact(1 / 16)  # of a path


class Law(NamedTuple):
    """flux = level - diffusivity du/dx, along some links."""

    flux: Expr
    level: Expr
    diffusivity: Expr


class Fluxes:
    """Up the axis. `held` has the faces' values that no flux has corrected. `at_boundary` gives a
    carrier's flux on some outer links.
    """

    def __init__(
        self,
        graph: Graph,
        mesh: Mesh,
        held: Calculus,
        at_boundary: Callable[[int, Links, Calculus], Expr],
    ) -> None:
        self._graph, self._mesh, self._held, self._at_boundary = graph, mesh, held, at_boundary
        self._model = mesh.medium.model
        self.law, self.across = functools.cache(self._law), functools.cache(self._across)

    def passing(self, row: int, links: Links, calculus: Calculus) -> Expr:
        """As `across` some inner links, but 0 at a wall between their cells."""
        face = links.face(row)
        passes = face.present & (face.is_open | face.is_fixed) & (links.ratio(row) == 1)
        return nodes.Where(links.constant(passes), self.across(row, links, calculus), 0)

    def _carried(
        self, row: int, links: Links, calculus: Calculus, part: Expr | None = None
    ) -> Expr:
        """As `carried`, with the arrays of the carriers' fluxes."""
        of = self.passing if links.side is None else self._at_boundary
        flux, carriers = carried(self._model, row, links.axis, part)
        arrays = {q: self._graph.staged(links, of(n, links, calculus)) for q, n in carriers.items()}
        return flux.xreplace(arrays)

    def _across(self, row: int, links: Links, calculus: Calculus) -> Expr:
        unknowns = self._model.case.unknowns
        flux = self._in_series(self.law(row, links, calculus).flux, u := unknowns[row], links)
        paths = {v: calculus.ends(v, links) for v in unknowns if hiding_slopes(flux)[0].has(v)}
        total = self._mean(flux, u, links, calculus, paths)
        if is_upwinded(self._model, row, links.axis):
            total += self._upwind(row, links, calculus)
        return total

    def _mean(
        self, flux: Expr, u: Expr, links: Links, calculus: Calculus, ends: dict[Expr, list[Expr]]
    ) -> Expr:
        """Between the `ends` of some unknowns. Each piece of it has Gauss's rule, or its midpoint
        if the flux is linear in u.
        """
        stage, (plain, shown) = functools.partial(self._graph.staged, links), hiding_slopes(flux)
        tests = (t for t in plain.atoms(nodes.Less, nodes.LessOrEqual) if not t.has(*shown))
        pieces = self._pieces(links, [t for t in tests if t.free_symbols & ends.keys()], ends)
        is_linear = len(pieces) == 1 and not derivative(plain, u).has(u)
        points, total = [S.Half] if is_linear else list(map(nodes.exact, GAUSS)), S.Zero
        for (start, stop, outcomes), point in itertools.product(pieces, points):
            at, weight = start + (stop - start) * point, (stop - start) / len(points)
            values = {v: stage(_between(pair, at)) for v, pair in ends.items()}
            part = weight * calculus.on_links(
                plain.xreplace(outcomes).xreplace(shown), links, values
            )
            total += nodes.Where(nodes.Less(start, stop), part, 0) if outcomes else part
        return total

    def _pieces(
        self, links: Links, tests: list[Expr], ends: dict[Expr, list[Expr]]
    ) -> list[tuple[Expr, Expr, dict[Expr, Expr]]]:
        """The path, cut where a test changes: each piece's start, its stop, and the tests on it."""
        stage, pieces = functools.partial(self._graph.staged, links), []
        at_ends = [{u: pair[n] for u, pair in ends.items()} for n in (0, 1)]
        excesses = {
            test: [(test.args[1] - test.args[0]).xreplace(values) for values in at_ends]
            for test in sorted(tests, key=sympy.default_sort_key)
        }
        cuts: list[Expr] = []
        for new in dict.fromkeys(stage(_crossing(*pair)) for pair in excesses.values()):
            for place, old in enumerate(cuts):  # an insertion sort, on each link
                cuts[place], new = stage(nodes.Minimum(old, new)), stage(nodes.Maximum(old, new))
            cuts.append(new)
        for start, stop in itertools.pairwise([S.Zero, *cuts, S.One]):
            middles = {t: _between(pair, (start + stop) / 2) for t, pair in excesses.items()}
            pieces.append((start, stop, {t: stage(t.func(0, e)) for t, e in middles.items()}))
        return pieces

    def _law(self, row: int, links: Links, calculus: Calculus) -> Law:
        """The flow's velocity is its mean over each face. If no more than the diffusivity jumps,
        `_in_series` sees to that.
        """
        model, equation = self._model, self._model.species[row]
        flux, c = self._carried(row, links, calculus), equation.unknown
        if (advection := model.advection(equation)) in equation.terms:
            flux += (c.background + c.symbol) * links.velocity - advection.flux[links.axis]
        parts = drift_and_diffusion(flux, c.symbol, model.axes[links.axis], model.case.unknowns)
        law, interface = Law(*map(self._clipped, (flux, *parts))), calculus.interface(links)
        if not interface.jumps(law.level):
            return law
        velocity = derivative(law.level, c.symbol)
        if law.diffusivity == velocity == 0:
            share = interface.share(interface.conductivity(law.flux))
        else:  # a flux that is not linear would jump where its speed changed sign
            share = interface.share(law.diffusivity, velocity * int(not velocity.has(c.symbol)))
        share = self._graph.staged(links, calculus.on_links(share, links))
        return Law(*(interface.blend(part, share) for part in law))

    def _clipped(self, flux: Expr) -> Expr:
        """Newton's method may stray just below zero, where a root is undefined."""
        model = self._model
        kept = {
            model.case.unknowns[n]: model.species[n].unknown.background
            for n in depletion_of(model).positivity.kept()
        }
        clipped = {u: nodes.Maximum(u, -background) for u, background in kept.items()}
        roots = (p for p in flux.atoms(sympy.Pow) if not (p.exp.is_Integer or p.has(*SLOPES)))
        return flux.xreplace({root: root.xreplace(clipped) for root in roots})

    def _in_series(self, flux: Expr, u: Expr, links: Links) -> Expr:
        slope = partial(u, self._model.axes[links.axis])
        pair = self._held.diffusivities(diffusivity := -derivative(flux, slope), links)
        if pair is None or diffusivity.has(slope):
            return flux
        total = pair[0] * links.widths[1] + pair[1] * links.widths[0]
        mean = nodes.Where(nodes.Equal(total, 0), 0, 2 * links.gap * pair[0] * pair[1] / total)
        return flux.xreplace({slope: S.Zero}) - mean * slope

    def _upwind(self, row: int, links: Links, calculus: Calculus) -> Expr:
        u, level = self._model.case.unknowns[row], self.law(row, links, calculus).level
        velocity = derivative(level, u)
        speeds = [calculus.on_links(velocity, links, {u: end}) for end in calculus.ends(u, links)]
        is_linear = not hiding_slopes(velocity)[0].has(u)
        waves = None if is_linear else self._waves(row, links, calculus, level, speeds)
        towards = waves.speeds() if waves else largest_each_way(speeds)
        equation, x = self._model.species[row], self._model.axes[links.axis]
        others = sympy.Add(*(t.source for t in equation.terms if not _is_across(t, links.axis)))
        drift = -derivative(by_chain_rule(others, self._model.case.unknowns), partial(u, x))
        # A drift that is no divergence acts in the cells, and reads only its downwind boundary.
        drifts = self._at_ends(links, [calculus.in_cells(drift)] * 2)
        drifts = [w * width / links.gap for w, width in zip(drifts, links.widths, strict=True)]
        for way, (side, drift) in enumerate(zip((1, 0), largest_each_way(drifts), strict=True)):
            towards[way] += drift if links.side in (None, side) else 0
        return self._correction(row, links, calculus, towards, S.One, waves)

    def beside(self, row: int, links: Links, calculus: Calculus, capacity: Expr) -> Expr:
        """What upwinds the sources that are a flux's difference across a cell, over a capacity.
        Its own difference is to be divided by that too.
        """
        equation, x = self._model.species[row], self._model.axes[links.axis]
        u, is_fixed = equation.unknown.symbol, links.face(row).is_fixed
        parts = (t.quotient for t in equation.terms if t.quotient and _is_across(t, links.axis))
        flux = sympy.Add(*(flux[links.axis] for own, flux in parts if own == capacity))
        flux = self._carried(row, links, calculus, flux)
        velocity = derivative(drift_and_diffusion(flux, u, x, self._model.case.unknowns)[0], u)
        if velocity == 0 or not is_upwinded(self._model, row, links.axis):
            return S.Zero
        counts = 1 if links.side is None else links.constant(is_fixed)
        ends = calculus.ends(u, links)
        speeds = [counts * calculus.on_links(velocity, links, {u: end}) for end in ends]
        inverses = self._at_ends(links, [calculus.in_cells(1 / capacity)] * 2)
        least = 1 / nodes.Maximum(*map(nodes.Absolute, inverses))
        sign = nodes.Where(nodes.Less(sum(inverses), 0), -1, 1)
        towards = largest_each_way([sign * speed for speed in speeds])
        return sign * self._correction(row, links, calculus, towards, least)

    def _correction(
        self,
        row: int,
        links: Links,
        calculus: Calculus,
        towards: list[Expr],
        capacity: Expr,
        waves: Waves | None = None,
    ) -> Expr:
        """The flux of `upwind_kernel`, for speeds up the axis and down it."""
        if towards == [0, 0]:
            return S.Zero
        u, own = self._model.case.unknowns[row], self._model.frozen[row][links.axis]
        slope = partial(u, self._model.axes[links.axis])
        diffusivity = self.law(row, links, calculus).diffusivity + own.curvature
        if not diffusivity.has(slope):
            diffusivity = -derivative(self._in_series(-diffusivity * slope, u, links), slope)
        diffusivity = self._mean(diffusivity, u, links, calculus, {u: calculus.ends(u, links)})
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

    def _waves(
        self, row: int, links: Links, calculus: Calculus, level: Expr, speeds: list[Expr]
    ) -> Waves:
        """For the `level` part of a flux. If that may jump, its value at each end is its mean over
        a short way, which does not.
        """
        unknown, plain = self._model.species[row].unknown, hiding_slopes(level)[0]
        ends = calculus.ends(u := unknown.symbol, links)

        def mean(path: list[Expr]) -> Expr:
            return self._mean(level, u, links, calculus, {u: path})

        whole, stage = mean(ends), functools.partial(self._graph.staged, links)
        if any(test.has(u) for test in plain.atoms(nodes.Step)):
            ways = [[pair[0], stage(_between(pair, _SHORT))] for pair in (ends, ends[::-1])]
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


def _between(ends: Sequence[Expr], fraction: Expr) -> Expr:
    lower, upper = ends
    return nodes.Bracket(lower + fraction * nodes.Bracket(upper - lower))


def _crossing(lower: Expr, upper: Expr) -> Expr:
    """The fraction of the way at which a straight line between two values passes zero, or 0."""
    passes = nodes.Less(nodes.Minimum(lower, upper), 0) * nodes.Less(0, nodes.Maximum(lower, upper))
    return nodes.Where(passes, lower / (lower - upper), 0)
