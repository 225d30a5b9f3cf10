"""Follows a uniform steady state as one number of the input changes, and finds where it turns."""

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mgsim.analysis.directions import Direction, directions
from mgsim.analysis.dispersion import Dispersion, Mode
from mgsim.analysis.uniform import UniformEquations
from mgsim.errors import InputError
from mgsim.solvers.continuation import Branch, Point, SolvedAtFixedParameter
from mgsim.solvers.controller import StepController

_STEPS = 24  # each way; a window of instability narrower than one may be missed
_PRECISION = 1e-8

Family = Callable[[float], UniformEquations]


class Threshold(NamedTuple):
    """`kind` is a way of being unstable, or "end" where the state can be followed no further."""

    value: float
    kind: str
    is_above: bool  # whether it is unstable, or gone, above the value
    mode: Mode | None = None
    direction: str = ""  # of that mode, if directions differ


class _Point(NamedTuple):
    branch: Branch  # from here, with the value as its parameter
    directions: list[Direction]

    @property
    def value(self) -> float:
        return self.branch.point.parameter

    def has(self, test: str) -> bool:
        return any(_TESTS[test](direction.wave) for direction in self.directions)


class _UniformStates(SolvedAtFixedParameter):
    """For the continuation. Its lengths count the value alone, so that is fixed in each solve, and
    the branch ends at a fold. The input is read anew for each value, which a limit may rule out.
    """

    def __init__(self, family: Family, span: float) -> None:
        self.family, self._span = family, span

    def solve(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        state, value = self._settle(*point), point.parameter
        nudge = _PRECISION / 10 * max(abs(value), _PRECISION * self._span)
        slopes = ((self._settle(state, value + d) - state) / d for d in (nudge, -nudge))
        return state - point.values, next(
            (s for s in slopes if np.isfinite(s).all()), state * np.nan
        )

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return 0.0

    def _settle(self, start: np.ndarray, value: float) -> np.ndarray:
        with contextlib.suppress(InputError):
            if (state := self.family(value).settle(start)) is not None:
                return state
        return start * np.nan


_TESTS: dict[str, Callable[[Dispersion], bool]] = {
    "uniform": lambda wave: wave.uniform.growth > 0,
    "Turing": lambda wave: wave.has_real_band,
    "any": lambda wave: wave.fastest.growth > 0,
}


def find_thresholds(
    family: Family, value: float, state: np.ndarray, low: float, high: float
) -> list[Threshold]:
    """Those from `low` to `high`, for the state that is steady at `value`, and where it ends."""
    ends = {min(low, value), max(high, value)} - {value}
    found = [t for end in ends for t in _walk(family, Point(state, value), end)]
    return sorted(t for t in found if low <= t.value <= high or t.kind == "end")


def _walk(family: Family, start: Point, end: float) -> Iterator[Threshold]:
    value, span = start.parameter, abs(end - start.parameter)
    states, sense = _UniformStates(family, span), math.copysign(1, end - value)
    branch = Branch(states, start, Point(0 * start.values, sense))
    tangent = branch.tangent_at(start)
    if np.isfinite(tangent.values).all():
        branch = Branch(states, start, tangent)
    point = _Point(branch, directions(family(value), start.values))
    controller = StepController(Fraction(span))
    spacing = np.geomspace if value * end > 0 else np.linspace
    for target in map(float, spacing(value, end, _STEPS + 1)[1:]):
        while (left := sense * (target - point.value)) > 1e-14 * abs(target):
            length = min(left, float(controller.wanted))
            following = _ahead(states, point, length)
            if controller.judge(length, _miss(point, following), 1):
                assert following is not None
                yield from _crossings(states, point, following)
                point = following
            elif length < _PRECISION * max(abs(point.value), _PRECISION * span):
                yield Threshold(point.value, "end", sense > 0)
                return


def _ahead(states: _UniformStates, point: _Point, length: float) -> _Point | None:
    found, _ = point.branch.ahead(length)
    if found is None or not np.isfinite(found.values).all():
        return None
    try:
        waves = directions(states.family(found.parameter), found.values)
    except InputError:
        return None
    return _Point(Branch(states, found, point.branch.tangent_at(found)), waves)


def _miss(first: _Point, second: _Point | None) -> float:
    """Above 1 if a species did not go nearly where the tangent pointed, so that this may be another
    branch.
    """
    if second is None:
        return 2.0
    before, after = first.branch.point.values, second.branch.point.values
    expected = first.branch.tangent.values * abs(second.value - first.value)
    slack = 0.3 * np.abs(expected) + 1e-3 * (np.abs(before) + np.abs(expected).max())
    return 0.4 if (np.abs(after - before - expected) <= slack).all() else 2.0


def _crossings(states: _UniformStates, first: _Point, second: _Point) -> Iterator[Threshold]:
    changed = [test for test in _TESTS if first.has(test) != second.has(test)]
    is_explained = False  # whether one of the other tests marks where the state turns unstable
    for test in changed:
        if test == "any" and is_explained:
            break
        stable, unstable = sorted([first, second], key=lambda point: point.has(test))
        span = abs(second.value - first.value)
        while abs(unstable.value - stable.value) > _PRECISION * max(abs(stable.value), 1e-3 * span):
            middle = _ahead(states, first, abs((stable.value + unstable.value) / 2 - first.value))
            if middle is None:
                break
            stable, unstable = (stable, middle) if middle.has(test) else (middle, unstable)
        is_explained |= not stable.has("any")
        name, _, wave = next(d for d in unstable.directions if _TESTS[test](d.wave))
        mode = {"uniform": wave.uniform, "Turing": wave.turing_mode, "any": wave.fastest}[test]
        kind = test if test == "Turing" else wave.kinds[0]
        if test != "Turing" or wave.has_turing_band:
            along = name if mode.wavenumber and len(unstable.directions) > 1 else ""
            yield Threshold(unstable.value, kind, unstable.value > stable.value, mode, along)
