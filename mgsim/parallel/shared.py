"""Arrays that all the ranks on one node can see, so that a transpose need copy nothing.

The memory is a file with no name. Unlike an MPI window it is not limited by the size of /dev/shm,
needs no collective call to free it, and lasts as long as any view of it.
"""

import contextlib
import ctypes
import mmap
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI


class Shared(NamedTuple):
    """Two views of one global array. Ranks must pass a barrier between using one and the other."""

    block: np.ndarray  # this rank's planes
    lines: np.ndarray  # its whole lines along axis 0, whose planes are not next to each other


def ranks_on_this_node(comm: MPI.Comm) -> int:
    """Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size


def shared_bytes(comm: MPI.Comm, size: int) -> np.ndarray | None:
    """Zeros that all ranks share, or None on all of them if any cannot. Collective."""
    if ranks_on_this_node(comm) < comm.size:
        return None
    address = memory = None
    with contextlib.ExitStack() as cleanup:
        if comm.rank == 0:
            with contextlib.suppress(OSError, AttributeError):  # only Linux has such files
                cleanup.callback(os.close, descriptor := _nameless_file())
                os.ftruncate(descriptor, size)
                address = Path(f"/proc/{os.getpid()}/fd/{descriptor}"), os.fstat(descriptor)
        if address := comm.bcast(address):
            with contextlib.suppress(OSError):
                memory = _attach(*address)
        is_shared = comm.allreduce(memory is not None, MPI.LAND)
    return memory if is_shared else None


def _nameless_file() -> int:
    """Its descriptor. Conda's Python is built without `os.memfd_create`."""
    close_on_exec = 1
    if (descriptor := ctypes.CDLL(None).memfd_create(b"mgsim", close_on_exec)) < 0:
        raise OSError("memfd_create failed")
    return descriptor


def _attach(path: Path, expected: os.stat_result) -> np.ndarray | None:
    # If each rank has a container of its own, the path may lead to some other file.
    if not os.path.samestat(path.stat(), expected):
        return None
    with path.open("r+b") as file:
        return np.frombuffer(mmap.mmap(file.fileno(), 0), np.uint8)
