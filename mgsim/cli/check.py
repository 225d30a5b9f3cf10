"""`mgsim check input.toml`: says what a run would do and need, and finds its mistakes."""

import argparse
import math
import shutil
from collections.abc import Iterator

from mpi4py import MPI

from mgsim.case.case import Case
from mgsim.cli.description import describe
from mgsim.cli.run import load_case, run_options
from mgsim.methods.method import Trait
from mgsim.parallel.process_grid import process_grid
from mgsim.registry import choose_method, stand_in
from mgsim.run import resources
from mgsim.run.dry_run import dry_run, existing_part, try_folder
from mgsim.run.job import Options, output_directory
from mgsim.run.resources import size


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options, case = run_options(arguments), load_case(arguments, comm)
    ranks = process_grid(case, arguments.ranks)
    sections = describe(case) | {
        "Method": list(_method(case)),
        "Ranks": list(_ranks(case, ranks, arguments.ranks)),
        "Output": list(_output(case, options)),
    }
    for heading, lines in sections.items():
        print(heading, *lines, sep="\n  ", flush=True)
    start, warnings = dry_run(case)
    if start is not None:
        print("Start", start, sep="\n  ")
    for warning in [*warnings, *_shortages(case, options)]:
        print(f"Warning: {warning}")
    print(f"{case.origin}: no mistake found.")


def _method(case: Case) -> Iterator[str]:
    choice, time = choose_method(case), case.time
    scheme = f" ({case.cmc.scheme})" if case.cmc and case.is_closure else ""
    yield f"{choice.method.name}{scheme}, in {case.solver.precision} precision: {choice.reason}"
    is_free = case.solver.method is None and choice.method.has(Trait.TRANSFORMS)
    if is_free and (other := stand_in(case, Trait.HIGH_ORDER | Trait.IMPLICIT)):
        yield f"{other.name} take over for a front into an unstable state, or for stiff reactions"
    end = f"to t = {time.end:g}{', or until steady' if time.steady else ''}"
    end += "" if time.stop is None else f", or until {case.document['time']['stop']}"
    if time.step is None:
        yield f"adaptive steps with the tolerance {time.tolerance:g}, {end}"
    else:
        yield f"fixed steps of up to {time.step:g}, {end}"


def _ranks(case: Case, ranks: tuple[int, ...], launched: int) -> Iterator[str]:
    working = math.prod(ranks)
    idle = f"; the grid has no work for the other {launched - working}" * (working < launched)
    block = " x ".join(map(str, resources.largest_block(case, ranks)))
    split = " x ".join(map(str, ranks or [1]))
    yield f"a process grid of {split}, with blocks of up to {block} cells{idle}"
    memory = resources.memory_per_rank(case, ranks)
    total = resources.memory_of_ranks(case, ranks, working)
    yield f"about {size(memory)} of memory for each rank, and {size(total)} in all"


def _output(case: Case, options: Options) -> Iterator[str]:
    yield f"in {output_directory(case, options)}"
    yield from try_folder(case, options)
    space, fields = resources.disk_space(case), ", ".join(case.output_fields) or "no field"
    fields = f"{len(case.output_fields)} fields" if case.chemistry and len(fields) > 80 else fields
    count = resources.snapshot_count(case)
    yield f"{count:,} snapshots of {fields}: about {size(space['snapshots'])} of disk"
    yield f"up to {case.checkpoint.keep + 1} checkpoints at once: {size(space['checkpoints'])}"


def _shortages(case: Case, options: Options) -> Iterator[str]:
    place = existing_part(output_directory(case, options))
    needed, free = sum(resources.disk_space(case).values()), shutil.disk_usage(place).free
    if needed > free:
        yield f"the output takes about {size(needed)}, and {place} has {size(free)} free."
