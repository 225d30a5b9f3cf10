"""One run in one folder: all is checked first, and only then is anything written."""

import contextlib
import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

from mgsim.activity import doing
from mgsim.case.case import Case
from mgsim.errors import InputError, RunError
from mgsim.parallel.collective import on_first_rank, on_working_ranks
from mgsim.parallel.process_grid import process_grid
from mgsim.registry import choose_method
from mgsim.run import requeue
from mgsim.run.accounts import Timings
from mgsim.run.initial import resampling_warnings
from mgsim.run.loop import advance_to_end
from mgsim.run.options import Options
from mgsim.run.progress import Log, duration
from mgsim.run.recorder import Recorder
from mgsim.run.resources import require_memory
from mgsim.run.restart import resume, resume_newest
from mgsim.run.setup_watch import SetupWatch
from mgsim.run.simulation import Simulation
from mgsim.run.stopping import Watch, require_progress
from mgsim.stepping.abilities import checkpoint_history
from mgsim.storage.checkpoints import Record, find_checkpoints
from mgsim.storage.copies import keep_copies
from mgsim.storage.folder import Folder


def output_directory(case: Case, options: Options, suffix: str = "") -> Path:
    """A command that makes several runs gives a `suffix`, to keep clear of the single run."""
    folder = case.output.directory or Path("output") / Path(case.origin).stem
    return options.output or (Path(f"{folder if folder.name else folder.resolve()}{suffix}"))


def run_case(case: Case, comm: MPI.Comm, options: Options) -> dict[str, Any]:
    """Run to the end, and return the summary. Collective."""
    log = Log(speaks=comm.rank == 0 and not options.quiet)
    with contextlib.closing(SetupWatch(log)) as setup:
        return _run_on_ranks(case, comm, options, log, setup)


def _run_on_ranks(
    case: Case, comm: MPI.Comm, options: Options, log: Log, setup: SetupWatch
) -> dict[str, Any]:
    choose_method(case)  # it may refuse
    ranks = process_grid(case, comm.size)
    log.warn([f"{case.origin}: {warning}" for warning in case.warnings])
    working = math.prod(ranks)
    if working < comm.size:
        log.say(f"Warning: this grid can use {working} of the {comm.size} ranks. The rest idle.")
    split = f" ({' x '.join(map(str, ranks))})" if math.prod(ranks[1:]) > 1 else ""
    log.say(
        f"{case.origin}: {' x '.join(map(str, case.grid.shape))} cells, "
        f"{working} rank{'s' * (working > 1)}{split}"
    )
    if options.wall_time is not None:
        log.say(f"The run will stop with a checkpoint within {duration(options.wall_time)}.")
    if comm.rank >= working:
        setup.close()
    return on_working_ranks(
        comm, working, lambda team: _run(case, team, ranks, comm.size, options, log, setup)
    )


def _run(
    case: Case,
    comm: MPI.Comm,
    ranks: tuple[int, ...],
    launched: int,
    options: Options,
    log: Log,
    setup: SetupWatch,
) -> dict[str, Any]:
    timings, folder = Timings(options.started), Folder(output_directory(case, options))
    log.warn(require_memory(case, ranks, comm))
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(folder.unlock)
        on_first_rank(comm, lambda: folder.lock() if folder.holds_a_run() else None)
        asked, own = options, on_first_rank(comm, lambda: requeue.own_run(folder, case, options))
        if own is not None:
            log.say(f"This job was requeued. Its run in {folder.path} {own.value}.")
        if own in (requeue.OwnRun.COMPLETE, requeue.OwnRun.PASSED_ON):
            return on_first_rank(comm, lambda: _leave(folder, case, asked, own))
        options = requeue.options_for(own, asked)
        continues = on_first_rank(comm, lambda: inspect_folder(folder, case, options))
        with doing("building the grid, the method and the first state"):
            simulation = Simulation(case, comm, ranks)
            cleanup.callback(simulation.close)
            record = _set_state(simulation, folder, options, log)
        callback = options.callback or (lambda _: False)
        stops_at_once = record is None and callback(simulation)
        simulation.check_rates()
        log.say(simulation.selection.plan.describe())
        log.warn(simulation.stepper.warnings)

        if continues:
            earlier = on_first_rank(comm, folder.read_summary)
            log.warned[:0] = earlier.get("warnings", [])
            timings.recall(earlier, totals=own is not None and not asked.restart)
        on_first_rank(comm, lambda: _claim(folder, case, options, clear=not continues))
        if not continues:
            on_first_rank(comm, lambda: requeue.sign(folder, case, asked))
        timings.totals["setup"] = timings.elapsed
        recorder = Recorder(simulation, folder, timings, log, {"ranks": launched, **options.facts})
        try:
            recorder.begin(record, continues=continues)
            if continues:  # only now is all that came after its checkpoint gone
                on_first_rank(comm, lambda: requeue.sign(folder, case, asked))
        except RunError as error:
            with contextlib.suppress(RunError):  # the disk may be what failed
                recorder.write_summary("failed", error=str(error))
            raise
        state = {**simulation.stepper.state(), **checkpoint_history(simulation.stepper)}.values()
        watch = Watch(
            comm,
            timings,
            stop_files=[folder.stop_request, *filter(None, [options.stop_file])],
            wall_time=options.wall_time,
            checkpoint_every=case.checkpoint.every,
            state_bytes=sum(math.prod(b.layout.global_shape) * b.array.itemsize for b in state),
            allocation=options.allocation,
        )
        watch.is_asked_to_stop = stops_at_once

        def after_step(running: Simulation) -> bool:
            setup.close()
            return callback(running)

        summary = advance_to_end(simulation, recorder, watch, timings, log, after_step)
        options.allocation.has_advanced |= "steps" in timings.totals or "stopped_by" not in summary
        on_first_rank(comm, lambda: require_progress(options.allocation, summary.get("stopped_by")))
    log.say(f"Results are in {folder.path}")
    return summary


