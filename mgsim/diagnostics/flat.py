"""Where the species are flat, and how small disturbances grow there."""

import functools

import numpy as np

from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.expressions.nodes import TIME


class FlatRegion:
    """`fields` are deviations from `backgrounds`. A species is flat in a patch if it varies there
    by no more than `limits`, and no species that does vary is about to change that.

    Arrays have the shape (species, patches), or (patches,). Making one is collective.
    """

    def __init__(
        self,
        reactions: Reactions,
        patches: Patches,
        fields: Extremes,
        backgrounds: np.ndarray,
        time: float,
        limits: np.ndarray,
    ) -> None:
        self._reactions, self._patches = reactions, patches
        self.fields, self.backgrounds, self.time = fields, backgrounds, time
        is_flat = fields.spreads <= limits
        # A slope may differ on the two sides of a flat value, as that of max(u, 0) does. So it is
        # taken just to the side on which the rest of the field lies.
        sides = np.where(fields.middles.mean(axis=1, keepdims=True) < fields.middles, -1, 1)
        nudges = fields.spreads / 2 + 1e-13 * fields.sizes[:, None] + 1e-100
        self.states = backgrounds[:, None] + fields.middles + is_flat * sides * nudges
        self.positions = patches.positions
        if reactions.jacobian_has_position:  # a habitat may be smaller than a patch
            typical = dict(zip(reactions.symbols, np.median(self.states, axis=1), strict=True))
            self.positions = patches.where_largest(reactions.local_slopes, typical | {TIME: time})
        self._place = self.positions | {TIME: time}
        self._jacobians = reactions.jacobian(self.states, self._place)

        is_idle = ~self._is_excited()[:, None]
        self.is_flat = self._stays_flat(is_flat, limits) & ~is_idle
        #: Whether all the species are flat, so that the state there evolves by itself.
        self.is_uniform = (self.is_flat | is_idle).all(axis=0)

    @functools.cached_property
    def growth_rates(self) -> np.ndarray:
        return self._reactions.growth_rates(self.states, self._place, self.is_flat)

    def is_steady(self, precision: np.ndarray) -> np.ndarray:
        """Whether the rates vanish, to a relative `precision`, and the growth rates will last."""
        states = self.backgrounds[:, None] + self.fields.middles
        changes = np.abs(self._reactions.rates(states, self._place))
        scales = self._driven_by(np.abs(states) + self.fields.sizes[:, None])
        return (changes <= precision * scales).all(axis=0) & (not self._reactions.jacobian_has_time)

    @functools.cached_property
    def square_distances(self) -> np.ndarray:
        """From each patch to the nearest in which one of its flat species is not flat."""
        is_source = self.is_flat.T.astype(np.float32) @ (~self.is_flat).astype(np.float32) > 0
        return np.where(is_source, self._patches.square_distances, np.inf).min(axis=1)

    def diffusivities(self, *, slowest: bool) -> np.ndarray:
        """The largest of the flat species' in each patch, or else the smallest that is not 0."""
        table = self._reactions.model.diffusivities
        if not slowest:
            return (self.is_flat * table.max(axis=1)[:, None]).max(axis=0)
        least = np.where(table > 0, table, np.inf).min(axis=1)
        return np.nan_to_num(np.where(self.is_flat, least[:, None], np.inf).min(axis=0), posinf=0)

    def shortest_front(self) -> float:
        """sqrt(D / sigma), over which a front's leading edge falls by e. Infinite with no front."""
        diffusivities, rates = self.diffusivities(slowest=False), self.growth_rates
        travels = rates * (self._reactions.case.time.end - self.time) > 5
        if (travels := travels & (diffusivities > 0)).any():
            travels &= np.isfinite(self.square_distances) & self.is_steady(np.array(1e-9))
        return float(np.sqrt(diffusivities[travels] / rates[travels]).min(initial=np.inf))

    def _driven_by(self, amounts: np.ndarray) -> np.ndarray:
        return np.einsum("pij,jp->ip", np.abs(self._jacobians), amounts)

    def _is_excited(self) -> np.ndarray:
        """For each species, whether it deviates anywhere, or one that does so drives it."""
        drives, is_excited = (np.abs(self._jacobians) > 1e-50).any(axis=0), self.fields.sizes > 0
        for _ in drives:
            is_excited = is_excited | (drives @ is_excited)
        return is_excited

    def _stays_flat(self, is_flat: np.ndarray, limits: np.ndarray) -> np.ndarray:
        end = self._reactions.case.time.end
        fastest = np.abs(np.einsum("pii->ip", self._jacobians)).max(axis=0) + 1 / (end or 1)
        allowed = 10 * fastest * (limits + 1e-90)
        for _ in range(len(is_flat)):
            is_flat = is_flat & (self._driven_by(self.fields.spreads * ~is_flat) <= allowed)
        return is_flat
