"""Keeps the concentrations that cannot go negative from doing so in an implicit step.

No method above first order does that by itself at every step size. But whatever lies below zero is
known to be error. So it counts against the step, and what is left of it in a step that is kept is
set to zero. The rest of that species is then scaled to make up for it, which keeps its total.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.parallel.domain import Domain
from mgsim.solvers.kernels import field_kernels
from mgsim.solvers.krylov import InnerProduct

# From the species that are negative now, those that the equations keep at or above zero.
Concentrations = Callable[[frozenset[int]], frozenset[int]]


class Extremes(NamedTuple):
    """Of each species over the whole grid, before and after a step. A deficit is minus the lowest
    concentration, and the sizes are those of the deviations.
    """

    old_deficits: np.ndarray
    deficits: np.ndarray
    old_sizes: np.ndarray
    sizes: np.ndarray
    changes: np.ndarray
    errors: np.ndarray


class Bounds:
    """Every method is collective."""

    def __init__(
        self, domain: Domain, dtype: np.dtype, backgrounds: np.ndarray, kept: Concentrations
    ) -> None:
        self._domain, self._kept = domain, kept
        self._backgrounds = backgrounds.astype(dtype).astype(np.float64)
        self._kernel, self._epsilon = field_kernels(dtype)["extremes"], float(np.finfo(dtype).eps)

    def extremes(self, old: np.ndarray, new: np.ndarray, error: np.ndarray) -> Extremes:
        maxima, flat = np.empty((6, len(old))), (len(old), -1)
        self._kernel(
            old.reshape(flat), new.reshape(flat), error.reshape(flat), self._backgrounds, maxima
        )
        if self._domain.comm.size > 1:
            self._domain.comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return Extremes(*maxima)

    def depths(self, found: Extremes) -> np.ndarray:
        """How far below zero each species has gone that should not have."""
        depths = np.zeros(len(found.deficits))
        if max(found.deficits.tolist()) > 0 and (rows := self._concentrations(found)):
            depths[rows] = np.maximum(found.deficits[rows], 0)
        return depths

    def repaired(self, fields: np.ndarray, found: Extremes) -> np.ndarray:
        """In place."""
        if max(found.deficits.tolist()) <= 0:
            return fields
        depths = self.depths(found)
        for row in np.flatnonzero(depths):
            field, background = fields[row], self._backgrounds[row]
            if depths[row] > self._epsilon * found.sizes[row]:
                values = field + background
                above = np.maximum(values, 0)
                kept, lost = self._totals(above, above - values)
                field -= (min(lost / kept, 1) if kept else 0) * above
            np.maximum(field, -background, out=field)
        return fields

    def lowest(self, fields: np.ndarray) -> np.ndarray:
        """For each species, a little less than the least deviation that can follow these fields."""
        found, lowest = self.extremes(fields, fields, fields), np.full(len(fields), -np.inf)
        rows = self._concentrations(found)
        lowest[rows] = -self._backgrounds[rows] - 1e-6 * found.sizes[rows]
        return lowest.astype(fields.dtype)

    def _concentrations(self, found: Extremes) -> list[int]:
        pairs = enumerate(zip(found.old_deficits.tolist(), found.old_sizes.tolist(), strict=True))
        signed = (row for row, (depth, size) in pairs if depth > 1000 * self._epsilon * size)
        return sorted(self._kept(frozenset(signed)))

    def _totals(self, *fields: np.ndarray) -> np.ndarray:
        """Their integrals, to the same bits on any number of ranks."""
        domain, volumes = self._domain, np.ones(())
        for axis, name in enumerate(domain.grid.axes):
            volumes = volumes * domain.layout.along(axis, domain.grid.cell_measures(name))
        return InnerProduct(domain, np.ones(1))([field[None] for field in fields], volumes[None])
