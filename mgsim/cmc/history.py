"""Small systems of ordinary differential equations that do not depend on the closure's solution."""

import math
from collections.abc import Callable

import numpy as np

from mgsim.errors import RunError

_FIRST = 0  # the first piece ends at 2 to this power


class History:
    """y(t), to about 1e-8. It is integrated in pieces that end on powers of 2, so its values do not
    depend on the order in which they are asked for, and a checkpoint need hold nothing of it.
    """

    def __init__(
        self, slope: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray, end: float
    ) -> None:
        self._slope = slope
        self._end = end
        self._start = self._last = start
        self._pieces: list[Callable[[float], np.ndarray]] = []

    def __call__(self, time: float) -> np.ndarray:
        if time <= 0:
            return self._start
        number = max(0, math.ceil(math.log2(time)) - _FIRST)
        while len(self._pieces) <= number:
            self._extend()
        return self._pieces[number](time)

    def _extend(self) -> None:
        from scipy.integrate import solve_ivp

        stop = 2.0 ** (_FIRST + len(self._pieces))
        span = stop / 2 if self._pieces else 0, stop

        def slope(time: float, y: np.ndarray) -> np.ndarray:
            # Past the end of the run, the input's expressions need not be defined.
            return np.nan_to_num(self._slope(time, y)) if time > self._end else self._slope(time, y)

        accuracy = {"rtol": 1e-8, "atol": 1e-12 * np.abs(self._start).max() + 1e-300}
        result = solve_ivp(
            slope, span, self._last, "LSODA", dense_output=True, lband=0, uband=0, **accuracy
        )
        if not (result.success and np.isfinite(result.y).all()):
            raise RunError(f"cmc.dissipation: is not finite near t = {result.t[-1]:g}. Correct it.")
        self._pieces.append(result.sol)
        self._last = result.y[:, -1]
