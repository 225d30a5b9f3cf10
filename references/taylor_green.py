"""The kinetic energy of input/taylor_green.toml at t = 5, by a pseudospectral method and RK4.

Each component of the velocity is odd along its own axis and even along the others. So an eighth of
the box is enough, with sine and cosine series.
"""

from itertools import combinations_with_replacement

import numpy as np


def energy(modes, cells, steps):
    angles = np.outer(np.arange(modes), (np.arange(cells) + 0.5) * np.pi / cells)
    synthesis = np.cos(angles), np.sin(angles)
    analysis = [np.linalg.pinv(matrix) for matrix in synthesis]
    k = np.array(np.meshgrid(*[np.arange(modes, dtype=float)] * 3, indexing="ij"))
    k2 = (k**2).sum(0)
    k_over_k2 = k / np.maximum(k2, 1)

    def transform(array, matrices, odd_axes):
        for axis in range(3):
            array = np.tensordot(array, matrices[axis in odd_axes], (0, 0))
        return array

    def velocity(u):
        return [transform(u[i], synthesis, {i}) for i in range(3)]

    def slope(u):
        values, change = velocity(u), -k2 / 1600 * u
        for i, j in combinations_with_replacement(range(3), 2):
            flux = transform(values[i] * values[j], analysis, {i} ^ {j})
            if i == j:
                change[i] += k[i] * flux
            else:
                change[i] -= k[j] * flux
                change[j] -= k[i] * flux
        return change - k * (k_over_k2 * change).sum(0)  # the pressure removes the divergence

    u, h = np.zeros_like(k), 5 / steps
    u[:2, 1, 1, 1] = 1, -1
    for _ in range(steps):
        a = slope(u)
        b = slope(u + h / 2 * a)
        c = slope(u + h / 2 * b)
        u += h / 6 * (a + 2 * b + 2 * c + slope(u + h * c))
    return np.mean(np.square(velocity(u))) * 3 / 2


if __name__ == "__main__":
    print("energy", energy(modes=56, cells=64, steps=125))
