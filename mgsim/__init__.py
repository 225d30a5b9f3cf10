"""A parallel solver for reaction, diffusion and flow."""

from typing import TYPE_CHECKING, Any

from mgsim.errors import InputError, RunError
from mgsim.version import VERSION

if TYPE_CHECKING:
    from mgsim.api import Case, Simulation, open_output, solve

__all__ = ["Case", "InputError", "RunError", "Simulation", "open_output", "solve"]
__version__ = VERSION


def __getattr__(name: str) -> Any:
    # The program must set its libraries' thread counts before any of them is imported.
    if name not in __all__:
        raise AttributeError(f"module 'mgsim' has no attribute '{name}'")
    from mgsim import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
