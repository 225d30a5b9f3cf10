"""What a run has cost, and what it ran on."""

import contextlib
import platform
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from mgsim.storage import hdf5
from mgsim.version import VERSION

_LIBRARIES = (
    "cantera",
    "numpy",
    "scipy",
    "sympy",
    "numba",
    "mpi4py",
    "mpi4py_fft",
    "h5py",
    "petsc4py",
    "slepc4py",
)


class Timings:
    """Wall time by phase, in seconds. `started` is a reading of `time.monotonic`."""

    def __init__(self, started: float) -> None:
        self._started = started
        self.totals: dict[str, float] = defaultdict(float)
        self.longest: dict[str, float] = defaultdict(float)
        self.latest: dict[str, float] = defaultdict(float)
        self._earlier: dict[str, float] = {}
        self._earlier_checkpoint: float | None = None

    def recall(self, summary: dict[str, Any], *, totals: bool) -> None:
        """Take over the checkpoint's time from the run that this continues, and its `totals`."""
        self._earlier_checkpoint = summary.get("checkpoint_seconds")
        self._earlier = summary.get("timings", {}) if totals else {}

    @property
    def checkpoint_seconds(self) -> float | None:
        return self.longest["checkpoints"] or self._earlier_checkpoint

    def report(self) -> dict[str, Any]:
        """Entries for the summary."""
        totals = {**self.totals, "total": self.elapsed}
        totals |= {name: spent + totals.get(name, 0) for name, spent in self._earlier.items()}
        return {"timings": totals, "checkpoint_seconds": self.checkpoint_seconds}

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.latest[name] = time.monotonic() - start
        self.totals[name] += self.latest[name]
        self.longest[name] = max(self.longest[name], self.latest[name])


def peak_memory(comm: MPI.Comm) -> dict[str, int]:
    """Resident bytes. Collective."""
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return {"largest_rank": comm.allreduce(peak, MPI.MAX), "all_ranks": comm.allreduce(peak)}


def versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if sys.modules.get(name)}
    return {
        "mgsim": VERSION,
        "python": platform.python_version(),
        **loaded,
        "hdf5": hdf5.h5py.version.hdf5_version,
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].strip(),
    }
