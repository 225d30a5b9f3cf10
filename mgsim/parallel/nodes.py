"""Which ranks lie together on a node, and so can work through shared memory and not the network."""

import itertools
import math

import numpy as np
from mpi4py import MPI

from mgsim.parallel.shared import shared_bytes
from mgsim.parallel.tiles import aligned


class Nodes:
    """Cuts a communicator into `groups`: runs of successive ranks that can share memory.

    `own` is this rank's group as a communicator, and `number` its place among them. If ranks are
    dealt out to the nodes in turn, or cannot share memory, each is a group. All is collective.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, node = comm, comm.Split_type(MPI.COMM_TYPE_SHARED)
        name = node.bcast(comm.rank) if shared_bytes(node, 1) is not None else -1 - comm.rank
        node.Free()
        sizes = (len(list(run)) for _, run in itertools.groupby(comm.allgather(name)))
        self.groups = [
            range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])
        ]
        self.number = next(n for n, group in enumerate(self.groups) if comm.rank in group)
        self.own = comm.Split(self.number)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """An array that the whole group sees. Its ranks must ask for the same one."""
        if self.own.size == 1:
            return aligned(shape, dtype)
        memory = shared_bytes(self.own, math.prod(shape) * dtype.itemsize)
        if memory is None:
            raise MemoryError("the ranks on a node could not share an array")
        return memory.view(dtype).reshape(shape)

    def wait(self) -> None:
        """Until the group's writes are done, or its reads."""
        if self.own.size > 1:
            self.own.Barrier()

    def close(self) -> None:
        self.own.Free()
