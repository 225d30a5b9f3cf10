"""Sums a closure's stencils in one pass. The numbers of SPECIES and NEIGHBOURS are set to suit."""

import numpy as np

SPECIES = 1
NEIGHBOURS = 2


def exchange(
    values: np.ndarray,
    around: np.ndarray,
    weights: np.ndarray,
    sources: np.ndarray,
    total: np.ndarray,
) -> None:
    """total[p, s] = sources[s, p] + sum over n of weights[n, p] (around[n, p, s] - values[p, s]).

    The arrays are flat. p counts points, s species and n neighbours.
    """
    points = len(values) // SPECIES
    for p in range(points):
        for s in range(SPECIES):
            at, rate = np.uintp(p * SPECIES + s), sources[np.uintp(s * points + p)]
            for n in range(NEIGHBOURS):
                difference = around[np.uintp(n * len(values)) + at] - values[at]
                rate += weights[np.uintp(n * points + p)] * difference
            total[at] = rate
