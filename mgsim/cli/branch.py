"""`mgsim branch input.toml --vary KEY=FIRST:LAST`: follows a steady state as a key changes."""

import argparse

from mpi4py import MPI

from mgsim.analysis.steady.branch import follow_branch
from mgsim.analysis.steady.request import Request, parse_range
from mgsim.cli.run import load_case, run_options, within_the_job
from mgsim.errors import InputError
from mgsim.pictures.branches import draw_branch


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    if len(arguments.vary) > 1:
        raise InputError("--vary: a branch follows one key. Give the others with --set.")
    options = within_the_job(run_options(arguments), comm)
    key, first, last = parse_range(arguments.vary[0])
    case, further = (
        load_case(arguments, comm),
        (arguments.source, arguments.switch, arguments.points),
    )
    follow_branch(Request(case, key, first, last, *further), comm, options, draw_branch)
