"""Notices where an unstable state amplifies rounding error.

A transform spreads an error of about eps max|u| over the whole grid. Where the solution is flat,
as ahead of a front, that error is all the variation there is. If the state there is unstable, the
error grows as exp(sigma t), and a false pattern appears before the true one has arrived.

So each flat patch carries the level that the error has reached in it. It stops being flat when it
varies by far more than that, since the true solution has then arrived. A forecast asks the same of
the time to come: will the level pass the tolerance, by a gain of exp(L), before the time
d^2 / (4 D L) in which diffusion brings the true solution from a distance d?

Differences and finite volumes leave a flat, steady state exactly as it is. But where a uniform
state changes, an implicit step rounds that change differently in each cell, with the same result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mgsim.diagnostics.amplification import time_to_amplify
from mgsim.diagnostics.flat import FlatRegion
from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions

_MARGIN = 100  # a patch that varies by this many times the error is not flat
# Of the amplitude of a field's highest modes, the most that was seen to seed a distant flat region.
_LEAKAGE = 1e-5
_CLEAN = 1e-4  # of the rounding error: a tail that varies by less has met no transform
_UNWATCHED = 1e-8  # the relative error that is assumed, until the patches show less
_GROWTH_BETWEEN_LOOKS = 2.0  # as an exponent


class Spoiling(NamedTuple):
    """When and where the error will pass the tolerance."""

    time: float
    place: str


class RoundingGrowth:
    def __init__(self, reactions: Reactions, patches: Patches) -> None:
        self._reactions, self._patches, self._case = reactions, patches, reactions.case
        self._rounding = 2 * float(np.finfo(self._case.dtype).eps)
        # With general transport the remedy is of second order, and would err by more than this.
        least = 1e-4 if reactions.transport else 500 * self._rounding
        self._limit = max(min(self._case.time.tolerance, 1e-3), least)
        self.start_afresh()

    def start_afresh(self, *, is_exact: bool = True) -> None:
        """Fields that are not exact may hold an error that has grown unwatched."""
        self._unwatched = 0.0 if is_exact else _UNWATCHED
        self._time, self._levels, self._rates = 0.0, np.zeros(()), np.zeros(())
        self.has_followed_far_field = False
        self.saw_flat_patches = False  # at the last look

    @property
    def due(self) -> float:
        """The time by which it must look again."""
        if self._unwatched:
            return 0.0
        fastest = float(self._rates.max())
        return self._time + _GROWTH_BETWEEN_LOOKS / fastest if fastest > 0 else math.inf

    def record(self) -> dict[str, Any]:
        return {
            "time": self._time,
            "unwatched": self._unwatched,
            "levels": self._levels.tolist(),
            "rates": self._rates.tolist(),
            "has_followed_far_field": self.has_followed_far_field,
        }

    def resume(self, record: dict[str, Any]) -> None:
        self._time, self.has_followed_far_field = record["time"], record["has_followed_far_field"]
        self._levels, self._rates = np.array(record["levels"]), np.array(record["rates"])
        self._unwatched = record["unwatched"]

    def look(
        self,
        fields: Extremes,
        backgrounds: np.ndarray,
        time: float,
        roughness: np.ndarray | float = 0.0,
        *,
        cautious: bool,
        is_renewed: bool = True,
    ) -> Spoiling | None:
        """`fields` are deviations from `backgrounds`. `roughness` is the amplitude of each one's
        highest modes over its own. A `cautious` look reports what is likely, and any other only
        what is all but certain. Unless the error `is_renewed` by transforms, it is only inherited.
        """
        sizes = fields.sizes[:, None]
        floor = self._rounding * sizes
        leaked = floor + _LEAKAGE * np.reshape(roughness, (-1, 1)) * sizes
        gain = np.exp(np.minimum(self._rates * (time - self._time), 100))
        levels = np.maximum(self._levels * gain, leaked + self._unwatched * sizes)
        self._unwatched = 0.0
        self._time, self._levels, self._rates = time, np.zeros(()), np.zeros(())
        if (flat := self._flat_region(fields, backgrounds, time, levels)) is None:
            return None

        # What the patches show bounds the level, whatever the growth rates have suggested.
        is_growing = flat.is_flat & (flat.growth_rates > 0)
        for row, growing in enumerate(is_growing):
            seen = np.median(fields.spreads[row, growing]) if growing.any() else 0.0
            is_clean = not is_renewed and seen <= _CLEAN * floor[row, 0]
            levels[row] = np.minimum(
                levels[row], max(_MARGIN * seen, floor[row, 0]) * (not is_clean)
            )
        if is_growing.any():
            self._levels, self._rates = levels * flat.is_flat, flat.growth_rates
        elif self.has_followed_far_field or not is_renewed:
            return None

        levels = np.maximum(levels, leaked) if cautious else levels
        shares = (levels * flat.is_flat / (sizes + 1e-300)).max(axis=0)
        if shares.max() >= self._limit:
            return Spoiling(time, self._patches.place(int(shares.argmax())))
        # Other transport brings the true solution sooner, and diffusion may damp local growth.
        is_carried = self._case.flow or self._reactions.transport
        if (is_carried or self._reactions.jacobian_has_position) and not cautious:
            self.has_followed_far_field = True
            return None
        return self._forecast(flat, shares, cautious=cautious) if shares.any() else None

    def look_ahead_of_implicit_steps(
        self, fields: Extremes, backgrounds: np.ndarray, time: float
    ) -> Spoiling | None:
        """As `look`, for an error that is made only where a species changes."""
        floor = self._rounding * fields.sizes[:, None]
        if (flat := self._flat_region(fields, backgrounds, time, floor)) is not None:
            flat.is_flat = flat.is_flat & (np.abs(fields.middles) > _MARGIN * floor)
            shares = self._rounding * flat.is_flat.any(axis=0)
            if shares.any() and not self._reactions.jacobian_has_position:
                horizons, gains = self._horizons(flat, shares, cautious=False)
                return self._follow(flat, horizons * ~flat.is_steady(np.array(1e-9)), gains)
        self.has_followed_far_field = True
        return None

    def _flat_region(
        self, fields: Extremes, backgrounds: np.ndarray, time: float, levels: np.ndarray
    ) -> FlatRegion | None:
        limits = _MARGIN * levels
        self.saw_flat_patches = bool((fields.spreads <= limits)[fields.sizes > 0].any())
        if not self.saw_flat_patches:
            return None
        return FlatRegion(self._reactions, self._patches, fields, backgrounds, time, limits)

    def _horizons(
        self, flat: FlatRegion, shares: np.ndarray, *, cautious: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For how long each patch will stay flat within the run, and the gain L allowed there."""
        gains = np.log(self._limit / (shares + 1e-300))
        with np.errstate(all="ignore"):
            arrivals = flat.square_distances / (4 * flat.diffusivities(slowest=cautious) * gains)
        counts = (shares > 0) & (cautious | flat.is_uniform)
        return np.fmin(arrivals, self._case.time.end - flat.time) * counts, gains

    def _forecast(self, flat: FlatRegion, shares: np.ndarray, *, cautious: bool) -> Spoiling | None:
        horizons, gains = self._horizons(flat, shares, cautious=cautious)
        is_steady = flat.is_steady(1e-9 + _MARGIN * shares)
        reached = flat.growth_rates * horizons / gains
        if (reached * is_steady).max() > 1:
            patch = _remotest(flat, is_steady & (reached > 1))
            when = flat.time + gains[patch] / flat.growth_rates[patch]
            return Spoiling(when, self._patches.place(patch))
        return (
            None
            if self.has_followed_far_field
            else self._follow(flat, horizons * ~is_steady, gains)
        )

    def _follow(self, flat: FlatRegion, horizons: np.ndarray, gains: np.ndarray) -> Spoiling | None:
        """The forecast for a state that changes. It is costly, so it is made only once."""
        if flat.is_uniform.all() and flat.time == 0:
            return None  # sources have yet to show where it stays flat
        self.has_followed_far_field = True
        reached = flat.growth_rates * horizons
        patches = [int(reached.argmax())] if reached.max() > 0 else []
        patches += [_remotest(flat, flat.is_uniform)] if flat.is_uniform.any() else []
        for patch in dict.fromkeys(p for p in patches if horizons[p]):
            position = {axis: x[patch] for axis, x in flat.positions.items()}
            when = time_to_amplify(
                self._reactions, flat, patch, position, horizons[patch], gains[patch]
            )
            if when is not None:
                return Spoiling(when, self._patches.place(patch))
        return None


def _remotest(flat: FlatRegion, among: np.ndarray) -> int:
    return int(np.where(among, flat.square_distances, -1).argmax())
