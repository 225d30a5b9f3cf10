"""A parallel solver for reaction, diffusion and flow."""

import contextlib
from typing import TYPE_CHECKING, Any

from mgsim.errors import InputError, RunError
from mgsim.version import VERSION

if TYPE_CHECKING:
    from mgsim.api import Case, Simulation, branch, fit, open_output, solve, steady

__all__ = [
    "Case",
    "InputError",
    "RunError",
    "Simulation",
    "branch",
    "fit",
    "open_output",
    "solve",
    "steady",
]
__version__ = VERSION

# mpi4py asks for MPI_THREAD_MULTIPLE, for which Open MPI drops a UCX built without threads.
# A level that the user has set stays: MPI4PY_RC_THREAD_LEVEL outranks this one too.
with contextlib.suppress(ImportError):  # reported when MPI is needed
    import mpi4py

    vars(mpi4py.rc).setdefault("thread_level", "serialized")


def __getattr__(name: str) -> Any:
    # The program must set its libraries' thread counts before any of them is imported.
    if name not in __all__:
        raise AttributeError(f"module 'mgsim' has no attribute '{name}'")
    from mgsim import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
