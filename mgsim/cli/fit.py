"""`mgsim fit input.toml --data FILE --free KEY ...`: least squares against measurements."""

import argparse

from mpi4py import MPI

from mgsim.analysis.fitting.fit import Fit
from mgsim.analysis.fitting.keys import parse_free
from mgsim.cli.run import load_case, run_options, within_the_job
from mgsim.errors import RunError
from mgsim.pictures.fits import draw_fit


def execute(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    options = within_the_job(run_options(arguments), comm)
    fit = Fit(load_case(arguments, comm), arguments.data, parse_free(arguments.free), comm, options)
    if fit.solve(draw_fit, arguments.ranks_each)["status"] == "unconverged":
        raise RunError("The fit has not converged. Its files hold the last values that it tried.")
