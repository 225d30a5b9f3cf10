"""Estimates the spectral radius of dF/du from F alone, since a Jacobian costs far more.

Diffusion and upwinded drift act fastest on a chequerboard c = +-1. With that in row j alone,

    B_ij = max |dF_i/du_j c|

is Gershgorin's bound for the block. The estimate is the largest eigenvalue of B, which does not
depend on the rows' units.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mgsim.parallel.domain import Domain


def spectral_radius(
    rates: Callable[[np.ndarray], np.ndarray],
    fields: np.ndarray,
    rows: Sequence[int],
    backgrounds: np.ndarray,
    domain: Domain,
) -> float:
    """Of some rows. `rates` gives F as a new array of the shape (rows, *block). Collective.

    The black and the white cells are raised in turn, since a rate may be undefined below zero.
    """

    def largest(array: np.ndarray) -> np.ndarray:
        return domain.largest_by_row(np.abs(array)).astype(float)

    sizes = largest(fields) + np.abs(backgrounds)
    nudges = 10 * math.sqrt(np.finfo(fields.dtype).eps) * np.maximum(sizes, 1e-20)
    along = (domain.layout.along(a, np.arange(n) % 2 > 0) for a, n in enumerate(domain.grid.shape))
    is_black = np.logical_xor.reduce(np.broadcast_arrays(*along))

    def raised(row: int, cells: np.ndarray) -> np.ndarray:
        moved = fields.copy()
        moved[row] += cells * nudges[row]
        return rates(moved)

    blocks = np.array(
        [largest(raised(j, is_black) - raised(j, ~is_black)) / nudges[j] for j in rows]
    )[:, rows]
    return float(np.abs(np.linalg.eigvals(blocks)).max()) if np.isfinite(blocks).all() else math.inf
