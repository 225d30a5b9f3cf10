"""Keeps ranks in step when something goes wrong on only some of them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

from mpi4py import MPI

from mgsim.errors import MgsimError

Result = TypeVar("Result")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the `MgsimError` that any raises. The block must not communicate."""
    failure = None
    try:
        yield
    except MgsimError as error:
        failure = error
    if comm.allreduce(failure is not None, MPI.LOR):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_first_rank(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Do something once. Every rank gets its result, or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)
