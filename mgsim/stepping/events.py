"""What the equations' explicit dependence on time means for the steps.

An error estimate sees a step at a few instants only. It cannot see a switch or a short pulse that
falls between them, so the terms that depend on time are inspected beforehand, in every cell.

That is done for a window of many steps at once. Windows are fixed in time, so an answer depends
on the input and on the step alone, and a restart needs nothing of them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np
import sympy
from mpi4py import MPI
from numpy.lib.stride_tricks import sliding_window_view
from sympy import Expr

from mgsim.expressions import events, nodes
from mgsim.expressions.boxes import Signal
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.expressions.signals import signals, switches, without_fields
from mgsim.model.model import Model
from mgsim.stepping.times import exact_time, inside, reached

_SAMPLES = np.linspace(0, 1, 1025)
_SLOTS = 64  # in a window
_MOST_LANDINGS = 16  # in place of one step. With more, it is cheaper to let the tolerance decide

Result = TypeVar("Result")


class TimedTerm(NamedTuple):
    expression: Expr
    points: Mapping[Expr, np.ndarray]  # along each axis, those at which it is evaluated


def find_events(model: Model, kinks: Sequence[float], comm: MPI.Comm) -> "TimeEvents":
    found = TimeEvents(_terms_of(model), kinks, comm)
    if found.has_moving_edges and model.species:
        found.fastest_rate = float(np.abs(model.kinetics.linear).sum(axis=1).max())
    return found


def _terms_of(model: Model) -> Iterator[TimedTerm]:
    """Every expression through which t may enter the equations, and where it is evaluated."""
    case = model.case
    axes = dict(zip(model.axes, case.grid.axes.values(), strict=True))
    centres: dict[Expr, np.ndarray] = {symbol: axis.centres for symbol, axis in axes.items()}
    yield from (TimedTerm(expression, centres) for expression in model.volume_terms)
    for name, condition in (pair for e in model.equations for pair in e.conditions.items()):
        boundary = case.boundary[name]
        for given in condition.expressions if boundary.region else ():
            yield TimedTerm(given, centres)
        for side, given in itertools.product(boundary.side, condition.expressions):
            axis = axes[symbol := sympy.Symbol(side.axis)]
            plane = centres | {symbol: axis.faces[[side.face(axis)]]}
            yield TimedTerm(nodes.Where(boundary.where, given, 0), plane)
    for row in dict.fromkeys(map(tuple, model.coefficients)):
        for (symbol, axis), along in zip(axes.items(), row, strict=True):
            if along.diffusivity.free_symbols & axes.keys():
                yield TimedTerm(along.diffusivity, centres | {symbol: axis.faces})


class TimeEvents:
    """`kinks` are further times at which something changes, such as those of a table.

    Every method is collective. Searches are made by the first rank, for the whole grid.
    """

    def __init__(
        self,
        terms: Iterable[TimedTerm],
        kinks: Sequence[float] = (),
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self._kinks, self._comm = np.array(kinks, dtype=float), comm
        terms = [term for term in terms if term.expression.has(TIME)]
        stand_ins = [TimedTerm(without_fields(e, set(points)), points) for e, points in terms]
        self._signals, searched = _signals_in(terms), _signals_in(terms + stand_ins)
        tests = {test for signal in self._signals for test in switches(signal.expression)}
        ordered = sorted(tests, key=sympy.default_sort_key)  # alike on every rank
        self._switches = [Signal(test, {}) for test in ordered if test.free_symbols == {TIME}]
        comparisons = [
            (signal, test)
            for signal in searched
            for test in signal.expression.atoms(nodes.Less, nodes.LessOrEqual, nodes.Floor)
            if test.has(TIME)
        ]
        self._moving = [(s, test) for s, test in comparisons if test.free_symbols != {TIME}]
        self._landed_on = frozenset(t for _, t in comparisons if t.free_symbols == {TIME})
        self._pulsing = [s for s in searched if not events.is_monotone(s, self._landed_on)]
        self._window = functools.lru_cache(maxsize=256)(self._search)
        self._jolt: float | None = None  # the crossing ahead, if short steps must follow it
        self._has_warned = False
        self.has_moving_edges = bool(self._moving)
        #: False if no switch is near the step that was last looked at.
        self.may_switch = self.has_moving_edges
        self.fastest_rate = 0.0  # of the linear reactions

    def first_switch(self, time: Fraction, length: Fraction) -> Fraction | None:
        """The first time strictly within a step at which a term of t alone jumps or has a kink."""
        if not (self._switches or len(self._kinks)):
            return None
        span = inside(start := float(time), size := float(length))
        found = self._kinks[self._kinks > span[0]][:1].tolist() if len(self._kinks) else []
        slot = 8.0 ** math.ceil(math.log2(size) / 3)  # few sizes, since steps grow after a switch
        changing = self._at(self._changing, start, slot) if self._switches else ()
        self.may_switch = self.has_moving_edges or bool(changing)
        if not (found or changing):
            return None
        for number, may_return in changing:
            found.append(_first_change(self._switches[number], *span, may_return))
        switch = min((exact_time(moment) for moment in found if moment is not None), default=None)
        if switch is None or reached(time, switch) or reached(switch, time + length):
            return None
        earlier = self.first_switch(time, switch - time)  # a kink can hide a brief window
        self.may_switch = True
        return earlier or switch

    def first_landing(self, time: Fraction, length: Fraction) -> Fraction | None:
        """The first switch, or an earlier time at which a moving edge crosses a cell's centre.

        Where there are too many crossings to land on, they are left to the error estimate.
        """
        switch, self._jolt = self.first_switch(time, length), None
        if not self._moving or (times := self._at(self._crossings, time, length)) is None:
            return switch
        start, end = inside(float(time), float(switch - time if switch else length))
        times = times[(start < times) & (times < end)]
        if not len(times) or np.count_nonzero(np.diff(times) > 1e-12 * end) >= _MOST_LANDINGS:
            return switch
        crossing = exact_time(float(times[0]))
        self._jolt = float(crossing) if length * self.fastest_rate > 1 else None
        return crossing

    def switches_at(self, time: float) -> bool:
        """Whether the step that has just ended there must be followed by short ones.

        After a crossing, that is so only if the reactions would be over within a step.
        """
        around = {TIME: np.array([time * (1 - 1e-11), time * (1 + 1e-11)])}
        return time == self._jolt or any(
            len(set(evaluate(test.expression, around))) > 1 for test in self._switches
        )

    def hides_a_pulse(self, time: Fraction | float, length: Fraction | float) -> bool:
        """Whether a term may rise and fall again in some cell, unseen by a step."""
        is_sought = bool(self._pulsing) and float(length) > 1e-100
        return is_sought and self._at(self._pulses, time, length)

    def warnings_for(self, time: Fraction, length: Fraction) -> list[str]:
        """For a fixed step. Only the first that passes over a pulse gets one."""
        if self._has_warned or not self._pulsing:
            return []
        half = float(length) / 2  # a fixed step need not be as wary as an adaptive one
        if not any(self.hides_a_pulse(start, half) for start in (float(time), float(time) + half)):
            return []
        self._has_warned = True
        return [
            f"time.step: is too long for a term that rises and falls again near t = "
            f"{float(time):.6g}, so some cells get too much of it or too little. Shorten it, "
            "or remove it."
        ]

    def has_settled(self, time: float, end: float, tolerance: float) -> bool:
        """Whether every term stays as it is from `time` to `end`, relative to its size so far."""
        if (self._kinks > time).any():
            return False
        # A span for each doubling of t, or a distant end would hide all that comes soon. They
        # begin a moment ago, since the last step may have landed on a switch.
        edges = np.geomspace(
            time * (1 - 1e-9), max(time, end), 2 + max(0, int(np.log2(end / time)))
        )
        margins = itertools.chain(
            ((test, 0.5) for test in self._switches),
            ((signal, tolerance * events.size_until(signal, time)) for signal in self._signals),
        )
        return not self._signals or self._on_first_rank(
            lambda: all(events.departure(s, edges, margin) is None for s, margin in margins)
        )

    def _at(
        self,
        search: Callable[[np.ndarray], Sequence[Result]],
        time: Fraction | float,
        length: Fraction | float,
    ) -> Result:
        """A search's result for two slots that hold a step. A slot is a power of 2 long."""
        level = math.ceil(math.log2(length))
        window, slot = divmod(int(math.ldexp(time, -level)), _SLOTS)
        return self._window(search, level, window)[slot]

    def _search(self, search: Callable, level: int, window: int) -> Sequence:
        edges = np.ldexp(float(window * _SLOTS) + np.arange(_SLOTS + 2), level)
        return self._on_first_rank(lambda: search(edges))

    def _on_first_rank(self, work: Callable[[], Result]) -> Result:
        """Processors of different kinds may round differently, and so decide differently."""
        with np.errstate(all="ignore"):
            return self._comm.bcast(work() if self._comm.rank == 0 else None)

    def _pulses(self, edges: np.ndarray) -> list[bool]:
        found = (events.pulses(s, edges[:-2], edges[2:], self._landed_on) for s in self._pulsing)
        return functools.reduce(np.logical_or, found).tolist()

    def _changing(self, edges: np.ndarray) -> list[list[tuple[int, bool]]]:
        """The number of each switch that may change, and whether it may soon change back."""
        found: list[list[tuple[int, bool]]] = [[] for _ in range(_SLOTS)]
        cuts = np.linspace(edges[0], edges[-1], 16 * (_SLOTS + 1) + 1)
        for number, test in enumerate(self._switches):
            (low, high), (falls, rises) = test.bounds(test.whole(cuts[:-2], cuts[2:]))
            may_change, may_return = (
                sliding_window_view(flags, 31)[::16].any(axis=1)
                for flags in (low != high, (falls < 0) & (rises > 0))
            )
            for slot in np.flatnonzero(may_change):
                found[slot].append((number, bool(may_return[slot])))
        return found

    def _crossings(self, edges: np.ndarray) -> list[np.ndarray | None]:
        found = [events.jumps(signal, test, edges[:-1], edges[1:]) for signal, test in self._moving]
        times = np.unique(np.concatenate([times for times, _ in found]))
        is_crowded = np.any([is_crowded for _, is_crowded in found], axis=0)
        return [None if either else times for either in is_crowded[:-1] | is_crowded[1:]]


def _signals_in(terms: Iterable[TimedTerm]) -> list[Signal]:
    found = (Signal(s, points) for e, points in terms for s in signals(e, set(points)))
    distinct = {(s.expression, *(p.tobytes() for p in s.points.values())): s for s in found}
    return list(distinct.values())


def _first_change(test: Signal, start: float, end: float, may_return: bool) -> float | None:
    """Each pass narrows the bracket a thousandfold, so six reach the spacing of floats."""
    if may_return:
        end = events.departure(test, np.array([start, end]), 0.5) or end
    for narrowing in range(6):
        times = start + (end - start) * _SAMPLES
        times[-1] = end
        values = evaluate(test.expression, {TIME: times})
        if not (index := int(np.argmax(values != values[0]))):
            return float(end) if narrowing else None
        start, end = times[index - 1 : index + 1]
    return float(end)
