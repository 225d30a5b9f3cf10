"""What the four transport problems give as their cells shrink to nothing.

Each function takes an input's tables, and returns its first series at the end. They share no code
with mgsim.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from scipy.special import erf, erfc

from benchmarks.peers import transport_by_scipy


def rotating_flow(tables: dict) -> float:
    """The steady state by central differences on nodes, extrapolated from two fine grids."""
    coarse, fine = (_outlet(tables["species"]["c"]["diffusivity"], n) for n in (200, 400))
    return fine + (fine - coarse) / 3


def _outlet(diffusivity: float, n: int) -> float:
    x, y = np.meshgrid(np.linspace(-1, 1, 2 * n + 1), np.linspace(0, 1, n + 1), indexing="ij")

    def along(axis: int, weights: list[float], offsets: list[int]) -> sparse.csr_matrix:
        factors = [sparse.identity(size) for size in x.shape]
        factors[axis] = sparse.diags(weights, offsets, factors[axis].shape)
        return sparse.kron(*factors, "csr")

    def times(values: np.ndarray, matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        return sparse.diags(values.ravel().astype(float)) @ matrix

    inner = sum(
        times(speed, along(axis, [-n / 2, n / 2], [-1, 1]))
        - diffusivity * n**2 * along(axis, [1.0, -2.0, 1.0], [-1, 0, 1])
        for axis, speed in enumerate([2 * y * (1 - x**2), -2 * x * (1 - y**2)])
    )
    is_inner, is_outlet = (abs(x) < 1) & (y > 0) & (y < 1), (y == 0) & (x > 0) & (x < 1)
    matrix = times(is_inner, inner) + times(is_outlet, along(1, [3.0, -4.0, 1.0], [0, 1, 2]))
    matrix += times(is_given := ~(is_inner | is_outlet), sparse.identity(x.size))
    given = np.where((y == 0) & (x <= 0), 1 + np.tanh(10 * (2 * x + 1)), 1 - np.tanh(10))
    return spsolve(matrix.tocsc(), (given * is_given).ravel()).reshape(x.shape)[3 * n // 2, 0]


def infiltration(tables: dict) -> float:
    """SciPy's program on 4,000 cells."""
    finer = tables | {"grid": {"x": tables["grid"]["x"] | {"cells": 4000}}}
    lines = transport_by_scipy.infiltration(finer)
    return lines.value(lines.solve("LSODA", 1e-7))


def melting(tables: dict) -> float:
    """Neumann's solution, in which the front is at s sqrt(t)."""
    p = tables["parameters"]

    def flux(phase: str, difference: float, s: float, share: np.ufunc) -> float:
        """At the front, times sqrt(t)."""
        diffusivity = p[f"k_{phase}"] / p[f"c_{phase}"]
        z = s / (2 * np.sqrt(diffusivity))
        return (
            p[f"k_{phase}"]
            * difference
            * np.exp(-z * z)
            / (np.sqrt(np.pi * diffusivity) * share(z))
        )

    def excess(s: float) -> float:
        return flux("water", 25, s, erf) - flux("ice", 10, s, erfc) - p["latent"] * s / 2

    return brentq(excess, 1e-6, 1e-3, xtol=1e-15) * np.sqrt(tables["time"]["end"])


def porous_medium(tables: dict) -> float:
    """Barenblatt's solution, whose centre falls as t^(-3/5)."""
    return (1 + tables["time"]["end"] / 100) ** -0.6
