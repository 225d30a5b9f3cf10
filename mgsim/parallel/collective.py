"""Keeps ranks in step when something goes wrong on only some of them."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from mgsim.errors import MgsimError

Result = TypeVar("Result")
Numbers = TypeVar("Numbers", float, np.ndarray)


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
    if comm.size == 1:
        return action()
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


def summed(comm: MPI.Comm, values: Numbers) -> Numbers:
    """Over all ranks. On one, that saves pickling an array, which takes longer than a kernel."""
    return values if comm.size == 1 else comm.allreduce(values)


def on_working_ranks(comm: MPI.Comm, count: int, action: Callable[[MPI.Comm], Result]) -> Result:
    """Do something on a new communicator of the first `count` ranks, while the rest sleep.

    Every rank gets the result, or the error.
    """
    team = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
    result = None
    if count == comm.size:
        try:
            return action(team)
        finally:
            team.Free()
    with together(comm):
        try:
            if comm.rank < count:
                result = action(team)
        except MgsimError:
            _rest(comm, team)
            raise
        _rest(comm, team)
    return comm.bcast(result)


def _rest(comm: MPI.Comm, team: MPI.Comm) -> None:
    if team != MPI.COMM_NULL:
        team.Free()
    wait_for_all(comm)


def wait_for_all(comm: MPI.Comm) -> None:
    """A blocking call would spin, and take a core from the ranks that still work."""
    arrival, pause = comm.Ibarrier(), 1e-4
    while not arrival.Test():
        time.sleep(pause := min(2 * pause, 0.05))
