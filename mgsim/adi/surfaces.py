"""Boundary conditions, as what flows into the plane of cells beside a plane of faces.

A flux q depends on the values s on the face, not on those in the cell. With the conductances g of
the two half cells (the far one 0 at an end or a wall) and m the mean of c that they weight,

    s = m + q(s) / (g_near + g_far),

and the near cell receives the share g_near / (g_near + g_far) of q. At a fixed value, s is given
and the cell receives g_near (s - c).
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.adi.medium import Face, Medium, cells_of, ratio
from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.parallel.pencils import Layout
from mgsim.symbolic.centring import change_from_zero, value_at_zero

Halo = list[tuple[np.ndarray, np.ndarray]]  # for each axis, the planes below and above the block
_NEWTON_ITERATIONS = 50


class _Condition(NamedTuple):
    species: int
    where: np.ndarray
    expression: Expr


class Surface:
    """Arrays have the shape (species, *plane), where the plane keeps its axis, with length 1."""

    def __init__(self, medium: Medium, layout: Layout, axis: int, side: int, index: int) -> None:
        case = medium.case
        self.axis, self.side, self.index = axis, side, index - layout.start[axis]
        self._unknowns = case.unknowns
        self._level = max(abs(float(species.background)) for species in case.species.values())
        self.cells = cells_of(layout)
        self.cells[axis] = self.cells[axis].take([self.index], axis)
        self._plane = np.broadcast_shapes(*(i.shape for i in self.cells))
        self._positions = medium.face_positions(self.cells, axis, side)
        self.exposure = float(medium.exposure(self.cells, axis, side).item())

        faces = [medium.face(name, self.cells, axis, side) for name in case.species]
        self.face = face = Face(*(self._stack(parts) for parts in zip(*faces, strict=True)))
        self._resistance = ratio(np.ones(()), face.near + face.far) * ~face.is_fixed
        self.far_weight = np.where(
            self._resistance, face.far * self._resistance, face.is_open / (1 + face.present)
        )
        self.drain = self.exposure * face.near * face.is_fixed
        self._values: list[_Condition] = []
        self._fluxes: list[_Condition] = []
        for number, boundary in enumerate(case.boundary.values()):
            for row, (name, species) in enumerate(case.species.items()):
                # Both sides solve for the same values on the face, so each needs every condition.
                where = (face.boundary[row] == number) & (face.present | face.is_beyond)[row]
                if name in boundary.value and where.any():
                    self._values.append(
                        _Condition(row, where, boundary.value[name] - species.background)
                    )
                elif name in boundary.flux and where.any():
                    self._fluxes.append(
                        _Condition(row, where, centred_flux(case, boundary.flux[name]))
                    )
        self.is_reactive = any(flux.expression.has(*self._unknowns) for flux in self._fluxes)

    def near(self, fields: np.ndarray) -> np.ndarray:
        """A view of the plane of cells, in any array whose last axes are the block's."""
        after = (slice(None),) * (len(self._plane) - 1 - self.axis)
        index: tuple = (..., slice(self.index, self.index + 1), *after)
        return fields[index]

    def far(self, fields: np.ndarray, halo: Halo) -> np.ndarray:
        index = self.index + 2 * self.side - 1
        if 0 <= index < fields.shape[1 + self.axis]:
            return fields.take([index], 1 + self.axis)
        return np.expand_dims(halo[self.axis][self.side], 1 + self.axis)

    def values(self, fields: np.ndarray, halo: Halo, time: float) -> np.ndarray:
        """s, by Newton's method where a flux depends on it. It is NaN if that fails."""
        mean = self.near(fields).astype(np.float64)
        if self.far_weight.any():
            mean += self.far_weight * (self.far(fields, halo) - mean)
        for row, where, expression in self._values:
            np.copyto(mean[row], evaluate(expression, self._positions | {TIME: time}), where=where)
        if not self.is_reactive:
            return mean + self._resistance * self._flux(mean, time) if self._fluxes else mean
        surface, previous = mean, np.inf
        damping = 1.0
        for _ in range(_NEWTON_ITERATIONS):
            residual = mean + self._resistance * self._flux(surface, time) - surface
            change = np.einsum(
                "ij...,j...->i...", self._inverse(self._slopes(surface, time)), residual
            )
            size = np.abs(change).max()
            # A saturating law can throw full steps from one plateau to the other and back.
            damping = damping / 2 if size > 0.9 * previous else min(1.0, 2 * damping)
            surface, previous = surface + damping * change, size
            scale = np.abs(surface) + np.abs(mean)
            if not (np.abs(change) > 1e-13 * scale + 1e-15 * (scale.max() + self._level)).any():
                return surface
        return np.full_like(surface, np.nan)

    def inflow(self, fields: np.ndarray, halo: Halo, time: float) -> np.ndarray:
        """What the conditions add to the near cells, for unit area."""
        surface = self.values(fields, halo, time)
        inflow = self.face.is_fixed * self.face.near * (surface - self.near(fields))
        return (
            inflow + (1 - self.far_weight) * self._flux(surface, time) if self._fluxes else inflow
        )

    def sensitivity(self, fields: np.ndarray, halo: Halo, time: float) -> np.ndarray:
        """The derivative of the near cells' share of q with respect to m, shape (n, n, *plane)."""
        slopes = self._slopes(self.values(fields, halo, time), time)
        response = np.einsum("ik...,kj...->ij...", slopes, self._inverse(slopes))
        return (1 - self.far_weight)[:, None] * response

    def _flux(self, surface: np.ndarray, time: float) -> np.ndarray:
        flux, values = np.zeros(surface.shape), self._arguments(surface, time)
        for row, where, expression in self._fluxes:
            np.copyto(flux[row], evaluate(expression, values), where=where)
        return flux

    def _slopes(self, surface: np.ndarray, time: float) -> np.ndarray:
        slopes, values = np.zeros((len(surface), *surface.shape)), self._arguments(surface, time)
        for (row, where, _), derivatives in zip(self._fluxes, self._derivatives, strict=True):
            for column, derivative in enumerate(derivatives):
                np.copyto(slopes[row, column], evaluate(derivative, values), where=where)
        return np.nan_to_num(slopes, posinf=0, neginf=0) * ~self.face.is_fixed

    def _inverse(self, slopes: np.ndarray) -> np.ndarray:
        """(1 - resistance dq/ds)^-1 on each face."""
        matrices = np.moveaxis(-self._resistance[:, None] * slopes, (0, 1), (-2, -1))
        try:
            return np.moveaxis(np.linalg.inv(matrices + np.eye(len(slopes))), (-2, -1), (0, 1))
        except np.linalg.LinAlgError:
            return np.full_like(slopes, np.nan)

    @functools.cached_property
    def _derivatives(self) -> list[list[Expr]]:
        return [[flux.expression.diff(phi) for phi in self._unknowns] for flux in self._fluxes]

    def _arguments(self, surface: np.ndarray, time: float) -> dict:
        return self._positions | {TIME: time} | dict(zip(self._unknowns, surface, strict=True))

    def _stack(self, parts: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.array([np.broadcast_to(part, self._plane) for part in parts])


def centred_flux(case: Case, flux: Expr) -> Expr:
    """In a form that keeps its relative precision near the background."""
    flux = case.centred(flux)
    if not (flux.has(*case.unknowns) and any(s.background for s in case.species.values())):
        return flux
    if flux.free_symbols <= set(case.unknowns):
        centred = value_at_zero(flux) + change_from_zero(flux)
        return flux if centred.has(sympy.nan) else centred
    return sympy.expand(flux) if flux.is_polynomial(*case.unknowns) else flux


def local_surfaces(medium: Medium, layout: Layout) -> Iterator[Surface]:
    """One for each side of each boundary's planes whose cells this rank holds."""
    sides = (side for boundary in medium.case.boundary.values() for side in boundary.side)
    planes = {(a := medium.names.index(side.axis), side.face(medium.axes[a])) for side in sides}
    for axis, face in sorted(planes):
        for side in (0, 1):
            if 0 <= face - side - layout.start[axis] < layout.shape[axis]:
                yield Surface(medium, layout, axis, side, face - side)
