"""The state from which a steady one is looked for: the end of a run, or a folder's last."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.analysis.steady.output import Output, StoppedError
from mgsim.case.case import Case
from mgsim.case.chemistry import ArrayFile
from mgsim.errors import InputError
from mgsim.methods.method import Method
from mgsim.parallel.collective import on_first_rank, together
from mgsim.registry import without_splitting
from mgsim.run.initial import stored_values
from mgsim.run.job import run_case
from mgsim.run.progress import Log
from mgsim.run.restart import resume_newest
from mgsim.run.simulation import Simulation
from mgsim.storage.checkpoints import find_checkpoints
from mgsim.storage.folder import Folder
from mgsim.storage.snapshots import describe_snapshot, find_snapshots


class Setting(NamedTuple):
    """How an input is discretised, and the time at which its terms are frozen."""

    method: Method
    backgrounds: dict[str, Expr]  # as in a `Plan`
    time: float


def find_start(output: Output, source: Path | None, *, runs: bool) -> tuple[Setting, np.ndarray]:
    """Unless it `runs` or has a `source`, that is the initial state. Collective."""
    case, comm, time = output.case, output.comm, output.case.time.end
    if source is None and runs and time and not (case.cmc and case.cmc.scheme == "steady"):
        source, options = output.folder.run, output.options
        own = dataclasses.replace(options, output=source, stop_file=output.folder.stop_request)
        summary = run_case(case, comm, own)
        output.log.warned += summary["warnings"]
        if summary["status"] == "stopped":
            raise StoppedError(summary["stopped_by"])
    with contextlib.ExitStack() as cleanup:
        if source is None:
            simulation = cleanup.enter_context(_simulation(output))
            simulation.start()
            simulation.check_rates()
            output.log.warn([*case.warnings, *simulation.stepper.warnings])
        else:
            simulation, time = _from(source, output, cleanup)
        plan = simulation.selection.plan
        method = without_splitting(plan.method)
        state = np.array([simulation.stepper.field(u) for u in case.unknowns], float)
    return Setting(method, plan.backgrounds, time), state


def _simulation(output: Output) -> contextlib.closing[Simulation]:
    return contextlib.closing(Simulation(output.case, output.comm, output.ranks))


def _from(source: Path, output: Output, cleanup: contextlib.ExitStack) -> tuple[Simulation, float]:
    """A checkpoint has every unknown. A snapshot serves for another grid or another method."""
    comm, folder = output.comm, Folder(source)
    if paths := on_first_rank(comm, lambda: find_checkpoints(folder.checkpoints)):
        with contextlib.suppress(InputError), contextlib.ExitStack() as attempt:
            simulation = attempt.enter_context(_simulation(output))
            resume_newest(simulation, paths, Log(speaks=False))
            cleanup.push(attempt.pop_all())
            return simulation, float(simulation.time)
    path, time, names = on_first_rank(comm, lambda: _snapshot(source))
    output.log.say(f"Starting from {path}.")
    simulation = cleanup.enter_context(_simulation(output))
    simulation.start()
    simulation.replace_fields(dict(_stored(simulation, comm, path, names)))
    return simulation, time


def _snapshot(source: Path) -> tuple[Path, float, list[str]]:
    """With the time of its terms, and its fields. A branch's snapshots are numbered, not timed."""
    paths = [source] if source.is_file() else find_snapshots(Folder(source).fields)
    if not paths:
        raise InputError(
            f"--from: {source} has no snapshot, and no checkpoint that suits this input. "
            "Give the folder of a run, or a file in its fields."
        )
    snapshot, summary = describe_snapshot(paths[-1]), Folder(paths[-1].parent.parent).read_summary()
    time = summary.get("time") if summary.get("command") == "branch" else None
    return snapshot.path, snapshot.time if time is None else time, list(snapshot.item_bytes)


def _stored(
    simulation: Simulation, comm: MPI.Comm, path: Path, names: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Fields and variables keep their initial values if the snapshot lacks them."""
    case: Case = simulation.case
    file = ArrayFile.model_construct(file=path, dataset=None)
    for symbol in case.unknowns:
        name = symbol.name.removeprefix("phi_")
        if (name in case.field or name in case.variable) and name not in names:
            continue
        background = case.species[name].background if name in case.species else 0.0
        with together(comm):
            values = stored_values(case, simulation.domain, "--from", name, file, background)
        yield name, values + float(background)
