"""Decides when a run has become steady."""

import numpy as np
from mpi4py import MPI

from mgsim.stepping.abilities import GivenFields
from mgsim.stepping.doubling import largest_size
from mgsim.stepping.events import TimeEvents
from mgsim.stepping.scales import error_scales
from mgsim.stepping.stepper import Solution


class Steadiness:
    """Watches t max|dc/dt| / (the largest deviation of c so far), for the worst species.

    The measure is small at the start too, merely because t is. So it counts only once it has been
    above the threshold, and only if no term that depends on time has yet to change.
    """

    def __init__(self, stepper: Solution, events: TimeEvents) -> None:
        self._stepper = stepper
        self._events = events
        self._previous: list[np.ndarray] = []
        self.peaks = [0.0] * len(stepper.case.unknowns)
        self.has_moved = False

    def take_over(self, other: "Steadiness") -> None:
        """From the one that watched an earlier stepper of this run."""
        self._previous, self.peaks, self.has_moved = other._previous, other.peaks, other.has_moved

    def before_step(self) -> None:
        if not self._previous:
            self._previous = [
                self._stepper.declared_field(u).copy() for u in self._stepper.case.unknowns
            ]

    def fields_were_set(self) -> None:
        """After a jump the history is void. A nudge counts as part of the next step. Collective."""
        rows = zip(self._stepper.case.unknowns, self._previous, self.peaks, strict=False)
        jumped = any(
            largest_size(self._stepper.declared_field(u) - old) > p / 10 for u, old, p in rows
        )
        if self._stepper.domain.comm.allreduce(jumped, MPI.LOR):
            self._previous, self.peaks, self.has_moved = [], [0.0] * len(self.peaks), False

    def after_step(self, time: float, length: float) -> bool:
        """Whether the run is steady. Collective."""
        case = self._stepper.case
        assert case.time.steady is not None
        largest = np.zeros((2, len(self._previous)))
        for number, (symbol, previous) in enumerate(
            zip(case.unknowns, self._previous, strict=True)
        ):
            current = self._stepper.declared_field(symbol)
            size = max(largest_size(previous), largest_size(current), self.peaks[number])
            previous -= current
            largest[:, number] = largest_size(previous), size
            np.copyto(previous, current)
        self._stepper.domain.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        changes, peaks = largest
        self.peaks = peaks.tolist()
        scales = error_scales(self._stepper.model, peaks, case.time.steady, time)
        moving = bool((changes / scales).max() * time / length >= case.time.steady)
        self.has_moved |= moving
        return self.has_moved and not moving and self.terms_have_settled(time)

    def terms_have_settled(self, time: float) -> bool:
        """Collective."""
        settings = self._stepper.case.time
        assert settings.steady is not None
        if not self._events.has_settled(time, settings.end, settings.steady):
            return False
        stepper = self._stepper
        return not isinstance(stepper, GivenFields) or stepper.has_settled(time, settings.steady)
