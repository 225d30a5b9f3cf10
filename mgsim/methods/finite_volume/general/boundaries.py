"""What the boundaries' conditions do on the outer links.

A face first has a *held* value: the fixed one, or else its cell's. Where the inward flux q is
given, as at a wall, the true value s follows from it. With the outward flux F, speed a and
diffusivity D for the held values, and P = a h / D for a cell of width h, the half cell has

    g = a / (P / (1 - exp(-P)) - 1),        s = held + (F + q) / g.

That is exact for an exponential profile whose mean is the cell's value. Where the unknown passes
through a plane, the two half cells conduct side by side. An inward gradient is the case
g = 2 / h, F = 0 and q = -gradient. A q that depends on s is solved for as in `surface_reaction`.

Where a partition jumps, s on the far side is a multiple of s on the near one, and the half cells
carry all the flux between them. On a cut face, q acts on the true area. A species that lives on the
boundary is the case s = held.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, S
from sympy.codegen.cfunctions import expm1

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.methods.finite_volume.general.calculus import Calculus
from mgsim.methods.finite_volume.general.fluxes import Fluxes
from mgsim.methods.finite_volume.general.graph import Graph, Routine, Space
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.surface_reaction import SurfaceReaction
from mgsim.model.depletion import depletion_of
from mgsim.model.equations import Condition, derivative
from mgsim.model.model import Model

_LAG = nodes.exact(1e-9)  # of the time
_STEEPEST = 40  # the largest inward a h / D that counts


class _Half(NamedTuple):
    """s = mean + resistance q, and the near cell receives `share` of q.

    With q = 0 it would lose `passing` to the far cell.
    """

    mean: Expr
    resistance: Expr
    share: Expr
    passing: Expr = S.Zero


class Boundaries:
    """`held` and `true` are the calculus with each kind of value on the faces."""

    def __init__(self, graph: Graph, mesh: Mesh, rows: list[Expr]) -> None:
        self._graph, self._mesh, self._rows = graph, mesh, rows
        self._model = mesh.medium.model
        self._unknowns = self._model.case.unknowns
        for name in ("_held", "_true", "_half", "_given_fluxes", "_inflows", "leaving"):
            setattr(self, name, functools.cache(getattr(self, name)))
        self.held = Calculus(graph, mesh, rows, self._held)
        estimates = (functools.partial(self._true, passes=n + 1) for n in range(self.passes))
        self._estimates = [self.held, *(Calculus(graph, mesh, rows, each) for each in estimates)]
        self.true = self._estimates[-1]
        self.fluxes = Fluxes(graph, mesh, self.held, self._carrier)

    def outflow(self, row: int, links: Links) -> Expr:
        """What each near cell loses through its face, for unit area."""
        return self.leaving(row, links, self.passes) / self._capacity(row, links, self.passes)

    def leaving(self, row: int, links: Links, passes: int) -> Expr:
        """The outward flux, after so many estimates of s. No capacity divides it."""
        face, sign, calculus = links.face(row), 2 * links.place[2] - 1, self._estimates[passes]
        total = S.Zero
        if (fixed := links.constant(face.is_fixed)) != 0:
            total += sign * nodes.Where(fixed, self.fluxes.across(row, links, calculus), 0)
        if (free := links.constant(self._lets_pass(row, links))) != 0:
            law = self.fluxes.law(row, links, calculus).flux
            total += sign * nodes.Where(free, calculus.on_faces(law, links), 0)
        if passes and self._is_driven(row, links) and (given := self._has_flux(row, links)).any():
            share = self._half(row, links, passes).share if face.is_open.any() else 1
            share *= links.constant(given)  # on its other faces, q may be a gradient
            share *= self._capacity(row, links, passes)
            total -= share * links.constant(links.stretch) * self._inflows(links, passes)[row]
        if passes and (is_parted := links.constant(links.ratio(row) != 1)) != 0:
            total += nodes.Where(is_parted, self._half(row, links, passes).passing, 0)
        return self._graph.staged(links, total)

    def _capacity(self, row: int, links: Links, passes: int) -> Expr:
        return self._estimates[passes - 1].on_faces(self._model.species[row].capacity, links)

    def _carrier(self, row: int, links: Links, calculus: Calculus) -> Expr:
        """A row's flux up the axis. On a plane that it passes, that of the link across it."""
        mesh, is_open = self._mesh, links.face(row).is_open
        flux = (2 * links.place[2] - 1) * self.leaving(row, links, self._estimates.index(calculus))
        for inner in (k for k in mesh.links[links.axis] if k.side is None and is_open.any()):
            numbers = np.full(mesh.cells.size, -1)
            numbers[inner.ends[1 - links.place[2]]] = np.arange(inner.size)
            places = np.where(is_open, numbers[links.near], -1)
            flux += self._graph.take(
                links, places, inner, self.fluxes.passing(row, inner, self.held)
            )
        return flux

    def _has_gradient(self, row: int, links: Links) -> np.ndarray:
        """A field has one wherever it ends and has no other condition."""
        face = links.face(row)
        if row in self._model.constraints:
            return ~(face.is_fixed | face.is_open | self._has_flux(row, links))
        return self._holds(row, links, lambda c: c.gradient is not None)

    def _lets_pass(self, row: int, links: Links) -> np.ndarray:
        if row in self._model.constraints:
            return self._has_gradient(row, links)
        return self._holds(row, links, self._model.species[row].passes)

    def _has_flux(self, row: int, links: Links) -> np.ndarray:
        """A species has one wherever it has no other condition. At a wall it is 0."""
        if row in self._model.constraints:
            return self._holds(row, links, lambda c: c.value is None and c.gradient is None)
        return ~(links.face(row).is_fixed | self._has_gradient(row, links))

    def _holds(self, row: int, links: Links, test: Callable[[Condition], bool]) -> np.ndarray:
        found = self._piecewise(row, links, lambda _, c: S(int(test(c))))
        return np.broadcast_to(evaluate(found, links.given) != 0, links.size)

    def _piecewise(
        self, row: int, links: Links, part: Callable[[str, Condition], Expr | None]
    ) -> Expr:
        """On each face, a part of the condition that holds there, or 0."""
        conditions, total = self._model.species[row].conditions, S.Zero
        face = links.face(row)
        for number, name in enumerate(self._model.case.boundary):
            if name in conditions and (given := part(name, conditions[name])) is not None:
                is_here = (face.boundary == number) & (face.present | face.is_beyond)
                total += nodes.Where(links.constant(is_here), given, 0)
        return total

    def _near(self, row: int, links: Links) -> Expr:
        return self._graph.take(links, links.near, self._mesh.cells, self._rows[row])

    def _held(self, row: int, links: Links) -> Expr:
        face, value = links.face(row), self._near(row, links)
        background = self._model.species[row].unknown.background
        if face.is_open.any():
            far = self.held.beyond(self._rows[row], links)
            if (ratio := links.constant(links.ratio(row))) != 1:
                far = (far + background * nodes.Bracket(1 - ratio)) / ratio
            widths = self._mesh.widths(links.axis)
            own, other = (
                widths[c[links.axis]]
                for c in (links.place[0], self._mesh.medium.across(*links.place)[0])
            )
            share = face.is_open * np.where(face.present, own / (own + other), 1)
            value += links.constant(share) * nodes.Bracket(far - value)
        given = self._piecewise(row, links, lambda _, c: c.value) - background
        return self._graph.staged(links, nodes.Where(links.constant(face.is_fixed), given, value))

    def _true(self, row: int, links: Links, passes: int) -> Expr:
        is_driven = self._is_driven(row, links)
        is_level = self.fluxes.law(row, links, self.held).level == 0
        if is_level and not (is_driven or links.face(row).is_open.any()):
            return self._held(row, links)
        half = self._half(row, links, passes)
        inflow = self._inflows(links, passes)[row] if is_driven else 0
        return self._graph.staged(links, half.mean + half.resistance * inflow)

    @functools.cached_property
    def passes(self) -> int:
        """s is estimated twice if a coefficient depends on it, or a flux on another's slope. The
        second time, those come from the first.
        """
        model = self._model
        for equation, frozen, u in zip(model.species, model.frozen, self._unknowns, strict=True):
            slopes = sympy.Tuple(*equation.flux).atoms(nodes.Partial, nodes.Diff)
            coefficients = equation.capacity, *(along.diffusivity for along in frozen)
            if any(c.has(u) for c in coefficients) or any(s.args[0] != u for s in slopes):
                return 2
        return 1

    def _half(self, row: int, links: Links, passes: int) -> _Half:
        graph, face, held = self._graph, links.face(row), self._held(row, links)
        is_flux = links.constant(self._has_flux(row, links))
        otherwise = links.gap * links.constant(self._has_gradient(row, links))
        if is_flux == 0 or self._model.species[row].order > 2 or row in self._model.surface_species:
            resistance = self._lag(row) + otherwise * links.constant(links.stretch)
            return _Half(held, resistance, links.constant(1 / (1 + face.is_open)))
        own, leaving = total, excess = self._conduction(row, links, passes)
        twins = [k for k in self._mesh.links[links.axis] if k.side == 1 - links.place[2]]
        if face.is_open.any() and twins:
            numbers = np.full(self._mesh.cells.size, -1)
            numbers[twins[0].near] = np.arange(twins[0].size)
            far = numbers[self._mesh.beyond(links)]
            parts = self._conduction(row, twins[0], passes)
            g, more = (
                graph.take(links, np.where(face.is_open, far, -1), twins[0], p) for p in parts
            )
            total, excess = own + links.constant(links.ratio(row)) * g, leaving + more
        capacity = self._capacity(row, links, passes)
        conducts = nodes.Both(is_flux, nodes.Less(0, total))
        resistance = graph.staged(links, nodes.Where(conducts, 1 / total, otherwise))
        share = nodes.Where(conducts, own * resistance, links.constant(1 / (1 + face.is_open)))
        return _Half(
            graph.staged(links, held + nodes.Where(conducts, excess * resistance, 0)),
            resistance * links.constant(links.stretch) * nodes.Where(is_flux, capacity, 1),
            share,
            leaving - share * excess,
        )

    def _lag(self, row: int) -> Expr:
        """By which time a bound species follows an equilibrium. With none, the value on the face
        would have a pole where the free sites run out.
        """
        case = self._model.case
        site = case.surface_species.get(self._model.species[row].unknown.name)
        reactions = case.reactions_on(site).values() if site else ()
        return _LAG * nodes.TIME * int(any(r.equilibrium_constant is not None for r in reactions))

    def _conduction(self, row: int, links: Links, passes: int) -> tuple[Expr, Expr]:
        """g, and the flux that would leave the near cell if the face had its held value."""
        graph, u, sign = self._graph, self._unknowns[row], 2 * links.place[2] - 1
        near, held = self._near(row, links), self._held(row, links)
        calculus = self._estimates[passes - 1]
        _, level, diffusivity = self.fluxes.law(row, links, calculus)
        flux, speed = (
            sign * calculus.on_links(e, links, {u: near}) for e in (level, derivative(level, u))
        )
        middle = near if passes == 1 else (near + self._true(row, links, passes=passes - 1)) / 2
        g = graph.staged(
            links, nodes.Maximum(calculus.on_links(diffusivity, links, {u: middle}), 0) / links.gap
        )
        if speed != 0:
            speed = graph.staged(links, speed)
            peclet = nodes.Maximum(2 * speed / g, -_STEEPEST)
            is_slow = nodes.LessOrEqual(nodes.Absolute(speed), g / 10**6)
            g = nodes.Where(is_slow, g, speed / nodes.Bracket(-peclet / expm1(-peclet) - 1))
        counts = links.constant(
            links.face(row).present & (self._mesh.medium.exposure(*links.place) > 0)
        )
        g = graph.staged(links, nodes.Where(counts, g, 0))
        return g, nodes.Where(counts, flux, 0) + g * (near - held)

    def _is_driven(self, row: int, links: Links) -> bool:
        return any(fluxes[row] != 0 for _, fluxes in self._given_fluxes(links))

    def _given_fluxes(self, links: Links) -> list[tuple[np.ndarray, list[Expr]]]:
        """The faces that have the same conditions, and each row's flux in the input's names."""
        model, boundaries = self._model, list(self._model.case.boundary)
        fluxes = dict(depletion_of(model).fluxes)
        for equation in model.species:
            given = ((b, c.gradient) for b, c in equation.conditions.items() if c.gradient)
            fluxes |= {(equation.unknown.name, boundary): -gradient for boundary, gradient in given}
        faces = map(links.face, range(len(model.species)))
        owners = np.array([np.where(f.present | f.is_beyond, f.boundary, -1) for f in faces])
        kinds, kind_of = np.unique(owners, axis=1, return_inverse=True)
        found = []
        for number, kind in enumerate(kinds.T):
            keys = zip(model.rates, (boundaries[n] if n >= 0 else "" for n in kind), strict=True)
            found.append((kind_of.ravel() == number, [fluxes.get(key, S.Zero) for key in keys]))
        return found

    def _inflows(self, links: Links, passes: int) -> list[Expr]:
        """q, for each row."""
        model, totals = self._model, [S.Zero] * len(self._unknowns)
        for is_here, fluxes in self._given_fluxes(links):
            found = list(map(model.case.centred, fluxes))
            if any(flux.has(*self._unknowns) for flux in found):
                found = self._solved(fluxes, links, is_here, passes)
            test = links.constant(is_here)
            totals = [a + nodes.Where(test, b, 0) for a, b in zip(totals, found, strict=True)]
        return totals

    def _solved(
        self, fluxes: list[Expr], links: Links, is_here: np.ndarray, passes: int
    ) -> list[Expr]:
        """For fluxes that depend on the values on some faces."""
        graph, model, space = self._graph, self._model, links.part(is_here)
        reaction, reductions = _Reaction(model, fluxes, space), list(model.reductions)
        halves = [
            self._half(n, links, passes)
            if n < len(fluxes)
            else _Half(reductions[n - len(fluxes)], S.Zero, S.Zero)
            for n in reaction.reads
        ]
        inputs = [*(half.mean for half in halves), *(half.resistance for half in halves)]
        if space is not links:
            inputs = [graph.take(space, np.flatnonzero(is_here), links, each) for each in inputs]
        outputs = graph.call(space, reaction, inputs, len(reaction.changes))
        if space is not links:
            places = np.where(is_here, np.cumsum(is_here) - 1, -1)
            outputs = [graph.take(links, places, space, each) for each in outputs]
        found = dict(zip(reaction.changes, outputs, strict=True))
        return [found.get(row, S.Zero) for row in range(len(fluxes))]


class _Reaction(Routine):
    """From the means and then the resistances of what it `reads`, the fluxes that it `changes`."""

    def __init__(self, model: Model, fluxes: list[Expr], faces: Space) -> None:
        fluxes = fluxes + [S.Zero] * len(model.reductions)
        self._arrays = np.zeros((3, len(fluxes), faces.size))
        self._solver = SurfaceReaction(
            model, fluxes, faces.given, slice(0, faces.size), *self._arrays
        )
        self.reads, self.changes = self._solver.reads, self._solver.changes

    def bind(
        self, inputs: Sequence[np.ndarray], outputs: np.ndarray, time: Callable[[], float]
    ) -> Callable[[], object]:
        def evaluate() -> None:
            for place, values in zip(itertools.product((0, 1), self.reads), inputs, strict=True):
                self._arrays[place] = values
            self._solver.solve(time())
            outputs[...] = self._arrays[2, self.changes]

        return evaluate

    def differentiate(self, inputs: Sequence[np.ndarray], slopes: np.ndarray) -> None:
        by_means = self._solver.sensitivity()
        slopes[...] = np.hstack([by_means, by_means * self._arrays[2, self.reads]])
