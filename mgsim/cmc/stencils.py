"""Second-order differences on a closure's grid, whose last axis is eta.

Each is given by the weights of its neighbours: it is the sum of weight (Q_neighbour - Q).
"""

from typing import NamedTuple

import numpy as np

from mgsim.case.case import Case
from mgsim.expressions.evaluate import evaluate
from mgsim.expressions.nodes import TIME
from mgsim.parallel.domain import Domain


class Neighbour(NamedTuple):
    axis: int
    side: int  # 0 below, 1 above
    indices: np.ndarray  # in the flattened grid; the point's own where it has no such neighbour


def neighbours(domain: Domain, axis: int) -> list[Neighbour]:
    (grid_axis, shape), found = (list(domain.grid.axes.values())[axis], domain.grid.shape), []
    own = np.arange(grid_axis.size)
    for side in (0, 1):
        beyond = own + 2 * side - 1
        beyond = beyond % len(own) if grid_axis.periodic else np.clip(beyond, 0, len(own) - 1)
        jump = domain.layout.along(axis, beyond - own) * int(np.prod(shape[axis + 1 :]))
        found.append(Neighbour(axis, side, domain.layout.indices().astype(np.int64) + jump))
    return found


def second_derivative(nodes: np.ndarray) -> np.ndarray:
    """The weights below and above for d2/d(eta)2, which are zero at the two ends."""
    gaps = np.diff(nodes)
    return np.pad(2 / (gaps[:-1] + gaps[1:]) / np.array([gaps[:-1], gaps[1:]]), [(0, 0), (1, 1)])


def transport(case: Case, domain: Domain, axis: int, time: float) -> list[np.ndarray]:
    """The weights below and above for div(D grad Q) - u . grad Q along an axis of space.

    At an end, the neighbour is the value on the face.
    """
    assert case.cmc is not None
    (name, grid_axis), layout = list(case.grid.axes.items())[axis], domain.layout
    symbol, values = list(domain.coordinates)[axis], domain.coordinates | {TIME: time}
    centres, faces = grid_axis.centres, grid_axis.faces
    wrapped = [centres[-1] - grid_axis.length, centres[0] + grid_axis.length]
    ends = wrapped if grid_axis.periodic else faces[[0, -1]]
    gaps = np.diff([ends[0], *centres, ends[1]])
    below, above = (layout.along(axis, part) for part in (gaps[:-1], gaps[1:]))
    velocity = evaluate(case.cmc.velocity[axis], values) if case.cmc.velocity else 0
    weights = []
    for side, gap, other in [(0, below, above), (1, above, below)]:
        own = slice(side, len(centres) + side)
        diffusivity = evaluate(
            case.cmc.turbulent_diffusivity, values | {symbol: layout.along(axis, faces[own])}
        )
        exposure = layout.along(
            axis, case.grid.face_measures(name)[own] / case.grid.cell_measures(name)
        )
        weights.append(
            (diffusivity * exposure + (1 - 2 * side) * velocity * other / (below + above)) / gap
        )
    return weights
