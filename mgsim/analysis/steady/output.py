"""The folder of a steady state or a branch, and the command's wall time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI

from mgsim.analysis.steady.memory import require_steady_memory
from mgsim.case.case import Case
from mgsim.errors import InputError, RunError
from mgsim.parallel.collective import on_first_rank, on_working_ranks
from mgsim.parallel.domain import Domain
from mgsim.parallel.process_grid import process_grid
from mgsim.registry import choose_method
from mgsim.run import requeue
from mgsim.run.accounts import Timings, peak_memory, versions
from mgsim.run.job import inspect_folder, output_directory
from mgsim.run.options import Options
from mgsim.run.progress import Log
from mgsim.run.stopping import Watch, require_progress
from mgsim.storage import snapshots, xdmf
from mgsim.storage.copies import keep_copies
from mgsim.storage.files import write_text, writing
from mgsim.storage.folder import Folder

Summary = dict[str, Any]


class StoppedError(Exception):
    """The argument says by what."""


class SteadyFolder(Folder):
    """Laid out as a run's, but its checkpoints are not those of one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.run, self.checkpoints = path / "run", path / "branch_checkpoints"
        self.table, self.figure = path / "branch.csv", path / "branch.png"
        self._named[:0] = self.table, self.figure

    def files(self) -> list[Path]:
        return list(dict.fromkeys([*Folder(self.path).files(), *super().files()]))


def carry_out(
    case: Case,
    comm: MPI.Comm,
    options: Options,
    request: Summary,
    work: Callable[["Output"], Summary],
) -> Summary:
    """Do a command's `work` in its folder, and return the summary. Collective.

    `request` is for the summary. It has the `command`, and all besides the input that a restart
    must find unchanged.
    """
    choose_method(case)  # it may refuse
    if case.cmc is not None and (case.cmc.continuation or not case.is_closure):
        key = "cmc.continuation" if case.cmc.continuation else "cmc.mixture_fraction"
        raise case.refusal(key, f"has no place in `mgsim {request['command']}`. Remove it")
    if source := request["from"]:
        on_first_rank(comm, lambda: _require_a_start(Path(source)))
    ranks = process_grid(case, comm.size)

    def on_team(team: MPI.Comm) -> Summary:
        warnings = require_steady_memory(case, ranks, team, request.get("modes"))
        output = Output(case, team, ranks, options, request)
        output.log.warn(warnings)
        with contextlib.closing(output):
            return output.conduct(work)

    return on_working_ranks(comm, math.prod(ranks), on_team)


def _require_a_start(source: Path) -> None:
    if not (source.is_file() or Folder(source).holds_a_run()):
        raise InputError(
            f"--from: {source} is no snapshot, and no folder of a run. Check the path."
        )


