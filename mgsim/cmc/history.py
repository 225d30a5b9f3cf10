"""Small systems of ordinary differential equations that do not depend on the closure's solution."""

import bisect
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from mgsim.errors import RunError
from mgsim.stepping.events import TimeEvents
from mgsim.stepping.times import inside

Derivative = Callable[[float, np.ndarray], np.ndarray]


class History:
    """y(t), to about 1e-8, for equations that are not coupled to each other.

    It is integrated in pieces that depend on the input alone. So its values do not depend on the
    order in which they are asked for, and a checkpoint need hold nothing of it. The pieces double
    from the length `first`, which must be below the time scale of any pulse in the slope.
    """

    def __init__(
        self, slope: Derivative, start: np.ndarray, end: float, events: TimeEvents, first: Fraction
    ) -> None:
        self._first = first
        self._slope = slope
        self._end = end
        self._events = events
        self._start = self._last = start
        self._stops = [Fraction(0)]
        self._pieces: list[Callable[[float], np.ndarray]] = []

    def __call__(self, time: float) -> np.ndarray:
        if time <= 0:
            return self._start
        while self._stops[-1] < time:
            self._extend()
        return self._pieces[bisect.bisect_left(self._stops, time) - 1](time)

    def _extend(self) -> None:
        from scipy.integrate import solve_ivp  # slow to import

        start, events = self._stops[-1], self._events
        length = max(self._first, start)
        length = (events.first_switch(start, length) or start + length) - start
        while length > 1e-12 * start and events.hides_a_pulse(start, length):
            length /= 2
        first, last = inside(float(start), float(length))

        def slope(time: float, y: np.ndarray) -> np.ndarray:
            values = self._slope(min(max(time, first), last), y)
            # Past the end of the run, the input's expressions need not be defined.
            return np.nan_to_num(values) if time > self._end else values

        slope(last, self._last)  # it may extend another history, which cannot be done inside LSODA
        result = solve_ivp(
            slope,
            (float(start), float(start + length)),
            self._last,
            "LSODA",
            dense_output=True,
            max_step=float(length) / 32,
            rtol=1e-8,
            atol=1e-12 * np.abs(self._start).max() + 1e-300,
            lband=0,
            uband=0,
        )
        if not (result.success and np.isfinite(result.y).all()):
            raise RunError(f"cmc.dissipation: is not finite near t = {result.t[-1]:g}. Correct it.")
        self._stops.append(start + length)
        self._pieces.append(result.sol)
        self._last = result.y[:, -1]
