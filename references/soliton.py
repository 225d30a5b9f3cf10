"""phi_X at the centre of Model G's soliton: in a periodic cube, on a line and in a sphere.

    G' = lap G + A - G + X / 10
    X' = lap X + G - (1 + B) X + X^2 Y + source
    Y' = 12 lap Y + B X - X^2 Y

The unknowns are the deviations from the uniform state. The solution is even along each axis, so
half of each axis is enough, with a cosine series. In the sphere, r phi has a sine series.
"""

import numpy as np
from scipy.fft import dctn, dst, idctn, idst

from references.etdrk4 import integrate


def kinetics(a=14, b=29):
    """The uniform state, the reactions' Jacobian there, and what that leaves out of X^2 Y."""
    x0 = a / 0.9
    y0 = b / x0
    jacobian = np.array([[-1, 0.1, 0], [1, b - 1, x0**2], [0, -b, -(x0**2)]])
    return (a + x0 / 10, x0, y0), jacobian, lambda x, y: x * (y0 * x + (2 * x0 + x) * y)


def nucleate(k2, r2, to_modes, to_values, end, step):
    _, jacobian, remainder = kinetics()
    sink = to_modes(-np.exp(-r2 / 2))

    def nonlinear(u, t):
        made = to_modes(remainder(to_values(u[1]), to_values(u[2])))
        return np.array([0 * made, made + sink * np.exp(-((t - 10) ** 2) / 18), -made])

    def linear(k2):
        return jacobian - k2 * np.diag([1, 1, 12])

    return integrate(linear, k2, nonlinear, np.zeros((3, *k2.shape)), end, step)


def in_a_box(axes, length, cells, end, step):
    x, k = (np.arange(cells) + 0.5) * length / cells, np.arange(cells) * np.pi / length
    r2, k2 = (sum(np.ix_(*[v**2] * axes)) for v in (x, k))
    core = nucleate(k2, r2, dctn, idctn, end, step)[1]
    for _ in range(axes):  # the sum of the series at 0
        core = (core.sum(0) - core[0] / 2) / cells
    return core


def in_a_sphere(radius, cells, end, step):
    r, k = (np.arange(cells) + 0.5) * radius / cells, np.arange(1, cells + 1) * np.pi / radius
    modes = nucleate(k**2, r**2, lambda v: dst(r * v), lambda v: idst(v) / r, end, step)
    return k @ modes[1] / cells


if __name__ == "__main__":
    print("cube", in_a_box(3, 10, cells=64, end=30, step=0.125))
    print("line", in_a_box(1, 50, cells=512, end=100, step=0.02))
    print("sphere", in_a_sphere(50, cells=512, end=100, step=0.02))
