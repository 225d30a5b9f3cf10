"""Boundary conditions, as what flows through each face of a boundary into the cell beside it.

A flux q depends on the values s on the face, not on those in the cell. With the conductances g of
the two half cells (the far one 0 at an end or a wall) and m the mean of c that they weight,

    s = m + q(s) / (g_near + g_far),

and the near cell receives the share g_near / (g_near + g_far) of q. At a fixed value, s is given
and the cell receives g_near (s - c).
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sympy import Expr, S

from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.methods.finite_volume.medium import Given, Medium, ratio
from mgsim.methods.finite_volume.neighbours import Neighbourhood
from mgsim.methods.finite_volume.stencil import Entries, face_kernels
from mgsim.methods.finite_volume.surface_reaction import SurfaceReaction
from mgsim.methods.finite_volume.surfaces import Surface
from mgsim.model.depletion import depletion_of


class Faces:
    """All the faces of some surfaces, in one list. Those with the same conditions are together.

    Arrays have the shape (faces,) or (species, faces). A face between two cells is listed twice.
    """

    def __init__(
        self, medium: Medium, surfaces: Sequence[Surface], neighbourhood: Neighbourhood
    ) -> None:
        self._medium, self._surfaces, self._neighbourhood = medium, surfaces, neighbourhood
        self._kernels = face_kernels(medium.case.dtype)
        # Both sides solve for the same values on the face, so each needs every condition.
        owners = [
            np.where(s.face.present | s.face.is_beyond, s.face.boundary, -1) for s in surfaces
        ]
        owners = [owner.reshape(len(owner), -1) for owner in owners]
        kinds, kind_of = np.unique(np.hstack(owners), axis=1, return_inverse=True)
        self._order = np.argsort(kind_of.ravel(), kind="stable")
        self.near = self.listed(lambda s: neighbourhood.places(s.cells))
        self.far = self.listed(lambda s: neighbourhood.places_across(*s.place))
        self.exposures = self.listed(lambda s: s.exposure)
        self._is_fixed = self.listed(lambda s: s.face.is_fixed)
        near, far = self.listed(lambda s: s.face.near), self.listed(lambda s: s.face.far)
        self._resistances = ratio(np.ones(()), near + far) * ~self._is_fixed
        unmixed = self.listed(lambda s: s.face.is_open / (1 + s.face.present))
        self._far_weights = np.where(self._resistances, far * self._resistances, unmixed)
        self._shares = self.exposures * (1 - self._far_weights)
        self._drains, self._held, self._fluxes, self._means = np.zeros((4, *near.shape))
        self._weigh = [
            {n: medium.weights(n, *s.place) for n in set(medium.alike)} for s in surfaces
        ]
        # By cell, and within a cell by surface, so that sums do not depend on the ranks.
        self._by_cell = np.lexsort((self._order, self.near))
        self._timed: list[tuple[np.ndarray, Expr, Given]] = []
        self._reactions: list[tuple[slice, SurfaceReaction]] = []
        ends = np.searchsorted(kind_of.ravel()[self._order], np.arange(kinds.shape[1] + 1))
        for kind, start, stop in zip(kinds.T, ends, ends[1:], strict=False):
            self._add_conditions(kind, slice(int(start), int(stop)))
        self._time = np.nan
        if medium.is_constant:
            self.update_drains({})

    def listed(self, values: Callable[[Surface], Any]) -> np.ndarray:
        """An array for these faces, from each surface's values with or without a species axis."""
        parts = []
        for surface in self._surfaces:
            found = np.asarray(values(surface))
            leading = found.shape[: max(0, found.ndim - len(surface.shape))]
            parts.append(np.broadcast_to(found, leading + surface.shape).reshape(*leading, -1))
        return np.ascontiguousarray(np.concatenate(parts, axis=-1)[..., self._order])

    def update_drains(self, given: Given) -> None:
        """Set the coefficients of the fixed values."""
        found = {}
        for surface, functions in zip(self._surfaces, self._weigh, strict=True):
            kinds = {n: surface.spread(weigh(given)[1]) for n, weigh in functions.items()}
            found[surface] = np.array([kinds[n] for n in self._medium.alike])
        self._drains[...] = self.listed(found.__getitem__)

    def update(self, fields: np.ndarray, time: float) -> None:
        """Set the values and the fluxes. The halo must be that of the fields."""
        if time != self._time:
            self._time = time
            for target, expression, positions in self._timed:
                target[...] = evaluate(expression, {**positions, TIME: time})
        if self._reactions:
            self._find_means(fields)
            for _, reaction in self._reactions:
                reaction.solve(time)

    def add_inflow(self, fields: np.ndarray, result: np.ndarray, cells: slice) -> None:
        """After `update`, add what enters some of the flattened block's cells."""
        faces = self._by_cell[
            slice(*np.searchsorted(self._sorted_cells, [cells.start, cells.stop]))
        ]
        given = self.near, self._drains, self._held, self._shares, self._fluxes
        self._kernels["add_inflow"](_rows(fields), faces, *given, _rows(result))

    def bind(self, fields: np.ndarray, result: np.ndarray) -> Callable[[float], None]:
        """`update` and `add_inflow` for these arrays, as a function of the time."""
        given, found = _rows(fields), _rows(result)
        arrays = self._by_cell, self.near, self._drains, self._held, self._shares, self._fluxes
        add_inflow = functools.partial(self._kernels["add_inflow"], given, *arrays, found)

        def apply(time: float) -> None:
            self.update(given, time)
            add_inflow()

        return apply

    def add_drainage(self, change: np.ndarray, result: np.ndarray) -> None:
        """Add the part of the Jacobian's product that comes from fixed values."""
        given = self.near, self._drains, self._zeros, self._zeros, self._zeros
        self._kernels["add_inflow"](_rows(change), self._by_cell, *given, _rows(result))

    def inflows(self, fields: np.ndarray, species: int) -> np.ndarray:
        """After `update`, what each face adds to the rate in its near cell."""
        fixed = self._drains[species] * (self._held[species] - fields[species].take(self.near))
        return fixed + self._shares[species] * self._fluxes[species]

    def values(self, fields: np.ndarray) -> np.ndarray:
        """After `update`, s."""
        self._find_means(fields)
        return self._means + self._resistances * self._fluxes

    def drain_entries(self) -> Iterator[Entries]:
        for species in np.flatnonzero(self._is_fixed.any(axis=1)).tolist():
            yield Entries(species, species, self.near, self.near, -self._drains[species])

    def reaction_entries(self) -> Iterator[Entries]:
        """After `update`. Those for a face's own cell have one array as `cells` and `places`."""
        for faces, reaction in self._reactions:
            near, shares = self.near[faces], self._shares[reaction.changes, None, faces]
            responses = shares * reaction.sensitivity() * ~self._is_fixed[reaction.reads, faces]
            for column, read in enumerate(reaction.reads):
                weights = self._far_weights[read, faces]
                has_far = weights.any()
                for row, response in zip(reaction.changes, responses[:, column], strict=True):
                    yield Entries(row, read, near, near, response * (1 - weights))
                    if has_far:
                        yield Entries(row, read, near, self.far[faces], response * weights)

    def _add_conditions(self, owners: np.ndarray, faces: slice) -> None:
        model, names = self._medium.model, list(self._medium.case.boundary)
        positions = {x: values[faces] for x, values in self._positions.items()}
        given, fluxes = [], [S.Zero] * len(owners)
        for row in np.flatnonzero(owners >= 0):
            unknown, boundary = model.species[row].unknown, names[owners[row]]
            if (value := model.species[row].conditions[boundary].value) is not None:
                given.append((self._held[row, faces], value - unknown.background))
            fluxes[row] = depletion_of(model).fluxes.get((unknown.name, boundary), S.Zero)
        if any(model.case.centred(flux).has(*model.case.unknowns) for flux in fluxes):
            arrays = faces, self._means, self._resistances, self._fluxes
            self._reactions.append((faces, SurfaceReaction(model, fluxes, positions, *arrays)))
        else:
            given += zip(self._fluxes[:, faces], map(model.case.centred, fluxes), strict=True)
        for target, expression in given:
            if expression.has(TIME):
                self._timed.append((target, expression, positions))
            else:
                target[...] = evaluate(expression, positions)

    def _find_means(self, fields: np.ndarray) -> None:
        places = self._neighbourhood.halo, self.near, self.far, self._far_weights
        self._kernels["face_means"](_rows(fields), *places, self._is_fixed, self._held, self._means)

    @functools.cached_property
    def _positions(self) -> dict[Expr, np.ndarray]:
        found = {s: self._medium.face_positions(*s.place) for s in self._surfaces}
        axes = self._medium.model.axes
        return {x: self.listed(lambda s, x=x: found[s][x]) for x in axes}  # type: ignore[misc]

    @functools.cached_property
    def _sorted_cells(self) -> np.ndarray:
        return self.near[self._by_cell]

    @functools.cached_property
    def _zeros(self) -> np.ndarray:
        return np.zeros_like(self._held)


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1)
