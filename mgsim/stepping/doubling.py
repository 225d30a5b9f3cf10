"""Solutions that are held as values on the grid, and steps whose error comes from doubling."""

import functools
import math
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block
from mgsim.parallel.tiles import aligned
from mgsim.stepping.stepper import Solution, Stepper, relative_error


class GridSolution(Solution):
    """Holds each unknown's values on the grid, in `fields`."""

    def __init__(self, model: Model, domain: Domain) -> None:
        super().__init__(model, domain)
        self.fields = {u: aligned(domain.shape, self.case.dtype) for u in self.case.unknowns}

    def field(self, symbol: Expr) -> np.ndarray:
        return self.fields[symbol]

    def set_fields(self, fields: Mapping[Expr, np.ndarray]) -> None:
        for symbol, values in fields.items():
            np.copyto(self.fields[symbol], values)

    def state(self) -> Mapping[str, Block]:
        return {str(name): Block(array, self.domain.layout) for name, array in self.fields.items()}


class DoublingStepper(GridSolution, Stepper):
    """Estimates its error by step doubling. A subclass's `step` changes `fields` in place."""

    def attempt(self, time: float, length: float) -> float:
        """Two half steps are kept. With order p, their error is (halves - whole) / (2^p - 1)."""
        fields, (start, whole) = list(self.fields.values()), self._copies
        _copy(fields, start)
        error = math.inf
        if self.step(time, length):
            _copy(fields, whole)
            _copy(start, fields)
            if self.step(time, length / 2) and self.step(time + length / 2, length / 2):
                for field, other in zip(fields, whole, strict=True):
                    other -= field
                largest = np.array([[largest_size(a) for a in group] for group in (whole, fields)])
                self.domain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
                differences, self.sizes = largest
                errors = differences / (2 ** (self.error_order - 1) - 1)
                error = relative_error(self.case, errors, np.maximum(self.sizes, self.floors))
        if error > 1:
            _copy(start, fields)
        return error

    @functools.cached_property
    def _copies(self) -> list[list[np.ndarray]]:
        return [[np.empty_like(field) for field in self.fields.values()] for _ in range(2)]


def largest_size(array: np.ndarray) -> float:
    """max |array|, with no temporary array."""
    return float(max(array.max(), -array.min()))


def _copy(sources: list[np.ndarray], targets: list[np.ndarray]) -> None:
    for source, target in zip(sources, targets, strict=True):
        np.copyto(target, source)
