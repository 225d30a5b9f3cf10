"""One HDF5 file, written by all ranks.

The first rank lays out the whole file alone: attributes, scales, and room for each dataset. The
ranks then only fill that room, through MPI-IO or, with a serial h5py, in turn. So both give the
same file, and no metadata call has to be matched between ranks.
"""

import contextlib
import errno
import io
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.errors import RunError
from mgsim.parallel.collective import on_first_rank, together
from mgsim.parallel.pencils import Block
from mgsim.parallel.tiles import pieces
from mgsim.storage.files import FORMAT_VERSION, draft_of, publish, sync, writing

if MPI.COMM_WORLD.size > 1:
    # Debian's h5py picks its MPI build only under the launchers that it knows, and srun is not one.
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")
# Files are never changed once they have their name, so locks could only get in the way.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

import h5py

LARGEST_CALL = 1 << 30  # bytes; MPI-IO counts in 32 bits


def is_parallel() -> bool:
    return bool(h5py.get_config().mpi)


def open_to_read(path: Path) -> h5py.File:
    return h5py.File(path, "r")


def reserve(file: h5py.Group, name: str, shape: tuple[int, ...], dtype: np.dtype) -> h5py.Dataset:
    """A contiguous dataset, with its place in the file fixed and nothing written to it."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    name_type = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
    return h5py.Dataset(h5py.h5d.create(file.id, name.encode(), *name_type, dcpl=properties))


def write_file(
    comm: MPI.Comm,
    path: Path,
    lay_out: Callable[[h5py.File], None],
    blocks: Iterable[tuple[str, Block]],
) -> None:
    """Write a file that appears only when it is whole and on the disk. Collective.

    `lay_out` runs on the first rank, and must `reserve` every dataset that `blocks` names.
    """
    draft = draft_of(path)

    def create() -> None:
        with writing(path):
            with _open_alone(draft, "w") as file:
                file.attrs["format_version"] = FORMAT_VERSION
                lay_out(file)
            _check_space(draft)

    def finish() -> None:
        with writing(path):
            publish(path)

    try:
        on_first_rank(comm, create)
        fill = _fill_together if comm.size > 1 and is_parallel() else _fill_in_turn
        for name, block in blocks:
            fill(comm, path, name, block)
        with together(comm), writing(path):
            sync(draft)  # each node has a cache of its own
        on_first_rank(comm, finish)
    except RunError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


class _PatientFile(io.FileIO):
    """Keeps the system's errors from HDF5, which crashes later if it could not close a file."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


@contextlib.contextmanager
def _open_alone(path: Path, mode: str) -> Iterator[h5py.File]:
    with _PatientFile(path, f"{mode[0]}+") as raw, h5py.File(raw, mode) as file:
        yield file
    if raw.failure:
        raise raw.failure


def _check_space(path: Path) -> None:
    """Find out now if the disk is full. In a collective write, ranks would fail one by one."""
    status, size = os.statvfs(path), path.stat().st_size
    free = (status.f_bfree if os.geteuid() == 0 else status.f_bavail) * status.f_frsize
    if status.f_blocks and free < size - path.stat().st_blocks * 512:
        raise OSError(errno.ENOSPC, "no space")


def _calls(block: Block) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """For each call that moves part of a block: where it is in the file, and in the array."""
    array, layout = block
    for part in pieces(len(array), array[0].nbytes, LARGEST_CALL):
        rows = slice(layout.start[0] + part.start, layout.start[0] + part.stop)
        yield (rows, *layout.slices[1:]), part


def _write_block(dataset: h5py.Dataset, block: Block) -> None:
    for place, part in _calls(block):
        dataset.write_direct(np.ascontiguousarray(block.array[part]), dest_sel=place)


def read_block(dataset: h5py.Dataset, block: Block) -> None:
    for place, part in _calls(block):
        dataset.read_direct(block.array[part], place)


def _fill_in_turn(comm: MPI.Comm, path: Path, name: str, block: Block) -> None:
    for rank in range(comm.size):
        with together(comm), writing(path):
            if rank == comm.rank:
                with _open_alone(draft_of(path), "r+") as file:
                    _write_block(file[name], block)


def _fill_together(comm: MPI.Comm, path: Path, name: str, block: Block) -> None:
    # Collective calls let MPI-IO merge the many short runs of a pencil, but must pair up.
    counts = comm.allgather(len(list(_calls(block))))
    opening = {"driver": "mpio", "comm": comm}
    with together(comm), writing(path), h5py.File(draft_of(path), "r+", **opening) as file:
        dataset = file[name]
        with dataset.collective if len(set(counts)) == 1 else contextlib.nullcontext():
            _write_block(dataset, block)
