"""`time.stop`: ends a run at the moment at which a test on its solution comes true.

The test is made of comparisons a < b, each with the margin g = b - a. They are evaluated after
every step. If the test has come true, the step is taken again to the root of g, which Brent's
method finds. Steps are also kept so short that no margin can cross zero and return within one.
"""

import copy
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mgsim.case.case import Case
from mgsim.diagnostics.measurements import Measurements
from mgsim.expressions import nodes
from mgsim.stepping.abilities import History, Resumes
from mgsim.stepping.control import Control
from mgsim.stepping.stepper import Solution


class Reading(NamedTuple):
    """The test at one time. The lists have an entry for each comparison."""

    time: float
    holds: bool
    truths: list[bool]
    margins: list[float]
    sizes: list[float]  # the larger of |a| and |b|


class SavedState:
    """What a step changes, so that it can be taken again. `memory` is any besides the stepper's."""

    def __init__(self, stepper: Solution, control: Control, memory: dict[str, Any]) -> None:
        self._stepper, self._control, self._memories = stepper, control, (stepper.memory, memory)
        self._arrays: dict[str, np.ndarray] = {}

    def save(self) -> None:
        for name, block in self._stepper.state().items():
            if name not in self._arrays:
                self._arrays[name] = np.empty_like(block.array)
            np.copyto(self._arrays[name], block.array)
        self._saved = copy.deepcopy(self._memories), self._control.record()

    def restore(self) -> None:
        """A multistep method starts afresh, since its history was not saved."""
        stepper, (memories, control) = self._stepper, copy.deepcopy(self._saved)
        for name, block in stepper.state().items():
            np.copyto(block.array, self._arrays[name])
        for memory, saved in zip(self._memories, memories, strict=True):
            memory.clear()
            memory.update(saved)
        self._control.resume(control | {"memory": {}})
        if isinstance(stepper, Resumes):
            stepper.resumed(None)
        if isinstance(stepper, History):
            stepper.forget()


class StopTest:
    """Every method that measures or steps is collective."""

    def __init__(self, case: Case, measure: Callable[[float], Measurements]) -> None:
        assert case.time.stop is not None
        self._measure, self._tolerance = measure, case.time.tolerance
        self._parts = {"test": case.time.stop}
        comparisons = nodes.comparisons(case.time.stop)
        for number, comparison in enumerate(comparisons):
            a, b = comparison.args
            self._parts |= {f"{number}": comparison, f"a{number}": a, f"b{number}": b}
        self._numbers = range(len(comparisons))
        #: After the last three steps. A checkpoint saves them.
        self.readings: list[Reading] = []
        self.saved: SavedState | None = None  # to be dropped with its stepper
        self._can_repeat = not case.noises  # a step that is taken again would have other noise

    def step(
        self,
        step_from: Callable[[Fraction, Fraction], Fraction],
        start: Fraction,
        target: Fraction,
        state: tuple[Solution, Control, dict[str, Any]],
    ) -> Fraction:
        """One step, which ends early if the test comes true in it. Returns its length, as
        `step_from` does. The `state` is as for a `SavedState`.
        """
        if not self.readings:  # a steady solve
            return step_from(start, target)
        if not self._can_repeat:
            return self._cut_short(start, step_from(start, target), None)
        saved = self.saved = self.saved or SavedState(*state)
        saved.save()

        def repeat(length: Fraction) -> None:
            saved.restore()
            now = start
            while now < start + length:
                now += step_from(now, start + length)

        _, control, _ = state
        control.limit(self._longest_step())
        return self._cut_short(start, step_from(start, target), repeat)

    def read(self, time: float) -> Reading:
        found = self._measure(time).series(self._parts)
        sides = [(found[f"a{n}"], found[f"b{n}"]) for n in self._numbers]
        truths = [found[f"{n}"] == 1 for n in self._numbers]
        margins, sizes = [b - a for a, b in sides], [max(abs(a), abs(b)) for a, b in sides]
        return Reading(time, found["test"] == 1, truths, margins, sizes)

    def note(self, reading: Reading) -> None:
        earlier = [each for each in self.readings if each.time < reading.time]
        self.readings = [*earlier[-2:], reading]

    def _longest_step(self) -> float:
        """With h^2 |g''| < |g|, a margin stays within |g| / 8 of its chord over the step."""
        if len(self.readings) < 3:
            return math.inf
        t0, t1, t2 = (reading.time for reading in self.readings)
        longest = math.inf
        for n in self._numbers:
            g0, g1, g2 = (reading.margins[n] for reading in self.readings)
            slope = (g2 - g1) / (t2 - t1)
            curvature = 2 * abs(slope - (g1 - g0) / (t1 - t0)) / (t2 - t0)
            room = max(abs(g2), self._tolerance * self.readings[-1].sizes[n])
            if 0 < curvature < math.inf:
                longest = min(longest, math.sqrt(room / curvature), 2 * (t2 - t1))
            if -math.inf < slope * g2 < 0:
                longest = min(longest, 2 * room / abs(slope))
        return max(longest, (t2 - t1) / 8, self._tolerance * t2)

    def _cut_short(
        self, time: Fraction, length: Fraction, repeat: Callable[[Fraction], None] | None
    ) -> Fraction:
        """After a step from `time`: returns its length, which is less if the test came true in it.

        `repeat` takes the step again with another length, if that is possible.
        """
        before, after = self.readings[-1], self.read(float(time + length))
        flipped = [n for n in self._numbers if before.truths[n] != after.truths[n]]
        # Between the flips of two comparisons, the test may have been true for a while.
        if repeat is not None and flipped and (after.holds or len(flipped) > 1):
            length = self._first_flip(time, length, flipped, repeat)
            after = self.read(float(time + length))
        self.note(after)
        return length

    def _first_flip(
        self, time: Fraction, length: Fraction, flipped: list[int], repeat: Callable
    ) -> Fraction:
        """Leaves the solution just past it."""
        from scipy.optimize import brentq  # slow to import

        before, past = self.readings[-1], [length]

        def excess(reading: Reading) -> float:
            """Above 0 once any has flipped. It is never 0, at which the search would end."""
            sizes = np.nan_to_num(np.abs(reading.margins), nan=1, posinf=1).clip(1e-150)
            return max(sizes[n] * (-1) ** (reading.truths[n] == before.truths[n]) for n in flipped)

        @functools.cache
        def after(share: float) -> float:
            if not share:
                return excess(before)
            repeat(part := length * Fraction(share))
            if (found := excess(self.read(float(time + part)))) > 0:
                past.append(part)
            return found

        if after(1.0) > 0:  # or else the flip is within the step's error of its end
            width = max(min(self._tolerance, 1e-6), 1e-11 * float(time / length))
            brentq(after, 0.0, 1.0, xtol=width, disp=False)
            repeat(min(past))
        return min(past)
