"""The inputs of this folder on the same cells, by SciPy. It shares no code with mgsim.

python -m benchmarks.continuation.by_scipy NAME
"""

import json
import sys
import time

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from benchmarks.continuation.keller import Branch, Problem, factorised, spectrum

Answers = list[tuple[str, float]]


def differences(cells: int, length: float = 1.0, mirror: int = 1) -> tuple:
    """The first and the second. Beyond each end lies `mirror` times the last cell."""
    step, (low, high) = length / cells, np.zeros((2, cells))
    low[0] = high[-1] = mirror
    first = sparse.diags([-1, high - low, 1], [-1, 0, 1], (cells, cells)) / (2 * step)
    return first, sparse.diags([1, high + low - 2, 1], [-1, 0, 1], (cells, cells)) / step**2


def pointwise(blocks: list[list[np.ndarray]]) -> sparse.spmatrix:
    """The Jacobian of the reactions of two species."""
    (a, b), (c, d) = blocks
    return sparse.diags([c, np.append(a, d), b], [-len(a), 0, len(a)], format="csc")


def reactor(cells: int = 200) -> Answers:
    first, second = differences(cells)
    inlet = np.eye(cells)[0] * cells
    transport = second / 5 - first - sparse.diags(inlet)
    linear = sparse.block_diag([transport, transport - 2.5 * sparse.eye(cells)], "csc")
    feed = np.append(inlet, inlet + 2.5)

    def rates(u: np.ndarray, da: float) -> np.ndarray:
        burning = da * u[:cells] * np.exp(25 - 25 / u[cells:])
        return linear @ u + feed + np.append(-burning, burning / 2)

    def jacobian(u: np.ndarray, da: float) -> sparse.spmatrix:
        by_c = da * np.exp(25 - 25 / u[cells:])
        by_t = by_c * u[:cells] * 25 / u[cells:] ** 2
        return linear + pointwise([[-by_c, -by_t], [by_c / 2, by_t / 2]])

    branch = Branch(Problem(rates, jacobian), np.ones(2 * cells), (0.1, 0.25), 0.2)
    branch.follow()
    return branch.events


def pellet(cells: int = 200) -> Answers:
    faces = np.linspace(0, 1, cells + 1)
    volumes, links = np.diff(faces**3) / 3, faces**2 * cells
    links[-1] *= 2
    linear = sparse.diags([links[1:-1], -links[:-1] - links[1:], links[1:-1]], [-1, 0, 1])
    linear, feed = sparse.diags(1 / volumes) @ linear, np.eye(cells)[-1] * links[-1] / volumes

    def speed(c: np.ndarray, phi: float) -> np.ndarray:
        return phi**2 * np.exp(20 - 20 / (1.6 - 0.6 * c))

    def jacobian(c: np.ndarray, phi: float) -> sparse.spmatrix:
        return linear - sparse.diags(speed(c, phi) * (1 - 12 * c / (1.6 - 0.6 * c) ** 2))

    problem = Problem(lambda c, phi: linear @ c + feed - c * speed(c, phi), jacobian, shift=20)
    branch = Branch(problem, np.ones(cells), (0.1, 1), 0.5)
    branch.follow()
    return branch.events


def pinning(cells: int = 48) -> Answers:
    """The total takes the place of the last equation."""
    second, size = differences(cells, 10)[1], cells**2
    laplacian = sparse.kronsum(second, second)
    linear = sparse.block_diag([0.1 * laplacian, 10 * laplacian], "csc")

    def in_time(u: np.ndarray) -> np.ndarray:
        a, b = u[:size], u[size:]
        f = b * (0.067 + a**2 / (1 + a**2)) - a
        return linear @ u + np.append(f, -f)

    def growth(u: np.ndarray, _: float = 0.0) -> sparse.spmatrix:
        a, b = u[:size], u[size:]
        by_a, by_b = 2 * a * b / (1 + a**2) ** 2 - 1, 0.067 + a**2 / (1 + a**2)
        return linear + pointwise([[by_a, by_b], [-by_a, -by_b]])

    x = (np.arange(cells) + 0.5) * 10 / cells
    patch = 0.6 - 0.6 * np.tanh(np.hypot(*np.meshgrid(x, x)).ravel() - 5)
    start = np.append(0.2 + patch, 2.1 - patch)
    run = solve_ivp(lambda _, u: in_time(u), (0, 200), start, "BDF", jac=lambda _, u: growth(u))
    problem = Problem(
        lambda u, total: np.append(in_time(u)[:-1], u.sum() / size - total),
        lambda u, _: sparse.vstack([growth(u).tocsr()[:-1], np.full((1, 2 * size), 1 / size)]),
        shift=0.1,
        growth=growth,
    )
    branch = Branch(problem, run.y[:, -1], (2.3, 2), 0.2)
    branch.follow()
    return branch.events


