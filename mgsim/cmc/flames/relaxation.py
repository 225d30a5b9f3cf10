"""Takes a flame to the steady state that it leads to in time.

Steps of backward Euler in pseudo-time grow until the state hardly changes, and Newton's method then
ends the search. They need not be accurate. But a step that is longer than the time in which
something grows would turn that growth round, and head for an unstable state. So a step is refused
if it moves the temperature far, leaves a species negative, or changes the determinant's sign.

A node where N = 0 and nothing flows is a closed reactor. It keeps the state that it has after a
step of a thousand seconds.
"""

import math
from typing import NamedTuple

import numpy as np

from mgsim.cmc.flames.solution import Flame
from mgsim.solvers.newton import Update, newton

_MOST_STEPS = 3000
_SHORTEST, _LONG, _LONGEST = 1e-16, 1e6, 1e12  # seconds
_LONGEST_WHEN_CLOSED = 1e3
_WARMING = 150.0  # kelvin in a step, and at the most twice that
_GROWTH = 6.0
# A step that takes so many times the iterations of the last is too long, and is given up.
_MORE_ITERATIONS, _FEW_ITERATIONS = 4, 30
_NEAR = 0.1  # of a species' size: the change in a step, below which a root is sought
_LOOSE, _TIGHT = (1e-2, 1e-7), (1e-9, 1e-10)  # the share of a species' size, and the least size


class Pace(NamedTuple):
    """All that a step hands to the next, besides the state."""

    length: float = 1e-6
    growth: float = _GROWTH
    change: float = 0.0  # in the last step, relative to the species' sizes
    steps: int = 0
    iterations: int = 0  # of GMRES, in the last step

    @property
    def is_hopeless(self) -> bool:
        return self.length < _SHORTEST or self.steps > _MOST_STEPS


def relaxed(flame: Flame, state: np.ndarray) -> np.ndarray | None:
    """None if no steady state is reached. Collective."""
    pace: Pace | None = Pace()
    while pace and not pace.is_hopeless:
        state, pace = relax(flame, state, pace)
    return None if pace else state


def relax(flame: Flame, state: np.ndarray, pace: Pace) -> tuple[np.ndarray, Pace | None]:
    """Try one step. There is no next pace if the state is steady. Collective."""
    lines, begun = flame.lines, flame.lines.iterations
    lines.last_iteration = begun + max(_FEW_ITERATIONS, _MORE_ITERATIONS * pace.iterations)
    new, warming = _solved(flame, state, 1 / pace.length), math.inf
    iterations, lines.last_iteration = lines.iterations - begun, math.inf
    if new is not None:
        before, after = map(flame.equations.temperature, (state, new))
        warming = float(flame.largest(np.abs(after - before)[None])[0])
    if new is None or warming > 2 * _WARMING:
        return state, pace._replace(length=pace.length / 4, growth=1.5, steps=pace.steps + 1)
    change = float((flame.largest(np.abs(new - state)) / (flame.largest(new) + _LOOSE[1])).max())
    has_slowed = change < min(pace.change, _NEAR) and pace.growth == _GROWTH
    is_closed = flame.equations.has_closed_nodes()
    longest = _LONGEST_WHEN_CLOSED if is_closed else _LONGEST
    is_last = pace.length == longest
    is_near = is_last if is_closed else has_slowed or pace.length > _LONG
    if is_near and (root := _solved(flame, new, 0.0)) is not None:
        return root, None
    length = min(pace.length * min(pace.growth, _WARMING / max(warming, 1e-9)), longest)
    steps = pace.steps + (_MOST_STEPS // 10 if is_last else 1)
    return new, Pace(length, min(1.5 * pace.growth, _GROWTH), change, steps, iterations)


def _solved(flame: Flame, start: np.ndarray, shift: float) -> np.ndarray | None:
    iteration = _Iteration(flame, start, shift)
    with np.errstate(all="ignore"):
        if not newton(iteration, 12 if shift else 30, patience=5):
            return None
    state, is_one_line = iteration.state, start.ndim == 2
    sizes, depths = flame.largest(np.abs(state)), flame.largest(-state)
    is_negative = (depths > (1e-2 * sizes + 1e-12 if shift else 1e-3 * sizes + 1e-20)).any()
    return None if is_negative or (is_one_line and flame.lines.sign < 0) else state


class _Iteration:
    """For shift (Y - start) = F(Y), as a problem for `newton`."""

    def __init__(self, flame: Flame, start: np.ndarray, shift: float) -> None:
        self._flame, self._start, self._shift, self.state = flame, start, shift, start.copy()
        self._sizes = flame.largest(np.abs(start))

    def propose(self, *, renew: bool) -> Update:
        flame, (share, least) = self._flame, _LOOSE if self._shift else _TIGHT
        residual = flame.equations.rates(self.state, 0.0) - self._shift * (self.state - self._start)
        if renew:
            flame.lines.factorise(self.state, 0.0, self._shift)
        self._update = flame.lines.solve(residual, 1e-2 if self._shift else 1e-4)
        moves = flame.largest(np.abs(self._update))
        if not self._shift and (moves > 3 * _NEAR * (self._sizes + _LOOSE[1])).any():
            return Update(math.inf)
        sizes = np.maximum(self._sizes, flame.largest(self.state + self._update)) + least
        return Update(float(np.fmin(moves / sizes, np.inf).max()) / share, float(moves.max()))

    def apply(self, fraction: float, *, is_last: bool) -> None:
        add = np.add if is_last else self._flame.equations.gas.towards
        self.state = add(self.state, fraction * self._update)