def inspect_folder(folder: Folder, case: Case, options: Options) -> bool:
    """Refuse a folder in which something would be lost. Returns whether its run continues."""
    files = folder.files()
    if not files:
        return False
    if not folder.holds_a_run():
        raise InputError(
            f"{files[0]}: was not written by mgsim, and would be replaced. "
            "Choose another folder with --output."
        )
    own = {path.resolve() for path in files}
    if options.restart_from is not None and options.restart_from.resolve() in own:
        return True
    if options.restart and find_checkpoints(folder.checkpoints):
        return True
    status = folder.read_summary().get("status")
    if options.restart and not options.overwrite and status in ("finished", "steady", "stopped"):
        raise InputError(
            f"{folder.path}: holds a {status} run whose checkpoints are gone. Restore one, start a "
            "new run from a snapshot, or replace this one with --overwrite."
        )
    if not (options.restart or options.overwrite):
        raise InputError(
            f"{folder.path}: holds an earlier run. Continue it with --restart, replace it with "
            "--overwrite, or choose another folder with --output."
        )
    table = case.cmc.dissipation.file if case.cmc else None
    if table is not None and table.resolve() in {*own, folder.path.resolve()}:
        raise case.refusal("cmc.dissipation.file", "would be replaced. Choose another --output")
    sources = case.array_files | {("data", name, "file"): d for name, d in case.data.items()}
    for key, source in sources.items():
        if source.file.resolve() in own:
            message = "is part of the run that would be replaced. Choose another --output"
            raise case.refusal(".".join(map(str, key)), f"{source.file} {message}")
    return False


def _claim(folder: Folder, case: Case, options: Options, *, clear: bool) -> None:
    folder.lock()
    inspect_folder(folder, case, options)  # another run may have come and gone during the set-up
    if clear:
        requeue.clear(folder, options)
    else:
        folder.tidy(clear=False)
    keep_copies(folder.path, case.document, drop_others=clear)


def _leave(folder: Folder, case: Case, options: Options, own: requeue.OwnRun) -> dict[str, Any]:
    """The summary of a run to which a requeued job has nothing to add."""
    if own is requeue.OwnRun.COMPLETE:
        requeue.sign(folder, case, options)
    return {key: value for key, value in folder.read_summary().items() if key != "format_version"}


def _set_state(simulation: Simulation, folder: Folder, options: Options, log: Log) -> Record | None:
    """From a checkpoint, whose record is returned, or else from the input."""
    if options.restart_from is not None:
        return resume(simulation, options.restart_from, log)
    if options.restart:
        if paths := on_first_rank(simulation.comm, lambda: find_checkpoints(folder.checkpoints)):
            return resume_newest(simulation, paths, log)
        log.say(f"There is no checkpoint in {folder.path}, so the run starts from t = 0.")
    log.warn(on_first_rank(simulation.comm, lambda: resampling_warnings(simulation.case)))
    simulation.start()
    return None
