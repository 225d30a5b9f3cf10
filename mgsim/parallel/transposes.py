"""Moves arrays between the layouts for two neighbouring axes, a and a + 1.

The *upper* layout has whole lines along a + 1, and is split along a. In the *lower* one those two
have changed places. Every method is collective.
"""

import abc
import itertools
import math
import weakref
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from mpi4py_fft.pencil import Pencil

from mgsim.parallel.nodes import Nodes
from mgsim.parallel.tiles import PAGE, aligned


class Transpose(abc.ABC):
    def __init__(self, upper: Pencil, dtype: np.dtype) -> None:
        self._shape, self._dtype = tuple(upper.subshape), dtype

    def zeros(self) -> np.ndarray:
        """An array in the upper layout, which is cheaper to transpose than another may be."""
        return aligned(self._shape, self._dtype)

    @abc.abstractmethod
    def down(self, source: np.ndarray, target: np.ndarray) -> None: ...

    @abc.abstractmethod
    def up(self, source: np.ndarray, target: np.ndarray) -> None: ...

    @abc.abstractmethod
    def close(self) -> None: ...


class AllToAll(Transpose):
    """Each rank sends a message to every other."""

    def __init__(self, upper: Pencil, lower: Pencil, dtype: np.dtype) -> None:
        super().__init__(upper, dtype)
        self._transfer = upper.transfer(lower, dtype)

    def down(self, source: np.ndarray, target: np.ndarray) -> None:
        self._transfer.forward(source, target)

    def up(self, source: np.ndarray, target: np.ndarray) -> None:
        self._transfer.backward(source, target)

    def close(self) -> None:
        self._transfer.destroy()


class ByNodes(Transpose):
    """The upper blocks of a node lie in memory that its ranks share.

    So a rank copies its own node's part of its lines, and gets each other node's part in one
    message. That node's ranks take turns to be the *agent* who sends it.
    """

    def __init__(self, upper: Pencil, lower: Pencil, dtype: np.dtype, nodes: Nodes) -> None:
        super().__init__(upper, dtype)
        self._nodes, self._axis, comm = nodes, lower.axis, nodes.comm
        self._unit = from_numpy_dtype(dtype).Commit()
        spans = (_span(upper, self._axis), _span(lower, self._axis + 1))
        self._planes, lines = zip(*comm.allgather(spans), strict=True)
        self._lines, self._members = lines[comm.rank], nodes.groups[nodes.number]
        self._shapes = [_resized(self._shape, self._axis, self._planes[r]) for r in self._members]
        # Each block begins a page, so that no two ranks write to one cache line.
        sizes = (-(-math.prod(shape) * dtype.itemsize // PAGE) * PAGE for shape in self._shapes)
        self._starts = [0, *itertools.accumulate(sizes)]
        self._memories: dict[int, tuple[np.ndarray, list[np.ndarray]]] = {}
        self._staging: np.ndarray | None = None

        #: By the rank at the other end: the part of the node's memory, and of this rank's lines.
        self._served: dict[int, Any] = {}
        self._fetched: dict[int, Any] = {}
        for group in (group for group in nodes.groups if group != self._members):
            for rank in group:
                if _agent(self._members, rank) == comm.rank:
                    parts = [
                        self._part(shape, self._axis + 1, lines[rank]) for shape in self._shapes
                    ]
                    self._served[rank] = _joined(parts, self._starts[:-1])
            parts = [self._part(lower.subshape, self._axis, self._planes[rank]) for rank in group]
            self._fetched[_agent(group, comm.rank)] = _joined(parts, [0] * len(parts))

    def zeros(self) -> np.ndarray:
        memory = self._nodes.zeros((self._starts[-1],), np.dtype(np.uint8))
        blocks = [
            memory[start:].view(self._dtype)[: math.prod(shape)].reshape(shape)
            for start, shape in zip(self._starts, self._shapes, strict=False)
        ]
        self._memories[id(own := blocks[self._nodes.own.rank].view())] = memory, blocks
        weakref.finalize(own, self._memories.pop, id(own))
        return own

    def down(self, source: np.ndarray, target: np.ndarray) -> None:
        if (shared := self._shared(source)) is not source:
            np.copyto(shared, source)
        self._exchange(shared, target, is_down=True)

    def up(self, source: np.ndarray, target: np.ndarray) -> None:
        self._exchange(shared := self._shared(target), source, is_down=False)
        if shared is not target:
            np.copyto(target, shared)

    def close(self) -> None:
        for kind in (*self._served.values(), *self._fetched.values(), self._unit):
            kind.Free()

    def _shared(self, array: np.ndarray) -> np.ndarray:
        if id(array) in self._memories:
            return array
        self._staging = self.zeros() if self._staging is None else self._staging
        return self._staging

    def _exchange(self, upper: np.ndarray, lower: np.ndarray, *, is_down: bool) -> None:
        """The copies within the node go on while the messages are under way."""
        (memory, blocks), comm = self._memories[id(upper)], self._nodes.comm
        fetch, serve = (comm.Irecv, comm.Isend) if is_down else (comm.Isend, comm.Irecv)
        self._nodes.wait()
        requests = [fetch([lower, 1, kind], rank) for rank, kind in self._fetched.items()]
        requests += [serve([memory, 1, kind], rank) for rank, kind in self._served.items()]
        before = (slice(None),) * self._axis
        for rank, block in zip(self._members, blocks, strict=True):
            own, shared = lower[*before, self._planes[rank]], block[*before, :, self._lines]
            np.copyto(own if is_down else shared, shared if is_down else own)
            MPI.Request.Testall(requests)  # MPI moves a message on only inside its own calls
        MPI.Request.Waitall(requests)
        self._nodes.wait()

    def _part(self, shape: tuple[int, ...], axis: int, span: slice) -> Any:
        starts = [span.start * (other == axis) for other in range(len(shape))]
        return self._unit.Create_subarray(shape, _resized(shape, axis, span), starts)


def _agent(group: range, rank: int) -> int:
    return group[rank % len(group)]


def _span(pencil: Pencil, axis: int) -> slice:
    return slice(pencil.substart[axis], pencil.substart[axis] + pencil.subshape[axis])


def _resized(shape: tuple[int, ...], axis: int, span: slice) -> tuple[int, ...]:
    return (*shape[:axis], span.stop - span.start, *shape[axis + 1 :])


def _joined(parts: list[Any], offsets: list[int]) -> Any:
    whole = MPI.Datatype.Create_struct([1] * len(parts), offsets, parts).Commit()
    for part in parts:
        part.Free()
    return whole
