"""Follows a steady state as a key changes."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import numpy as np
import sympy
from mpi4py import MPI

from mgsim.analysis.steady.events import Event, Events
from mgsim.analysis.steady.instance import Instance
from mgsim.analysis.steady.interpolants import interpolation_for
from mgsim.analysis.steady.interpolation import Interpolation
from mgsim.analysis.steady.output import Output, StoppedError, Summary, carry_out
from mgsim.analysis.steady.record import Record
from mgsim.analysis.steady.request import Request
from mgsim.analysis.steady.saving import load, save
from mgsim.analysis.steady.start import Setting, find_start
from mgsim.analysis.steady.state import settle
from mgsim.analysis.variation import is_a_constant
from mgsim.case.case import Case
from mgsim.errors import InputError, RunError
from mgsim.model.model import model_of
from mgsim.registry import choose_method, method_named
from mgsim.run.job import output_directory
from mgsim.run.options import Options
from mgsim.solvers.continuation import Arc, Branch, Point, zero_between
from mgsim.solvers.controller import StepController
from mgsim.solvers.steady.family import Family, Range
from mgsim.solvers.steady.following import Modes
from mgsim.solvers.steady.metric import Metric, moments
from mgsim.solvers.steady.problem import Sizes
from mgsim.solvers.steady.spectrum import Eigenproblem

_FIRST, _LONGEST, _SHORTEST = 0.02, 0.2, 1e-6  # steps
_LARGEST_SHARE = 0.05  # of the range, in a step
_BEND = 0.1  # the largest distance from the tangent, as a share of the step
_AT_THE_END = 1e-5  # of the range: a branch that only tends to an end has reached it
_ARRAYS = ["state", "tangent", "offset"]  # of a checkpoint


def follow_branch(
    request: Request, comm: MPI.Comm, options: Options, draw: Callable[[Record, Path], object]
) -> Summary:
    """Collective."""
    case, key, first, last = request[:4]
    if not (math.isfinite(last - first) and first != last):
        raise InputError(f"{key}: the range needs two different, finite ends.")
    if not is_a_constant(key):
        raise case.refusal(key, "is no constant of the equations, so no branch can follow it")
    start = request.case_at(first)
    choose_method(request.case_at(last))  # either may refuse

    def work(output: Output) -> Summary:
        return Tracer(request, output).trace(draw)

    facts = {
        "command": "branch",
        "from": request.source and str(request.source.resolve()),
        "key": key,
        "range": [float(first), float(last)],
        "switch": request.switch,
    }
    own = dataclasses.replace(options, output=output_directory(case, options, "_branch"))
    return carry_out(start, comm, own, facts, work)


@dataclasses.dataclass
class _Memory:
    """What a checkpoint holds, besides the arrays and the record."""

    place: float = 0.0
    slope: float = 1.0
    unstable: int | None = None
    step: str = str(Fraction(_FIRST))
    origin: list | None = None  # the place and the moments at which it has switched
    marginal: int = 0  # eigenvalues of no sure sign
    has_retried: bool = False  # whether the last step was refused for ending on more of those
    is_leaving: bool = False  # whether the next step leaves a branch point


class Tracer:
    """Every method is collective."""

    _family: Family[Instance]
    _here: Branch
    _interpolation: Interpolation | None = None
    _modes: Modes | None = None  # the unstable ones here

    def __init__(self, request: Request, output: Output) -> None:
        self._request, self._output = request, output
        self._span = Range(request.first, request.last)
        self._memory, self._sizes = _Memory(), Sizes()
        self.record = Record(request, output, is_logarithmic=self._span.is_logarithmic)

    def trace(self, draw: Callable[[Record, Path], object]) -> Summary:
        output = self._output
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._close)
            if not (output.continues and self._resume()):
                self._begin()
            try:
                ending = self._follow()
            except (StoppedError, RunError, InputError):
                with contextlib.suppress(RunError):  # the disk may be what failed
                    self._save(draw)
                raise
            self._save(draw)
        self.record.conclude(ending, has_switched=self._memory.origin is not None)
        return output.write_summary("finished", ending=ending, is_cut_off=ending == "points")

    def _close(self) -> None:
        if family := vars(self).pop("_family", None):
            family.close()
        if self._interpolation:
            self._interpolation.close()

    def _begin(self) -> None:
        output, request = self._output, self._request
        setting, start = find_start(output, request.source, runs=True)
        others = [model_of(request.case_at(self._span.value(place))) for place in (0.5, 1)]
        if blocked := [model for model in others if any(setting.method.obstacles(model))]:
            method, reason = choose_method(blocked[0].case)
            output.log.say(f"The branch uses the {method.name} method: {reason}.")
            setting = setting._replace(method=method)
        first = self._open(setting, 0.0)
        state, _ = settle(first, start, output, is_a_guess=True)
        initial = first.initial()  # a start from elsewhere may conserve other amounts than this
        self._sizes, self._offset = (
            first.problem.sizes,
            first.problem.invariants.complete(initial) - initial,
        )
        del start, initial
        family, scales = self._family, first.problem.scales
        family.metric = Metric(scales, scales, scales)  # until the tangent is known
        point, along = Point(state, 0.0), Point(np.zeros_like(state), 1.0)
        direction = family.direction(point, along)
        if not math.isfinite(family.norm(direction)):
            raise RunError(
                f"The branch cannot start: the equations are singular at {self._label(0)}, they "
                "conserve something only there, or a linear solve has failed. Start from another "
                f"value, or {first.equations.remedy}."
            )
        family.metric = Metric.starting(family.problem, state, direction.values)
        self._move(Branch(family, point, direction), *(counts := self._unstable(point)))
        output.rewind(0)
        self.record.add(family.member(point), self._span.first, state, counts[0])

    def _open(self, setting: Setting, place: float) -> Instance:
        self._setting = setting
        self._output.details |= {"time": setting.time, "method": setting.method.name}
        self._interpolation = found = interpolation_for(self._request, setting, self._of_case)
        first = (found.exact if found else self._instance)(self._span.value(place))
        self._family = Family(self._span, self._build, place, first)
        return first

    def _instance(self, value: float) -> Instance:
        return self._of_case(self._request.case_at(value))

    def _of_case(self, case: Case) -> Instance:
        return Instance(case, self._setting, self._output.comm, self._output.ranks)

    def _build(self, value: float, state: np.ndarray) -> Instance:
        if self._interpolation is None:
            return self._pose(self._instance(value), state)
        return self._pose(self._interpolation.instance(value, state, self._sizes), state)

    def _pose(self, instance: Instance, state: np.ndarray) -> Instance:
        """What is conserved follows the initial values, if those depend on the key."""
        instance.pose(state, self._sizes, lambda: instance.initial() + self._offset)
        return instance

    def _follow(self) -> str:
        """Returns why it has ended."""
        output, memory = self._output, self._memory
        controller = StepController(Fraction(memory.step), 2)
        while len(self.record.rows) < self._request.points:
            output.heed()
            if output.is_checkpoint_due:
                self._save(None)
            controller.limit(min(_LONGEST, _LARGEST_SHARE / (abs(memory.slope) or 1e-9)))
            if (length := float(controller.wanted)) < _SHORTEST:
                raise self._failure()
            with output.timings.phase("steps"), np.errstate(all="ignore"):
                ending, error = self._step(length)
            controller.judge(length, error, 1)
            memory.step = str(controller.wanted)
            if ending:
                return ending
        return "points"

    def _step(self, length: float) -> tuple[str | None, float]:
        arc, error = self._attempt(length)
        return self._take(arc, error) if arc is not None and error <= 1 else (None, error)

    def _attempt(self, length: float) -> tuple[Arc | None, float]:
        """The arc of a step, which ends on the range's end if it would pass that; and its error."""
        family, here = self._family, self._here
        point, distance = here.ahead(length)
        error = distance / (_BEND * length)
        if point is not None and self._memory.is_leaving:  # the tangent is only across the other
            error = 0.5 if abs(point.parameter - here.point.parameter) < _LARGEST_SHARE else 2
        if point is None or error > 1:
            return None, min(error, 4)
        arc = Arc(family, here, Branch(family, point, here.tangent_at(point)))
        if not 0 <= point.parameter <= 1 and math.isfinite(arc.end.tangent.parameter):
            end = float(point.parameter > 1)
            gaps = here.point.parameter - end, point.parameter - end
            fraction = gaps[0] and zero_between(lambda f: arc.near(f).parameter - end, *gaps, 1e-6)
            guess = arc.near(fraction)._replace(parameter=end)
            point = (
                family.root(guess, Point(np.zeros_like(guess.values), 1.0)) if fraction else None
            )
            if point is None or family.norm(point.plus(-1, guess)) > _BEND * length:
                return None, 2
            point = point._replace(parameter=end)
            arc = Arc(family, here, Branch(family, point, here.tangent_at(point)))
        turn = family.norm(arc.end.tangent.plus(-1, here.tangent)) / (4 * _BEND)
        return arc, max(error, turn * (not self._memory.is_leaving)) if turn < math.inf else 2

    def _take(self, arc: Arc, error: float) -> tuple[str | None, float]:
        """Move to an arc's end, unless its events need a shorter one. Returns why the branch ends,
        if it does, and the step's error.
        """
        family, memory, end = self._family, self._memory, arc.end
        unstable, marginal, modes = self._unstable(end.point)
        memory.has_retried = marginal > memory.marginal and not memory.has_retried
        if memory.has_retried and 0 < end.point.parameter < 1:
            return None, 1.2  # a step should not end on an event
        before = None if memory.is_leaving or marginal != memory.marginal else memory.unstable
        counts = None if before is None or unstable is None else (before, unstable)
        events = Events(family, arc, counts, (self._modes, modes), self._output.heed)
        if (found := [] if memory.is_leaving else events.locate()) is None:
            return None, 2
        if found and events.turns and not 0 <= found[0].point.parameter <= 1:
            return None, 2  # it leaves the range, and comes back
        crossed = sum(each["type"] == "branch-point" for each in self.record.events)
        across, last = None, len(found)
        for number, event in enumerate(found):
            crossed += event.type == "branch-point"
            if event.type == "branch-point" and crossed == abs(self._request.switch):
                across, last = events.crossing_direction(event), number + 1
                break

        # Nothing is recorded until the step can no longer be stopped.
        fewer = min(counts) if counts else unstable
        for event in found[:last]:
            point, value = event.point, self._span.value(event.point.parameter)
            self.record.add(family.member(point), value, point.values, fewer, event)
            if self._is_at_the_origin(event):
                return "loop", error
        if across is not None:
            self._switch(found[last - 1].point, across, arc.start.tangent)
            return None, error
        if events.has_missed:
            self.record.warn(
                "missed",
                "the number of unstable eigenvalues changes just before "
                f"{self._label(end.point.parameter)}, but not every crossing was found.",
            )
        if events.is_through_uniform and not memory.is_leaving:
            self.record.warn(
                "uniform",
                "the pattern shrinks to the uniform state, and comes back "
                f"with the other sign, just before {self._label(end.point.parameter)}.",
            )
        self._move(end, unstable, marginal, modes)
        self.record.add(
            family.member(end.point), self._span.value(memory.place), end.point.values, unstable
        )
        if (memory.place if memory.slope < 0 else 1 - memory.place) <= _AT_THE_END:
            return "range", error
        return "unbounded" if family.metric.is_unbounded else None, error

    def _unstable(self, point: Point) -> tuple[int | None, int, Modes | None]:
        """The count of such eigenvalues, and of those that are too small to have a sure sign; and
        their modes.

        It also brings the symmetries up to date.
        """
        problem = self._family.member(point).problem
        problem.review(point.values)
        with self._output.timings.phase("eigenvalues"):
            search = Eigenproblem(problem, point.values, self._output.heed, has_modes=False)
            spectrum = search.unstable(self._modes)
        return (
            spectrum.unstable if spectrum.is_sure else None,
            spectrum.marginal,
            search.to_follow(),
        )

    def _move(
        self, branch: Branch, unstable: int | None, marginal: int, modes: Modes | None
    ) -> None:
        family, memory, (state, place) = self._family, self._memory, branch.point
        self._sizes.note(family.problem.equations, state)
        family.metric.note(family.problem.equations, state)
        tangent = branch.tangent.times(1 / family.norm(branch.tangent))
        self._here = Branch(family, branch.point, tangent)
        memory.place, memory.slope, memory.unstable = place, tangent.parameter, unstable
        memory.marginal, self._modes = marginal, modes
        if marginal:
            self.record.warn(
                "marginal",
                f"at {self._label(place)} an eigenvalue is too near zero to have a sign. It is not "
                "counted as unstable, and an event beside such a point may be missed.",
            )
        memory.is_leaving, self._output.options.allocation.has_advanced = False, True

    def _switch(self, point: Point, across: Point, tangent: Point) -> None:
        family, memory = self._family, self._memory
        family.metric.expect(family.problem, across.values)
        # Only now, since by the sizes of a uniform branch the tangent's rounding error is large.
        overlap = family.dot(across.values, tangent.values) / family.norm(tangent) ** 2
        across = across.plus(-overlap, tangent).times(math.copysign(1, self._request.switch))
        self._move(Branch(family, point, across), None, memory.marginal, None)
        memory.origin = [point.parameter, moments(family.problem.equations, point.values).tolist()]
        memory.is_leaving = True
        self.record.switch()

    def _is_at_the_origin(self, event: Event) -> bool:
        if self._memory.origin is None or event.type != "branch-point":
            return False
        family, (state, place), origin = self._family, event.point, self._memory.origin
        gaps = np.abs(moments(family.problem.equations, state) - origin[1]) / family.metric.sizes
        return (
            abs(place - origin[0]) < 1e-3 and (gaps * family.problem.equations.leads).max() < 0.02
        )

    def _label(self, place: float) -> str:
        return f"{self._request.key} = {self._span.value(place):.8g}"

    def _failure(self) -> RunError:
        family, here = self._family, self._here
        problem = family.member(here.point).problem
        with np.errstate(all="ignore"):
            ahead = here.point.plus(_SHORTEST, here.tangent).values
            residual = float(problem.equations.largest(np.abs(problem.residual(ahead))).max())
        return RunError(
            f"The branch cannot be followed past {self._label(here.point.parameter)}: Newton's "
            f"method fails even for a tiny step, whose residual is {residual:.3g}. A rate may have "
            "a kink or be undefined there, or the grid may be too coarse. The files hold the "
            f"branch so far. If it is a linear solve that fails, {problem.equations.remedy}."
        )

    def _save(self, draw: Callable[[Record, Path], object] | None) -> None:
        family, setting, here = self._family, self._setting, self._here
        record = {
            "time": setting.time,
            "step": len(self.record.rows),
            "method": setting.method.name,
            "backgrounds": {name: str(value) for name, value in setting.backgrounds.items()},
            "memory": dataclasses.asdict(self._memory),
            "metric": family.metric.record(),
            "sizes": np.asarray(self._sizes.seen).tolist(),
            "record": self.record.state(),
        }
        arrays = zip(_ARRAYS, (here.point.values, here.tangent.values, self._offset), strict=True)
        save(self._output, family.problem.equations.domain, dict(arrays), record)
        self.record.write(draw)

    def _resume(self) -> bool:
        """False if there is no checkpoint."""
        if (found := load(self._output, _ARRAYS)) is None:
            return False
        (state, tangent, self._offset), record = found[0].values(), found[1]
        self._memory, self._sizes = _Memory(**record["memory"]), Sizes(np.array(record["sizes"]))
        method, (place, slope) = (
            method_named(record["method"]),
            (self._memory.place, self._memory.slope),
        )
        assert method is not None
        backgrounds = {name: sympy.Rational(value) for name, value in record["backgrounds"].items()}
        first = self._open(Setting(method, backgrounds, record["time"]), place)
        self._pose(first, state).problem.review(state)
        self._family.metric = Metric(*map(np.array, record["metric"]))
        self._here = Branch(self._family, Point(state, place), Point(tangent, slope))
        self.record.resume(record["record"])
        return True
