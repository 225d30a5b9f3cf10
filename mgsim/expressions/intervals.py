"""Interval arithmetic: bounds on an expression, and on its slope in time, over ranges of its
symbols (Moore 1966).

A jump has an infinite slope, of the jump's own sign. Bounds are not rounded outward, so they hold
up to rounding error. They cover only the part of a range in which the expression is defined.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from mgsim.expressions import nodes
from mgsim.expressions.functions import BY_NODE
from mgsim.expressions.nodes import TIME
from mgsim.expressions.tabulated import Curve, Pieces, Pixels, Raster, Stairs

Interval = tuple[Any, Any]  # the lowest and highest values, as numbers or arrays

_FLAT: Interval = (0.0, 0.0)
_ARGUMENT = sympy.Dummy()
_DOMAINS = {
    "log": (0, np.inf),
    "log1p": (-1, np.inf),
    "acosh": (1, np.inf),
    **dict.fromkeys(["asin", "acos", "atanh", "erfinv"], (-1, 1)),
}


class Bounds(NamedTuple):
    value: Interval
    slope: Interval = _FLAT


def enclose(
    expression: Expr, ranges: Mapping[Expr, Interval], unseen: frozenset[Expr] = frozenset()
) -> Bounds:
    """The jumps of the tests in `unseen` add nothing to the slope."""
    results: list[Bounds] = []
    with np.errstate(all="ignore"):
        for node, rule, places in _plan(expression, unseen):
            if rule is None:
                results.append(Bounds(ranges[node], (1.0, 1.0) if node is TIME else _FLAT))
            else:
                results.append(rule(*(results[place] for place in places)))
    return results[-1]


@functools.lru_cache(maxsize=1024)
def _plan(expression: Expr, unseen: frozenset[Expr]) -> list[tuple[Expr, Any, list[int]]]:
    """Each distinct node once, after its arguments, with its rule and their places."""
    plan: list[tuple[Expr, Any, list[int]]] = []

    @functools.cache
    def place(node: Expr) -> int:
        if node.is_Symbol:
            plan.append((TIME if node == TIME else node, None, []))
        else:
            rule = _without_slope(_rule(node)) if node in unseen else _rule(node)
            plan.append((node, rule, [place(argument) for argument in node.args]))
        return len(plan) - 1

    place(expression)
    return plan


def _rule(node: Expr) -> Callable[..., Bounds]:
    if node.is_Number or node.is_NumberSymbol:
        return functools.partial(Bounds, (np.float64(float(node)),) * 2)
    if node.is_Add or node.is_Mul:
        return functools.partial(_fold, _sum if node.is_Add else _product)
    if node.is_Pow:
        return _fixed_power if node.exp.is_Number else _varying_power
    if isinstance(node, Curve | Stairs):
        return functools.partial(_curve if isinstance(node, Curve) else _stairs, node.numeric)
    if isinstance(node, Raster):
        return functools.partial(_raster, node.pixels)
    return _RULES.get(node.func) or functools.partial(_function, node.func)


def _without_slope(rule: Callable[..., Bounds]) -> Callable[..., Bounds]:
    return lambda *arguments: Bounds(rule(*arguments).value)


def _fold(rule: Callable[[Bounds, Bounds], Bounds], *arguments: Bounds) -> Bounds:
    return functools.reduce(rule, arguments)


def _plus(a: Interval, b: Interval) -> Interval:
    return b if a is _FLAT else a if b is _FLAT else (a[0] + b[0], a[1] + b[1])


def _negated(a: Interval) -> Interval:
    return a if a is _FLAT else (-a[1], -a[0])


def _times(a: Interval, b: Interval) -> Interval:
    """Zero times infinity is zero: a term that is switched off does not jump."""
    if a is _FLAT or b is _FLAT:
        return _FLAT
    if isinstance(a[0], float) and a[0] == a[1] != 0:
        return (a[0] * b[0], a[0] * b[1])[:: 1 if a[0] > 0 else -1]
    p, q, r, s = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    low, high = np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))
    is_void = np.isnan(low)
    return (np.where(is_void, 0, low), np.where(is_void, 0, high)) if is_void.any() else (low, high)


def _hull(a: Interval, b: Interval) -> Interval:
    return np.fmin(a[0], b[0]), np.fmax(a[1], b[1])


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    """a where a test is surely 1, b where it is surely 0, and elsewhere both."""
    if a is _FLAT and b is _FLAT:
        return _FLAT
    sides = zip(a, b, _hull(a, b), strict=True)
    low, high = (np.where(test[0], p, np.where(test[1], both, q)) for p, q, both in sides)
    return low, high


def _magnitude(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _raised(a: Interval, exponent: float) -> Interval:
    if exponent == 1:
        return a
    if exponent % 2 != 1:
        a = _magnitude(a) if exponent % 2 == 0 else (np.maximum(a[0], 0), a[1])
    low, high = (np.asarray(end, dtype=np.float64) ** exponent for end in a)
    if exponent >= 0:
        return low, high
    sinks, soars = (a[0] < 0) & (a[1] >= 0), (a[0] <= 0) & (a[1] > 0)
    return np.where(sinks, -np.inf, high), np.where(soars, np.inf, low)


def _sum(a: Bounds, b: Bounds) -> Bounds:
    return Bounds(_plus(a.value, b.value), _plus(a.slope, b.slope))


def _difference(a: Bounds, b: Bounds) -> Bounds:
    return _sum(a, Bounds(_negated(b.value), _negated(b.slope)))


def _product(a: Bounds, b: Bounds) -> Bounds:
    slope = _plus(_times(a.value, b.slope), _times(b.value, a.slope))
    return Bounds(_times(a.value, b.value), slope)


def _fixed_power(base: Bounds, exponent: Bounds) -> Bounds:
    value = _raised(base.value, n := exponent.value[0])
    if base.slope is _FLAT:
        return Bounds(value)
    return Bounds(value, _times(_times(exponent.value, base.slope), _raised(base.value, n - 1)))


def _varying_power(base: Bounds, exponent: Bounds) -> Bounds:
    return _function(sympy.exp, _product(exponent, _function(sympy.log, base)))


def _function(function: Any, argument: Bounds) -> Bounds:
    value = _image(function, argument.value)
    if argument.slope is _FLAT:
        return Bounds(value)
    if function is sympy.exp:
        return Bounds(value, _times(argument.slope, value))
    steepness = enclose(_derivative(function), {_ARGUMENT: argument.value}).value
    return Bounds(value, _times(argument.slope, steepness))


@functools.cache
def _derivative(function: Any) -> Expr:
    return function(_ARGUMENT).diff(_ARGUMENT)


def _image(function: type[sympy.Function], a: Interval) -> Interval:
    """Every function of one argument is monotone, but for those named here."""
    name = function.__name__
    if name == "cosh":
        a = _magnitude(a)
    elif name in _DOMAINS:
        a = np.maximum(a[0], _DOMAINS[name][0]), np.minimum(a[1], _DOMAINS[name][1])
    first, last = map(BY_NODE[function].numeric, a)
    low, high = np.minimum(first, last), np.maximum(first, last)

    def passes(phase: float, period: float) -> np.ndarray:
        return np.ceil((a[0] - phase) / period) * period + phase <= a[1]

    if name in ("sin", "cos"):
        crest = np.pi / 2 if name == "sin" else 0
        low = np.where(passes(crest + np.pi, 2 * np.pi), -1, low)
        high = np.where(passes(crest, 2 * np.pi), 1, high)
    elif name == "tan":
        has_pole = passes(np.pi / 2, np.pi)
        low, high = np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    return low, high


def _angle(y: Bounds, x: Bounds) -> Bounds:
    """atan2 has its extremes at the corners, and jumps across the negative x axis."""
    corners = np.broadcast_arrays(*(np.arctan2(b, a) for b in y.value for a in x.value))
    is_cut = (x.value[0] <= 0) & (y.value[0] <= 0) & (y.value[1] >= 0)
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    turning = _plus(_times(x.value, y.slope), _negated(_times(y.value, x.slope)))
    slope = _times(turning, _raised(_plus(_raised(x.value, 2), _raised(y.value, 2)), -1))
    value = np.where(is_cut, -np.pi, low), np.where(is_cut, np.pi, high)
    return Bounds(value, _plus(slope, _jump(is_cut, y.slope)))


def _jump(is_undecided: np.ndarray, drive: Interval) -> Interval:
    """The slope of a test that turns true when something with the slope `drive` rises."""
    if drive is _FLAT:
        return _FLAT
    falls, rises = is_undecided & (drive[0] < 0), is_undecided & (drive[1] > 0)
    return np.where(falls, -np.inf, 0), np.where(rises, np.inf, 0)


def _test(surely: np.ndarray, perhaps: np.ndarray, drive: Interval) -> Bounds:
    return Bounds((1.0 * surely, 1.0 * perhaps), _jump(perhaps & ~surely, drive))


def _ordered(holds: np.ufunc, a: Bounds, b: Bounds) -> Bounds:
    drive = _plus(b.slope, _negated(a.slope))
    return _test(holds(a.value[1], b.value[0]), holds(a.value[0], b.value[1]), drive)


def _truth(a: Bounds) -> Bounds:
    """a != 0. Only a jump changes that for more than an instant."""
    least, most = _magnitude(a.value)
    if a.slope is _FLAT:
        return _test(least > 0, most > 0, _FLAT)
    jumps = np.where(np.isinf(a.slope[0]), -1.0, 0), np.where(np.isinf(a.slope[1]), 1.0, 0)
    return _test(least > 0, most > 0, _times(jumps, (np.where(a.value[0] < 0, -1.0, 1), 1.0)))


def _negation(test: Bounds) -> Bounds:
    return _difference(Bounds((1.0, 1.0)), test)


def _where(test: Bounds, a: Bounds, b: Bounds) -> Bounds:
    test = _truth(test)
    jump = _times(test.slope, _plus(a.value, _negated(b.value)))
    slope = _plus(_choice(test.value, a.slope, b.slope), jump)
    return Bounds(_choice(test.value, a.value, b.value), slope)


def _extreme(pick: np.ufunc, prefers: np.ufunc, a: Bounds, b: Bounds) -> Bounds:
    ends = [prefers(a.value[n], b.value[1 - n]) for n in (0, 1)]
    slope = _choice((ends[0] & ends[1], ends[0] | ends[1]), a.slope, b.slope)
    return Bounds((pick(a.value[0], b.value[0]), pick(a.value[1], b.value[1])), slope)


def _absolute(a: Bounds) -> Bounds:
    slope = _choice((a.value[0] >= 0, a.value[1] > 0), a.slope, _negated(a.slope))
    return Bounds(_magnitude(a.value), slope)


def _floor(a: Bounds) -> Bounds:
    low, high = map(np.floor, a.value)
    return Bounds((low, high), _jump(low < high, a.slope))


def _curve(pieces: Pieces, a: Bounds) -> Bounds:
    """Its extremes are at the ends of the range, or at the knots within it."""
    (first, last), ends = map(pieces.index, a.value), list(map(pieces, a.value))
    within = pieces.base_pyramid.bounds([np.minimum(first + 1, last)], [last])
    low, high = (np.where(first < last, bound, ends[0]) for bound in within)
    value = _hull((low, high), (np.fmin(*ends), np.fmax(*ends)))
    if a.slope is _FLAT:
        return Bounds(value)
    return Bounds(value, _times(a.slope, pieces.slope_pyramid.bounds([first], [last])))


def _stairs(pieces: Pieces, a: Bounds) -> Bounds:
    first, last = map(pieces.index, a.value)
    low, high = pieces.base_pyramid.bounds([first], [last])
    is_single = last - first == 1
    change = np.sign(pieces.bases[last] - pieces.bases[first])
    directions = np.where(is_single, change, -1.0), np.where(is_single, change, 1.0)
    return Bounds((low, high), _jump(low < high, _times(a.slope, directions)))


def _raster(pixels: Pixels | None, *point: Bounds) -> Bounds:
    """Its arguments do not depend on time. The slopes of one have no `pixels`."""
    return Bounds(pixels.bounds([each.value for each in point]) if pixels else (-np.inf, np.inf))


_RULES: dict[type, Callable[..., Bounds]] = {
    sympy.atan2: _angle,
    nodes.Absolute: _absolute,
    nodes.Floor: _floor,
    nodes.Minimum: functools.partial(_extreme, np.minimum, np.less),
    nodes.Maximum: functools.partial(_extreme, np.maximum, np.greater),
    nodes.Where: _where,
    nodes.Less: functools.partial(_ordered, np.less),
    nodes.LessOrEqual: functools.partial(_ordered, np.less_equal),
    nodes.Equal: lambda a, b: _negation(_truth(_difference(a, b))),
    nodes.Both: lambda a, b: _product(_truth(a), _truth(b)),
    nodes.Either: lambda a, b: _negation(_product(_negation(_truth(a)), _negation(_truth(b)))),
}
