"""Simulated time, as exact fractions, so that no sum of steps drifts past an output time."""

import functools
import math
from fractions import Fraction

# Times this close, relatively, are one time. Two schedules may differ by rounding.
_SAME = Fraction(1, 10**13)
_NEARLY = 1 - _SAME
_SLIVERS = 10**9  # in a step


@functools.lru_cache(maxsize=16)
def exact_time(value: float) -> Fraction:
    """The simplest fraction that is `value` up to rounding: 1/10 for 0.1, and 1/6 for 1 / 6."""
    exact, limit = Fraction(value), 1
    while abs((simple := exact.limit_denominator(limit)) - exact) > exact / 10**15:
        limit *= 10
    return simple


def reached(time: Fraction, event: Fraction) -> bool:
    """time >= event (1 - _SAME), in integers, since a product of fractions is slow."""
    now, then = time.numerator * event.denominator, event.numerator * time.denominator
    return now * _NEARLY.denominator >= then * _NEARLY.numerator


class Schedule:
    """The multiples of an interval. `due` is the next one, or None if there is no interval."""

    def __init__(self, interval: float | None, time: Fraction) -> None:
        self._interval = None if interval is None else exact_time(interval)
        self.due = self._after(time)

    def passed(self, time: Fraction) -> bool:
        """Whether `due` has come. If so it moves on."""
        if self.due is None or not reached(time, self.due):
            return False
        self.due = self._after(time)
        return True

    def _after(self, time: Fraction) -> Fraction | None:
        if self._interval is None:
            return None
        return (math.floor(time / _NEARLY / self._interval) + 1) * self._interval


def earliest(end: Fraction, events: list[Fraction | None]) -> Fraction:
    """The next time to land on. An event that is the end up to rounding gives way to it."""
    return min((e for e in events if e is not None and not reached(e, end)), default=end)


def equal_step(span: Fraction, longest: Fraction) -> Fraction:
    """The length of the fewest equal steps that cover a span, so that none is a sliver."""
    whole, part = span.numerator * longest.denominator, span.denominator * longest.numerator
    count, left = divmod(whole, part)
    count += left * _SLIVERS > part
    return span if count <= 1 else span / count if left else longest


def inside(time: float, length: float) -> tuple[float, float]:
    """A step's first and last times, moved inward by a hair.

    Steps end on the times at which a term switches. Each must see its own side of the switch.
    """
    margin = min(2e-13 * (time + length), length / 4)
    return time + margin, time + length - margin
