"""What the peers' programs share. They run in an environment that has no mgsim:

    python PROGRAM.py PROBLEM METHOD STEPS CELLS RESULT.npy

The result is phi_X at the soliton's centre, Gray-Scott's v, the alloy's c at each of its times, or
the flame's h.
"""

import argparse

import numpy as np

# Gray-Scott. Pearson's cells have nearly this width.
FEED, REMOVAL, D_U, D_V, END, WIDTH = 0.03, 0.06, 2e-5, 1e-5, 200, 0.01
# The alloy of input/spinodal.toml, whose cells have width 1, and Kuramoto and Sivashinsky's flame.
ALLOY_TIMES, FLAME_END, FLAME_WIDTH = (20, 100), 20, 256


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in dict(problem=str, method=str, steps=int, cells=int, result=str).items():  # noqa: C408
        parser.add_argument(name, type=kind)
    return parser.parse_args()


def seed(x, y, z):
    """The start is u = 1 - seed / 2 and v = seed / 4."""
    return np.exp(-(((x / 0.1) ** 2 + (y / 0.13) ** 2 + (z / 0.16) ** 2) ** 2))


def centres(cells):
    return WIDTH * (np.arange(cells) - (cells - 1) / 2)


def gray_scott_start(cells):
    """Shape (2, cells, cells, cells)."""
    profile = seed(*np.ix_(*[centres(cells)] * 3))
    return np.array([1 - profile / 2, profile / 4])


def alloy_start(x, y):
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def flame_start(cells):
    x, y = np.ix_(*[2 * np.pi * (np.arange(cells) + 0.5) / cells] * 2)
    return np.cos(23 * x + 5 * np.sin(2 * y)) * np.sin(17 * y + 4 * np.cos(3 * x)) + np.sin(
        9 * x - y
    )
