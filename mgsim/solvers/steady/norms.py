"""The integral of the species' squares, which a gradient flow may be made to conserve.

That is how a ground state is found: du/dt = -H u + u integral(u H u) / integral(u^2).
"""

import numpy as np

from mgsim.solvers.steady.equations import SteadyEquations

_ALIASING = 1e-7  # of the sizes of the rates that cancel


class Norm:
    """Every method is collective."""

    def __init__(self, equations: SteadyEquations) -> None:
        self._equations, counts = equations, equations.mass.copy()
        counts[equations.model.variables] = 0
        self._counts, self._volumes = counts, np.array(np.broadcast_arrays(*equations.measures))

    def direction(self, state: np.ndarray) -> np.ndarray:
        """In which it grows fastest."""
        return (state + self._equations.backgrounds) * self._counts

    def weight(self, state: np.ndarray) -> np.ndarray:
        """Half its gradient."""
        return self.direction(state) * self._volumes

    def of(self, state: np.ndarray) -> float:
        return self._equations.dot(self.weight(state), self.direction(state))

    def is_kept(self, state: np.ndarray, rates: np.ndarray) -> bool:
        dot, weight = self._equations.dot, self.weight(state)
        return abs(dot(weight, rates)) < _ALIASING * dot(np.abs(weight), np.abs(rates))

    def scaled(self, state: np.ndarray, target: float) -> np.ndarray:
        return state + (np.sqrt(np.float64(target) / self.of(state)) - 1) * self.direction(state)

    def name(self) -> str:
        pairs = zip(self._equations.model.held, self._counts.ravel(), strict=True)
        return " + ".join(f"{e.unknown.name}**2" for e, counts in pairs if counts) + " in total"
