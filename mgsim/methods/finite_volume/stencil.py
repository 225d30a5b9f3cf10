"""Transport between cells as a list of neighbours and weights, for any number of axes.

It serves small grids, coefficients that change in time, and every sparse Jacobian. A large grid
takes its residual from the tuned kernel in `diffusion`, which stores far less.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mgsim.kernels.cache import Compiled, compile_module
from mgsim.methods.finite_volume.medium import Given, Medium
from mgsim.methods.finite_volume.neighbours import Neighbourhood
from mgsim.parallel.domain import Domain


class Entries(NamedTuple):
    """Of a Jacobian: how one species at some places acts on another in some cells.

    Those that share a row and a column add up.
    """

    row_species: int
    column_species: int
    cells: np.ndarray
    places: np.ndarray  # as in `Neighbourhood`
    values: np.ndarray


def face_kernels(dtype: np.dtype) -> dict[str, Compiled]:
    fields, places, table = f"{dtype.name}[:, ::1], ", "intp[::1], ", "float64[:, ::1], "
    signatures = (
        ("exchange", f"void({fields * 2}intp[:, ::1], {dtype.name}[:, :, ::1], {places}{fields})"),
        ("face_means", f"void({fields * 2}{places * 2}{table}boolean[:, ::1], {table * 2})"),
        ("add_inflow", f"void({fields}{places * 2}{table * 4}{fields})"),
        ("start_reaction", f"void({table}{places}intp, {table})"),
        ("combine_rates", f"void({table * 2}intp, {table})"),
    )
    return compile_module(Path(__file__).with_name("face_kernels.py"), signatures)


class Stencil:
    """`weights` has the shape (kinds of species, sides, cells), and the neighbours' `places`
    the shape (sides, cells). `Faces` adds the fixed values.
    """

    def __init__(self, medium: Medium, domain: Domain, neighbourhood: Neighbourhood) -> None:
        model, cells = medium.model, domain.layout.cells
        self._shape, self._neighbourhood = domain.shape, neighbourhood
        moves = np.array([[any(c != 0 for c in along) for along in r] for r in model.coefficients])
        sides = [(int(axis), side) for axis in np.flatnonzero(moves.any(axis=0)) for side in (0, 1)]
        firsts = sorted({species for species in medium.alike if moves[species].any()})
        self._kinds = np.array([firsts.index(n) if n in firsts else -1 for n in medium.alike])
        self._weigh = [[medium.weights(n, cells, *side) for side in sides] for n in firsts]
        across = [neighbourhood.places_across(cells, *side) for side in sides]
        self.places = np.array(across, np.intp).reshape(len(sides), neighbourhood.count)
        self.weights = np.zeros((len(firsts), *self.places.shape), model.case.dtype)
        self._kernel = face_kernels(model.case.dtype)["exchange"]
        if medium.is_constant:
            self.update({})

    def update(self, given: Given) -> None:
        for rows, functions in zip(self.weights, self._weigh, strict=True):
            for row, weigh in zip(rows, functions, strict=True):
                row.reshape(self._shape)[...] = weigh(given)[0]

    def bind(self, fields: np.ndarray, result: np.ndarray) -> Callable[[], None]:
        """A function that sets the result. The halo must be that of the fields."""
        given, found = (array.reshape(len(array), -1) for array in (fields, result))
        arguments = given, self._neighbourhood.halo, self.places, self.weights, self._kinds, found
        return lambda: self._kernel(*arguments)

    def entries(self) -> Iterator[Entries]:
        cells, drains = np.arange(self._neighbourhood.count), self.weights.sum(axis=1, dtype=float)
        for species, kind in enumerate(self._kinds):
            if kind >= 0:
                yield Entries(species, species, cells, cells, -drains[kind])
                for places, weights in zip(self.places, self.weights[kind], strict=True):
                    yield Entries(species, species, cells, places, weights)
