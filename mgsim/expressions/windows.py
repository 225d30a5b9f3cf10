"""Finds the windows in a term: narrow ranges of an *argument* over which it rises and falls again.

An argument is an unknown, or a difference such as u - v. A *shape* is a part of the term that its
argument alone decides. It is written as a function of t, so that it can be searched as a signal is.
"""

import math
from collections.abc import Iterator, Set

import numpy as np
import sympy
from sympy import Expr, S

from mgsim.expressions import events, nodes
from mgsim.expressions.boxes import Signal
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.expressions.signals import signals

_HALVINGS = 40  # of a span. What is still there after them is a pole, or rounding error
_MOST_SPANS = 256
_POWERS = 2.0 ** np.arange(-200, 200)
_PERIODIC = nodes.Floor, sympy.sin, sympy.cos, sympy.tan


def shapes(term: Expr, unknowns: Set[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """Each argument, with each of its shapes that is no polynomial."""
    tests = term.atoms(nodes.Less, nodes.LessOrEqual)
    term = term.xreplace({test: test.func(test.args[0] - test.args[1], 0) for test in tests})
    inside = {u for u in term.free_symbols & unknowns if not nodes.is_polynomial(term, u)}
    arguments = {u: (u, TIME) for u in inside}  # one of its unknowns, and what that is in t
    later = {TIME: sympy.Dummy()}
    for node in term.atoms(sympy.Add) if inside else ():
        whole = node.as_coeff_Add()[1].as_content_primitive()[1]
        for u in sorted(whole.free_symbols & inside, key=str) if _subtracts(whole) else ():
            rest, own = whole.as_independent(u, as_Add=True)
            if (factor := own / u).is_Number and rest != 0:
                arguments[whole] = u, (TIME - rest.xreplace(later)) / factor
                break
    for argument, (u, value) in arguments.items():
        for shape in signals(term.xreplace(later).xreplace({u: value}), set()):
            if not nodes.is_polynomial(shape, TIME):
                yield argument, shape


def may_have_windows(shape: Expr) -> bool:
    """Above zero. Without a subtraction nothing changes much faster than the argument does."""
    if not (shape.has(*_PERIODIC) or any(map(_subtracts, shape.atoms(sympy.Add)))):
        return False
    signal, ends = Signal(shape, {}), _POWERS[140:280:4]
    if events.is_monotone(signal, frozenset()):
        return False
    return bool(events.pulses(signal, 0 * ends, ends, frozenset()).any())


def windows_below(shape: Expr, top: float) -> list[tuple[float, float, float]]:
    """Between 0 and `top`: each one's ends, and a change of the argument that cannot skip it.

    A span that has a pulse is a window if none of its halves, with the middle one, has.
    """
    signal, found = Signal(shape, {}), []
    starts, length, hull = np.zeros(1), 2 * top, None
    for halving in range(_HALVINGS):
        length /= 2
        halves = starts[:, None] + length / 2 * np.arange(3 if halving else 1)
        distinct, places = np.unique(halves, return_inverse=True)
        has_pulse = events.pulses(signal, distinct, distinct + length, frozenset())
        is_last = ~has_pulse[places].reshape(halves.shape).any(axis=1) & bool(halving)
        found += [(*(hull or (low, low + 2 * length)), length / 4) for low in starts[is_last]]
        if not len(starts := distinct[has_pulse]):
            break
        if len(starts) > _MOST_SPANS:  # a periodic shape: the first few stand for all
            hull, starts = hull or (starts[0], starts[-1] + length), starts[: _MOST_SPANS // 4]
    return sorted(set(found))


def window_at_zero(shape: Expr) -> list[tuple[float, float, float]]:
    """As `windows_below`, for a peak or a dip there. Its width is that at half its height."""
    sides = evaluate(shape, {TIME: np.array([-_POWERS, _POWERS])})
    widths = [math.inf]
    for below, above in (sides - middle for middle in sides[:, 0]):
        heights = np.where(below * above > 0, np.fmin(np.abs(below), np.abs(above)), 0)
        heights[~np.isfinite(heights)] = 0
        if heights.any():
            widths.append(_POWERS[np.argmax(heights >= heights.max() / 2)])
    width = min(widths)
    return [(-2 * width, 2 * width, width / 4)] if 1e-50 < width < 1e50 else []


def _subtracts(node: Expr) -> bool:
    signs = {term.as_coeff_Mul()[0] < S.Zero for term in sympy.Add.make_args(node)}
    return len(signs) > 1
