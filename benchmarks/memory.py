"""Peak memory of a whole run, with its output and a checkpoint, over the size of the state.

mpirun -n 2 python -m benchmarks.memory [--cells 256] [--set KEY=VALUE] PROBLEM
"""

import argparse
import math
import tempfile
from pathlib import Path

from mpi4py import MPI

from benchmarks.problems import PROBLEMS, cube
from mgsim.run.job import Options, run_case

ALLOWANCE = 300e6  # bytes for each rank's interpreter and libraries


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    world, step = MPI.COMM_WORLD, PROBLEMS[arguments.problem][-1]
    case = cube(arguments.problem, arguments.cells, f"time.end={2 * step}", *arguments.set)
    with tempfile.TemporaryDirectory() as folder:
        summary = run_case(case, world, Options(Path(world.bcast(folder)), quiet=True))
    peak = summary["peak_memory"]["all_ranks"]
    state = len(case.unknowns) * math.prod(case.grid.shape) * case.dtype.itemsize
    if world.rank == 0:
        ratio = (peak - ALLOWANCE * world.size) / state
        print(f"{arguments.problem}: {peak / 1e6:.0f} MB = {ratio:.2f} states + 300 MB a rank")


if __name__ == "__main__":
    main()
