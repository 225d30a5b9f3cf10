"""Prints, as JSON, the messages and bytes that the busiest rank sends in a step of each method.

They are read from Open MPI's own counters, which `benchmarks.scaling` turns on. Ranks share no
memory here, as if each had a node to itself.
"""

import contextlib
import ctypes
import ctypes.util
import json
import math
import sys
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from mpi4py import MPI

from benchmarks.problems import PROBLEMS, cube
from mgsim.parallel import pencils
from mgsim.run.simulation import Simulation

WORLD = MPI.COMM_WORLD
_SIZE_CLASS = 2  # MPI_T_PVAR_CLASS_SIZE


def counter(name: str) -> Callable[[], int]:
    """A variable of MPI's tool interface, which mpi4py does not wrap, summed over destinations."""
    library, by_reference = ctypes.CDLL(MPI.__file__), ctypes.byref
    level, index, count = (ctypes.c_int() for _ in range(3))
    session, handle = ctypes.c_void_p(), ctypes.c_void_p()

    def call(function: str, *arguments: object) -> None:
        if getattr(library, f"MPI_T_{function}")(*arguments):
            raise RuntimeError(f"MPI_T_{function} failed for {name}. This needs Open MPI.")

    call("init_thread", MPI.THREAD_SINGLE, by_reference(level))
    # Open MPI 4 withdraws these variables when it has chosen its components.
    ctypes.CDLL(ctypes.util.find_library("mca_common_monitoring")).mca_common_monitoring_register(0)
    call("pvar_get_index", name.encode(), _SIZE_CLASS, by_reference(index))
    call("pvar_session_create", by_reference(session))
    comm = ctypes.c_void_p(MPI._addressof(WORLD))
    call("pvar_handle_alloc", session, index, comm, by_reference(handle), by_reference(count))
    call("pvar_start", session, handle)

    def read() -> int:
        values = (ctypes.c_size_t * count.value)()
        call("pvar_read", session, handle, values)
        return sum(values)

    return read


def main(cells: int, *grids: tuple[int, int]) -> None:
    pencils.FEWEST_SHARED = math.inf
    counters = [counter(f"pml_monitoring_messages_{kind}") for kind in ("count", "size")]
    found = []
    for grid in grids:
        found.append(row := {})
        for name in PROBLEMS:
            with contextlib.closing(Simulation(cube(name, cells), WORLD, tuple(grid))) as run:
                run.start()
                run.step(Fraction(1))
                before = np.array([read() for read in counters])
                run.step(Fraction(1))
                sent = [read() for read in counters] - before
            row[name] = np.max(WORLD.allgather(sent), axis=0).tolist()
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*map(json.loads, sys.argv[1:]))
