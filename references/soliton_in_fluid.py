"""phi_X at the centre of input/soliton_in_fluid_2d.toml at t = 30, by a Fourier series.

Each species c gains -div(c u). With S the traceless rate of strain, the isothermal fluid obeys

    u' = -(u . grad) u - grad ln rho + nu (lap u + grad div u / 3 + 2 S . grad ln rho)

Exchanging x and y leaves the problem as it is, so u_y is the transpose of u_x.
"""

import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.linalg import block_diag

from references.etdrk4 import integrate
from references.soliton import kinetics

VISCOSITY = 0.4


def core(cells, step):
    uniform, jacobian, remainder = kinetics(a=3.42, b=13.5)
    x = (np.arange(cells) - cells // 2) * 32 / cells
    kx, ky = np.ix_(*(2 * np.pi * f(cells, 32 / cells) for f in (fftfreq, rfftfreq)))
    dx, dy = (1j * k * (abs(k) < 0.999 * abs(k).max()) for k in (kx, ky))
    sink = -10 * np.exp(-(x[:, None] ** 2 + x**2) / 2)

    def nonlinear(modes, t):
        *phi, u = irfft2(modes)
        u_x, u_y = irfft2(dx * modes[3]), irfft2(dy * modes[3])
        divergence = u_x + u_x.T
        log_x = irfft2(dx * rfft2(np.log(100 + 2 * phi[0] + phi[1] + 1.5 * phi[2])))
        stress = 2 * (u_x - divergence / 3) * log_x + (u_y + u_y.T) * log_x.T
        carried = irfft2(dx * rfft2((np.array(phi) + np.reshape(uniform, (3, 1, 1))) * u))
        made = remainder(phi[1], phi[2])
        rates = np.array([sink * np.exp(-((t - 5) ** 2) / 2), made, -made])
        rates -= carried + carried.swapaxes(1, 2)
        change = rfft2([*rates, VISCOSITY * stress - u * u_x - u.T * u_y - log_x])
        change[3] += VISCOSITY / 3 * dx * rfft2(divergence)
        return change

    def linear(k2):
        return block_diag(jacobian, 0) - k2 * np.diag([1, 1, 1.95, VISCOSITY])

    k2 = kx**2 + ky**2
    modes = integrate(linear, k2, nonlinear, np.zeros((4, *k2.shape), complex), 30, step)
    return irfft2(modes[1])[cells // 2, cells // 2]


if __name__ == "__main__":
    print("core", core(cells=128, step=0.05))
