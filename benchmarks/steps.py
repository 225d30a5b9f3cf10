"""The cost of one step of each method, in FFT pairs. With flow it is that of one right-hand side.

    python -m benchmarks.steps [--cells 128] [--set KEY=VALUE] [PROBLEM ...]

A pair is FFTW's measured real-to-complex and complex-to-real transform of the whole grid on one
core. Pairs and steps are timed in turn, and the median of their ratios is reported.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import contextlib
import functools
import time
from fractions import Fraction

import numpy as np
from mpi4py import MPI
from mpi4py_fft import fftw

from benchmarks.problems import PROBLEMS, cube
from mgsim.parallel.process_grid import process_grid
from mgsim.run.simulation import Simulation

WORLD = MPI.COMM_WORLD


def fft_pair(cells):
    values = fftw.aligned((cells,) * 3, dtype=float)
    options = {"axes": (0, 1, 2), "flags": (fftw.FFTW_MEASURE,)}
    forward = fftw.rfftn(values, **options)
    backward = fftw.irfftn(forward.output_array, s=values.shape, output_array=values, **options)
    fftw.forget_wisdom()  # or mgsim would profit from these measurements
    values[...] = 0
    return lambda: (forward(), backward()) if WORLD.rank == 0 else None


def seconds(action):
    WORLD.Barrier()
    start = time.perf_counter()
    action()
    WORLD.Barrier()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--cells", type=int, default=128)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    pair = fft_pair(arguments.cells)
    for name in arguments.problems:
        case = cube(name, arguments.cells, *arguments.set)
        with contextlib.closing(Simulation(case, WORLD, process_grid(case, WORLD.size))) as run:
            run.start()
            step = functools.partial(run.step, Fraction(case.time.end))
            step()
            if case.flow:  # one right-hand side
                state, stepper = run.stepper.scheme.state, run.stepper
                rates = [stepper.transform.zeros() for _ in state]
                step = functools.partial(stepper.system.remainder, 0.0, state, rates)
            times = np.array([(seconds(pair), seconds(step)) for _ in range(arguments.repeats)])
        pairs, (pair_time, step_time) = np.median(times[:, 1] / times[:, 0]), np.median(times, 0)
        if WORLD.rank == 0:
            print(f"{name:14} {pairs:6.2f} pairs ({step_time:.3f} s / {pair_time:.4f} s)")


if __name__ == "__main__":
    main()
