"""Decisions that depend on the clock or on the outside world, made alike on every rank."""

import enum
import signal
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mgsim.run import signals
from mgsim.run.accounts import Timings

_POLL = 0.25  # seconds between looks at the file system
_SLOW_DISK = 100e6  # bytes a second; assumed until a checkpoint has been timed


class Request(enum.IntEnum):
    """Where ranks differ, the highest wins. Above these, a value is STOP_FILE plus a signal."""

    NOTHING = 0
    CHECKPOINT = 1
    WALL_TIME = 2
    STOP_FILE = 3


class Watch:
    def __init__(
        self,
        comm: MPI.Comm,
        timings: Timings,
        *,
        stop_files: list[Path],
        wall_time: float | None,
        checkpoint_every: float,
        state_bytes: int,
    ) -> None:
        self._comm = comm
        self._timings = timings
        self._stop_files = stop_files
        self.is_asked_to_stop = False  # by a callback, on every rank
        self._wall_time = wall_time
        self._checkpoint_every = checkpoint_every
        self._guessed_write = state_bytes / _SLOW_DISK
        self._polled = self._checkpointed = timings.elapsed
        self._request = np.zeros(1, dtype=np.int32)

    def poll(self) -> tuple[str | None, bool]:
        """The reason to stop, if any, and whether a checkpoint is due. Collective."""
        if self.is_asked_to_stop:
            return "the callback", True
        self._request[0] = self._local_request()
        self._comm.Allreduce(MPI.IN_PLACE, self._request, MPI.MAX)
        request = int(self._request[0])
        if request > Request.STOP_FILE:
            return signal.Signals(request - Request.STOP_FILE).name, True
        reasons = {Request.WALL_TIME: "the wall time", Request.STOP_FILE: "the STOP file"}
        return reasons.get(Request(request)), request != Request.NOTHING

    def checkpoint_written(self) -> None:
        self._checkpointed = self._timings.elapsed

    def _local_request(self) -> int:
        if signals.received:
            return Request.STOP_FILE + next(iter(signals.received))
        if self._comm.rank > 0:
            return Request.NOTHING
        now = self._timings.elapsed
        if now - self._polled > _POLL:
            self._polled = now
            if any(map(Path.exists, self._stop_files)):
                return Request.STOP_FILE
        if self._wall_time is not None and now + self._reserve(self._wall_time) > self._wall_time:
            return Request.WALL_TIME
        due = now - self._checkpointed >= self._checkpoint_every
        return Request.CHECKPOINT if due else Request.NOTHING

    def _reserve(self, wall_time: float) -> float:
        """Time for one more step with its output, a checkpoint and the exit, twice over."""
        longest = self._timings.longest
        writing = (longest["checkpoints"] or self._guessed_write) + longest["snapshots"]
        return 2 * (longest["steps"] + longest["series"] + writing) + min(60, 1 + wall_time / 50)
