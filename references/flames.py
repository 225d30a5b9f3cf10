"""The ignition of input/hydrogen_ignition.toml and the extinction of input/methane_s_curve.toml.

The flamelet solver is the one that mgsim is raced against, built on SciPy and Cantera.
Richardson's extrapolation joins two grids.
"""

import cantera
import numpy as np

from benchmarks.peers.flame_by_scipy import AIR, Flamelet


def ignition(cells):
    """In microseconds."""
    gas = cantera.Solution("h2o2.yaml", transport_model=None)
    nodes = (np.geomspace(1, 30, cells + 1) - 1) / 29
    flamelet = Flamelet(gas, 101325, (1100, AIR), (300, "H2:1, N2:1"), nodes)
    return 1e6 * flamelet.ignition_time(50, rise=400, tolerance=1e-7)


def extinction(cells):
    """The nodes are closest near the stoichiometric mixture fraction."""
    gas = cantera.Solution("gri30.yaml", transport_model=None)
    stretched = np.linspace(*np.arcsinh((np.array([0, 1]) - 0.06) / 0.02), cells + 1)
    nodes = 0.06 + 0.02 * np.sinh(stretched)
    flamelet = Flamelet(gas, 101325, (300, AIR), (300, "CH4:1"), nodes)
    return flamelet.extinction(flamelet.steady(50), 50)[1]


if __name__ == "__main__":
    print("ignition", (4 * ignition(240) - ignition(120)) / 3)
    print("extinction", (4 * extinction(120) - extinction(60)) / 3)
