"""Decides when explicit steps stand in for implicit ones.

A moving front keeps implicit steps so short that explicit ones would be stable. Those cost less,
and are longer for the same error. A *spell* of them lasts until stability holds them back.
"""

import dataclasses
import math
from collections.abc import Callable

from mgsim.stepping.explicit import STABLE

_WATCH, _REVIEW = 32, 8  # steps between two estimates of the spectral radius, and while it changes
_STEADY = 0.02  # a relative change of it that does not count
_MOST_SUBSTEPS = 3  # to which a step may grow. They share its bookkeeping
_PAUSE = 512  # implicit steps after a spell that did not pay
_TRIAL = 256  # implicit steps' worth of substeps at the limit of stability, before another try
_SLACK = 1e-3  # an error so far below the tolerance would allow a far longer implicit step


@dataclasses.dataclass
class Spells:
    """So many explicit substeps as are its `worth` cost less than an implicit step.

    A checkpoint keeps all of it.
    """

    worth: int
    is_on: bool = False
    radius: float = 0.0
    countdown: int = _WATCH
    was_mild: bool = False  # whether explicit steps would have served at the last estimate
    rival: float = 0.0  # the last implicit step, until explicit ones have been compared with it
    held: int = 0
    slack: float = _SLACK
    patience: int = _TRIAL  # it doubles with each try

    @classmethod
    def opening(cls, worth: int, radius: float) -> "Spells":
        """For a large grid. Its first steps are short anyway, and its Jacobian is costly."""
        radius = min(radius, 1e300)
        return cls(worth, is_on=True, radius=radius, countdown=_REVIEW, slack=_SLACK / 10)

    def substeps(self, length: float) -> int:
        """For an explicit step, or 0 if it is to be implicit."""
        self.is_on &= length * self.radius <= (max(self.worth, _MOST_SUBSTEPS) + 1) * STABLE
        return max(1, math.ceil(length * self.radius / STABLE)) if self.is_on else 0

    def most_growth(self, length: float, error: float) -> float:
        """It takes more substeps only if a single step of their length would be accurate."""
        needed = length * self.radius / STABLE + 1e-300
        count = _MOST_SUBSTEPS if error * _MOST_SUBSTEPS**3 < 1 else math.ceil(needed)
        return max(1, min(count, _MOST_SUBSTEPS) / needed)

    def note(
        self, length: float, error: float, radius: Callable[[], float], *, is_sure: bool
    ) -> None:
        """After any step that is kept, with its error over the tolerance. Unless the radius
        `is_sure`, a mode that it misses may be holding any step.
        """
        is_held = self.is_on and 1.25 * length * self.radius > STABLE
        may_be_held = is_held or (self.is_on and not is_sure)
        self.held = self.held + self.substeps(length) if may_be_held else 0
        self.countdown -= 1
        if self.countdown > 0:
            return
        earlier, self.radius = self.radius, min(radius(), 1e300)
        if not self.is_on:
            is_mild = length * self.radius < self.worth * STABLE
            self.is_on, self.was_mild = is_mild and self.was_mild, is_mild and not self.was_mild
            self.rival, self.countdown = length, _WATCH
        elif length < self.rival / (self.worth + 1):
            self.is_on, self.countdown = False, _PAUSE
        else:
            is_due = self.held > self.worth * self.patience
            self.is_on = not (is_due or (is_held and error < self.slack))
            self.patience *= 2 if is_due else 1
            has_changed = abs(self.radius - earlier) > _STEADY * earlier
            self.rival, self.countdown = 0.0, _REVIEW if self.is_on and has_changed else _WATCH
