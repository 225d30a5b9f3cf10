"""Notices a species that is running out, where a rate is singular, jumps, or nearly does."""

import numpy as np

from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.expressions.nodes import TIME
from mgsim.model.depletion import depletion_of

_NEAR = 0.01  # of the species' largest distance from that level so far
_TRACE = 1e-4  # of the same. A sink that is at half its strength there as good as jumps


class Exhaustion:
    def __init__(self, reactions: Reactions, patches: Patches) -> None:
        self._reactions, self._patches, model = reactions, patches, reactions.model
        depletion = depletion_of(model)
        self._singular, self._fragile = depletion.singular, depletion.fragile
        levels = ((n, position + model.backgrounds[n]) for n, position, _ in depletion.levels)
        #: The species that are watched, each with the concentration at which it would come to rest.
        self.levels = [(n, at) for n, at in levels if at or n in depletion.positivity.kept()]
        #: Whether a single step past a level could leave a rate undefined.
        self.is_urgent = any(n in self._singular | self._fragile for n, _ in self.levels)
        self.peaks = [0.0] * len(self.levels)  # for the checkpoint

    def look(self, full: Extremes, time: float) -> str | None:
        """Says which species has come near its level, and where. `full` holds concentrations."""
        for number, (species, level) in enumerate(self.levels):
            below, above = full.lows[species] - level, full.highs[species] - level
            peak = self.peaks[number] = max(self.peaks[number], above.max(), -below.min())
            patch = int((gaps := np.maximum(below, -above)).argmin())
            if gaps[patch] > _NEAR * peak or (not level and below.min() < -_NEAR * peak):
                continue
            is_steep = species in self._singular or (
                species in self._fragile and gaps[patch] <= _TRACE * peak
            )
            if is_steep or self._saturates(full, species, peak, time):
                name, place = self._reactions.symbols[species], self._patches.place(patch)
                event = f"reaches {level:g}" if level else "runs out"
                return f"{name} {event} near {place}, at a rate that jumps or is singular"
        return None

    def _saturates(self, full: Extremes, species: int, peak: float, time: float) -> bool:
        """As Michaelis and Menten's law does, if its constant is tiny.

        The rate at the peak alone is no measure of a sink's strength, as other terms may cancel it.
        """
        states = np.repeat(full.middles[:, None], 4, axis=1)
        states[species] = peak * np.array([[0], [_TRACE], [_NEAR], [1]])
        place = self._patches.positions | {TIME: time}
        none, trace, *more = self._reactions.rates(states, place)[species]
        plenty = np.minimum(*more)
        with np.errstate(all="ignore"):
            return bool(((none > plenty) & (none - trace > (none - plenty) / 2)).any())
