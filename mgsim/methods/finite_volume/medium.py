"""The finite-volume coefficients that regions and boundaries give.

Along an axis, cell j lies between the faces j and j + 1, and diffusion adds to its dc/dt

    lower_j (c_(j-1) - c_j) + upper_j (c_(j+1) - c_j) + fixed_j (value - c_j).

A half cell conducts with g = 2 D / width, and two in series with 1 / (1 / g + 1 / g'). Each
coefficient is such a conductance, times the face's area over the cell's volume. A drift or a
curvature, which is no divergence, adds the central difference through the three nearest points.

All is worked out from the model's expressions, so any rank can do it for any cells.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions.evaluate import evaluate
from mgsim.geometry.faces import Cells, Geometry
from mgsim.model.model import Model
from mgsim.parallel.pencils import Layout

Given = Mapping[Expr, Any]  # the time, and any field that the coefficients hold
# For the same side of some cells, the coefficients of the neighbour and of a fixed value.
Weights = Callable[[Given], tuple[np.ndarray, np.ndarray]]


class Couplings(NamedTuple):
    """Each has length 1 along the axes on which none of them depends."""

    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray


class Part(NamedTuple):
    """A coefficient, where it is taken, and the two weights for a unit of it."""

    coefficient: Expr
    place: Given
    to_neighbour: np.ndarray
    to_value: np.ndarray


class Face(NamedTuple):
    """What one species meets at the same side of some cells."""

    present: np.ndarray
    is_beyond: np.ndarray
    near: np.ndarray  # the conductance of the cell's own half
    far: np.ndarray  # that of the neighbour's half; 0 if nothing passes between them
    is_open: np.ndarray  # whether it is beyond, with no wall or fixed value between
    boundary: np.ndarray  # the number of the boundary whose condition holds, or -1
    is_fixed: np.ndarray


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """With 0 for a division by 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


class Medium(Geometry):
    """Species go by their numbers. `factor` multiplies every diffusivity."""

    def __init__(self, model: Model, factor: float = 1.0) -> None:
        super().__init__(model.case)
        self.model, self._factor = model, factor
        kinds: dict[Hashable, int] = {}
        #: For each species, the first one whose coefficients are the same everywhere.
        self.alike = [kinds.setdefault(self._kind(n), n) for n in range(len(model.species))]
        parts = (part for row in model.coefficients for along in row for part in along)
        self.is_constant = not any(map(self._varies, parts))

    def face(self, species: int, cells: Cells, axis: int, side: int) -> Face:
        """A diffusivity that changes in time counts as 1."""
        equation, (neighbours, passes) = self.model.species[species], self.across(cells, axis, side)
        owner, is_fixed, is_wall = np.array(-1), np.array(False), np.array(False)
        for number, name in enumerate(self.case.boundary):
            condition = equation.conditions.get(name)
            if condition and (here := self.covered(name, cells, axis, side)).any():
                owner = np.where(here, number, owner)
                is_fixed = np.where(here, condition.value is not None, is_fixed)
                is_wall = np.where(here, condition.is_wall, is_wall)
        present, is_beyond = (self.exists([equation.unknown.name], c) for c in (cells, neighbours))
        is_beyond = passes & is_beyond
        is_open = is_beyond & ~is_fixed & ~(is_wall & present)
        place = self.face_positions(cells, axis, side)
        near, far = (self._conductance(species, c, axis, place) for c in (cells, neighbours))
        return Face(present, is_beyond, near, far * is_open, is_open, owner, is_fixed)

    def weights(self, species: int, cells: Cells, axis: int, side: int) -> Weights:
        return self.summed(cells, self.parts(species, cells, axis, side))

    def parts(self, species: int, cells: Cells, axis: int, side: int) -> list[Part]:
        """That of diffusion, and then those of any drift and curvature."""
        face, own = self.face(species, cells, axis, side), self.model.coefficients[species][axis]
        centres, exposure = self.positions(cells), self.exposure(cells, axis, side)
        parts = [
            Part(
                own.diffusivity if self._varies(own.diffusivity) else sympy.S.One,
                self.face_positions(cells, axis, side),
                exposure * ratio(face.near * face.far, face.near + face.far),
                exposure * face.near * face.is_fixed,
            )
        ]
        gap, other = self.gaps(cells, axis, side)
        for coefficient, top in [(own.drift, (1 - 2 * side) * other), (own.curvature, 2 + 0 * gap)]:
            if coefficient != 0:
                unit = ratio(top, gap * (gap + other))
                parts.append(Part(coefficient, centres, unit * face.is_open, unit * face.is_fixed))
        return parts

    def gaps(self, cells: Cells, axis: int, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances to the next centre or end: on this side, and on the other."""
        gaps = np.diff(self.axes[axis].centres_and_ends)
        return gaps[cells[axis] + side], gaps[cells[axis] + 1 - side]

    def summed(self, cells: Cells, parts: list[Part]) -> Weights:
        is_free = evaluate(self.model.is_free, self.positions(cells)) != 0
        parts = [Part(c, x, a * is_free, b * is_free) for c, x, a, b in parts]
        parts = [part for part in parts if part[2].any() or part[3].any()] or parts[:1]

        def weights(given: Given) -> tuple[np.ndarray, np.ndarray]:
            passing = fixed = np.zeros(())
            for coefficient, place, to_neighbour, to_value in parts:
                value = np.where(is_free, evaluate(coefficient, {**place, **given}), 0)
                passing, fixed = passing + value * to_neighbour, fixed + value * to_value
            return passing, fixed

        return weights

    def couplings(self, layout: Layout, axis: int) -> list[Couplings]:
        """For each species, in a medium that `is_constant`."""
        found = {species: self._couplings(species, layout, axis) for species in set(self.alike)}
        return [found[species] for species in self.alike]

    def _couplings(self, species: int, layout: Layout, axis: int) -> Couplings:
        cells = layout.cells
        (lower, below), (upper, above) = (self.weights(species, cells, axis, s)({}) for s in (0, 1))
        arrays = list(np.broadcast_arrays(lower, upper, below + above))
        for other in range(len(cells)):
            if other != axis and all((a == a.take([0], other)).all() for a in arrays):
                arrays = [a.take([0], other) for a in arrays]
        return Couplings(*(np.ascontiguousarray(a) for a in arrays))

    def _conductance(self, species: int, cells: Cells, axis: int, face: Given) -> np.ndarray:
        """The diffusivity is the cell's, since it may jump. A closure's is that on the face."""
        diffusivity = self.model.coefficients[species][axis].diffusivity
        place = face if self.case.is_closure else self.positions(cells)
        value = 1.0 if self._varies(diffusivity) else evaluate(diffusivity, place)
        return 2 * self._factor * value / np.diff(self.axes[axis].faces)[cells[axis]]

    def _varies(self, coefficient: Expr) -> bool:
        return not coefficient.free_symbols <= set(self.symbols)

    def _kind(self, species: int) -> Hashable:
        equation = self.model.species[species]
        conditions = ((name, c.value is None, c.is_wall) for name, c in equation.conditions.items())
        place = equation.unknown.presence, self.case.surface_species.get(equation.unknown.name)
        return tuple(self.model.coefficients[species]), place, tuple(conditions)