def pulse(cells: int = 512) -> Answers:
    """By differences of eighth order. The speed is an unknown, and the phase an equation."""
    step, one = 300 / cells, sparse.eye(cells)
    shifts = [sparse.eye(cells, k=k) + sparse.eye(cells, k=k - cells) for k in (1, 2, 3, 4)]
    weights = list(enumerate(zip([4 / 5, -1 / 5, 4 / 105, -1 / 280], shifts, strict=True), 1))
    first = sum(w * (s - s.T) for _, (w, s) in weights) / step
    second = sum(2 * w / k * (s + s.T - 2 * one) for k, (w, s) in weights) / step**2
    linear = sparse.bmat([[second, -one], [0.005 * one, -0.01 * one]], "csr")
    drift, zeros = sparse.block_diag([first, first], "csr"), np.zeros(cells)

    def rates(_: float, w: np.ndarray) -> np.ndarray:
        return linear @ w + np.append(w[:cells] * (1 - w[:cells]) * (w[:cells] - 0.1), zeros)

    def jacobian(w: np.ndarray, speed: float) -> sparse.spmatrix:
        slope = -3 * w[:cells] ** 2 + 2.2 * w[:cells] - 0.1
        return linear + speed * drift + sparse.diags(np.append(slope, zeros))

    x = (np.arange(cells) + 0.5) * step
    start = np.append(np.exp(-(((x - 100) / 10) ** 4)), 0.15 * np.exp(-(((x - 75) / 20) ** 4)))
    w = solve_ivp(rates, (0, 200), start, t_eval=[200]).y[:, -1]
    speed = -(rates(0, w) @ (slope := drift @ w)) / (slope @ slope)
    for _ in range(10):
        matrix = sparse.bmat([[jacobian(w, speed), (drift @ w)[:, None]], [slope[None], None]])
        update = factorised(matrix)(-np.append(rates(0, w) + speed * (drift @ w), 0))
        w, speed = w + update[:-1], speed + update[-1]
        if np.abs(update).max() < 1e-8:
            break
    values = spectrum(jacobian(w, speed), 1.0, 0.002)[0]
    assert values[1].real < 0  # the first is that of the translation
    return [("speed", speed)]


def darcy(cells: int = 40) -> Answers:
    """The unknowns are psi and T - (1 - y)."""
    (closed, insulated), (slope, held) = differences(cells), differences(cells, mirror=-1)
    one, size = sparse.eye(cells), cells**2
    t_x, psi_x = sparse.kron(closed, one, "csr"), sparse.kron(slope, one, "csr")
    by_y, conduction = sparse.kron(one, slope, "csr"), sparse.kronsum(held, insulated, "csr")
    laplacian = sparse.kronsum(held, held, "csr")

    def rates(u: np.ndarray, ra: float) -> np.ndarray:
        t, psi = u[:size], u[size:]
        carried = (by_y @ psi) * (t_x @ t) - (psi_x @ psi) * (by_y @ t - 1)
        return np.append(conduction @ t - carried, laplacian @ psi + ra * (t_x @ t))

    def jacobian(u: np.ndarray, ra: float) -> sparse.spmatrix:
        t, psi, times = u[:size], u[size:], sparse.diags
        by_t = conduction - times(by_y @ psi) @ t_x + times(psi_x @ psi) @ by_y
        by_psi = times(by_y @ t - 1) @ psi_x - times(t_x @ t) @ by_y
        return sparse.bmat([[by_t, by_psi], [ra * t_x, laplacian]])

    problem = Problem(rates, jacobian, np.repeat([1.0, 0.0], size), shift=10)
    branch = Branch(problem, np.zeros(2 * size), (20, 100), 1)
    branch.follow(switches=True)
    top = branch.point[:size].reshape(cells, cells)[:, -1]
    return [*branch.events, ("Nu", 1 + 2 * cells * top.mean())]


if __name__ == "__main__":
    solve = {f.__name__: f for f in (reactor, pellet, pinning, pulse, darcy)}[sys.argv[1]]
    began = time.perf_counter()
    print(json.dumps([solve(), time.perf_counter() - began]))
