"""Notices transport that makes fronts too sharp for a series of waves, which would ring there.

Only equations up to second order count. A higher one smooths its own fronts, or may truly ripple.
"""

import numpy as np

from mgsim.diagnostics.patches import Extremes, Patches
from mgsim.diagnostics.reactions import Reactions
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME

_DEGENERATE = 1e-3  # the least diffusivity over the largest
_RINGING = 1e-2  # the relative size of the highest modes, at which the run also warns of its grid


def sharp_fronts(
    reactions: Reactions, patches: Patches, full: Extremes, time: float, roughness: np.ndarray
) -> str | None:
    """The cause, if there is one. `full` holds concentrations, and `roughness` is by species."""
    model, transport = reactions.model, reactions.transport
    if transport is None or any(equation.order > 2 for equation in model.species):
        return None
    names, place = list(model.rates), patches.positions | {TIME: time}
    for row, name in enumerate(names):
        given = {transport.when_flat(along.diffusivity) for along in model.frozen[row]}
        for diffusivity in (d for d in given if d.has(*reactions.symbols)):
            values = np.array([evaluate(diffusivity, reactions.values(s, place)) for s in full])
            if values.min() < _DEGENERATE * values.max():
                return f"the diffusivity of {name} all but vanishes, so its fronts are sharp"
    moves = [any(c.velocity != 0 or c.drift != 0 for c in row) for row in model.frozen]
    if (rough := np.flatnonzero(roughness * moves > _RINGING)).size:
        return (
            f"by t = {time:.3g}, drift has made {names[rough[0]]} too steep for a spectral method"
        )
    return None