class Output:
    """Every method is collective. `details` go into every summary."""

    def __init__(
        self, case: Case, comm: MPI.Comm, ranks: tuple[int, ...], options: Options, request: Summary
    ) -> None:
        self.case, self.comm, self.ranks, self.options = case, comm, ranks, options
        self.folder = SteadyFolder(output_directory(case, options, f"_{request['command']}"))
        self.log, self._request = Log(speaks=comm.rank == 0 and not options.quiet), request
        self.once = functools.partial(on_first_rank, comm)
        self.timings, self.details = Timings(options.started), dict[str, Any]()
        self.snapshots: list[snapshots.Snapshot] = []
        self.continues = self.is_checkpoint_due = False
        self._watch = Watch(
            comm,
            self.timings,
            stop_files=[self.folder.stop_request, *filter(None, [options.stop_file])],
            wall_time=options.wall_time,
            checkpoint_every=case.checkpoint.every,
            state_bytes=24 * len(case.unknowns) * math.prod(case.grid.shape),
            allocation=options.allocation,
        )

    def conduct(self, work: Callable[["Output"], Summary]) -> Summary:
        self.continues, earlier = self.once(self._open)
        if earlier.get("status") in ("finished", "steady") and not earlier.get("is_cut_off"):
            self.log.say(f"{self.folder.path} holds the result already.")
            return {key: value for key, value in earlier.items() if key != "format_version"}
        try:
            summary = work(self)
        except StoppedError as stop:
            self.log.say(f"Stopped by {stop}. --restart continues.")
            summary = self.write_summary("stopped", stopped_by=str(stop))
            self.once(lambda: require_progress(self.options.allocation, summary["stopped_by"]))
        except (InputError, RunError) as error:
            with contextlib.suppress(RunError):  # the disk may be what failed
                self.write_summary("failed", error=str(error))
            raise
        self.log.say(f"Results are in {self.folder.path}")
        return summary

    def heed(self) -> None:
        """Raise a `StoppedError` if the command must end now."""
        stop, is_due = self._watch.poll()
        self.is_checkpoint_due |= is_due
        if stop:
            raise StoppedError(stop)

    def checkpoint_written(self) -> None:
        self.is_checkpoint_due = False
        self._watch.checkpoint_written()

    def write_snapshot(
        self, domain: Domain, fields: Mapping[str, snapshots.Field], time: float
    ) -> Path:
        """The next one. Returns its path within the folder."""
        folder, number = self.folder, len(self.snapshots)
        path = snapshots.snapshot_path(folder.fields, number)
        with self.timings.phase("snapshots"):
            if not number and len(domain.shape) <= 3:
                xdmf.write_points(domain, folder.points)
            dtype = np.dtype(float)
            self.snapshots.append(
                snapshots.write_snapshot(domain, path, fields, {}, dtype, time, number)
            )
        return path.relative_to(folder.path)

    def rewind(self, count: int) -> None:
        """Keep so many snapshots."""

        def kept() -> list[snapshots.Snapshot]:
            paths = snapshots.find_snapshots(self.folder.fields)
            found = [snapshots.describe_snapshot(p) for p in paths if int(p.stem) < count]
            if len(found) < count:
                raise InputError(f"{self.folder.fields}: lacks some snapshots. Use --overwrite.")
            with writing(self.folder.path):
                for path in paths[count:]:
                    path.unlink()
            return found

        self.snapshots = self.once(kept)

    def write_summary(self, status: str, **results: Any) -> Summary:
        summary = {
            "status": status,
            **self._request,
            "ranks": self.comm.size,
            **self.options.facts,
            **self.details,
            **results,
            "warnings": list(dict.fromkeys(self.log.warned)),
            **self.timings.report(),
            "peak_memory": peak_memory(self.comm),
            "versions": versions(),
        }
        if self.snapshots and len(shape := self.case.grid.shape) <= 3:
            self.once(lambda: write_text(self.folder.index, xdmf.index_text(shape, self.snapshots)))
        self.once(lambda: self.folder.write_summary(summary))
        return summary

    def close(self) -> None:
        self.folder.unlock()

    def _open(self) -> tuple[bool, Summary]:
        """Whether earlier work continues, and its summary. On the first rank."""
        folder, case, options = self.folder, self.case, self.options
        if not folder.holds_a_run():
            inspect_folder(folder, case, options)  # before the folder is made
        folder.lock()
        earlier = folder.read_summary()
        is_same = earlier | self._request == earlier and folder.read_input() == case.document
        is_requeued = is_same and requeue.own_run(folder, case, options) is not None
        continues = bool(earlier) and (options.restart or is_requeued)
        if continues and not is_same:
            raise InputError(
                f"{folder.path}: holds the results of another input, command or options. "
                "Replace them with --overwrite, or choose another folder with --output."
            )
        if continues:
            folder.tidy(clear=False)
        else:
            inspect_folder(folder, case, dataclasses.replace(options, restart=False))
            source = self._request.get("from")
            if source and folder.path.resolve() in (Path(source), Path(source).parent.parent):
                raise InputError(f"--from: {source} would be replaced. Choose another --output.")
            requeue.clear(folder, options)
            folder.write_summary({"status": "running", **self._request})
            write_text(folder.input, tomli_w.dumps(case.document))
            keep_copies(folder.path, case.document, drop_others=True)
        requeue.sign(folder, case, options)
        return continues, earlier if continues else {}
