"""The flux of one unknown along some links.

It is the mean of the equation's flux along the straight path between the values at the two ends.
For a diffusivity of the species itself that is Kirchhoff's transform, which keeps a front where the
diffusivity vanishes, and is continuous where it jumps. A diffusivity that jumps with position acts
as its two cells do in series. A drift also gets the flux of `upwind_kernel`.
"""

import functools
import itertools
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
from mgsim.model.depletion import depletion_of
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
        """The path is cut where a test of the unknowns changes, and each piece has Gauss's rule."""
        unknowns = self._model.case.unknowns
        flux = self._in_series(self.law(row, links), unknowns[row], links)
        hidden = {leaf: sympy.Dummy() for leaf in flux.atoms(*SLOPES)}
        plain, shown = flux.xreplace(hidden), {dummy: leaf for leaf, dummy in hidden.items()}
        ends = {u: calculus.ends(u, links) for u in unknowns if plain.has(u)}
        excesses = {
            test: [
                (test.args[1] - test.args[0]).xreplace({u: e[n] for u, e in ends.items()})
                for n in (0, 1)
            ]
            for test in sorted(
                plain.atoms(nodes.Less, nodes.LessOrEqual), key=sympy.default_sort_key
            )
            if ends and test.has(*ends) and not test.has(*shown)
        }
        cuts = [
            S.Zero,
            *self._sorted(links, [_crossing(*pair) for pair in excesses.values()]),
            S.One,
        ]
        is_straight = not (excesses or derivative(plain, unknowns[row]).has(unknowns[row]))
        points, total = [S.Half] if is_straight else list(map(nodes.exact, _GAUSS)), S.Zero
        for start, stop in itertools.pairwise(cuts):
            sides = {
                t: t.func(0, _between(*pair, (start + stop) / 2)) for t, pair in excesses.items()
            }
            piece = plain.xreplace(
                {t: self._graph.staged(links, side) for t, side in sides.items()}
            )
            for at in (start + (stop - start) * point for point in points):
                values = {
                    u: self._graph.staged(links, _between(*pair, at)) for u, pair in ends.items()
                }
                value = (
                    calculus.on_links(piece.xreplace(shown), links, values)
                    * (stop - start)
                    / len(points)
                )
                total += nodes.Where(nodes.Less(start, stop), value, 0) if excesses else value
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

    def _sorted(self, links: Links, arrays: list[Expr]) -> list[Expr]:
        """On each link."""
        found: list[Expr] = []
        for new in (self._graph.staged(links, each) for each in dict.fromkeys(arrays)):
            for place, old in enumerate(found):
                found[place], new = (
                    self._graph.staged(links, f(old, new)) for f in (nodes.Minimum, nodes.Maximum)
                )
            found.append(new)
        return found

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


def _between(lower: Expr, upper: Expr, fraction: Expr) -> Expr:
    return nodes.Bracket(lower + fraction * nodes.Bracket(upper - lower))


def _crossing(lower: Expr, upper: Expr) -> Expr:
    """The fraction of the way at which a straight line between two values passes zero, or 0."""
    passes = nodes.Less(nodes.Minimum(lower, upper), 0) * nodes.Less(0, nodes.Maximum(lower, upper))
    return nodes.Where(passes, lower / (lower - upper), 0)
