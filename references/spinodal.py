"""The free energy of input/spinodal.toml (PFHub's benchmark 1b) at t = 100, by a cosine series.

The equation is c' = 5 lap(f'(c) - 2 lap c), with f = 5 (c - 0.3)^2 (0.7 - c)^2, between walls.
"""

import numpy as np
from scipy.fft import dctn, idctn

from references.etdrk4 import integrate


def energy(cells, step):
    x, y = np.ix_(*[(np.arange(cells) + 0.5) * 200 / cells] * 2)
    k2 = sum(np.ix_(*[(np.arange(cells) * np.pi / 200) ** 2] * 2))
    ripples = (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )

    def nonlinear(modes, _):
        c = idctn(modes, norm="ortho")
        return -5 * k2 * dctn(10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c), norm="ortho")

    start = dctn(0.5 + ripples / 100, norm="ortho")[None]
    (modes,) = integrate(lambda k2: [[-10 * k2**2]], k2, nonlinear, start, 100, step)
    c = idctn(modes, norm="ortho")
    return np.sum(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + k2 * modes**2) * (200 / cells) ** 2


if __name__ == "__main__":
    print("energy", energy(cells=256, step=0.1))
