"""Ratios of the times of two things, which are done in turn so that noise affects both alike."""

import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from benchmarks import report
from mgsim.parallel.collective import wait_for_all

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
SECONDS = 12  # spent on each ratio, unless that gives too few samples

Timer = Callable[[], float]  # does some work, and returns the seconds that it took


def timer(action: Callable[[], object], comm: MPI.Comm) -> Timer:
    """On ALONE, the first rank does the work while the others sleep."""

    def timed() -> float:
        comm.Barrier()
        start = time.perf_counter()
        if comm is WORLD or WORLD.rank == 0:
            action()
        comm.Barrier()
        seconds = time.perf_counter() - start
        wait_for_all(WORLD)
        return WORLD.bcast(seconds)

    return timed


def ratio(first: Timer, second: Timer) -> float:
    first(), second()
    times: list[tuple[float, float]] = []
    while len(times) < 5 or (len(times) < 41 and np.sum(times) < SECONDS):
        times.append((first(), second()))
    if WORLD.rank == 0:
        report.progress("{:.4f} s against {:.4f} s".format(*np.median(times, axis=0)))
    return float(np.median(np.divide(*np.transpose(times))))
