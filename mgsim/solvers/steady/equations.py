"""What a discretisation offers for its steady states, where M du/dt = F(u) = 0 with t frozen.

An array stacks the unknowns' deviations on the grid, in the shape (rows, *block), in double
precision. M is 1, or 0 in the rows of fields. J is dF/du. Every method is collective.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.geometry.faces import Geometry
from mgsim.model.model import Model
from mgsim.parallel.collective import summed
from mgsim.parallel.domain import Domain
from mgsim.parallel.noise import standard_normal

_KEPT = 1 << 18  # random numbers that are kept for the next use of their streams

Map = Callable[[np.ndarray], np.ndarray]  # returns a new array


class Frame(NamedTuple):
    """That in which a state is steady. It adds (velocity . grad + rotation) u to F."""

    velocity: np.ndarray  # by axis
    rotation: np.ndarray  # among the rows, shape (rows, rows)


class Preconditioner(NamedTuple):
    """A matrix P that is near A = shift M - J."""

    solve: Map  # P^-1 r
    defect: Map | None  # P^-1 A v - v; None if P is A
    close: Callable[[], object] = lambda: None


class Factors:
    """The last factorisation, of `shift` M - J for the Jacobian that has a `mark`.

    If it `serves_nearby`, one that `is_for_newton` also preconditions other Jacobians.
    """

    def __init__(self, *, serves_nearby: bool = False) -> None:
        self.serves_nearby = serves_nearby
        self.clear()

    def clear(self) -> None:
        self.solve: Map | None = None
        self.shift: complex = math.inf
        self.mark: object = None
        self.is_for_newton = False


class Linearised(abc.ABC):
    """J at one state, with its frame's terms. It is good until the equations make the next."""

    #: About the size of J's largest eigenvalue.
    fastest_rate: float
    #: And of the error that rounding gives the smallest.
    noise: float
    #: Whether its preconditioner is a factorisation.
    is_direct = False
    #: Whether it is good for longer, and takes little memory.
    may_be_kept = False
    #: Whether a shift may be complex. The arrays of its preconditioner then are too.
    takes_complex_shifts = True
    #: For each field, a size that the other rows would give it at least. It may be 0 by symmetry.
    least_sizes: np.ndarray | float = 0.0
    #: As `wedge`, for the J of its preconditioner, if that has known eigenvalues.
    approximate_wedge = math.inf

    def abscissa(self) -> float:
        """A bound on Re(lambda) alone. It may be infinite."""
        return math.inf

    def wedge(self) -> float:
        """A bound on Re(lambda) + |Im(lambda)| for all its eigenvalues. It may be infinite."""
        return math.inf

    @abc.abstractmethod
    def slow_rate(self, project: Map, neutral: int) -> float:
        """About the size of its smallest few, among the changes that `project` leaves, if so many
        of them may be zero.
        """

    @abc.abstractmethod
    def preconditioner(self, shift: complex, slow_rate: float) -> Preconditioner: ...


