"""Four transport problems by the method of lines, on the cells of the inputs beside this file.

Each function takes an input's tables, and gives what `solve_ivp` needs. They share no code with
mgsim.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp


class Lines(NamedTuple):
    rates: Callable[[float, np.ndarray], np.ndarray]
    start: np.ndarray
    end: float
    value: Callable[[np.ndarray], float]  # the input's first series, from the last state

    def solve(self, method: str, tolerance: float) -> np.ndarray:
        """The last state. The implicit methods are for one axis, and know the Jacobian's band."""
        size, scale = len(self.start), np.abs(self.start).max() or 1.0
        options = {"lband": 1, "uband": 1} if method == "LSODA" else {}
        if method == "BDF":
            options["jac_sparsity"] = sparse.diags([1.0] * 3, [-1, 0, 1], (size, size))
        limits = {"rtol": tolerance, "atol": tolerance * scale}
        span = 0, self.end
        found = solve_ivp(self.rates, span, self.start, method, span[1:], **limits, **options)
        return found.y[:, -1]


def faces_of(tables: dict) -> list[np.ndarray]:
    return [np.linspace(*axis["edges"], axis["cells"] + 1) for axis in tables["grid"].values()]


def middles(values: np.ndarray) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2


def rotating_flow(tables: dict) -> Lines:
    """With van Leer's limiter, since central differences oscillate on these cells."""
    (x, y), diffusivity = faces_of(tables), tables["species"]["c"]["diffusivity"]
    stream, h = -np.outer(1 - x**2, 1 - y**2), x[1] - x[0]
    u, v = np.diff(stream, axis=1) / h, -np.diff(stream, axis=0).T / h
    is_inlet, wall = middles(x) < 0, 1 - np.tanh(10)
    inlet, shape = 1 + np.tanh(10 * (2 * middles(x) + 1)), (len(x) - 1, len(y) - 1)

    def gains(c: np.ndarray, speed: np.ndarray, first: np.ndarray | float) -> np.ndarray:
        """Along the first axis, from the value on the first face."""
        steps = np.diff(c, axis=0, prepend=2 * first - c[:1], append=2 * wall - c[-1:])
        product = np.maximum(steps[1:] * steps[:-1], 0)
        half = product / (steps[1:] + steps[:-1] + 1e-300)
        flux = -diffusivity / h * steps
        flux[1:-1] += speed[1:-1] * np.where(speed[1:-1] > 0, (c + half)[:-1], (c - half)[1:])
        flux[0] += speed[0] * first
        return (flux[:-1] - flux[1:]) / h

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        c = state.reshape(shape)
        return (gains(c, u, wall) + gains(c.T, v, np.where(is_inlet, inlet, c[:, 0])).T).ravel()

    def outlet(state: np.ndarray) -> float:
        return np.interp(0.5, middles(x), state.reshape(shape)[:, 0])

    return Lines(rates, np.zeros(shape).ravel(), tables["time"]["end"], outlet)


def infiltration(tables: dict) -> Lines:
    (x,), p = faces_of(tables), tables["parameters"]
    span, h = p["wet"] - p["dry"], x[1] - x[0]
    top, start = (p["dry"] + span / np.hypot(1, head * p["alpha"]) for head in (75, 1000))
    gaps = np.diff([x[0], *middles(x), x[-1]])

    def rates(_: float, theta: np.ndarray) -> np.ndarray:
        s = (np.concatenate([[top], theta, [start]]) - p["dry"]) / span
        head = -np.sqrt(1 / s**2 - 1) / p["alpha"]
        conductivity = p["Ks"] * np.sqrt(s) * (1 - np.sqrt(1 - s**2)) ** 2
        return np.diff(middles(conductivity) * (np.diff(head) / gaps - 1)) / h

    initial = np.full(len(x) - 1, start)
    return Lines(rates, initial, tables["time"]["end"], lambda theta: h * (theta - start).sum())


def melting(tables: dict) -> Lines:
    """The flux is the slope of Kirchhoff's potential, k T."""
    (x,), p = faces_of(tables), tables["parameters"]
    ice, water, h = p["k_ice"] / p["c_ice"], p["k_water"] / p["c_water"], x[1] - x[0]

    def rates(_: float, enthalpy: np.ndarray) -> np.ndarray:
        inner = ice * np.minimum(enthalpy, 0) + water * np.maximum(enthalpy - p["latent"], 0)
        whole = np.concatenate([[2 * 25 * p["k_water"] - inner[0]], inner, inner[-1:]])
        return (whole[2:] - 2 * inner + whole[:-2]) / h**2

    def melted(enthalpy: np.ndarray) -> float:
        return h * np.clip(enthalpy / p["latent"], 0, 1).sum()

    return Lines(rates, np.full(len(x) - 1, -10 * p["c_ice"]), tables["time"]["end"], melted)


def porous_medium(tables: dict) -> Lines:
    faces, mobility = faces_of(tables), tables["parameters"]["mobility"]
    squares = sum(x**2 for x in np.meshgrid(*map(middles, faces), indexing="ij"))
    factor = mobility / (faces[0][1] - faces[0][0]) ** 2

    def rates(_: float, u: np.ndarray) -> np.ndarray:
        w = np.pad(u.reshape(squares.shape) ** 2, 1, "edge")
        total = w[2:, 1:-1, 1:-1] + w[:-2, 1:-1, 1:-1] + w[1:-1, 2:, 1:-1] + w[1:-1, :-2, 1:-1]
        total += w[1:-1, 1:-1, 2:] + w[1:-1, 1:-1, :-2] - 6 * w[1:-1, 1:-1, 1:-1]
        return factor * total.ravel()

    start = np.maximum(1 - squares / (20 * mobility * 100), 0).ravel()
    return Lines(rates, start, tables["time"]["end"], lambda u: u[0])
