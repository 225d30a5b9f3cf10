"""`mgsim input.toml`: solves the problem."""

import argparse

from mpi4py import MPI

from mgsim.case.case import Case
from mgsim.case.document import read_document
from mgsim.case.reading import build_case
from mgsim.case.values import positive, seconds
from mgsim.errors import InputError
from mgsim.parallel.collective import on_first_rank
from mgsim.run.job import Options, run_case


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    if arguments.restart and (arguments.overwrite or arguments.restart_from):
        rival = "--overwrite" if arguments.overwrite else "--restart-from"
        raise InputError(f"--restart and {rival} ask for different things. Keep one.")
    options = Options(
        output=arguments.output,
        restart=arguments.restart,
        restart_from=arguments.restart_from,
        overwrite=arguments.overwrite,
        wall_time=_wall_time(arguments.wall_time),
        started=arguments.started,
    )
    run_case(load_case(arguments, comm), comm, options)


def load_case(arguments: argparse.Namespace, comm: MPI.Comm) -> Case:
    """One rank reads the file, so that all solve the same problem even if it is being edited."""
    path = arguments.input
    document = on_first_rank(comm, lambda: read_document(path))
    return build_case(document, arguments.settings, origin=str(path), folder=path.parent)


def _wall_time(text: str | None) -> float | None:
    try:
        return None if text is None else positive(seconds(text))
    except ValueError as error:
        raise InputError(f"--wall-time: {error}.") from None
