"""Follows a uniform steady state as one number of the input changes, and finds where it turns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mgsim.analysis.directions import directions
from mgsim.analysis.dispersion import Dispersion, Mode
from mgsim.analysis.uniform import UniformEquations
from mgsim.errors import InputError

_STEPS = 24  # each way; a window of instability narrower than one may be missed
_PRECISION = 1e-8

Family = Callable[[float], UniformEquations]


class Threshold(NamedTuple):
    """`kind` is a way of being unstable, or "end" where the state can be followed no further."""

    value: float
    kind: str
    is_above: bool  # whether it is unstable, or gone, above the value
    mode: Mode | None = None


class _Point(NamedTuple):
    value: float
    state: np.ndarray
    slope: np.ndarray  # of the state, against the value
    waves: list[Dispersion]

    def has(self, test: str) -> bool:
        return any(map(_TESTS[test], self.waves))


_TESTS: dict[str, Callable[[Dispersion], bool]] = {
    "uniform": lambda wave: wave.uniform.growth > 0,
    "Turing": lambda wave: wave.has_real_band,
    "any": lambda wave: wave.fastest.growth > 0,
}


def find_thresholds(
    family: Family, value: float, state: np.ndarray, low: float, high: float
) -> list[Threshold]:
    """Those from `low` to `high`, for the state that is steady at `value`, and where it ends."""
    start = _Point(value, state, 0 * state, [d.wave for d in directions(family(value), state)])
    ends = {min(low, value), max(high, value)} - {value}
    found = [threshold for end in ends for threshold in _walk(family, start, end)]
    return sorted(t for t in found if low <= t.value <= high or t.kind == "end")


def _walk(family: Family, point: _Point, end: float) -> Iterator[Threshold]:
    spacing = np.geomspace if point.value * end > 0 else np.linspace
    span = abs(end - point.value)
    nearby = _move(family, point, point.value + _PRECISION * (end - point.value))
    point = point if nearby is None else point._replace(slope=nearby.slope)
    for target in map(float, spacing(point.value, end, _STEPS + 1)[1:]):
        step = target - point.value
        while point.value != target:
            value = target if abs(step) >= abs(target - point.value) else point.value + step
            following = _move(family, point, value)
            if following is not None and _is_same_branch(point, following):
                yield from _crossings(family, point, following)
                point, step = following, 2 * step
            elif abs(step := step / 2) < _PRECISION * max(abs(value), _PRECISION * span):
                yield Threshold(point.value, "end", end > point.value)
                return


def _move(family: Family, point: _Point, value: float) -> _Point | None:
    try:
        equations, step = family(value), value - point.value
        state = equations.settle(point.state + step * point.slope)
        if state is None or not step:
            return None
        slope = (state - point.state) / step
        return _Point(value, state, slope, [d.wave for d in directions(equations, state)])
    except InputError:
        return None


def _is_same_branch(first: _Point, second: _Point) -> bool:
    """Whether each species went nearly where the slope pointed."""
    expected = first.slope * (second.value - first.value)
    slack = 0.3 * np.abs(expected) + 1e-3 * (np.abs(first.state) + np.abs(expected).max())
    return bool((np.abs(second.state - first.state - expected) <= slack).all())


def _crossings(family: Family, first: _Point, second: _Point) -> Iterator[Threshold]:
    changed = [test for test in _TESTS if first.has(test) != second.has(test)]
    for test in changed if changed == ["any"] else [t for t in changed if t != "any"]:
        stable, unstable = sorted([first, second], key=lambda point: point.has(test))
        span = abs(second.value - first.value)
        while abs(unstable.value - stable.value) > _PRECISION * max(abs(stable.value), 1e-3 * span):
            chord = unstable._replace(slope=second.slope)
            middle = _move(family, chord, (stable.value + unstable.value) / 2)
            if middle is None:
                break
            stable, unstable = (stable, middle) if middle.has(test) else (middle, unstable)
        wave = next(filter(_TESTS[test], unstable.waves))
        mode = {"uniform": wave.uniform, "Turing": wave.turing_mode, "any": wave.fastest}[test]
        kind = test if test == "Turing" else wave.kinds[0]
        if test != "Turing" or wave.has_turing_band:
            yield Threshold(unstable.value, kind, unstable.value > stable.value, mode)
