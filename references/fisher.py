"""The total of Fisher's front at t = 50: u' = u_xx + u (1 - u), from exp(-x^2 / 4) beside a wall.

Central differences keep the rounding error local. Richardson's extrapolation joins two grids.
"""

import numpy as np
from scipy.integrate import solve_ivp


def total(cells):
    h = 200 / cells

    def slope(_, u):
        return np.diff(np.pad(u, 1, "edge"), 2) / h**2 + u * (1 - u)

    start = np.exp(-(((np.arange(cells) + 0.5) * h) ** 2) / 4)
    return h * solve_ivp(slope, (0, 50), start, t_eval=[50], rtol=1e-8, atol=1e-30).y.sum()


if __name__ == "__main__":
    print("total", (4 * total(2000) - total(1000)) / 3)
