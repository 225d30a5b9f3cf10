"""Ways to bring whole lines to a rank, timed in turn against the `Alltoallw` that mgsim uses.

    mpirun -n 2 python -m benchmarks.transposes [CELLS ...]

Three fields are transposed, diffused along the axis that was split, and transposed back. The ranks
must divide the cells. Run it across nodes to compare the ways on a real network.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

from benchmarks import report
from benchmarks.problems import cube
from benchmarks.timing import WORLD, ratio, timer
from mgsim.fft.basis import Basis
from mgsim.fft.vector_lines import Planner
from mgsim.parallel.domain import Domain
from mgsim.parallel.sweeps import Sweeps
from mgsim.parallel.tiles import aligned

FIELDS, REAL = 3, np.dtype(float)


class Ways:
    """Each way changes `blocks`, shape (fields, x / ranks, y, z), in place."""

    def __init__(self, domain: Domain) -> None:
        cells, planes = domain.grid.shape[0], domain.shape[0]
        self.blocks = aligned((FIELDS, planes, cells, cells), REAL)
        self._lines = aligned((FIELDS, cells, planes, cells), REAL)
        self._sent, self._received = (aligned((self.blocks.size,), REAL) for _ in range(2))
        self._transpose = domain.pencils.transpose(domain.grid.shape, REAL, 0)
        self._sweeps = Sweeps(domain, REAL)
        self.shared_blocks = [self._sweeps.zeros() for _ in range(FIELDS)]
        self._one = self._pieces(self.blocks[0], 1), self._pieces(self._lines[0], 0)
        self._all = self._pieces(self.blocks, 2), self._pieces(self._lines, 1)

        basis = Basis(domain.grid.axes["x"], None, halved=False)
        factors = np.exp(-1e-4 * basis.wavenumbers**2) / basis.round_trip
        lines = Planner(domain, "tuned", []).lines([basis] * 3, [REAL] * 3, filters=True)()[0]
        self._work = functools.partial(lines.filter, factors=factors)

    def alltoallw(self) -> None:
        for block in self.blocks:
            self._transpose.down(block, self._lines[0])
            self._work(self._lines[0], 0)
            self._transpose.up(self._lines[0], block)

    def packed(self) -> None:
        """Copy each rank's piece together, for a plain Alltoall."""
        for block in self.blocks:
            pieces, lines = self._by_rank(block, 1), self._lines[0]
            buffer = self._sent[: block.size].reshape(pieces.shape)
            buffer[...] = pieces
            WORLD.Alltoall(buffer, lines)
            self._work(lines, 0)
            WORLD.Alltoall(lines, buffer)
            pieces[...] = buffer

    def batched(self) -> None:
        """One message to each rank for all the fields."""
        blocks, lines = [self.blocks, *self._all[0]], [self._lines, *self._all[1]]
        WORLD.Alltoallw(blocks, lines)
        for field in self._lines:
            self._work(field, 0)
        WORLD.Alltoallw(lines, blocks)

    def packed_and_batched(self) -> None:
        blocks, lines = self._by_rank(self.blocks, 2), self._by_rank(self._lines, 1)
        sent, received = self._sent.reshape(blocks.shape), self._received.reshape(lines.shape)
        sent[...] = blocks
        WORLD.Alltoall(sent, received)
        lines[...] = received
        for field in self._lines:
            self._work(field, 0)
        received[...] = lines
        WORLD.Alltoall(received, sent)
        blocks[...] = sent

    def overlapped(self) -> None:
        """Work on one field while the others travel."""
        messages = [
            ([block, *self._one[0]], [lines, *self._one[1]])
            for block, lines in zip(self.blocks, self._lines, strict=True)
        ]
        arriving, leaving = [WORLD.Ialltoallw(block, lines) for block, lines in messages], []
        for request, (block, lines) in zip(arriving, messages, strict=True):
            request.Wait()
            self._work(lines[0], 0)
            leaving.append(WORLD.Ialltoallw(lines, block))
        MPI.Request.Waitall(leaving)

    def shared(self) -> None:
        """What mgsim does with slabs on one node. Elsewhere it transposes."""
        self._sweeps.along_outer(*((block, self._work) for block in self.shared_blocks))

    def _by_rank(self, array: np.ndarray, axis: int) -> np.ndarray:
        """A view whose first index is the rank that gets that piece of the axis."""
        shape = (*array.shape[:axis], WORLD.size, -1, *array.shape[axis + 1 :])
        return np.moveaxis(array.reshape(shape), axis, 0)

    def _pieces(self, array: np.ndarray, axis: int) -> list:
        """The same pieces, as the counts, displacements and types of a message."""
        piece, step = self._by_rank(array, axis).shape[1:], np.eye(array.ndim, dtype=int)[axis]
        types = [
            MPI.DOUBLE.Create_subarray(array.shape, piece, rank * piece[axis] * step).Commit()
            for rank in range(WORLD.size)
        ]
        return [([1] * WORLD.size, [0] * WORLD.size), types]


def checked_ways(domain: Domain) -> Iterator[tuple[str, Callable[[], None]]]:
    """Each way, once it has given the same numbers as the first."""
    ways, expected = Ways(domain), None
    start = np.random.default_rng(WORLD.rank).random(ways.blocks.shape)
    for name in ("alltoallw", "packed", "batched", "packed_and_batched", "overlapped", "shared"):
        blocks = ways.shared_blocks if name == "shared" else ways.blocks
        for block, values in zip(blocks, start, strict=True):
            block[...] = values
        getattr(ways, name)()
        expected = np.array(blocks) if expected is None else expected
        np.testing.assert_array_equal(blocks, expected, err_msg=name)
        yield name.replace("_", " ").capitalize(), getattr(ways, name)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("cells", nargs="*", type=int, default=[64, 128, 256])
    arguments = parser.parse_args()
    if WORLD.size == 1 or any(cells % WORLD.size for cells in arguments.cells):
        parser.error("use several ranks, whose number divides the cells")

    rows = []
    for cells in arguments.cells:
        domain = Domain(cube("split", cells).grid, WORLD, (WORLD.size, 1))
        with contextlib.closing(domain):
            ways = {name: timer(way, WORLD) for name, way in checked_ways(domain)}
            usual = ways.pop("Alltoallw")
            rows.append([f"{cells}³", *(f"{ratio(way, usual):.2f}" for way in ways.values())])
    if WORLD.rank == 0:
        report.publish("transposes", report.table(["Cells", *ways], rows), write=arguments.write)


if __name__ == "__main__":
    main()
