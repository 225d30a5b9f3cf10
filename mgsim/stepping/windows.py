"""Keeps an adaptive step from carrying the state across a narrow window in a rate.

The speed of each argument in each cell is known from the last step. The next may take it half way
to the nearest window ahead, and then only as far as cannot skip that window.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import sympy
from mpi4py import MPI
from sympy import Expr, Symbol

from mgsim.expressions import nodes, windows
from mgsim.expressions.text import as_text
from mgsim.model.depletion import depletion_of
from mgsim.model.model import Model
from mgsim.stepping.control import Control
from mgsim.stepping.stepper import Solution

Reader = Callable[[Expr, float], np.ndarray]  # an expression in the present fields, at a time
Ranges = tuple[tuple[float, float, float], ...]  # as from `windows_below`

_CAUTION = 1e-9  # of the usual first step
_NEGATED = {nodes.TIME: -nodes.TIME}
# Of an argument's spread in space. Every cell would meet a finer window at a time of its own.
_FINEST = 2e-4
_CROSSED = (
    "the step to t = {:.6g} took {} across a narrow range in which a term rises and falls again, "
    "so its effect may be lost. Widen that range, or shorten time.step or time.max_step."
)


class Windows:
    """Every method is collective."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._comm, case = solution, solution.domain.comm, solution.case
        self._arguments = [] if case.is_closure or case.noises else _arguments(solution.model)
        self._has_warned = False

    def advance(self, control: Control, time: Fraction, target: Fraction, read: Reader) -> Fraction:
        """As `Control.advance`, and limits the step that follows."""

        def values(moment: Fraction) -> list[np.ndarray]:
            return [np.array(read(a.expression, float(moment)), float) for a in self._arguments]

        if not self._arguments:
            return control.advance(time, target)
        if not time:  # how fast the state moves is not yet known
            control.limit(float(control.wanted) * _CAUTION)
        before, length = values(time), control.advance(time, target)
        end, wanted = float(time + length), float(control.wanted / length)
        growth = self._review(before, values(time + length), end, wanted)
        control.limit(max(growth * float(length), 1e-12 * end))
        return length

    def _review(
        self, before: list[np.ndarray], after: list[np.ndarray], time: float, wanted: float
    ) -> float:
        """After the step to a time: how many times longer the next may be, if that is less than is
        `wanted`. Warns of the first that has crossed a window all the same, as a fixed step may.
        """
        most, warnings = math.inf, self._solution.warnings
        comm = self._comm if self._comm.size > 1 else None
        for argument, old, new in zip(self._arguments, before, after, strict=True):
            moves = (change := np.abs(new - old)) > 0  # and so not where its species is absent
            if not moves.all():
                old, new, change = old[moves], new[moves], change[moves]
            sizes = new.max(initial=-1e300), -new.min(initial=1e300), change.max(initial=-1e300)
            extremes = np.array([min(size, 1e300) for size in sizes])
            if comm:
                comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
            highest, deepest, fastest = extremes.tolist()
            reach = min(max(max(highest, deepest) + 8 * fastest, 1e-30), 1e60)
            windows = argument.below(256.0 ** math.ceil(math.log2(2 * reach) / 8), self._once)
            if max(1, wanted) * fastest <= _in_order(windows, 1)[2]:  # that move is safe anywhere
                continue
            followed = tuple(each for each in windows if each[2] > _FINEST * (highest + deepest))
            ways = (1, old, new), (-1, -old, -new)
            most = min(most, *(_room(followed, *way) for way in ways))
            if not self._has_warned:
                crossed = any(_crosses(windows, *way) for way in ways)
                self._has_warned = comm.allreduce(crossed, MPI.LOR) if comm else crossed
                warnings += [_CROSSED.format(time, argument.text)] * self._has_warned
        return comm.allreduce(most, MPI.MIN) if comm else most

    def _once(self, work: Callable) -> object:
        """Processors of different kinds may round differently, and so decide differently."""
        with np.errstate(all="ignore"):
            return self._comm.bcast(work() if self._comm.rank == 0 else None)


