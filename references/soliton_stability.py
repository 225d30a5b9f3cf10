"""Where Model G's steady soliton ends as B falls, and how fast its slowest mode decays at B = 29.

Newton's method solves the steady equations on 0 < r < 50, with a dense spectral Laplacian. With
the core prescribed and B unknown, the fold is the least B. In the sphere the slowest mode has the
angular number 2, so it occurs five times.
"""

import numpy as np
from scipy.fft import dct, dst, idct, idst
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import eigs

from references.soliton import nucleate

CELLS, A, X0 = 448, 14, 14 / 0.9
R = (np.arange(CELLS) + 0.5) * 50 / CELLS


def study(is_sphere, cores):
    k2 = ((np.arange(CELLS) + is_sphere) * np.pi / 50) ** 2
    forward, back, weight = (dst, idst, R) if is_sphere else (dct, idct, 1)
    to_modes, to_values = (lambda v: forward(weight * v)), (lambda v: back(v) / weight)
    diffusion = np.kron(np.diag([1, 1, 12]), to_values(-k2 * to_modes(np.eye(CELLS))).T)

    def equations(phi, b):
        g, x, y = phi.reshape(3, -1) + np.array([[A + X0 / 10], [X0], [b / X0]])
        rates = np.concatenate([A - g + x / 10, g - (1 + b) * x + x * x * y, b * x - x * x * y])
        slopes = [[-1, 0.1, 0], [1, 2 * x * y - 1 - b, x * x], [0, b - 2 * x * y, -x * x]]
        jacobian = np.block([[np.eye(CELLS) * slope for slope in row] for row in slopes])
        by_b = np.kron([0, 1, -1], x * x / X0 - x)
        return diffusion @ phi + rates, diffusion + jacobian, by_b

    phi, b = to_values(nucleate(k2, R**2, to_modes, to_values, 100, 0.05)).ravel(), 29.0
    for _ in range(8):
        residual, jacobian, _ = equations(phi, b)
        phi -= np.linalg.solve(jacobian, residual)
    angular = np.diag(np.kron([1, 1, 12], 6 * is_sphere / R**2))
    rate = eigs(jacobian - angular, 3, sigma=0)[0].real.max()

    def b_for(core):
        nonlocal phi, b
        phi[CELLS] = core
        for _ in range(20):
            residual, jacobian, by_b = equations(phi, b)
            jacobian[:, CELLS] = by_b  # B takes the core's place among the unknowns
            change = np.linalg.solve(jacobian, -residual)
            b, change[CELLS] = b + change[CELLS], 0
            phi += change
            if abs(change).max() < 1e-7:
                return b
        raise RuntimeError("Newton's method has not converged")

    for core in np.linspace(phi[CELLS], np.mean(cores), 6):
        b_for(core)
    return minimize_scalar(b_for, bounds=cores, options={"xatol": 1e-3}).fun, rate


if __name__ == "__main__":
    for name, cores in ("line", (-8.3, -7.8)), ("sphere", (-12.3, -11.4)):
        fold, rate = study(name == "sphere", cores)
        print(f"{name}_fold {fold}\n{name}_rate {rate}")
