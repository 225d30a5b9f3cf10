"""`mgsim converge input.toml`: how far a run is from the solution of its equations."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from mgsim.analysis import ensembles, refinement
from mgsim.analysis.convergence import Estimate, compare, estimate, misplaced_jump, verdict
from mgsim.analysis.members import COMPLETE, Member
from mgsim.case.case import Case
from mgsim.case.document import Document
from mgsim.cli.run import load_case, run_options, within_the_job
from mgsim.errors import InputError, RunError
from mgsim.methods.method import Trait
from mgsim.parallel.collective import on_first_rank, on_working_ranks
from mgsim.parallel.process_grid import automatic_grid
from mgsim.registry import choose_method
from mgsim.run.initial import resampling_warnings
from mgsim.run.job import Options, output_directory
from mgsim.run.progress import Log
from mgsim.storage.files import writing
from mgsim.storage.folder import Folder
from mgsim.storage.snapshots import snapshot_path
from mgsim.storage.tables import write_table

_DOUBT = 3  # an independent run that is this many estimated errors away refutes the estimate
_HEADING = f"{'error':>10}{'relative':>10}{'order':>7}"

Result = TypeVar("Result")
Blur = Callable[[str, float], float]  # of a quantity and its size: a distance that says nothing


class _StoppedError(Exception):
    pass


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options, case = within_the_job(run_options(arguments), comm), load_case(arguments, comm)
    if case.cmc is not None and (case.cmc.study or case.cmc.continuation):
        raise case.refusal("cmc", "has many solutions. Sweep cmc.eta.cells and time.tolerance")
    if not ((case.time.end or case.field) and 3 <= arguments.levels <= 8):
        raise InputError("An order needs a time.end above 0, and --levels from 3 to 8.")
    study = (_NoisyStudy if case.noises else _Study)(case, arguments, comm, options)
    try:
        study.solve_level("as_given", 0, lambda _: refinement.as_given(case))
        has_steps = bool(case.time.end) and not (case.cmc and case.cmc.scheme == "steady")
        if arguments.only != "grid" and has_steps:
            study.refine_steps()
        if arguments.only != "steps":
            study.refine_grid()
    except _StoppedError as reason:
        study.log.say(f"Stopped by {reason}. The same command with --restart does the rest.")
    else:
        omitted = {"steps": "grid", "grid": "steps" * has_steps}.get(arguments.only, "")
        study.conclude(omitted)


class _Study:
    """A level is one setting of the steps and the grid. Here each has one run."""

    def __init__(
        self, case: Case, arguments: argparse.Namespace, comm: MPI.Comm, options: Options
    ) -> None:
        self._case, self._comm, self._options = case, comm, options
        self._source, self._levels = arguments.input, range(1, arguments.levels)
        self._path = output_directory(case, options, suffix="_converge")
        self._table = self._path / "convergence.csv"
        self._summaries: dict[str, dict[str, Any]] = {}
        self._estimates: dict[str, list[Estimate]] = {}
        self._warnings: list[str] = []
        self._run_warnings: dict[str, str] = {}  # each with the first run that gave it
        self._doubts: list[str] = []  # why no figure can be given
        self._rounding = min(1e4 * float(np.finfo(case.dtype).eps), 1e-5)
        self.log = Log(speaks=comm.rank == 0)

    def solve_level(self, name: str, level: int, document: Callable[[Path], Document]) -> None:
        """`document` is given the first snapshot of the run as given."""
        self._solve(name, document(self._start("as_given")))

    def _start(self, run: str) -> Path:
        return snapshot_path(Folder(self._path / run).fields, 0)

    def _runs(self, name: str) -> list[str]:
        return [name]

    def _mean_step(self, name: str) -> float:
        summaries = [self._summaries[run] for run in self._runs(name)]
        return sum(s["time"] for s in summaries) / sum(s["steps"] for s in summaries)

    def _solve(self, name: str, document: Document) -> None:
        is_rerun = name not in self._runs("as_given")
        member = Member(document, (), self._source, self._path / name)
        options, once = self._options, functools.partial(on_first_rank, self._comm)
        # A rerun's settings follow from the first run, which may have been extended or replaced.
        if is_rerun and options.restart and once(member.holds_another_problem):
            options = dataclasses.replace(options, restart=False, overwrite=True)
        once(lambda: member.inspect(options))
        summary = self._summaries[name] = member.solve(self._comm, options)
        once(lambda: self._drop_table(member))
        if summary["status"] == "stopped":
            raise _StoppedError(summary["stopped_by"])
        if summary["status"] not in COMPLETE:
            raise RunError(f"The run {member.path} failed: {summary['error']}")
        assert isinstance(member.case, Case)
        cells, time = " x ".join(map(str, member.case.grid.shape)), member.case.time
        setting = f"step {time.step:g}" if time.step else f"tolerance {time.tolerance:g}"
        self.log.say(
            f"{name:12} {cells} cells, {setting}, {summary['method']}: {summary['steps']} steps"
        )
        warnings = list(summary.get("warnings", ()))
        if is_rerun:  # what is said of a rerun's own input is not the user's concern
            own = [f"{member.case.origin}: {text}" for text in member.case.warnings]
            own += once(functools.partial(resampling_warnings, member.case))
            warnings = [text for text in warnings if text not in own]
        for text in warnings:
            self._run_warnings.setdefault(text, name)

    def refine_steps(self) -> None:
        case, names = self._case, ["as_given", *(f"steps_{level}" for level in self._levels)]

        def shorter(level: int, _start: Path) -> Document:
            return refinement.shorter_steps(case, level, self._mean_step("as_given"))

        for level in self._levels:
            self.solve_level(names[level], level, functools.partial(shorter, level))
        spacings = list(map(self._mean_step, names))
        floor = case.time.steady or 0
        estimates = self._estimate("steps", names, spacings, lambda quantity, size: floor * size)
        if case.time.step is not None:
            self.solve_level("adaptive", 1, lambda _: refinement.independent_steps(case))
            estimates = self._cross_check(estimates)
        self._estimates["steps"] = estimates

    def refine_grid(self) -> None:
        case, names = self._case, ["as_given", *(f"grid_{level}" for level in self._levels)]
        if refinement.depends_on_the_grid(case) and not refinement.is_high_order(case):
            reason = "its initial state is noise or a file, which no finer grid can repeat"
            self._warnings.append(f"the error of the grid is unknown: {reason}.")
            self._doubts.append("that of the grid could not be estimated")
            return
        for level in self._levels:
            self.solve_level(
                names[level], level, functools.partial(refinement.finer_grid, case, level)
            )
        spacings = [1 / refinement.grid_factor(case, level) for level in (0, *self._levels)]
        # Adaptive steps differ from grid to grid, and their error hides a smaller one.
        blur = {e.quantity: e.error for e in self._estimates.get("steps", ()) if not case.time.step}
        floor = case.time.steady or 0
        estimates = self._estimate(
            "grid",
            names,
            spacings,
            lambda quantity, size: max(floor * size, blur.get(quantity, 0) / 3),
        )
        if jump := self._on_the_grid(functools.partial(misplaced_jump, case)):
            estimates = [e._replace(converges=False) for e in estimates]
            self._warnings.append(
                f"the input jumps at {jump}, inside a cell. Finer grids may all misplace that "
                "alike, and hide its error. Put a face there, or smooth the jump."
            )
        self._estimates["grid"] = estimates

    def conclude(self, omitted: str) -> None:
        rows = []
        for refined, estimates in self._estimates.items():
            self._tabulate(refined, estimates)
            rows += [{"refined": refined, **e._asdict(), "relative": e.relative} for e in estimates]
            if any(e.is_in_doubt for e in self._judged(estimates)):
                self._warnings.append(
                    f"refining the {refined} has not settled the rows marked 'at least', whose "
                    "error may be larger. Refine the input, or give more --levels."
                )
        on_first_rank(self._comm, lambda: write_table(self._table, rows))
        self.log.say("")
        self.log.warn(self._warnings)
        self.log.warn([f"in the run {name}: {text}" for text, name in self._run_warnings.items()])
        for line in self._verdict(omitted):
            self.log.say(line)
        self.log.say(f"Results are in {self._path}")

    def _tabulate(self, refined: str, estimates: list[Estimate]) -> None:
        width = max((len(e.quantity) for e in estimates), default=0) + 2
        self.log.say(f"\nThe error of the {refined}, in the run as given")
        self.log.say(f"  {'':{width}}{'size':>10}{_HEADING}")
        for e in estimates:
            remark = "" if e.converges else "  at least"
            self.log.say(f"  {e.quantity:{width}}{e.size:10.3g}{_figures(e)}{remark}")

    def _judged(self, estimates: list[Estimate]) -> list[Estimate]:
        """Those that the runs say something about."""
        return estimates

    def _verdict(self, omitted: str) -> list[str]:
        judged = {refined: self._judged(found) for refined, found in self._estimates.items()}
        return verdict(judged, self._doubts, omitted, len(self._run_warnings))

    def _compare(self, names: Sequence[str]) -> dict[str, tuple[np.ndarray, float]]:
        folders = [Folder(self._path / name) for name in names]
        return self._on_the_grid(functools.partial(compare, self._case, folders))

    def _on_the_grid(self, work: Callable[[MPI.Comm, tuple[int, ...]], Result]) -> Result:
        ranks = automatic_grid(self._case.grid, self._comm.size)
        return on_working_ranks(self._comm, math.prod(ranks), lambda team: work(team, ranks))

    def _drop_table(self, member: Member) -> None:
        """An earlier one must not outlast the runs that it describes."""
        if not member.holds_another_problem():
            with writing(self._table):
                self._table.unlink(missing_ok=True)

    def _estimate(
        self, refined: str, names: Sequence[str], spacings: Sequence[float], blur: Blur
    ) -> list[Estimate]:
        return [
            estimate(
                quantity,
                distances,
                size,
                spacings,
                max(self._rounding * size, blur(quantity, size)),
            )
            for quantity, (distances, size) in self._compare(names).items()
        ]

    def _cross_check(self, estimates: list[Estimate]) -> list[Estimate]:
        checked, found = [], self._compare(["as_given", "adaptive"])
        for given in estimates:
            distances, size = found.get(given.quantity, (np.zeros((2, 2)), 0.0))
            gap, slack = float(distances[0, 1]), 100 * refinement.INDEPENDENT_TOLERANCE * size
            is_refuted = gap > _DOUBT * self._allowed(given) + slack
            checked.append(
                Estimate(given.quantity, size, gap, None, False) if is_refuted else given
            )
        if refuted := [
            new.quantity for new, old in zip(checked, estimates, strict=True) if new is not old
        ]:
            splits = choose_method(self._case).method.has(Trait.SPLITTING)
            self._warnings.append(
                f"the {refuted[0]} comes out otherwise with adaptive steps. All these fixed ones "
                "may be too long to follow the solution. Remove time.step"
                f"{' and solver.method' * splits}."
            )
        return checked

    def _allowed(self, given: Estimate) -> float:
        return given.error


class _NoisyStudy(_Study):
    """Each level has a run for each of several seeds, and their means are compared."""

    def __init__(
        self, case: Case, arguments: argparse.Namespace, comm: MPI.Comm, options: Options
    ) -> None:
        super().__init__(case, arguments, comm, options)
        self._means: dict[str, tuple[Sequence[str], dict[str, ensembles.Means]]] = {}

    def solve_level(self, name: str, level: int, document: Callable[[Path], Document]) -> None:
        """Levels that are compared share no seed, which would correlate their kicks."""
        pairs = zip(self._runs(name), self._runs("as_given"), strict=True)
        for number, (run, first) in enumerate(pairs, start=level * ensembles.SEEDS):
            self._solve(run, ensembles.with_seed(self._case, document(self._start(first)), number))

    def _runs(self, name: str) -> list[str]:
        return [name, *(f"{name}.{number}" for number in range(1, ensembles.SEEDS))]

    def _final_means(self, names: Sequence[str]) -> dict[str, ensembles.Means]:
        levels = [[Folder(self._path / run) for run in self._runs(name)] for name in names]
        return on_first_rank(self._comm, lambda: ensembles.final_means(self._case, levels))

    def _compare(self, names: Sequence[str]) -> dict[str, tuple[np.ndarray, float]]:
        return {q: (m.sure_distances, m.size) for q, m in self._final_means(names).items()}

    def _estimate(
        self, refined: str, names: Sequence[str], spacings: Sequence[float], blur: Blur
    ) -> list[Estimate]:
        found = self._final_means(names)
        self._means[refined] = names, found
        estimates = [
            ensembles.estimate_mean(q, m, spacings, self._rounding * m.size, blur(q, m.size))
            for q, m in found.items()
        ]
        growing = [
            e.quantity for e in estimates if e.is_in_doubt and found[e.quantity].keeps_growing
        ]
        if growing and refined == "grid":
            self._doubts.append(f"{growing[0]} may grow without bound as the cells shrink")
            self._warnings.append(
                f"each finer grid adds to {', '.join(growing)}, with no sign of a limit. Under "
                "white noise a variance has none unless short waves are damped strongly, which "
                "diffusion does only in 1D. The size of a cell is then part of the model: state it."
            )
        return estimates

    def _tabulate(self, refined: str, estimates: list[Estimate]) -> None:
        names, found = self._means[refined]
        width = max((len(e.quantity) for e in estimates), default=0) + 2
        self.log.say(
            f"\nThe error of the {refined}, in means over {ensembles.SEEDS} seeds "
            "(+- their standard errors)"
        )
        self.log.say(f"  {'':{width}}{''.join(f'{name:>23}' for name in names)}{_HEADING}")
        for e in estimates:
            means = found[e.quantity]
            pairs = zip(means.values, means.standard_errors, strict=True)
            levels = "".join(f"{f'{value:.5g} +- {error:.2g}':>23}" for value, error in pairs)
            is_bound = means.margins.max() > self._rounding * e.size
            result = _figures(e) + ("  at most" * bool(is_bound) if e.converges else "  at least")
            if ensembles.is_hidden(e):
                change = (means.distances + means.margins)[0, -1]
                result = f"    hidden: refining changes it by less than {change:.2g}"
            self.log.say(f"  {e.quantity:{width}}{levels}{result}")

    def _judged(self, estimates: list[Estimate]) -> list[Estimate]:
        return [e for e in estimates if not ensembles.is_hidden(e)]

    def _allowed(self, given: Estimate) -> float:
        return 0.0 if ensembles.is_hidden(given) else given.error

    def _verdict(self, omitted: str) -> list[str]:
        rows = [(e, refined) for refined, found in self._estimates.items() for e in found]
        if hidden := [f"{e.quantity} (from the {r})" for e, r in rows if ensembles.is_hidden(e)]:
            others = f" and {len(hidden) - 1} more row(s)" * bool(hidden[1:])
            self._doubts.append(f"the sampling error hides that of {hidden[0]}{others}")
        lines = super()._verdict(omitted)
        if self._doubts or any(e.is_in_doubt for e, _ in rows):
            return lines
        return [
            *lines,
            "These are errors of means over seeds, and the shapes of the fields were not compared. "
            f"One run also scatters, by {math.sqrt(ensembles.SEEDS):.2g} standard errors.",
        ]


def _figures(e: Estimate) -> str:
    order = "-" if e.order is None else f"{e.order:.2f}"
    return f"{e.error:10.2g}{e.relative:10.2g}{order:>7}"
