"""Does on one process all that a run does before its first step, and writes nothing."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
from mpi4py import MPI
from sympy import Expr

from mgsim.case.case import Case
from mgsim.diagnostics.failures import require_finite_rates
from mgsim.errors import InputError
from mgsim.expressions import nodes
from mgsim.model.model import model_of
from mgsim.parallel.domain import Domain
from mgsim.parallel.process_grid import automatic_grid
from mgsim.registry import choose_method
from mgsim.run import requeue
from mgsim.run.initial import initial_deviation, initial_velocity, resampling_warnings
from mgsim.run.job import Options, inspect_folder, output_directory
from mgsim.run.resources import memory_of_ranks
from mgsim.run.restart import changes, require_compatible
from mgsim.run.sample import sampled
from mgsim.run.simulation import Simulation
from mgsim.stepping.doubling import GridSolution
from mgsim.storage.checkpoints import DamagedCheckpointError, find_checkpoints, read_record
from mgsim.storage.folder import Folder

_MOST_MEMORY = 1e9  # bytes; a login node is shared


def dry_run(case: Case) -> tuple[str | None, list[str]]:
    """Raises what the run would raise. Returns how it would start, if known, and its warnings."""
    warnings = [f"{case.origin}: {w}" for w in case.warnings] + resampling_warnings(case)
    ranks = automatic_grid(case.grid, 1)
    if memory_of_ranks(case, ranks, 1) > _MOST_MEMORY:
        _try_a_sample(case)
        return None, [
            *warnings,
            "this grid is too large to set up here. Its initial values and rates were tried on a "
            "sample of cells, and its regions and boundaries not at all. Check a coarse one too.",
        ]
    with contextlib.closing(Simulation(case, MPI.COMM_SELF, ranks)) as simulation:
        simulation.start()
        simulation.check_rates()
        series = simulation.measure().series(case.output.series)
        undefined = (name for name, value in series.items() if not math.isfinite(value))
        warnings += [f"the series {name} is {series[name]} at t = 0." for name in undefined]
        return simulation.selection.plan.describe(), warnings + simulation.stepper.warnings


def try_folder(case: Case, options: Options) -> list[str]:
    """Raises what the run would about its folder and its checkpoint. Returns what it would say."""
    folder = Folder(output_directory(case, options))
    nearest = existing_part(folder.path)
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{nearest}: cannot be written. Choose another folder with --output.")
    own = requeue.own_run(folder, case, options)
    if own is requeue.OwnRun.PASSED_ON:
        return [f"this job's run there {own.value}"]
    options = requeue.options_for(own, options)
    continues = inspect_folder(folder, case, options)
    paths = [options.restart_from] if options.restart_from else []
    if continues and not paths:
        paths = find_checkpoints(folder.checkpoints)
    for path in reversed(paths):
        try:
            record = read_record(MPI.COMM_SELF, path)
        except DamagedCheckpointError:
            if path == paths[0]:
                raise
            continue
        require_compatible(case, record, path)
        changed = (line for line, _ in changes(case, record))
        return [f"continues from {path}, at t = {record['time']:g}", *changed]
    return ["replaces the run that is there"] if folder.files() else []


def existing_part(path: Path) -> Path:
    """The path, or the nearest folder above it that exists."""
    return next(part for part in (path, *path.absolute().parents) if os.path.lexists(part))


def _try_a_sample(case: Case) -> None:
    if case.chemistry:
        return
    choose_method(case).method.load_libraries()
    if case.array_files:
        return
    sample, ranks = sampled(case), (1,) * (len(case.grid.axes) - 1)
    with contextlib.closing(Domain(sample.grid, MPI.COMM_SELF, ranks)) as domain:
        values: dict[Expr, np.ndarray] = initial_velocity(sample, domain) if case.flow else {}
        values |= {nodes.deviation(n): initial_deviation(sample, domain, n) for n in case.species}
        (holder := GridSolution(model_of(sample), domain)).set_fields(values)
        require_finite_rates(holder, 0.0)
