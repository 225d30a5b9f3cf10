"""Finds the steady state to which a start leads.

From a distant start Newton's method may fail, or find a root to which that start does not lead. So
the state moves on in pseudo-time until the method finds a root close by.
"""

import abc
import enum

import numpy as np

from mgsim.solvers.newton import NOISE
from mgsim.solvers.steady.equations import SteadyEquations

# How near a root must be, as a share of each species' range. A start may be a guess at an unstable
# state, but a run in time may pass one by.
FIRST_REACH, _LATER_REACH = 0.1, 0.01


class Doubt(enum.Enum):
    ANOTHER_STATE = enum.auto()  # Newton's method found another root on the way
    NOT_REACHED = enum.auto()  # pseudo-time did not come near this one


class Settling(abc.ABC):
    """A subclass holds the state that moves, in the shape (rows, *block)."""

    most_rounds: int
    is_linear = False

    def __init__(self, equations: SteadyEquations) -> None:
        self.equations = equations

    @property
    @abc.abstractmethod
    def state(self) -> np.ndarray: ...

    @abc.abstractmethod
    def root(self) -> np.ndarray | None:
        """One that Newton's method finds from the state."""

    @abc.abstractmethod
    def march(self, *, is_needed: bool) -> bool:
        """Take a round of steps. False if there can be no more."""

    def settle(self, first_reach: float = FIRST_REACH) -> tuple[np.ndarray | None, Doubt | None]:
        first, spreads = None, np.zeros(())
        for number in range(self.most_rounds):
            state = self.state
            spreads = np.maximum(spreads, self.equations.spreads(state))
            if (root := self.root()) is not None:
                reach = _LATER_REACH if number else first_reach
                if self.is_linear or self.is_near(state, root, reach, spreads):
                    is_alone = first is None or self.is_near(first, root, _LATER_REACH, spreads)
                    return root, None if is_alone else Doubt.ANOTHER_STATE
                first = root if first is None else first
            if not self.march(is_needed=first is None):
                break
        return first, Doubt.NOT_REACHED

    def is_near(self, a: np.ndarray, b: np.ndarray, share: float, spreads: np.ndarray) -> bool:
        """By each species' range and not its size, since a temperature's zero means nothing."""
        equations = self.equations
        gaps, sizes = equations.largest(np.abs(a - b)), equations.largest(np.abs(b))
        allowed = share * np.maximum(spreads, equations.spreads(b)) + 1e-9 * sizes
        return bool((gaps <= allowed + NOISE * sizes.max()).all())
