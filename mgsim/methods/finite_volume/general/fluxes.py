"""The flux of one unknown along some links.

It is the mean of the equation's flux along the straight path between the values at the two ends.
For a diffusivity of the species itself that is Kirchhoff's transform, which keeps a front where the
diffusivity vanishes, and is continuous where it jumps. A diffusivity that jumps with position acts
as its two cells do in series. A drift also gets the flux of `upwind_kernel`.
"""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.kernels.cache import compile_module
from mgsim.methods.finite_volume.general.calculus import SLOPES, Calculus
from mgsim.methods.finite_volume.general.graph import Graph, Routine
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.schemes import is_upwinded
from mgsim.model.depletion import blended, depletion_of
from mgsim.model.equations import derivative
from mgsim.model.terms import partial

_GAUSS = [(1 + sign / np.sqrt(3)) / 2 for sign in (-1, 1)]  # fractions of the way


class Fluxes:
    """Up the axis. `held` has the faces' values that no flux has corrected."""

    def __init__(self, graph: Graph, mesh: Mesh, held: Calculus) -> None:
        self._graph, self._mesh, self._held = graph, mesh, held
        self._model = mesh.medium.model
        self.law = functools.cache(self._law)

    def across(self, row: int, links: Links, calculus: Calculus) -> Expr:
        u, flux = self._model.case.unknowns[row], self.law(row, links)
        if flux != 0:
            flux = self._with_fractions(self._in_series(flux, u, links), links, calculus)
        lower, upper = calculus.ends(u, links)
        is_straight = not _outside_slopes(derivative(flux, u)).has(u)
        points = [S.Half] if is_straight else list(map(nodes.exact, _GAUSS))
        values = (nodes.Bracket(lower + at * nodes.Bracket(upper - lower)) for at in points)
        total = sum(calculus.on_links(flux, links, {u: value}) for value in values) / len(points)
        if is_upwinded(self._model, row, links.axis):
            total += self._upwind(row, links, calculus)
        return total

    def _law(self, row: int, links: Links) -> Expr:
        """The equation's flux, in which the flow's velocity is its mean over each face."""
        model, equation = self._model, self._model.species[row]
        flux, c = equation.flux[links.axis], equation.unknown
        if (carried := model.advection(equation)) in equation.terms:
            velocity = self._mean_over_faces(model.case.velocity[links.axis], links)
            flux += (c.background + c.symbol) * velocity - carried.flux[links.axis]
        if c.presence != 1:  # the links see to that
            flux = flux.xreplace({c.presence: S.One})
        # Newton's method may stray just below zero, where a root is undefined.
        kept = {
            model.case.unknowns[n]: model.species[n].unknown.background
            for n in depletion_of(model).positivity.kept()
        }
        clipped = {u: nodes.Maximum(u, -background) for u, background in kept.items()}
        roots = (p for p in flux.atoms(sympy.Pow) if not (p.exp.is_Integer or p.has(*SLOPES)))
        return flux.xreplace({root: root.xreplace(clipped) for root in roots})

    def _mean_over_faces(self, velocity: Expr, links: Links) -> Expr:
        """By Gauss's rule, so that a flow with no divergence has next to none on the grid."""
        for number, (x, axis) in enumerate(
            zip(self._model.axes, self._mesh.medium.axes, strict=True)
        ):
            if number != links.axis and velocity.has(x):
                power = 2 if x.name == "r" else 1
                low, high = (axis.faces[links.place[0][number] + n] ** power for n in (0, 1))
                points = (links.constant((low + at * (high - low)) ** (1 / power)) for at in _GAUSS)
                velocity = sum(velocity.xreplace({x: point}) for point in points) / 2
        return velocity

    def _in_series(self, flux: Expr, u: Expr, links: Links) -> Expr:
        slope = partial(u, self._model.axes[links.axis])
        pair = self._held.diffusivities(diffusivity := -derivative(flux, slope), links)
        if pair is None or diffusivity.has(slope):
            return flux
        total = pair[0] * links.widths[1] + pair[1] * links.widths[0]
        mean = nodes.Where(nodes.Equal(total, 0), 0, 2 * links.gap * pair[0] * pair[1] / total)
        return flux.xreplace({slope: S.Zero}) - mean * slope

    def _with_fractions(self, flux: Expr, links: Links, calculus: Calculus) -> Expr:
        """Each test of the unknowns becomes the part of the link on which it holds."""
        unknowns, fractions = self._model.case.unknowns, {}
        hidden = {leaf: sympy.Dummy() for leaf in flux.atoms(*SLOPES)}
        tests = flux.xreplace(hidden).atoms(nodes.Less, nodes.LessOrEqual)
        for test in sorted(tests, key=sympy.default_sort_key):
            if (read := [u for u in unknowns if test.has(u)]) and not test.has(*hidden.values()):
                excess = test.args[1] - test.args[0]
                ends = [
                    excess.xreplace({u: calculus.ends(u, links)[n] for u in read}) for n in (0, 1)
                ]
                span = sum(map(nodes.Absolute, ends))
                part = sum(nodes.Maximum(end, 0) for end in ends) / span
                fraction = nodes.Where(nodes.Equal(span, 0), int(test.func is not nodes.Less), part)
                fractions[test] = self._graph.staged(links, fraction)
        return blended(flux.xreplace(hidden), fractions).xreplace({d: e for e, d in hidden.items()})

    def _upwind(self, row: int, links: Links, calculus: Calculus) -> Expr:
        model, graph, cells = self._model, self._graph, self._mesh.cells
        u, own = model.case.unknowns[row], model.frozen[row][links.axis]
        velocity = derivative(
            self.law(row, links).xreplace({partial(u, model.axes[links.axis]): S.Zero}), u
        )
        speeds = [calculus.on_links(velocity, links, {u: end}) for end in calculus.ends(u, links)]
        # A drift that is no divergence acts in the cells, and reads only its downwind boundary.
        drifts = [
            S.Zero
            if end is None
            else graph.take(links, end, cells, calculus.in_cells(own.drift)) * width / links.gap
            for end, width in zip(links.ends, links.widths, strict=True)
        ]
        towards = []
        for side, sign in [(1, 1), (0, -1)]:
            groups = [speeds, drifts] if links.side in (None, side) else [speeds]
            towards.append(sum(_largest([sign * each for each in group]) for group in groups))
        spreading = self._in_series(
            -(own.diffusivity + own.curvature) * (slope := partial(u, model.axes[links.axis])),
            u,
            links,
        )
        diffusivity = calculus.on_links(-derivative(spreading, slope), links)
        beside = [
            S.Zero
            if end is None
            else graph.take(links, end, cells, self._held.sides(u, links.axis)[side])
            for side, end in enumerate(links.ends)
        ]
        inputs = *towards, diffusivity, beside[0], calculus.slope(u, links), beside[1], links.gap
        return graph.call(links, Upwind(), inputs, 1)[0]


class Upwind(Routine):
    """Its inputs are the first seven arguments of the kernel."""

    def __init__(self) -> None:
        signature = "upwind", f"void({'float64[::1], ' * 8}float64[:, ::1])"
        path = Path(__file__).with_name("upwind_kernel.py")
        self._kernel, self._none = compile_module(path, (signature,))["upwind"], np.zeros((0, 1))

    def evaluate(self, inputs: Sequence[np.ndarray], outputs: np.ndarray, time: float) -> None:
        self._kernel(*inputs, outputs[0], self._none)

    def slopes(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        found = np.zeros((1, len(inputs), len(inputs[0])))
        self._kernel(*inputs, np.empty_like(inputs[0]), found[0, :-1])
        return found


def _largest(speeds: Sequence[Expr]) -> Expr:
    """Of them and 0."""
    return functools.reduce(nodes.Maximum, dict.fromkeys([S.Zero, *speeds]))


def _outside_slopes(expression: Expr) -> Expr:
    return expression.xreplace({leaf: sympy.Dummy() for leaf in expression.atoms(*SLOPES)})
