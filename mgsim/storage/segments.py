"""Turns the blocks of a distributed array into long contiguous segments of the whole array.

A pencil may lie in the file as millions of runs of a few bytes. Collective MPI-IO would merge them,
but Open MPI's loses write errors, or hangs on one. So the ranks merge them here, by messages.

A *line* is the part of the array at one index of its first few axes. Ranks whose blocks have the
same range along those axes form a group, and deal its lines out among themselves whole.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.parallel.pencils import Block, Layout
from mgsim.parallel.shared import ranks_on_this_node

LONG_RUN = 1 << 20  # bytes that are worth a call of their own; Lustre's usual stripe
LONG_LOCAL_RUN = 1 << 16  # the same if all ranks share a node, whose cache merges their writes
LONGEST_LINE = 1 << 26  # bytes that a rank may have to gather
ROUND_BYTES = 1 << 22  # what a rank gathers at a time, unless one line is more


class Segment(NamedTuple):
    """Values that follow one another in the flattened global array, from the position `start`."""

    start: int
    values: np.ndarray


def segments(comm: MPI.Comm, block: Block) -> Iterator[Segment]:
    """This rank's share of the array. Collective, so every rank must take all of its segments."""
    array, layout = block
    depth = _depth(comm, block)
    outer, line = layout.global_shape[:depth], layout.global_shape[depth:]
    lines = Layout(outer, layout.start[:depth], layout.shape[:depth])
    group = comm.Split(comm.allgather(lines.start).index(lines.start))
    try:
        layouts = group.allgather(layout)
        count = group.size * max(1, ROUND_BYTES // (math.prod(line) * array.itemsize))
        rows = math.ceil(count / math.prod(lines.shape[1:]))
        for first in range(0, len(array), rows):
            part = slice(first, first + rows)
            own = np.ascontiguousarray(array[part]).reshape(-1, *layout.shape[depth:])
            share, whole = _deal(group, own, layouts, depth)
            numbers = lines.indices(part).reshape(-1)[share]
            gaps = np.flatnonzero(np.diff(numbers) != 1) + 1
            for start, stop in itertools.pairwise([0, *gaps, len(numbers)] if len(whole) else []):
                yield Segment(int(numbers[start]) * math.prod(line), whole[start:stop].reshape(-1))
    finally:
        group.Free()


def _depth(comm: MPI.Comm, block: Block) -> int:
    """How many leading axes number the lines: the most that gives long runs on every rank."""
    array, layout = block
    shape = layout.global_shape
    smallest = np.array(layout.shape)
    comm.Allreduce(MPI.IN_PLACE, smallest, MPI.MIN)

    def line_bytes(depth: int) -> int:
        return math.prod(shape[depth:]) * array.itemsize

    is_local = comm.size == 1 or ranks_on_this_node(comm) == comm.size
    long_run = LONG_LOCAL_RUN if is_local else LONG_RUN
    depth = len(shape)
    while depth > 1:
        is_split = smallest[depth - 1] < shape[depth - 1]
        is_long = smallest[depth - 1] * line_bytes(depth) >= long_run
        if is_split and (is_long or line_bytes(depth - 1) > LONGEST_LINE):
            break
        depth -= 1
    return depth


def _deal(
    group: MPI.Comm, own: np.ndarray, layouts: list[Layout], depth: int
) -> tuple[slice, np.ndarray]:
    """Exchange parts of lines for whole ones. Returns which lines this rank got, and the lines."""
    if group.size == 1:
        return slice(None), own
    edges = len(own) * np.arange(group.size + 1) // group.size
    share = slice(edges[group.rank], edges[group.rank + 1])
    count = share.stop - share.start
    sizes = np.array([count * math.prod(layout.shape[depth:]) for layout in layouts])
    received = np.empty(sizes.sum(), own.dtype)
    group.Alltoallv(
        [own, np.diff(edges) * own[0].nbytes, MPI.BYTE], [received, sizes * own.itemsize, MPI.BYTE]
    )
    whole = np.empty((count, *layouts[0].global_shape[depth:]), own.dtype)
    for layout, values in zip(layouts, np.split(received, np.cumsum(sizes)[:-1]), strict=True):
        whole[:, *layout.slices[depth:]] = values.reshape(count, *layout.shape[depth:])
    return share, whole
