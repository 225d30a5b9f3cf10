"""The peaks of the voltammogram of input/fast_electrode.toml, with no grid in space.

In a half-space, the concentrations at the electrode are convolutions of the flux j:

    R = 1 - j * (pi t)^(-1/2),    O = j * exp(-k t) (pi t)^(-1/2)

Nernst's law, O = R exp(f E), makes that an integral equation for j, taken as constant in a step.
"""

import numpy as np
from scipy.special import erf

F_OVER_RT, DECAY = 38.92174, 0.1


def current(steps):
    t = np.linspace(0, 2, steps + 1)
    of_r, of_o = np.diff(2 * np.sqrt(t / np.pi)), np.diff(erf(np.sqrt(DECAY * t))) / np.sqrt(DECAY)
    flux = np.zeros(steps)  # the latest comes first
    for n, ratio in enumerate(np.exp(F_OVER_RT * (0.5 - abs(t[1:] - 1)))):
        past = flux[steps - n :]
        reduced, oxidised = 1 - of_r[1 : n + 1] @ past, of_o[1 : n + 1] @ past
        flux[steps - n - 1] = (ratio * reduced - oxidised) / (ratio * of_r[0] + of_o[0])
    return flux / np.sqrt(F_OVER_RT)


if __name__ == "__main__":
    psi = current(40_000)
    print(f"forward {psi.max()}\nreverse {psi.min()}")
