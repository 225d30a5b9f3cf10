"""What the time loop asks of every method. `abilities` has what only some offer."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import Expr

from mgsim.case.case import Case
from mgsim.model.model import Model
from mgsim.parallel.domain import Domain
from mgsim.parallel.pencils import Block

_EPSILON = {4: 2.0**-23, 8: 2.0**-52}  # by the bytes of a number


class Solution(abc.ABC):
    """The unknowns of a model, as one method holds them. It knows nothing of files or schedules.

    Every method is collective. Fields are named by their symbols, such as phi_X, and are arrays
    in the domain's home layout.
    """

    def __init__(self, model: Model, domain: Domain) -> None:
        self.model, self.case, self.domain = model, model.case, domain
        self.warnings: list[str] = []  # the time loop reports and removes them
        #: Its own small state, which a checkpoint saves as JSON and a restart puts back.
        self.memory: dict[str, Any] = {}
        self.status: str | None = None  # set by a method that decides by itself when a run ends
        self.sizes = np.zeros(0)  # of each unknown over all ranks, in the last adaptive step

    @abc.abstractmethod
    def field(self, symbol: Expr) -> np.ndarray:
        """A field's values, to be read before the next step and not to be changed."""

    @abc.abstractmethod
    def set_fields(self, fields: Mapping[Expr, np.ndarray]) -> None: ...

    @abc.abstractmethod
    def state(self) -> Mapping[str, Block]:
        """The arrays that a checkpoint saves. They are no copies: a restart writes into them."""

    def declared_field(self, symbol: Expr) -> np.ndarray:
        """As `field`, but a deviation counts from the background that the input declares."""
        shift = float(self.case.fields[str(symbol)] - symbol)
        return self.field(symbol) + shift if shift else self.field(symbol)

    def prepare_steps(self) -> None:  # noqa: B027
        """Build what every step will need, so that it counts as part of the set-up."""

    def record(self) -> dict[str, Any]:
        """The `memory` that a checkpoint is to save."""
        return self.memory

    def close(self) -> None:  # noqa: B027
        """Free what Python does not."""


class Stepper(Solution):
    """A solution that advances by steps."""

    #: The estimate of the local error shrinks as this power of the step.
    error_order: int
    #: From the last step to the next: the least gain that repays a new length, and the most.
    growth: tuple[float, float] = 1, np.inf
    #: In an attempt, each unknown's error counts against no less a size than this.
    floors: np.ndarray | float = 0.0

    @abc.abstractmethod
    def step(self, time: float, length: float) -> bool:
        """Take a step. If it gives a value that is not finite, keep finite ones and say False."""

    @abc.abstractmethod
    def attempt(self, time: float, length: float) -> float:
        """Try a step, and return its error over the tolerance. Above 1, it is not taken."""


class SteadySolver(Solution):
    """A solution that goes straight to a steady state."""

    @abc.abstractmethod
    def solve(self) -> None:
        """From the present fields. Raises a `RunError` if it finds none.

        A long solve may do a part at a time. It is called until it sets the `status`.
        """


def relative_error(case: Case, errors: np.ndarray, sizes: np.ndarray) -> float:
    """The worst of each unknown's error over its size, in units of the tolerance.

    The components of a velocity all have the size of the largest.
    """
    if not (np.isfinite(errors).all() and np.isfinite(sizes).all()):
        return np.inf
    if len(sizes) > (species := len(case.species)):
        sizes = np.concatenate(
            [sizes[:species], np.full_like(sizes, sizes[species:].max())[species:]]
        )
    tolerance = case.time.tolerance
    return float((errors / floored_sizes(sizes, case.dtype, tolerance)).max()) / tolerance


def floored_sizes(sizes: np.ndarray, dtype: np.dtype, tolerance: float) -> np.ndarray:
    """Sizes in which no species is asked for an error below the rounding of the largest.

    Otherwise one that starts from nothing, or holds only rounding error, could never meet a
    relative tolerance.
    """
    rounding = 10 * _EPSILON[dtype.itemsize] / tolerance
    return np.maximum(sizes, min(1, rounding) * max(sizes.tolist()) + 1e-30)
