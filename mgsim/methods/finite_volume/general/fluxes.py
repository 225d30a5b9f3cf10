"""The flux of one unknown along some links.

It is the mean of the equation's flux, as in `paths`. Coefficients that jump with position act as in
`interfaces`. A drift also gets the flux of `upwinding`.
"""

import functools
from collections.abc import Callable

import sympy
from sympy import Expr, S

from mgsim.expressions import nodes
from mgsim.methods.finite_volume.general.calculus import Calculus
from mgsim.methods.finite_volume.general.graph import Graph
from mgsim.methods.finite_volume.general.mesh import Links, Mesh
from mgsim.methods.finite_volume.general.paths import path_mean
from mgsim.methods.finite_volume.general.upwinding import Law, Upwinding
from mgsim.methods.finite_volume.schemes import is_upwinded
from mgsim.model.carriers import carried
from mgsim.model.depletion import depletion_of
from mgsim.model.equations import derivative
from mgsim.model.frozen import drift_and_diffusion
from mgsim.model.terms import SLOPES, hiding_slopes, partial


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
        self._graph, self._model, self._at_boundary = graph, mesh.medium.model, at_boundary
        self._upwinding = [Upwinding(graph, mesh, held, n) for n in range(len(self._model.species))]
        self.law, self.across = functools.cache(self._law), functools.cache(self._across)

    def passing(self, row: int, links: Links, calculus: Calculus) -> Expr:
        """As `across` some inner links, but 0 at a wall between their cells."""
        face = links.face(row)
        passes = face.present & (face.is_open | face.is_fixed) & (links.ratio(row) == 1)
        return nodes.Where(links.constant(passes), self.across(row, links, calculus), 0)

    def beside(self, row: int, links: Links, calculus: Calculus, capacity: Expr) -> Expr:
        """What upwinds the sources that are a flux's difference across a cell, over a capacity."""
        if not is_upwinded(self._model, row, links.axis):
            return S.Zero
        own, law = self._upwinding[row], self.law(row, links, calculus)
        flux = self._carried(row, links, calculus, own.flux_beside(links.axis, capacity))
        return own.of_sources(law, links, calculus, flux, capacity)

    def _carried(
        self, row: int, links: Links, calculus: Calculus, part: Expr | None = None
    ) -> Expr:
        """As `carried`, with the arrays of the carriers' fluxes."""
        of = self.passing if links.side is None else self._at_boundary
        flux, carriers = carried(self._model, row, links.axis, part)
        arrays = {q: self._graph.staged(links, of(n, links, calculus)) for q, n in carriers.items()}
        return flux.xreplace(arrays)

    def _across(self, row: int, links: Links, calculus: Calculus) -> Expr:
        unknowns, law = self._model.case.unknowns, self.law(row, links, calculus)
        flux, slope = law.flux, partial(u := unknowns[row], self._model.axes[links.axis])
        diffusivity, interface = -derivative(flux, slope), calculus.interface(links)
        if interface.jumps(diffusivity) and not diffusivity.has(slope):
            flux = flux.xreplace({slope: S.Zero}) - interface.in_series(diffusivity) * slope
        paths = {v: calculus.ends(v, links) for v in unknowns if hiding_slopes(flux)[0].has(v)}
        total = path_mean(self._graph, flux, u, links, calculus, paths)
        if is_upwinded(self._model, row, links.axis):
            total += self._upwinding[row].of_law(law, links, calculus)
        return total

    def _law(self, row: int, links: Links, calculus: Calculus) -> Law:
        """The flow's velocity is its mean over each face. If no more than the diffusivity jumps,
        `across` sees to that.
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
