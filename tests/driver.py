"""Runs the jobs of `support.run_in_parallel`, each on as many ranks as it asks for."""

import json
import os
import sys
import tomllib
from pathlib import Path

from mgsim.case.reading import build_case
from mgsim.cli.launch import run_under_mpi
from mgsim.parallel.collective import on_working_ranks
from mgsim.run.job import Options, run_case
from mgsim.storage import hdf5


def run_jobs(world):
    assert hdf5.is_parallel()
    if os.environ.get("TEST_SERIAL_H5PY"):
        hdf5.is_parallel = lambda: False
    for job in json.loads(Path(sys.argv[1]).read_text()):
        case = build_case(tomllib.loads(job["text"]), job.get("settings", ()))
        options = Options(Path(job["output"]), restart=job.get("restart", False))
        on_working_ranks(world, job["ranks"], lambda comm, c=case, o=options: run_case(c, comm, o))


sys.exit(run_under_mpi(run_jobs))
