"""Starts MPI, and ends all ranks with one message when any of them fails."""

import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

from mgsim.errors import InputError, MgsimError

if TYPE_CHECKING:
    from mpi4py import MPI

# What launchers tell each process. SLURM_NTASKS is absent: a batch script has it without srun.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail too


def launched_size() -> int | None:
    """How many processes a launcher says that it has started, if one did."""
    size = next((os.environ[name] for name in _SIZES if name in os.environ), "")
    return int(size) if size.isdigit() else None


def launcher_rank() -> int:
    rank = next((os.environ[name] for name in _RANKS if name in os.environ), "")
    return int(rank) if rank.isdigit() else 0


def report(error: MgsimError) -> int:
    """Print an error from before MPI has started, on the launcher's first process."""
    if launcher_rank() == 0:
        _print(error)
    else:
        time.sleep(1)  # the launcher kills the rest when one exits, perhaps before it has printed
    return error.exit_status


def run_under_mpi(command: Callable[["MPI.Comm"], int | None]) -> int:
    """Carry out a command on all ranks, and return the exit status."""
    try:
        from mpi4py import MPI

        check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
    except (ImportError, RuntimeError) as error:
        return report(_missing(error))
    except InputError as error:
        return report(error)

    ending = MPI.COMM_WORLD.Dup()  # on which no unfinished collective call can be pending
    try:
        return command(MPI.COMM_WORLD) or 0
    except ImportError as error:
        failure: Exception = _missing(error)
    except MemoryError as error:
        failure = MgsimError(f"Out of memory: {error}. Use more nodes, or fewer cells.")
    except Exception as error:
        failure = error

    status = failure.exit_status if isinstance(failure, MgsimError) else 1
    # If all ranks fail, the first speaks for them. Otherwise the lowest that failed aborts first.
    deadline = time.monotonic() + _PATIENCE * (1 + ending.rank / ending.size)
    arrival = ending.Ibarrier()
    while not arrival.Test():
        if time.monotonic() > deadline:
            _print(failure, f" (on rank {ending.rank})")
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.005)
    if ending.rank == 0:
        _print(failure)
    ending.Barrier()
    return status


def check_launcher(size: int, library: str) -> None:
    if (launched := launched_size() or 1) > 1 and size == 1:
        raise InputError(
            f"The launcher started {launched} processes, but MPI sees each as alone, so they would "
            f"all write the same files. mpi4py is built for {library}: use that library's mpirun, "
            "or srun with the --mpi option that suits it."
        )


def _missing(error: Exception) -> InputError:
    return InputError(f"A library cannot be loaded: {error}. `mgsim doctor` says how to mend it.")


def _print(error: Exception, place: str = "") -> None:
    if isinstance(error, MgsimError):
        text = f"Error{place}: {error}"
    else:
        text = f"{''.join(traceback.format_exception(error))}This is a fault in mgsim{place}."
    print(text, file=sys.stderr, flush=True)
