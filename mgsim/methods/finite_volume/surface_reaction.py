"""Fluxes through a boundary that depend on the values on its faces, however fast they are.

The fluxes are written as q = sum over r of b_r rho_r(s), with independent directions b in species
space. With m and R the means and the resistances of `Faces`, the face values s and the rates x obey

    s = m + R sum b_r x_r,        x_r = rho_r(s).

Both are solved for, and q is taken from x. Putting s into rho instead would subtract two numbers as
large as the rate constant, and leave nothing of the flux.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.case.case import Case
from mgsim.expressions.nodes import TIME, Absolute, Bracket, Equal, Where, exact
from mgsim.methods.finite_volume.stencil import face_kernels
from mgsim.model.centring import change_from_zero, value_at_zero
from mgsim.model.depletion import depletion_of
from mgsim.model.kinetics import separate_reactions
from mgsim.model.model import Model
from mgsim.solvers.pointwise import PointwiseNewton, PointwiseSystem

_DOUBLE = np.dtype(np.float64)
_PIVOT = 1e150


class SurfaceReaction:
    """For some `faces` that all have the same `fluxes`, one for each species, in the input's names.
    Any rows after those of the species stand for the model's reductions, which are only read.

    `means`, `resistances` and `result` have the shape (species, all faces). `solve` reads the
    first, and writes q to the last.
    """

    def __init__(
        self,
        model: Model,
        fluxes: Sequence[Expr],
        positions: Mapping[Expr, np.ndarray],
        faces: slice,
        means: np.ndarray,
        resistances: np.ndarray,
        result: np.ndarray,
    ) -> None:
        parts = separate_reactions(model.case, fluxes)
        laws = [centred_flux(model.case, part.expression) for part in parts]
        symbols = [*model.case.unknowns, *model.reductions]
        #: The species that the rates read, and those that they change.
        self.reads = [n for n, phi in enumerate(symbols) if any(law.has(phi) for law in laws)]
        self.changes = [n for n, flux in enumerate(fluxes) if flux != 0]
        self._directions = np.array([part.direction for part in parts], np.float64).T.copy()
        values = [symbols[n] for n in self.reads]
        m, r = (sympy.symbols(f"{name}:{len(values)}", cls=sympy.Dummy) for name in "mr")
        rates, scale = sympy.symbols(f"x:{len(laws)}", cls=sympy.Dummy), sympy.Dummy()
        q = [sum(p.direction[n] * x for p, x in zip(parts, rates, strict=True)) for n in self.reads]
        # `scale` gives every equation the unit of a concentration, so that pivots can be compared.
        # A value that is bound, or has no resistance, is kept exact by making its row the pivot.
        self._is_bound = np.isin(self.reads, model.surface_species)[:, None]
        weights = [
            Where(S.One if is_bound else Equal(b, 0), exact(_PIVOT), 1)
            for b, (is_bound,) in zip(r, self._is_bound, strict=True)
        ]
        parts_of_rows = zip(weights, values, m, r, q, strict=True)
        equations = [w * Bracket(s - a - b * flux) for w, s, a, b, flux in parts_of_rows]
        equations += [scale * x - scale * law for x, law in zip(rates, laws, strict=True)]
        gross = (
            sum(Absolute(p.direction[n] * x) for p, x in zip(parts, rates, strict=True))
            for n in self.reads
        )
        roundings = [2e-15 * (Absolute(a) + b * c) for a, b, c in zip(m, r, gross, strict=True)]
        levels = [level for level in depletion_of(model).levels if level.species in self.reads]
        system = PointwiseSystem(
            equations,
            [*values, *rates],
            fields=[*m, *r, scale],
            scalars=[TIME],
            floors=[*roundings, *[S.Infinity] * len(rates)],
            origins=[
                *np.pad(model.backgrounds, (0, len(model.reductions)))[self.reads],
                *[0.0] * len(rates),
            ],
            levels=[(self.reads.index(n), position, width) for n, position, width in levels],
            dtype=_DOUBLE,
            coordinates=positions,
            is_small=True,
        )
        self._resistances = resistances[:, faces]
        largest = resistances[self.reads, faces].max(axis=0, initial=0)
        given = [array[n, faces] for array in (means, resistances) for n in self.reads]
        self._newton = newton = PointwiseNewton(system, [*given, np.where(largest, largest, 1)])
        kernels, reads = face_kernels(model.case.dtype), np.array(self.reads, np.intp)
        self._start = partial(kernels["start_reaction"], means, reads, faces.start, newton.values)
        found = newton.values[len(reads) :]
        self._finish = partial(
            kernels["combine_rates"], self._directions, found, faces.start, result
        )

    def solve(self, time: float) -> None:
        """Always from the means, so that the result depends on nothing earlier. NaN if it fails."""
        self._start()
        self._newton.solve(time)
        self._finish()

    def sensitivity(self) -> np.ndarray:
        """After a solve, dq/dm, with the shape (`changes`, `reads`, faces)."""
        responses = self._newton.responses(len(self.reads))[:, len(self.reads) :]
        is_pivot = self._is_bound | (self._resistances[self.reads] == 0)
        responses *= np.where(is_pivot, _PIVOT, 1)[:, None]
        return (self._directions[self.changes, None, :, None] * responses).sum(axis=2)


def centred_flux(case: Case, flux: Expr) -> Expr:
    """In a form that keeps its relative precision near the background."""
    flux = case.centred(flux)
    if not (flux.has(*case.unknowns) and any(s.background for s in case.species.values())):
        return flux
    if flux.free_symbols <= set(case.unknowns):
        centred = value_at_zero(flux) + change_from_zero(flux)
        return flux if centred.has(sympy.nan) else centred
    return sympy.expand(flux) if flux.is_polynomial(*case.unknowns) else flux
