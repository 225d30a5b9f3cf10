"""The steady flames of input/cmc_counterflow.toml and input/cmc_s_curve.toml.

Both obey N0 G(eta) q'' + w(q, eta) = 0, with G = exp(-2 erfinv(2 eta - 1)^2) and q = 0 at the ends.
Newton's method solves central differences, and Richardson's extrapolation joins two grids.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve
from scipy.special import erfinv


def one_step(q, eta):
    return 200 * (eta - q / 2) * (1 - eta - q / 2)


def arrhenius(q, eta):
    speed = 16e4 * np.exp(-4 / 0.87 - 4 * (1 - q) / (1 - 0.87 * (1 - q)))
    return speed * ((eta - q / 2) * (1 - eta - q / 2) - q**2 / 100)


def flame(rate, cells, peak=None):
    """Returns q(1/2) and N0. Either N0 is 1, or the `peak` q(1/2) is given and N0 is found."""
    eta, middle = np.arange(1, cells) / cells, cells // 2 - 1
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (cells - 1, cells - 1)) * cells**2
    mixing = sparse.diags(np.exp(-2 * erfinv(2 * eta - 1) ** 2)) @ second
    q, n0 = 2 * np.minimum(eta, 1 - eta) * (peak or 1), 1.0
    if peak:
        q, n0 = (q + 4 * peak * eta * (1 - eta)) / 2, 0.5
    for _ in range(50):
        jacobian = (n0 * mixing + sparse.diags(rate(q + 1e-30j, eta).imag * 1e30)).tocsc()
        change = spsolve(jacobian, -n0 * (mixing @ q) - rate(q, eta))
        if peak:
            by_n0 = spsolve(jacobian, -(mixing @ q))
            shift = -change[middle] / by_n0[middle]
            n0, change = n0 + shift, change + shift * by_n0
        q = q + change
        if abs(change).max() < 1e-8:
            return q[middle], n0
    raise RuntimeError("Newton's method has not converged")


def extinction(cells):
    """Twice the largest N0 on the S-curve."""
    found = minimize_scalar(lambda peak: -flame(arrhenius, cells, peak)[1], bounds=(0.55, 0.8))
    return -2 * found.fun


if __name__ == "__main__":
    print("product", (4 * flame(one_step, 800)[0] - flame(one_step, 400)[0]) / 3)
    print("extinction", (4 * extinction(800) - extinction(400)) / 3)
