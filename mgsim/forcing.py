"""What the equations' explicit dependence on time means for the steps.

An error estimate sees a step at a few instants only. It cannot see a switch or a short pulse that
falls between them, so the terms that depend on time alone are inspected beforehand.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.stepper import inside
from mgsim.times import exact_time, reached

_SAMPLES = np.linspace(0, 1, 1025)


class Forcing:
    """`kinks` are further times at which something changes, such as those of a table."""

    def __init__(self, expressions: Iterable[Expr], kinks: Sequence[float] = ()) -> None:
        self._kinks = np.array(kinks, dtype=float)
        self._signals = {part for whole in expressions for part in _time_only_parts(whole)}
        self._switches = {test for signal in self._signals for test in _switches(signal)}

    def first_switch(self, time: Fraction, length: Fraction) -> Fraction | None:
        """The first time strictly within a step at which a term jumps or has a kink."""
        if not (self._switches or len(self._kinks)):
            return None
        span = inside(float(time), float(length))
        found = [_first_change(test, *span) for test in self._switches]
        found += self._kinks[self._kinks > span[0]][:1].tolist()
        switch = min((exact_time(moment) for moment in found if moment is not None), default=None)
        if switch is None or reached(time, switch) or reached(switch, time + length):
            return None
        return self.first_switch(time, switch - time) or switch  # a kink can hide a brief window

    def switches_at(self, time: float) -> bool:
        around = {TIME: time * (1 + np.array([-1e-11, 1e-11]))}
        return any(len(set(evaluate(test, around))) > 1 for test in self._switches)

    def hides_a_pulse(self, time: Fraction, length: Fraction) -> bool:
        """Whether a term varies far more within a step than its ends and middle suggest."""
        for signal in self._signals:
            values = _sample(signal, *inside(float(time), float(length)))
            seen = values[:: len(values) // 2]
            with np.errstate(all="ignore"):
                if np.ptp(values) > 4 * np.ptp(seen) + 1e-12 * np.abs(seen).max() + 1e-300:
                    return True
        return False

    def has_settled(self, time: float, end: float, tolerance: float) -> bool:
        """Whether every term stays as it is from `time` to `end`, relative to its size so far."""
        if (self._kinks > time).any():
            return False
        # A span for each doubling of t, or a distant end would hide all that comes soon. They
        # begin a moment ago, since the last step may have landed on a switch.
        edges = np.geomspace(
            time * (1 - 1e-9), max(time, end), 2 + max(0, int(np.log2(end / time)))
        )
        spans = list(itertools.pairwise(edges))
        if any(_first_change(test, *span) for test in self._switches for span in spans):
            return False
        return all(
            np.ptp([_sample(signal, *span) for span in spans])
            <= tolerance * np.abs(_sample(signal, 0, time)).max()
            for signal in self._signals
        )


def _sample(expression: Expr, start: float, end: float) -> np.ndarray:
    return evaluate(expression, {TIME: start + (end - start) * _SAMPLES})


def _first_change(test: Expr, start: float, end: float) -> float | None:
    """Each pass narrows the bracket a thousandfold, so six reach the spacing of floats."""
    for narrowing in range(6):
        values = _sample(test, start, end)
        index = int(np.argmax(values != values[0]))
        if index == 0:
            return float(end) if narrowing else None
        start, end = start + (end - start) * _SAMPLES[index - 1 : index + 1]
    return float(end)


def _time_only_parts(expression: Expr) -> Iterator[Expr]:
    """The largest parts that depend on t and on nothing else."""
    if expression.free_symbols == {TIME}:
        yield expression
    elif expression.has(TIME):
        if isinstance(expression, sympy.exp):  # a pulse written as exp(-x**2 - t**2)
            terms = sympy.Add.make_args(expression.args[0])
            yield from (sympy.exp(term) for term in terms if term.free_symbols == {TIME})
        for argument in expression.args:
            yield from _time_only_parts(argument)


def _switches(signal: Expr) -> Iterator[Expr]:
    for node in sympy.preorder_traversal(signal):
        if not node.has(TIME):
            continue
        if isinstance(node, nodes.Less | nodes.LessOrEqual | nodes.Minimum | nodes.Maximum):
            yield nodes.Less(*node.args)
        elif isinstance(node, nodes.Absolute):
            yield nodes.Less(node.args[0], 0)
