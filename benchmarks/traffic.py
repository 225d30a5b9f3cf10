"""Prints, as JSON, what crosses the network in a step of each method. It runs on test hosts.

Messages are those that the busiest rank sends to other hosts, from Open MPI's own counters. Bytes
are those that all hosts send, from their network interfaces.
"""

import contextlib
import ctypes
import ctypes.util
import json
import sys
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import numpy as np
from mpi4py import MPI

from benchmarks.problems import PROBLEMS, cube
from mgsim.run.simulation import Simulation

WORLD = MPI.COMM_WORLD
_MESSAGES = "pml_monitoring_messages_count"
_SIZE_CLASS = 2  # MPI_T_PVAR_CLASS_SIZE


def counter(name: str) -> Callable[[], np.ndarray]:
    """A variable of MPI's tool interface, which mpi4py does not wrap, by destination."""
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

    def read() -> np.ndarray:
        values = (ctypes.c_size_t * count.value)()
        call("pvar_read", session, handle, values)
        return np.array(values, dtype=int)

    return read


def bytes_sent() -> int:
    """By this host, once all ranks have got here."""
    WORLD.Barrier()
    lines = Path("/proc/self/net/dev").read_text().splitlines()
    found = next(int(line.split()[9]) for line in lines if line.split()[0] == "wire:")
    WORLD.Barrier()
    return found


def main(cells: int, grid: list[int], *names: str) -> None:
    hosts, messages = np.array(WORLD.allgather(MPI.Get_processor_name())), counter(_MESSAGES)
    is_remote, found = hosts != hosts[WORLD.rank], {}
    for name in names or PROBLEMS:
        with contextlib.closing(Simulation(cube(name, cells), WORLD, tuple(grid))) as run:
            run.start()
            run.step(Fraction(1))
            first, before = bytes_sent(), messages()
            run.step(Fraction(1))
            count, size = (messages() - before)[is_remote].sum(), bytes_sent() - first
        by_host = dict(zip(hosts, WORLD.allgather(size), strict=True))
        found[name] = int(WORLD.allreduce(count, MPI.MAX)), sum(by_host.values())
    if WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*map(json.loads, sys.argv[1:3]), *sys.argv[3:])
