"""The steady current of input/biosensor_two_layers.toml, by shooting from the electrode.

S and P diffuse alike and the reaction keeps their sum, so that sum has one flux through both
layers. At the electrode P is 0 and S has no flux, so S there gives the current.
"""

from scipy.integrate import solve_ivp
from scipy.optimize import brentq

ENZYME, FILM, D_ENZYME, D_FILM, BULK = 1e-4, 5e-5, 3e-10, 6e-10, 0.02


def mismatch(at_electrode):
    def slopes(_, state):
        substrate, flux = state
        return flux / D_ENZYME, 0.1 * substrate / (0.1 + substrate)

    path = solve_ivp(slopes, (0, ENZYME), [at_electrode, 0], "DOP853", rtol=1e-12, atol=1e-20)
    substrate, flux = path.y[:, -1]
    return substrate + flux * FILM / D_FILM - BULK


if __name__ == "__main__":
    drop = BULK - brentq(mismatch, 1e-9, BULK, xtol=1e-16)
    print("current", 2 * 96485 * drop / (ENZYME / D_ENZYME + FILM / D_FILM))
