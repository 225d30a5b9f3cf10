"""A closure's weights in space, where its density varies or its species must not go negative.

With the density P, turbulent diffusion is div(P D grad Q) / P. Between two cells P is taken to vary
exponentially, which multiplies the usual weight by d / (1 - exp(-d)), where d is the rise in ln P.
That conserves the total of P Q, and stays finite however thin a tail of P is.

A flame's mass fractions must not wiggle. So where the flow outweighs diffusion across a cell, it
gets just so much more that no weight is negative. That is Spalding's hybrid difference.
"""

import numpy as np
from scipy.special import exprel

from mgsim.cmc.density import log_density
from mgsim.cmc.dissipation import DissipationModel
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import ETA, TIME
from mgsim.geometry.faces import Cells
from mgsim.methods.finite_volume.medium import Given, Medium, Weights
from mgsim.model.model import Model


class ClosureMedium(Medium):
    def __init__(self, model: Model, mixing: DissipationModel) -> None:
        super().__init__(model)
        self._mixing = mixing

    def weights(self, species: int, cells: Cells, axis: int, side: int) -> Weights:
        case, drift = self.case, self.model.coefficients[species][axis].drift
        is_hybrid = bool(case.chemistry) and drift != 0
        if self.names[axis] in ("member", "eta") or not (case.density_varies or is_hybrid):
            return super().weights(species, cells, axis, side)
        diffusions = [self._diffusion(species, cells, axis, s) for s in (0, 1)]
        carried = self.summed(cells, self.parts(species, cells, axis, side)[1:])
        faces = [self.face(species, cells, axis, s) for s in (0, 1)]
        gaps, centres = self.gaps(cells, axis, 0), self.positions(cells)
        units = [2 / (gap * sum(gaps)) for gap in gaps]  # of a second difference
        is_free = evaluate(self.model.is_free, centres) != 0

        def added_diffusivity(given: Given) -> np.ndarray:
            """A closed end has no diffusion of its own, so that of the other side stands in."""
            own = [sum(diffusions[s](given)) / units[s] for s in (0, 1)]
            own = [
                np.where(f.is_open | f.is_fixed, own[s], own[1 - s]) for s, f in enumerate(faces)
            ]
            u = evaluate(drift, {**centres, **given})
            needed = np.where(u > 0, u * gaps[0] / 2 - own[1], -u * gaps[1] / 2 - own[0])
            return np.where(is_free, needed.clip(0), 0)

        def weights(given: Given) -> tuple[np.ndarray, np.ndarray]:
            (passing, fixed), flow = diffusions[side](given), carried(given)
            added = added_diffusivity(given) * units[side] if is_hybrid else 0
            passing = passing + flow[0] + added * faces[side].is_open
            return passing, fixed + flow[1] + added * faces[side].is_fixed

        return weights

    def _diffusion(self, species: int, cells: Cells, axis: int, side: int) -> Weights:
        plain = self.summed(cells, self.parts(species, cells, axis, side)[:1])
        if not self.case.density_varies:
            return plain
        beyond = self.positions(self.across(cells, axis, side)[0])
        places = self.positions(cells), beyond, self.face_positions(cells, axis, side)

        def weights(given: Given) -> tuple[np.ndarray, np.ndarray]:
            here, *others = (
                log_density(place[ETA], *self._mixing.moments(given[TIME], place))
                for place in places
            )
            with np.errstate(over="ignore"):
                passing, fixed = (
                    np.where(weight == 0, 0, weight / exprel(here - there))
                    for weight, there in zip(plain(given), others, strict=True)
                )
            return passing, fixed

        return weights
