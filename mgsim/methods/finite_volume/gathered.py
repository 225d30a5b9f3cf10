"""Takes implicit steps on the first rank alone, for a grid that suits a direct factorisation.

The factorisation outweighs all else, and SciPy's is serial. In return the result is the same, bit
for bit, on any number of ranks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.methods.finite_volume.integrator import Floors, Integrator, Outcome
from mgsim.parallel.collective import together
from mgsim.parallel.domain import Domain


class GatheredIntegrator:
    """Used as an `Integrator` is, with this rank's blocks. `build` makes one for a whole grid."""

    def __init__(
        self, domain: Domain, history: np.ndarray, build: Callable[[Domain], Integrator]
    ) -> None:
        self._comm, self._history = domain.comm, history
        self._parts = [(..., *part) for part in domain.comm.allgather(domain.layout.slices)]
        self._own: Integrator | None = None
        with together(self._comm):
            if self._comm.rank == 0:
                self._whole = Domain(domain.grid, MPI.COMM_SELF, (1,) * len(domain.pencils.ranks))
                self._own = build(self._whole)
                self._fields = np.zeros_like(self._own.history[0])

    @property
    def history(self) -> np.ndarray:
        """Collective."""
        self._scatter(self._own and self._own.history, self._history)
        return self._history

    @property
    def memory(self) -> dict[str, Any]:
        """Collective."""
        return self._comm.bcast(self._own and self._own.memory)

    def resume(self, history: np.ndarray, memory: dict[str, Any]) -> None:
        blocks = self._comm.gather(history)
        if self._own:
            self._own.resume(self._joined(blocks, self._own.history), memory)

    def forget_steps(self) -> None:
        if self._own:
            self._own.forget_steps()

    def advance(
        self, fields: np.ndarray, time: float, length: float, floors: Floors | None
    ) -> Outcome:
        return self._on_whole(fields, Integrator.advance, time, length, floors)

    def settle(self, fields: np.ndarray, time: float) -> bool:
        return self._on_whole(fields, Integrator.settle, time)

    def close(self) -> None:
        if self._own:
            self._whole.close()

    def _on_whole(self, fields: np.ndarray, method: Callable, *arguments: object) -> Any:
        blocks, outcome = self._comm.gather(fields), None
        if self._own:
            outcome = method(self._own, self._joined(blocks, self._fields), *arguments)
        self._scatter(self._own and self._fields, fields)
        return self._comm.bcast(outcome)

    def _joined(self, blocks: Any, whole: np.ndarray) -> np.ndarray:
        for part, block in zip(self._parts, blocks, strict=True):
            whole[part] = block
        return whole

    def _scatter(self, whole: Any, block: np.ndarray) -> None:
        block[...] = self._comm.scatter([] if whole is None else [whole[p] for p in self._parts])