class SteadyEquations(abc.ABC):
    #: Of the central differences that give `derivative`.
    order = 2
    #: Whether it keeps concentrations from going negative, and has ramps where they run out.
    is_monotone = False
    #: Whether it works the fields out from the other rows, and leaves their own rows alone.
    eliminates_fields = False
    #: Whether its `time` may be changed, and a t in any term would leave it as fast as it is.
    takes_any_time = False
    #: What to try if its linear solves fail.
    remedy: str

    def __init__(self, model: Model, domain: Domain, time: float) -> None:
        self.model, self.domain, self.time = model, domain, time
        self.shape = (len(model.held), *domain.shape)
        self.unknowns = len(model.held) * math.prod(domain.grid.shape)  # on all ranks
        self.mass = self.by_row([float(e.unknown.has_time_derivative) for e in model.held])
        #: 1 in the rows by which a change is measured. A field follows from the others, if any.
        self.leads = self.mass if self.mass.any() else self.mass + 1
        self.backgrounds = self.by_row([float(e.unknown.background) for e in model.held])
        self._streams: dict[str, np.ndarray] = {}

    @abc.abstractmethod
    def rates(self, state: np.ndarray) -> np.ndarray:
        """F."""

    @abc.abstractmethod
    def linearise(
        self, state: np.ndarray, scales: np.ndarray, frame: Frame, factors: Factors
    ) -> Linearised:
        """`scales` are the sizes of the rows, shaped `by_row`. It may keep its own in `factors`."""

    def derivative(self, array: np.ndarray, axis: int) -> np.ndarray:
        """Along an axis of equal cells. Beyond a closed end, the array is taken to be flat."""
        line, reach = list(self.domain.grid.axes.values())[axis], self.order // 2
        result, below, above = np.zeros_like(array), array, array
        for distance in range(1, reach + 1):
            below, above = self.beside(below, axis, 0), self.beside(above, axis, 1)
            weight = math.comb(2 * reach, reach - distance) / math.comb(2 * reach, reach)
            result -= (-1) ** distance * weight / distance * (above - below)
        return result * (line.size / line.length)

    def beside(self, array: np.ndarray, axis: int, side: int) -> np.ndarray:
        """The values of each cell's neighbour below or above. At a closed end, its own."""
        line, layout = list(self.domain.grid.axes.values())[axis], self.domain.layout
        result = np.roll(array, 1 - 2 * side, axis + 1)
        plane = self.domain.pencils.neighbours(array, axis)[side]
        if len(layout.shape) == 1 and self.domain.comm.size > 1:  # a closure's one axis
            ends = self.domain.comm.allgather(array[:, side - 1])
            plane = ends[(self.domain.comm.rank + 2 * side - 1) % len(ends)]
        edge = layout.slices[axis].stop == line.size if side else not layout.start[axis]
        own = np.moveaxis(array, axis + 1, 0)[-side]
        np.moveaxis(result, axis + 1, 0)[-side] = own if edge and not line.periodic else plane
        return result

    @functools.cached_property
    def measures(self) -> list[np.ndarray]:
        """For each row, the cells' volumes, or the areas on which they hold a surface species."""
        case, layout = self.model.case, self.domain.layout
        lines = (layout.along(a, case.grid.cell_measures(x)) for a, x in enumerate(case.grid.axes))
        found = [functools.reduce(np.multiply, lines)] * self.shape[0]
        for row in self.model.surface_species:
            found[row] = Geometry(case).surface(self.model.held[row].unknown.name, layout.cells)[0]
        return found

    def by_row(self, values: object) -> np.ndarray:
        """A number for each row, shaped to broadcast."""
        return np.reshape(np.asarray(values) + 0.0, (-1, *[1] * len(self.domain.shape)))

    def largest(self, array: np.ndarray) -> np.ndarray:
        """The largest value of each row on any rank, shaped `by_row`. NaN counts as infinite."""
        return self.by_row(self.domain.largest_by_row(array))

    def spreads(self, array: np.ndarray) -> np.ndarray:
        """Each row's largest value less its smallest."""
        return self.largest(array) + self.largest(-array)

    def means(self, array: np.ndarray) -> np.ndarray:
        """Of each row over the cells, whatever their sizes. Shaped `by_row`."""
        sums = summed(self.domain.comm, array.reshape(len(array), -1).sum(axis=1))
        return self.by_row(sums / math.prod(self.domain.grid.shape))

    def variation(self, array: np.ndarray) -> np.ndarray:
        return array - self.means(array)

    def at_the_peak(self, heights: np.ndarray, arrays: list[np.ndarray]) -> list[float]:
        """Their values at the first place where `heights` is nearly at its largest."""
        cells, count = self.domain.layout.indices(), math.prod(self.domain.grid.shape)
        places = cells.astype(np.int64) + count * self.by_row(np.arange(len(heights))).astype(
            np.int64
        )
        is_high = heights >= 0.9999 * self.largest(heights).max()
        first = self.domain.comm.allreduce(
            places[is_high].min(initial=count * len(heights)), MPI.MIN
        )
        return [self.dot(array, places == first) for array in arrays]

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(summed(self.domain.comm, np.vdot(a, b)))

    def random(self, stream: str) -> np.ndarray:
        """Standard normal values, the same on any number of ranks."""
        if stream in self._streams:
            return self._streams[stream].copy()
        cells = self.domain.layout.indices()
        found = np.array([standard_normal(0, f"{stream}/{n}", cells) for n in range(self.shape[0])])
        if (len(self._streams) + 1) * found.size <= _KEPT:
            self._streams[stream] = found.copy()
        return found


def in_parts(linear: Map, array: np.ndarray) -> np.ndarray:
    """A real linear map, of an array that may be complex."""
    if not np.iscomplexobj(array):
        return linear(array)
    return linear(np.ascontiguousarray(array.real)) + 1j * linear(np.ascontiguousarray(array.imag))


def independent(
    equations: SteadyEquations, arrays: list[np.ndarray], least: float
) -> tuple[list[int], np.ndarray]:
    """The numbers of those that keep more than the share `least` of their length at right angles
    to the earlier ones; and the matrix of their inner products.
    """
    own = np.array([[np.vdot(a, b) for a in arrays] for b in arrays]).reshape([len(arrays)] * 2)
    products, kept = summed(equations.domain.comm, own), list[int]()
    lengths = np.sqrt(np.diag(products))
    for number in np.flatnonzero(lengths):
        trial = [*kept, int(number)]
        cosines = products[np.ix_(trial, trial)] / np.outer(lengths[trial], lengths[trial])
        if np.linalg.eigvalsh(cosines)[0] > least**2:
            kept = trial
    return kept, products[np.ix_(kept, kept)]
