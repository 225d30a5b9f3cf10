"""`mgsim converge input.toml`: how far a run is from the solution of its equations."""

import argparse
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from mgsim.analysis import refinement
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

Result = TypeVar("Result")


class _StoppedError(Exception):
    pass


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options, case = within_the_job(run_options(arguments), comm), load_case(arguments, comm)
    if case.cmc is not None and (case.cmc.study or case.cmc.continuation):
        raise case.refusal("cmc", "has many solutions. Sweep cmc.eta.cells and time.tolerance")
    if case.noises:
        cause = "each rerun would draw other noise, so no two can be compared"
        remedy = "Sweep seed with time.tolerance or the cells, and compare the means"
        raise case.refusal(f"species.{next(iter(case.noises))}.noise", f"{cause}. {remedy}")
    if not ((case.time.end or case.field) and 3 <= arguments.levels <= 8):
        raise InputError("An order needs a time.end above 0, and --levels from 3 to 8.")
    study = _Study(case, arguments, comm, options)
    try:
        steps = study.solve("as_given", refinement.as_given(case))
        has_steps = bool(case.time.end) and not (case.cmc and case.cmc.scheme == "steady")
        if arguments.only != "grid" and has_steps:
            study.refine_steps(steps["time"] / steps["steps"])
        if arguments.only != "steps":
            study.refine_grid()
    except _StoppedError as reason:
        study.log.say(f"Stopped by {reason}. The same command with --restart does the rest.")
    else:
        omitted = {"steps": "grid", "grid": "steps" * has_steps}.get(arguments.only, "")
        study.conclude(omitted)


class _Study:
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
        self._unknown: list[str] = []  # the kinds of error that could not be estimated
        self.log = Log(speaks=comm.rank == 0)

    def solve(self, name: str, document: Document) -> dict[str, Any]:
        member = Member(document, (), self._source, self._path / name)
        options, once = self._options, functools.partial(on_first_rank, self._comm)
        # A rerun's settings follow from the first run, which may have been extended or replaced.
        if name != "as_given" and options.restart and once(member.holds_another_problem):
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
        if name != "as_given":  # what is said of a rerun's own input is not the user's concern
            own = [f"{member.case.origin}: {text}" for text in member.case.warnings]
            own += once(functools.partial(resampling_warnings, member.case))
            warnings = [text for text in warnings if text not in own]
        for text in warnings:
            self._run_warnings.setdefault(text, name)
        return summary

    def refine_steps(self, mean_step: float) -> None:
        case, names = self._case, ["as_given", *(f"steps_{level}" for level in self._levels)]
        for level in self._levels:
            self.solve(names[level], refinement.shorter_steps(case, level, mean_step))
        spacings = [self._summaries[n]["time"] / self._summaries[n]["steps"] for n in names]
        floor = case.time.steady or 0
        estimates = self._estimate(names, spacings, lambda quantity, size: floor * size)
        if case.time.step is not None:
            self.solve("adaptive", refinement.independent_steps(case))
            estimates = self._cross_check(estimates)
        self._estimates["steps"] = estimates

    def refine_grid(self) -> None:
        case, names = self._case, ["as_given", *(f"grid_{level}" for level in self._levels)]
        if refinement.depends_on_the_grid(case) and not refinement.is_high_order(case):
            reason = "its initial state is noise or a file, which no finer grid can repeat"
            self._warnings.append(f"the error of the grid is unknown: {reason}.")
            self._unknown.append("grid")
            return
        start = snapshot_path(Folder(self._path / names[0]).fields, 0)
        for level in self._levels:
            self.solve(names[level], refinement.finer_grid(case, level, start))
        spacings = [1 / refinement.grid_factor(case, level) for level in (0, *self._levels)]
        # Adaptive steps differ from grid to grid, and their error hides a smaller one.
        blur = {e.quantity: e.error for e in self._estimates.get("steps", ()) if not case.time.step}
        floor = case.time.steady or 0
        estimates = self._estimate(
            names, spacings, lambda quantity, size: max(floor * size, blur.get(quantity, 0) / 3)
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
            width = max((len(e.quantity) for e in estimates), default=0) + 2
            self.log.say(f"\nThe error of the {refined}, in the run as given")
            self.log.say(f"  {'':{width}}{'size':>10}{'error':>10}{'relative':>10}{'order':>7}")
            for e in estimates:
                order = "-" if e.order is None else f"{e.order:.2f}"
                numbers = f"{e.size:10.3g}{e.error:10.2g}{e.relative:10.2g}{order:>7}"
                self.log.say(
                    f"  {e.quantity:{width}}{numbers}{'' if e.converges else '  at least'}"
                )
                rows.append({"refined": refined, **e._asdict(), "relative": e.relative})
            if any(e.is_in_doubt for e in estimates):
                self._warnings.append(
                    f"refining the {refined} has not settled the rows marked 'at least', whose "
                    "error may be larger. Refine the input, or give more --levels."
                )
        on_first_rank(self._comm, lambda: write_table(self._table, rows))
        self.log.say("")
        self.log.warn(self._warnings)
        self.log.warn([f"in the run {name}: {text}" for text, name in self._run_warnings.items()])
        for line in verdict(self._estimates, self._unknown, omitted, len(self._run_warnings)):
            self.log.say(line)
        self.log.say(f"Results are in {self._path}")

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
        self, names: Sequence[str], spacings: Sequence[float], blur: Callable[[str, float], float]
    ) -> list[Estimate]:
        rounding = 1e4 * float(np.finfo(self._case.dtype).eps)
        return [
            estimate(
                quantity,
                distances,
                size,
                spacings,
                max(min(rounding, 1e-5) * size, blur(quantity, size)),
            )
            for quantity, (distances, size) in self._compare(names).items()
        ]

    def _cross_check(self, estimates: list[Estimate]) -> list[Estimate]:
        checked, found = [], self._compare(["as_given", "adaptive"])
        for given in estimates:
            distances, size = found.get(given.quantity, (np.zeros((2, 2)), 0.0))
            gap, slack = float(distances[0, 1]), 100 * refinement.INDEPENDENT_TOLERANCE * size
            is_refuted = gap > _DOUBT * given.error + slack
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
