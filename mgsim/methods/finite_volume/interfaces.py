"""Finds the planes just outside each rank's block, in a tridiagonal solve along a split axis.

Each block has solved its own rows as if they stood alone. Its first and last plane of the true
solution are then

    x = ends + responses @ (the plane below the block, the plane above it),

which ties it to its neighbours (Wang 1981). The blocks of a node solve that among themselves, in
shared memory, and then act as one block. So only two planes for each node cross the network, and
only as far as they have any weight. The ranks of a node each do a share of the columns.
"""

import itertools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mgsim.parallel.nodes import Nodes

NEGLIGIBLE = 1e-20  # a weight. Its products could be subnormal, and slow


class Weights(NamedTuple):
    """For a node of g ranks, which needs the ends of s other nodes."""

    summary: np.ndarray  # (2, 2 g): of its blocks' ends in the node's own
    outside: np.ndarray  # (2 g, 2 g + 2 s): of those and the nodes', in the planes round its blocks
    sources: list[int]  # those nodes
    readers: list[int]  # the others that need its ends
    reach: int  # the most nodes whose ends any needs, its own too


class Interfaces:
    """Write `ends`, call `join`, and read `outside`. Both have the shape (2, columns)."""

    def __init__(self, nodes: Nodes, columns: int, dtype: np.dtype) -> None:
        self._nodes, self._dtype, own = nodes, dtype, nodes.own
        self._all = nodes.zeros((2, 2 * own.size, columns), dtype)
        self.ends, self.outside = self._all[:, 2 * own.rank : 2 * own.rank + 2]
        shares = [
            [slice(*pair) for pair in itertools.pairwise(np.arange(len(g) + 1) * columns // len(g))]
            for g in nodes.groups
        ]
        self._share = mine = shares[nodes.number][own.rank]
        #: For each node, its ranks whose columns overlap this one's, with the place of the overlap.
        self._partners = [
            [
                (rank, slice(low - mine.start, high - mine.start))
                for rank, other in zip(group, theirs, strict=True)
                if (low := max(mine.start, other.start)) < (high := min(mine.stop, other.stop))
            ]
            for group, theirs in zip(nodes.groups, shares, strict=True)
        ]

    def weights(self, responses: np.ndarray) -> Weights:
        """From this block's, shape (2, 2). Collective."""
        nodes, dtype = self._nodes, self._dtype
        local = _eliminated(np.array(nodes.own.allgather(responses)))
        of_node, count = local[[1, -2]], len(local) - 2
        everyone = nodes.comm.allgather(of_node[:, count:] if nodes.own.rank == 0 else None)
        # The line is cyclic. If it has ends, the responses to what lies beyond them are 0.
        whole = _eliminated(np.array([everyone[group.start] for group in nodes.groups]))
        wrapped = np.linalg.solve(np.eye(2) - whole[[-2, 1], -2:], whole[[-2, 1], :-2])
        round_nodes = _round_blocks(whole[:, :-2] + whole[:, -2:] @ wrapped).reshape(
            len(nodes.groups), 2, -1, 2
        )
        needs = np.abs(round_nodes).max(axis=(1, 3)) > NEGLIGIBLE
        reach, mine = int(needs.sum(axis=1).max()), round_nodes[nodes.number]
        np.fill_diagonal(needs, False)  # a node's own ends follow from those of its blocks
        sources = np.flatnonzero(needs[nodes.number])
        own = local[:, :count] + local[:, count:] @ mine[:, nodes.number] @ of_node[:, :count]
        beyond = local[:, count:] @ mine[:, sources].reshape(2, -1)
        outside = _round_blocks(np.hstack([own, beyond]))
        summary, outside = (
            np.where(np.abs(each) > NEGLIGIBLE, each, 0).astype(dtype)
            for each in (of_node[:, :count], outside)
        )
        readers = np.flatnonzero(needs[:, nodes.number]).tolist()
        return Weights(summary, outside, sources.tolist(), readers, reach)

    def join(self, weights: Weights) -> None:
        """Collective."""
        nodes, (ends, outside) = self._nodes, self._all[..., self._share]
        nodes.wait()
        if weights.sources or weights.readers:
            ends = np.vstack([ends, *self._exchange(weights, ends)])
        np.matmul(weights.outside, ends, out=outside)
        nodes.wait()

    def _exchange(self, weights: Weights, ends: np.ndarray) -> np.ndarray:
        """The ends of the sources, shape (s, 2, this rank's columns)."""
        comm = self._nodes.comm
        summary = (weights.summary @ ends).T.copy()  # so that any run of columns is one piece
        others = np.empty((len(weights.sources), *summary.shape), self._dtype)
        requests = [
            comm.Irecv(found[part], rank)
            for node, found in zip(weights.sources, others, strict=True)
            for rank, part in self._partners[node]
        ]
        for node in weights.readers:
            requests += [comm.Isend(summary[part], rank) for rank, part in self._partners[node]]
        MPI.Request.Waitall(requests)
        return others.transpose(0, 2, 1)


def _eliminated(responses: np.ndarray) -> np.ndarray:
    """For a row of n blocks, shape (2 n + 2, 2 n + 2). It gives the plane below the row, each
    block's two true ends, and the plane above; from each block's own `ends`, and those two planes.
    """
    size = 2 * len(responses) + 2
    system = np.eye(size)
    for block, response in enumerate(responses):
        system[2 * block + 1 : 2 * block + 3, [2 * block, 2 * block + 3]] -= response
    return np.linalg.inv(system)[:, [*range(1, size - 1), 0, size - 1]]


def _round_blocks(planes: np.ndarray) -> np.ndarray:
    """From rows as in `_eliminated`, the plane below and that above each block."""
    return np.stack([planes[:-2:2], planes[3::2]], axis=1).reshape(len(planes) - 2, -1)
