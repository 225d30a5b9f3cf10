"""Notices adaptive steps that are far shorter than the solution's own changes call for.

Every INTERVAL steps the fields are compared with the straight line through the two looks before.
A miss e, relative to their sizes, would cost an implicit method about sqrt(e) / tolerance^(1/3)
steps. If that is a small share of those that were taken, stability has set the steps, not accuracy.
"""

import math
from typing import Any

import numpy as np

from mgsim.case.case import Case
from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.expressions.nodes import TIME
from mgsim.model.kinetics import fastest_rate
from mgsim.model.model import Model
from mgsim.model.terms import SLOPES
from mgsim.stepping.stepper import Solution, floored_sizes

INTERVAL = 32
STIFF = 0.25  # a step times the fastest reaction's rate, beyond which that reaction limits it
_PATIENCE = 6  # intervals in a row that make a run stiff
_HOPELESS = 64  # intervals in a row that make a run collapsed, if also:
_FALL = 1e-2  # its steps have fallen to this share of the longest, and many hours of them remain:
_TOO_MANY_EXPLICIT, _TOO_MANY_IMPLICIT = 1e8, 1e6


class StepHistory:
    def __init__(self, case: Case) -> None:
        self._case = case
        is_line = len(case.grid.axes) == 1
        # The cost of an implicit step in explicit ones, and the steps left that repay a change.
        self._cost, self._worthwhile = (8, 1000) if is_line else (50, 4000)
        limits = case.time.max_step, case.output.every, case.output.series_every
        self._ceiling = min(filter(None, limits), default=math.inf)
        self.start_afresh()

    def start_afresh(self) -> None:
        self._looks: list[tuple[float, np.ndarray]] = []  # the last two times, with the extremes
        self._wasted: list[float] = []  # the mean steps of the latest intervals that were too short
        self._streak = 0  # how many in a row were so
        self._longest = 0.0

    def record(self) -> dict[str, Any]:
        looks = [(time, extremes.tolist()) for time, extremes in self._looks]
        counts = {"wasted": self._wasted, "streak": self._streak, "longest": self._longest}
        return {"looks": looks, **counts}

    def resume(self, record: dict[str, Any]) -> None:
        self._looks = [(time, np.array(extremes)) for time, extremes in record["looks"]]
        self._wasted, self._longest = record["wasted"], record["longest"]
        self._streak = record["streak"]

    def note_step(self, length: float) -> None:
        self._longest = max(self._longest, length)

    def look(self, fields: Extremes, time: float) -> None:
        """To be called every INTERVAL steps."""
        looks, tolerance = self._looks, self._case.time.tolerance
        self._looks = [*looks[-1:], (time, np.array(fields))]
        if len(looks) < 2:
            return
        (first_time, first), (last_time, last) = looks
        line = last + (last - first) * (time - last_time) / max(last_time - first_time, 1e-300)
        scales = floored_sizes(fields.sizes, self._case.dtype, tolerance)
        miss = (np.abs(np.array(fields) - line).max(axis=(0, 2)) / scales).max()
        ripple = 10 * tolerance  # which steps at their limit of stability leave
        needed = math.sqrt(max(miss - ripple, 0)) / tolerance ** (1 / 3)
        step = (time - last_time) / INTERVAL
        is_wasted = self._cost * needed < INTERVAL and step < self._ceiling / (2 * self._cost)
        self._wasted = [*self._wasted[1 - _HOPELESS :], step] if is_wasted else []
        self._streak = self._streak + 1 if is_wasted else 0

    @property
    def step(self) -> float:
        """The mean length in the latest interval, if it was too short."""
        return self._wasted[-1]

    def steps_left(self, time: float, step: float) -> float:
        """A run that waits to be steady may have an end that it never nears."""
        end = self._case.time.end
        return ((min(end, 10 * time) if self._case.time.steady else end) - time) / (step or 1e-300)

    def is_held_back(self, time: float) -> bool:
        """Whether an implicit method would pay, if it is stiffness that holds the steps back.

        It says so once in each _PATIENCE intervals, since that is costly to find out.
        """
        is_due = self._streak > 0 and self._streak % _PATIENCE == 0
        return is_due and self.steps_left(time, self.step) > self._worthwhile

    def has_collapsed(self, time: float, *, is_explicit: bool) -> bool:
        if len(self._wasted) < _HOPELESS:
            return False
        earlier, later = np.reshape(self._wasted, (2, -1)).mean(axis=1)
        has_fallen = later < _FALL * self._longest
        too_many = _TOO_MANY_EXPLICIT if is_explicit else _TOO_MANY_IMPLICIT
        is_stuck = has_fallen and later < 1.2 * earlier
        return bool(is_stuck and self.steps_left(time, later) > too_many)


def fastest_reaction(stepper: Solution, time: float) -> tuple[float, str]:
    """The largest `fastest_rate` of any cell, and where it is. Collective."""
    kinetics = stepper.model.kinetics
    deviations, rate = kinetics.deviations, fastest_rate(kinetics.jacobian)
    values = {TIME: time} | {phi: stepper.field(phi) for phi in deviations if rate.has(phi)}
    return stepper.domain.locate_largest(stepper.domain.evaluate(rate, values, np.dtype(float)))


def excess_damping(
    reactions: Reactions, patches: Patches, full: Extremes, backgrounds: np.ndarray, time: float
) -> tuple[float, str]:
    """The most by which transport damps the shortest waves faster than twice as it does at the
    backgrounds, and where. An exponential step must resolve that. `full` holds concentrations.
    """
    if (transport := reactions.transport) is None:
        return 0.0, ""
    place, waves = patches.positions | {TIME: time}, reactions.waves(np.ones(1))
    *ends, exact = (
        -np.linalg.eigvals(transport.matrices(reactions.values(state, place), waves)).real.min(-1)
        for state in (*full, backgrounds[:, None] + 0 * full.lows)
    )
    excess = (np.maximum(*ends) - 2 * np.maximum(exact, 0)).max(axis=1)
    return float(excess.max()), patches.place(int(excess.argmax()))


def diffusing_by_slopes(model: Model) -> str | None:
    """A species whose stiffness no flat state can show, as in flow by curvature."""
    for name, frozen in zip(model.rates, model.frozen, strict=True):
        if any((along.diffusivity + along.curvature).has(*SLOPES) for along in frozen):
            return name
    return None
