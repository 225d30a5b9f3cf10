"""Runs the jobs of `support.run_in_parallel`, each on as many ranks as it asks for."""

import functools
import json
import os
import sys
import tomllib
from pathlib import Path

import mgsim
from mgsim.case.reading import build_case
from mgsim.cli.launch import run_under_mpi
from mgsim.parallel import pencils
from mgsim.parallel.collective import on_working_ranks
from mgsim.run.job import Options, run_case
from mgsim.storage import hdf5


def carry_out(job, case, comm):
    output, restart = Path(job["output"]), job.get("restart", False)
    if "steady" in job:
        return mgsim.steady(mgsim.Case(case.document), output, comm=comm, **job["steady"])
    if "branch" in job:
        options = {"output": output, "comm": comm, "restart": restart, **job["branch"]}
        return mgsim.branch(mgsim.Case(case.document), **options)
    return run_case(case, comm, Options(output, restart=restart))


def run_jobs(world):
    assert hdf5.is_parallel()
    if os.environ.get("TEST_SERIAL_H5PY"):
        hdf5.is_parallel = lambda: False
    if os.environ.get("TEST_SHARE_SMALL_ARRAYS"):
        pencils.FEWEST_SHARED = 0
    for job in json.loads(Path(sys.argv[1]).read_text()):
        case = build_case(tomllib.loads(job["text"]), job.get("settings", ()))
        on_working_ranks(world, job["ranks"], functools.partial(carry_out, job, case))


sys.exit(run_under_mpi(run_jobs))