class _Argument:
    def __init__(self, expression: Expr, text: str, shapes: set[Expr], is_signed: bool) -> None:
        self.expression, self.text = expression, text
        sides = [(1, shape) for shape in shapes]
        sides += [(-1, shape.xreplace(_NEGATED)) for shape in shapes if is_signed]
        with np.errstate(all="ignore"):
            self.sides = [side for side in sides if windows.may_have_windows(side[1])]
            self.at_zero = [w for s in shapes if is_signed for w in windows.window_at_zero(s)]
        self.below = functools.cache(self._below)

    def _below(self, top: float, once: Callable) -> Ranges:
        """Up to that size."""

        def search() -> list[tuple[float, float, float]]:
            return [
                (sign * low, sign * high, safe)
                for sign, shape in self.sides
                for low, high, safe in windows.windows_below(shape, top)
            ]

        return tuple(once(search) + self.at_zero)


@functools.lru_cache(maxsize=256)
def _in_order(windows: Ranges, sign: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Times a sign: their lower ends and their upper ones, and the move that is safe in all. Where
    they overlap, so do these pairs.
    """
    rows = np.reshape(windows, (-1, 3))
    low, high = np.sort(np.sort(sign * rows[:, :2], axis=1), axis=0).T.copy()
    return low, high, np.abs(rows[:, 2]).min(initial=math.inf)


def _room(windows: Ranges, sign: int, old: np.ndarray, new: np.ndarray) -> float:
    """How many times its last rise every cell may rise again."""
    low, high, safe = _in_order(windows, sign)
    if not (windows and (is_ahead := (new > old) & (new < high[-1])).any()):
        return math.inf
    old, new = old[is_ahead], new[is_ahead]
    distance = np.maximum(low[high.searchsorted(new)] - new, 0)
    return float(((distance / 2 + safe) / (new - old)).min())


def _crosses(windows: Ranges, sign: int, old: np.ndarray, new: np.ndarray) -> bool:
    """Whether a cell has risen from below one to above it."""
    low, high, _ = _in_order(windows, sign)
    return bool((high.searchsorted(new) > low.searchsorted(old)).any())


def _arguments(model: Model) -> list[_Argument]:
    """Those that may have windows."""
    names = [Symbol(name) for name in model.rates]
    meanings: dict[Expr, Expr] = {}
    for symbol, reduction in model.reductions.items():
        meanings[symbol] = reduction.xreplace(meanings)
    means = {nodes.Mean(model.species[row].unknown.symbol): names[row] for row in model.variables}
    variables = {symbol: means[meaning] for symbol, meaning in meanings.items() if meaning in means}

    held = [part for e in model.species for part in (*e.flux, e.source)]
    held += [reduction.args[0] for reduction in model.reductions.values()]
    found, unknowns = defaultdict(set), {*names, *meanings}
    for term in {*model.rates.values(), *model.boundary_terms, *held}:
        slopes = {slope: sympy.Dummy() for slope in term.atoms(nodes.Partial, nodes.Operator)}
        plain = model.in_concentrations(term.xreplace(slopes)).xreplace(variables)
        for argument, shape in windows.shapes(plain, unknowns):
            if not argument.has(*slopes.values()):
                found[argument].add(shape)
    kept = {names[row] for row in _never_negative(model)} if found else ()
    arguments = (
        _Argument(
            model.case.centred(a).xreplace(meanings),
            as_text(model.in_concentrations(a.xreplace(meanings))),
            found[a],
            a not in kept,
        )
        for a in sorted(found, key=sympy.default_sort_key)
    )
    return [argument for argument in arguments if argument.sides or argument.at_zero]


def _never_negative(model: Model) -> frozenset[int]:
    def lowest(start: Expr) -> float:
        draws = (dict.fromkeys(start.atoms(nodes.Noise), sympy.Integer(n)) for n in (-3, 3))
        return min(model.range_of(start.xreplace(draw))[0] for draw in draws)

    starts = (species.initial for species in model.case.species.values())
    negative = (
        n for n, start in enumerate(starts) if isinstance(start, Expr) and lowest(start) < 0
    )
    return depletion_of(model).positivity.kept(frozenset(negative))
