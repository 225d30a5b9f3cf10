"""A flame in time, by the implicit steps of the finite volumes: BDF, which TR-BDF2 starts."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mgsim.cmc.flames.solution import Flame
from mgsim.cmc.study import Studied
from mgsim.expressions import nodes
from mgsim.methods.finite_volume.integrator import Floors, Integrator
from mgsim.parallel.pencils import Block, Layout
from mgsim.stepping.abilities import History
from mgsim.stepping.bdf import HIGHEST
from mgsim.stepping.stepper import Stepper
from mgsim.stepping.times import inside


class ImplicitFlame(Flame, Stepper, History):
    error_order = 3
    _is_current = False  # whether the integrator has taken up the memory and the history

    def step(self, time: float, length: float) -> bool:
        return self._advance(time, length, None) < math.inf

    def attempt(self, time: float, length: float) -> float:
        return self._advance(time, length, self.floors)

    def history(self) -> Mapping[str, Block]:
        """One array for all species, since there may be hundreds."""
        history, own = self._integrator.history, self.domain.layout
        stacked = history.reshape(-1, *own.shape)
        whole = (len(stacked), *own.global_shape)
        return {"history": Block(stacked, Layout(whole, (0, *own.start), stacked.shape))}

    def record(self) -> dict[str, Any]:
        return self.memory | ({"implicit": self._integrator.memory} if self._is_current else {})

    def forget(self) -> None:
        self.memory.pop("implicit", None)
        self._is_current = False

    def passed_a_switch(self) -> None:
        self._integrator.forget_steps()

    @functools.cached_property
    def _integrator(self) -> Integrator:
        """A species is not held at zero, since that would make or lose elements."""
        return Integrator(self.model, self.equations, self.lines, 1 + HIGHEST, is_monotone=False)

    def _advance(self, time: float, length: float, floors: Floors | None) -> float:
        self.span, integrator = inside(time, length), self._integrator
        self.require_valid_dissipation(self.span[0])
        if not self._is_current:
            integrator.resume(integrator.history, self.memory.pop("implicit", {}))
            self._is_current = True
        outcome = integrator.advance(self.values, time, length, floors)
        self.error_order, self.growth = outcome.error_order, outcome.growth
        self.sizes = outcome.sizes if len(outcome.sizes) else self.sizes
        return outcome.error


class FlameStudy(Studied, ImplicitFlame):
    def compared(self) -> dict[str, np.ndarray]:
        """The temperature, and those of the species that the output has."""
        written = {
            name: q for name, q in super().compared().items() if name in self.case.output_fields
        }
        return {nodes.TEMPERATURE.name: self.temperature, **written}
