"""The runs of a fit. They write no files, and groups of ranks share them."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI

from mgsim.analysis.fitting.observations import Observations
from mgsim.case.case import Case
from mgsim.case.reading import build_case
from mgsim.errors import MgsimError, RunError
from mgsim.parallel.collective import on_working_ranks, together, wait_for_all
from mgsim.parallel.process_grid import process_grid
from mgsim.run.accounts import Timings
from mgsim.run.options import Options
from mgsim.run.resources import require_memory
from mgsim.run.simulation import Simulation
from mgsim.run.stopping import Watch
from mgsim.stepping.times import exact_time, reached

Result = TypeVar("Result")
#: `values` by point and series, `steps` and `warnings`; or else `error`, or `stopped_by`.
Outcome = dict[str, Any]


class Trial(NamedTuple):
    settings: tuple[str, ...]
    most_steps: float = math.inf  # a wild trial must not hold up the search for ever


class _StoppedError(RunError):
    pass


class Trials:
    """`most` runs can be made at once. The constructor and `lead` are collective."""

    def __init__(
        self,
        case: Case,
        observations: Observations,
        comm: MPI.Comm,
        options: Options,
        *,
        most: int,
        ranks_each: int | None,
    ) -> None:
        self._case, self._observations = case, observations
        self._comm, self._options, self._timings = comm, options, Timings(options.started)
        self._groups = comm.size // ranks_each if ranks_each else min(comm.size, most)
        self._group = (
            comm.rank // ranks_each if ranks_each else comm.rank * self._groups // comm.size
        )
        self._team = comm.Split(self._group)
        self._times = [] if observations.key else list(map(exact_time, observations.points))

    def lead(self, search: Callable[[], Result]) -> Result:
        """The first rank searches, and the others wait for the trials that it asks for.

        So ranks whose processors round differently cannot disagree on the next one.
        """
        comm, result = self._comm, None
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._team.Free)
            require_memory(self._case, process_grid(self._case, self._team.size), comm)
            with together(comm):
                if comm.rank == 0:
                    try:
                        result = search()
                    except MgsimError:
                        self._announce(None)
                        raise
                    self._announce(None)
                else:
                    while trials := self._announce(None):
                        self._share(trials)
        return comm.bcast(result)

    def run(self, trials: Sequence[Trial]) -> dict[Trial, Outcome]:
        """For the search to call. Once one has been stopped, others may be left out."""
        return self._share(self._announce(trials)) if trials else {}

    def _announce(self, trials: Sequence[Trial] | None) -> Any:
        wait_for_all(self._comm)
        return self._comm.bcast(trials)

    def _share(self, trials: Sequence[Trial]) -> dict[Trial, Outcome]:
        found = {}
        for trial in trials[self._group :: self._groups] if self._group < self._groups else ():
            found[trial] = self._outcome(trial)
            if "stopped_by" in found[trial]:
                break
        wait_for_all(self._comm)
        parts = self._comm.gather(found if self._team.rank == 0 else {}) or []
        return {trial: outcome for part in parts for trial, outcome in part.items()}

    def _outcome(self, trial: Trial) -> Outcome:
        try:
            case = build_case(self._case.document, trial.settings, origin=self._case.origin)
            if self._times:  # the measurements say how long it lasts
                case = case.changed(
                    time=case.time.model_copy(update={"steady": None, "stop": None})
                )
            ranks = process_grid(case, self._team.size)
            solve = functools.partial(self._solve, case, ranks, trial.most_steps)
            return on_working_ranks(self._team, math.prod(ranks), solve)
        except _StoppedError as error:
            return {"stopped_by": str(error)}
        except MgsimError as error:
            return {"error": str(error)}

    def _solve(self, case: Case, ranks: tuple[int, ...], most: float, comm: MPI.Comm) -> Outcome:
        options, rows = self._options, []
        watch = Watch(
            comm,
            self._timings,
            stop_files=list(filter(None, [options.stop_file])),
            wall_time=options.wall_time,
            checkpoint_every=math.inf,
            state_bytes=0,
            allocation=options.allocation,
        )
        series = {each.name: case.output.series[each.name] for each in self._observations.series}
        _heed(watch, options, comm)
        with contextlib.closing(Simulation(case, comm, ranks)) as simulation:
            simulation.start()
            simulation.check_rates()
            for target in self._times or [exact_time(case.time.end)]:
                while not (reached(simulation.time, target) or simulation.status):
                    if reason := watch.poll()[0]:
                        raise _StoppedError(reason)
                    if simulation.steps > most:
                        raise RunError(f"The run was given up after {simulation.steps} steps.")
                    with self._timings.phase("steps"):
                        simulation.step(target)
                if self._times and not reached(simulation.time, target):
                    raise RunError(
                        "The run ends before the last measurement. Fit its final values."
                    )
                values = simulation.measure().series(series)
                for name in (name for name, value in values.items() if not math.isfinite(value)):
                    time = float(simulation.time)
                    raise RunError(f"The series {name} is {values[name]} at t = {time:g}.")
                rows.append(list(values.values()))
            warnings = [*case.warnings, *simulation.stepper.warnings]
            for key in ("steady", "stop"):
                if getattr(case.time, key) is not None and not simulation.status:
                    warnings.append(f"time.{key}: a run reached time.end first.")
            return {"values": rows, "steps": simulation.steps, "warnings": warnings}


def _heed(watch: Watch, options: Options, comm: MPI.Comm) -> None:
    """Before a run. The watch looks for the file only now and then, and a run may be brief."""
    if comm.bcast(options.stop_file is not None and options.stop_file.exists()):
        raise _StoppedError("the STOP file")
    if reason := watch.poll()[0]:
        raise _StoppedError(reason)
