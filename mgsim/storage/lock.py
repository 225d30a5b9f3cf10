"""Keeps a second run out of a folder, for as long as the first one lives."""

import contextlib
import errno
import fcntl
import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mgsim import scheduler
from mgsim.errors import InputError

_PATIENCE = 120  # seconds


class _TakenError(InputError):
    pass


class Lock:
    """The system's lock ends with its process. But some cluster file systems have none, or one
    for each node, so the file also names its holder, whose job or process can be looked up.
    """

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / ".lock").open("a+", encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be written: {error.strerror}. "
                "Choose another folder with --output."
            ) from None
        if _is_taken(self._file):
            self._file.close()
            raise _TakenError(
                f"{folder}: another run is writing here. "
                "Wait for it to end, or choose another folder with --output."
            )
        self._sign(json.dumps([socket.gethostname(), os.getpid(), scheduler.job()]))

    def release(self) -> None:
        self._sign("")
        self._file.close()

    def _sign(self, text: str) -> None:
        with contextlib.suppress(OSError):  # a full disk is reported by the first real write
            os.ftruncate(self._file.fileno(), 0)
            os.write(self._file.fileno(), text.encode())
            os.fsync(self._file.fileno())


@contextlib.contextmanager
def waiting_for(folder: Path) -> Iterator[None]:
    """Hold a folder's lock for a short task, in turn with other jobs.

    A job that was killed while it held the lock, and requeued, seems to hold it for ever. So after
    a while the task goes ahead.
    """
    with contextlib.ExitStack() as cleanup:
        for _ in range(_PATIENCE):
            with contextlib.suppress(_TakenError):
                cleanup.callback(Lock(folder).release)
                break
            time.sleep(1)
        yield


def _is_taken(file: IO[str]) -> bool:
    has_locks = True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return True
        has_locks = False
    try:
        file.seek(0)
        host, process, job = json.load(file)
    except (ValueError, TypeError):
        return False
    if host == socket.gethostname():
        return not has_locks and Path(f"/proc/{process}").exists()
    return job not in (None, scheduler.job()) and scheduler.is_running(str(job))
