"""`mgsim steady input.toml`: a steady state, and whether it is stable."""

import argparse

from mpi4py import MPI

from mgsim.analysis.steady.state import solve_steady
from mgsim.cli.run import load_case, run_options, within_the_job


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options = within_the_job(run_options(arguments), comm)
    solve_steady(load_case(arguments, comm), comm, options, arguments.source, arguments.modes)
