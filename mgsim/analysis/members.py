"""Runs of one input with different settings, each in a folder of its own."""

import contextlib
import dataclasses
import functools
import gc
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from mgsim.case.case import Case
from mgsim.case.document import Document
from mgsim.case.reading import build_case
from mgsim.datafiles.files import digest
from mgsim.errors import InputError, MgsimError
from mgsim.parallel.collective import on_first_rank
from mgsim.registry import choose_method
from mgsim.run import requeue
from mgsim.run.job import inspect_folder, run_case
from mgsim.run.options import Options
from mgsim.run.resources import FEW_CELLS
from mgsim.run.restart import physics
from mgsim.run.stopping import StalledError
from mgsim.storage.folder import Folder
from mgsim.storage.snapshots import find_snapshots

COMPLETE = ("finished", "steady")


@dataclasses.dataclass
class Member:
    """`source` is the input file, from whose folder the document's paths start. One that
    `is_steady` is solved for its steady state, and not run in time.
    """

    document: Document
    settings: Sequence[str]
    source: Path
    path: Path
    is_steady: bool = False

    @functools.cached_property
    def case(self) -> Case | InputError:
        try:
            place = self.source.parent
            case = build_case(self.document, self.settings, origin=str(self.source), folder=place)
            choose_method(case)
        except InputError as error:
            return error
        return case

    def summary(self) -> dict[str, Any]:
        """As the folder has it, unless that is a run of something else."""
        if isinstance(self.case, InputError):
            return {"status": "failed", "error": str(self.case)}
        folder = Folder(self.path)
        if not (summary := folder.read_summary()) or self.holds_another_problem():
            return {"status": "waiting"}
        is_outdated = summary["status"] in COMPLETE and folder.read_input() != self.case.document
        return {"status": "waiting"} if is_outdated else summary

    def holds_another_problem(self) -> bool:
        folder = Folder(self.path)
        if isinstance(self.case, InputError) or (stored := folder.read_input()) is None:
            return False
        digests = _digests(self.case)
        summary = folder.read_summary()
        has_other_files = summary.get("input_files", digests) != digests
        is_other_kind = ("command" in summary) != self.is_steady
        return has_other_files or is_other_kind or physics(stored) != physics(self.case.document)

    def inspect(self, options: Options) -> None:
        """Refuse a folder in which something would be lost, or two problems mixed."""
        if isinstance(self.case, InputError):
            return
        options = requeue.options_for(self._own_run(options), options)
        if options.restart and self.holds_another_problem():
            raise InputError(
                f"{self.path}: holds a run of other equations, settings or input files. "
                "Replace it with --overwrite, or choose another folder with --output."
            )
        if not (options.restart and (self.is_steady or self.summary()["status"] in COMPLETE)):
            inspect_folder(Folder(self.path), self.case, options)

    def clear(self, options: Options) -> None:
        """Remove an earlier run, unless this job made it before it was requeued."""
        folder = Folder(self.path)
        if folder.files() and self._own_run(options) is None:
            with contextlib.ExitStack() as cleanup:
                folder.lock()
                cleanup.callback(folder.unlock)
                requeue.clear(folder, options)

    def solve(self, comm: MPI.Comm, options: Options) -> dict[str, Any]:
        """The summary. A failure is reported there, and not raised. Collective."""
        known = on_first_rank(comm, self.summary)
        if isinstance(self.case, InputError) or (options.restart and known["status"] in COMPLETE):
            return known
        now = time.monotonic()
        left = options.wall_time and max(options.wall_time - (now - options.started), 1e-9)
        facts = {"input_files": on_first_rank(comm, functools.partial(_digests, self.case))}
        own = dataclasses.replace(
            options, output=self.path, quiet=True, started=now, wall_time=left, facts=facts
        )
        try:
            if self.is_steady:
                from mgsim.analysis.steady.state import solve_steady  # which needs PETSc

                return solve_steady(self.case, comm, _afresh(own), count=1, runs=False)
            return run_case(self.case, comm, own)
        except StalledError as error:
            return {"status": "failed", "error": str(error), "is_stalled": True}
        except MgsimError as error:
            failure = {"status": "failed", "error": str(error)}
        finally:
            if math.prod(self.case.grid.shape) > FEW_CELLS:
                gc.collect()  # cycles in a stepper would hold its arrays through the next run
        on_first_rank(comm, lambda: self._leave_note(failure, options))
        return failure

    def _own_run(self, options: Options) -> requeue.OwnRun | None:
        if isinstance(self.case, InputError):
            return None
        return requeue.own_run(Folder(self.path), self.case, options)

    def _leave_note(self, failure: dict[str, str], options: Options) -> None:
        """For a run that failed before it wrote anything, so that other jobs can list it too."""
        assert isinstance(self.case, Case)
        folder = Folder(self.path)
        with contextlib.suppress(MgsimError), contextlib.ExitStack() as cleanup:
            folder.lock()
            cleanup.callback(folder.unlock)
            if set(folder.files()) <= {folder.summary}:
                requeue.sign(folder, self.case, options)
                folder.write_summary(failure)


def _afresh(options: Options) -> Options:
    """A steady solve has nothing to continue from."""
    return dataclasses.replace(
        options, restart=False, overwrite=options.overwrite or options.restart
    )


def _digests(case: Case) -> dict[str, str]:
    """The SHA-256 of each file that the case reads."""
    paths = [source.file for source in case.array_files.values()]
    paths += [source.file for source in case.data.values()]
    paths += [case.chemistry.mechanism.path] if case.chemistry else []
    if table := case.cmc and case.cmc.dissipation.file:
        paths += find_snapshots(Folder(table).fields) if table.is_dir() else [table]
    found = (path.absolute() for path in paths if path.is_file())
    return {str(path): digest(path) for path in found}
