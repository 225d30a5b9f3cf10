"""Chooses each step of a run, and takes it."""

import abc
import math
from fractions import Fraction
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.solvers.controller import MOST_GROWTH, StepController, rung_below
from mgsim.stepping.abilities import History, LimitsSteps
from mgsim.stepping.doubling import largest_size
from mgsim.stepping.events import TimeEvents
from mgsim.stepping.limiter import StepLimiter
from mgsim.stepping.stepper import Solution, SteadySolver, Stepper
from mgsim.stepping.times import equal_step, exact_time

_FIRST = Fraction(1, 1024)
_SHORTEST = 1e-12  # relative to the time, for a step that is chosen before it is tried
_COLLAPSED = 1e-18  # the same for any step. Times are exact, so a fast transient can be followed
_UNDEFINED = 1e-15  # the same for one that fails outright; a shorter one would just change nothing
_HELD_UP = 1e-9  # the same for one that is taken to be held up by a threshold
_MOST_REJECTIONS = 100  # in a row


class StepFailedError(Exception):
    """No step could be taken. The stepper holds finite values."""

    def __init__(self, length: Fraction) -> None:
        self.length = float(length)


class Control(abc.ABC):
    def __init__(self) -> None:
        self._controller = StepController(_FIRST)
        self.rejections = 0

    @property
    def wanted(self) -> Fraction:
        """The next step, if nothing cuts it short."""
        return self._controller.wanted

    @abc.abstractmethod
    def advance(self, time: Fraction, target: Fraction) -> Fraction:
        """Take one step that does not pass `target`, and return its length."""

    def start_afresh(self, time: Fraction) -> None:  # noqa: B027
        """After a jump in the fields or in the equations, earlier steps say nothing of the next."""

    def limit(self, longest: float) -> None:
        """Keep the next step below a length, if it is adaptive."""
        self._controller.limit(longest)

    def take_over(self, other: "Control", time: Fraction) -> None:
        """From the one that controlled an earlier stepper of this run."""
        if time:
            self._controller.wanted = other._controller.wanted
        self.rejections = other.rejections

    def record(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {"wanted_step": str(self._controller.wanted), "rejected_steps": self.rejections}

    def resume(self, record: dict[str, Any]) -> None:
        self._controller.wanted = Fraction(record["wanted_step"])
        self.rejections = record["rejected_steps"]


class FixedSteps(Control):
    """Equal steps up to each target, as long as they can be without exceeding `time.step`."""

    def __init__(self, stepper: Stepper, events: TimeEvents, step: float) -> None:
        super().__init__()
        self._stepper, self._events, self._step = stepper, events, exact_time(step)

    def advance(self, time: Fraction, target: Fraction) -> Fraction:
        length = equal_step(target - time, self._step)
        if switch := self._events.first_switch(time, length):
            length = switch - time
        self._stepper.warnings += self._events.warnings_for(time, length)
        if not self._stepper.step(float(time), float(length)):
            raise StepFailedError(length)
        return length


class AdaptiveSteps(Control):
    """Steps that meet the tolerance, and land on every event.

    Nothing here depends on `time.end`, so a run that is extended takes the steps of one that was
    long from the start.
    """

    def __init__(self, stepper: Stepper, events: TimeEvents, longest: float | None) -> None:
        super().__init__()
        self._stepper, self._events = stepper, events
        self._longest = None if longest is None else exact_time(longest)
        self._limiter = StepLimiter(stepper.model)
        # A watched species seems at rest in a step that spans its turning point.
        self._controller = StepController(_FIRST, MOST_GROWTH / (2 if self._limiter.watched else 1))
        self.start_afresh(Fraction(0))

    def start_afresh(self, time: Fraction) -> None:
        self._controller.limit(max(self._limiter.first_step, 100 * _SHORTEST * float(time)))
        self._limiter.sizes = None

    def advance(self, time: Fraction, target: Fraction) -> Fraction:
        stepper, controller, start = self._stepper, self._controller, float(time)
        if float(controller.wanted) < _COLLAPSED * start:
            raise StepFailedError(controller.wanted)
        for _ in range(_MOST_REJECTIONS):
            length = self._next_length(time, target)
            error = stepper.attempt(start, size := float(length))
            if 1 < error < math.inf and size < _HELD_UP * start and self._limiter.has_thresholds:
                error = self._attempt_from_nothing(start, size, error)
            if controller.judge(size, error, stepper.error_order, stepper.growth):
                controller.limit(self._limiter.longest_step(size, stepper.sizes))
                if isinstance(stepper, LimitsSteps):
                    controller.limit(stepper.longest_step())
                if self._events.may_switch and self._events.switches_at(float(time + length)):
                    self.start_afresh(time + length)
                    if isinstance(stepper, History):
                        stepper.passed_a_switch()
                return length
            self.rejections += 1
            if float(controller.wanted) < (_COLLAPSED if error < math.inf else _UNDEFINED) * start:
                break
        raise StepFailedError(length)

    def record(self) -> dict[str, Any]:
        return super().record() | {"limiter": self._limiter.sizes}

    def resume(self, record: dict[str, Any]) -> None:
        super().resume(record)
        # Release 0.1.0 kept it in the stepper's memory.
        self._limiter.sizes = record.get("limiter", record["memory"].pop("pace", None))

    def _attempt_from_nothing(self, start: float, size: float, error: float) -> float:
        """Try a failed step again, if it would all but create an unknown.

        Where a threshold in a rate does that, no step is short enough for a relative error.
        This one has placed the threshold well enough.
        """
        stepper, unknowns = self._stepper, self._stepper.case.unknowns
        held = np.array([largest_size(stepper.field(u)) for u in unknowns])
        stepper.domain.comm.Allreduce(MPI.IN_PLACE, held, MPI.MAX)
        if len(stepper.sizes) != len(held) or not (is_new := stepper.sizes > 100 * held).any():
            return error
        stepper.floors = is_new * stepper.sizes * 1000 / stepper.case.time.tolerance
        error, stepper.floors = stepper.attempt(start, size), 0.0
        return error

    def _next_length(self, time: Fraction, target: Fraction) -> Fraction:
        controller, events, left = self._controller, self._events, target - time
        if self._longest is not None:
            controller.wanted = min(controller.wanted, self._longest)
        while True:
            wanted, start = controller.wanted, float(time)
            is_near = left <= (reach := 3 * wanted)
            if landing := events.first_landing(time, left if is_near else reach):
                length = equal_step(landing - time, wanted)
            else:
                length = equal_step(left, wanted) if is_near else wanted
            if (size := float(length)) < _SHORTEST * start or not events.hides_a_pulse(start, size):
                return length
            controller.wanted = rung_below(size / 2)


class SteadySolves(Control):
    """A steady state is solved for at the start, and again only if the equations or the fields are
    changed. Time then moves on a little, so that the new state has output of its own. It does
    the same for each part of a solve that comes in parts.
    """

    def __init__(self, solver: SteadySolver) -> None:
        super().__init__()
        self._solver = solver

    def advance(self, time: Fraction, target: Fraction) -> Fraction:
        self._solver.solve()
        return min(_FIRST, target - time)


def build_control(solution: Solution, events: TimeEvents) -> Control:
    if isinstance(solution, SteadySolver):
        return SteadySolves(solution)
    assert isinstance(solution, Stepper)
    settings = solution.case.time
    if settings.step is not None:
        return FixedSteps(solution, events, settings.step)
    return AdaptiveSteps(solution, events, settings.max_step)
