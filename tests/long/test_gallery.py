"""A model from other solvers' galleries for each set of things that such models need.

Each runs with default settings. Where it has no exact solution, it is held to SciPy's solution of
the same equations, which are written out again here with NumPy's transforms.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import box, centres, solve, species

TURN = "0, '2 * pi'"
K = np.fft.fftfreq(64, 1 / 64)


def d(f, order=1, axis=0):
    factors = np.where((order % 2 == 1) & (K == -32), 0, (1j * K) ** order)
    return np.fft.ifft(
        np.fft.fft(f, axis=axis) * np.expand_dims(factors, tuple(set(range(f.ndim)) - {axis})),
        axis=axis,
    ).real


def lap(f):
    return sum(d(f, 2, axis) for axis in range(f.ndim))


def potential(f):
    """With lap(potential) = -f, but for the mean."""
    squares = sum(k**2 for k in np.ix_(*[K] * f.ndim))
    return np.fft.ifftn(np.fft.fftn(f) / np.where(squares, squares, np.inf)).real


def dendrite(x, t, p, heat):
    px, py = d(p), d(p, 1, 1)
    angle = np.arctan2(py, px)
    e, slope = 1 + 0.02 * np.cos(4 * angle), -0.08 * np.sin(4 * angle)
    change = (d(e * (e * px - slope * py)) + d(e * (e * py + slope * px), 1, 1)) / 10
    change += 3 * p * (1 - p) * (p - 0.5 - heat)
    return change, lap(heat) / 5 + change


def kolmogorov(x, t, w):
    psi = potential(w)
    return [lap(w) / 50 - w / 10 - d(psi, 1, 1) * d(w) + d(psi) * d(w, 1, 1) - 4 * np.cos(4 * x[1])]


DENDRITE = """
    [definitions]
    angle = "atan2(diff(p, y), diff(p, x))"
    e = "1 + 0.02 * cos(4 * angle)"
    turned = "-0.08 * sin(4 * angle) * [-diff(p, y), diff(p, x)]"
    change = "div(e * (e * grad(p) + turned)) / 10 + 3 * p * (1 - p) * (p - 0.5 - heat)"
"""
STREAM = species("psi", "field", equation="-laplacian(psi) = w")
WAVE, HUMP = "cos(x) + sin(2 * x) / 2", "1 + cos(x) / 2"
# The axes; each species' rate and initial value; any other tables; and the rates again.
MODELS = {
    "Fisher and KPP": (1, {"u": ("laplacian(u) / 9 + u * (1 - u)", HUMP)}, "", lambda x, t, u: [lap(u) / 9 + u * (1 - u)]),
    "a growing domain": (1, {"u": ("laplacian(u) / (1 + t)**2 - u / (1 + t) + u - u**3", WAVE)}, "", lambda x, t, u: [lap(u) / (1 + t) ** 2 - u / (1 + t) + u - u**3]),
    "Korteweg, de Vries and Burgers": (1, {"u": ("laplacian(u) / 9 + diff(laplacian(u), x) / 20 - u * diff(u, x)", WAVE)}, "", lambda x, t, u: [lap(u) / 9 + d(u, 3) / 20 - u * d(u)]),
    "Cahn and Hilliard": (1, {"c": ("laplacian(c**3 - c - laplacian(c) / 9)", WAVE)}, "", lambda x, t, c: [lap(c**3 - c - lap(c) / 9)]),
    "Swift and Hohenberg": (1, {"u": ("-0.7 * u - laplacian(u) / 2 - laplacian(laplacian(u)) / 16 + u**2 - u**3", WAVE)}, "", lambda x, t, u: [-0.7 * u - lap(u) / 2 - d(u, 4) / 16 + u**2 - u**3]),
    "Klein and Gordon": (1, {"u": ("v", WAVE), "v": ("laplacian(u) - u - u**3", 0)}, "", lambda x, t, u, v: [v, lap(u) - u - u**3]),
    "nonlinear Schroedinger": (1, {"a": ("-laplacian(b) - (a**2 + b**2) * b", HUMP), "b": ("laplacian(a) + (a**2 + b**2) * a", 0)}, "", lambda x, t, a, b: [-lap(b) - (a**2 + b**2) * b, lap(a) + (a**2 + b**2) * a]),
    "Kolmogorov flow with drag": (2, {"w": ("laplacian(w) / 50 - w / 10 - div(w * [diff(psi, y), -diff(psi, x)]) - 4 * cos(4 * y)", "sin(x) * cos(2 * y) + cos(x)")}, STREAM, kolmogorov),
    "shallow water": (1, {"h": ("-div([h * u])", "1 + cos(x) / 5"), "u": ("-u * diff(u, x) - diff(h, x) + laplacian(u) / 50", 0)}, "", lambda x, t, h, u: [-d(h * u), -u * d(u) - d(h) + lap(u) / 50]),
    "Schnakenberg with cross-diffusion": (1, {"u": ("laplacian(u + v) / 9 + 0.1 - u + u**2 * v", HUMP), "v": ("laplacian(u / 2 + v) / 9 + 0.9 - u**2 * v", 1)}, "", lambda x, t, u, v: [lap(u + v) / 9 + 0.1 - u + u**2 * v, lap(u / 2 + v) / 9 + 0.9 - u**2 * v]),
    "a membrane beside a pool": (1, {"u": ("laplacian(u) / 9 + pool * u**2 / (1 + u**2) - u", HUMP), "pool": None}, species("pool", "variable", rate="mean(u) - pool * mean(u**2 / (1 + u**2))", initial=3), lambda x, t, u, g: [lap(u) / 9 + g * u**2 / (1 + u**2) - u, np.mean(u - g * u**2 / (1 + u**2)) + 0 * g]),
    "ions beside a phase": (1, {"n": ("div(grad(n) - n * grad(V) + n * grad(p))", HUMP), "p": ("laplacian(p) / 9 - n * p * (1 - p)", "(1 + sin(x)) / 2")}, species("V", "field", equation="-laplacian(V) = 1 - n"), lambda x, t, n, p: [d(d(n) - n * d(potential(1 - n)) + n * d(p)), lap(p) / 9 - n * p * (1 - p)]),
    "Kobayashi's dendrite": (2, {"p": ("change", "(1 + tanh(cos(x) + cos(y) - 1)) / 2"), "heat": ("laplacian(heat) / 5 + change", -0.4)}, DENDRITE, dendrite),
    "water on topography": (1, {"h": ("div(h**2 * grad(h + sin(x) / 3))", HUMP)}, "", lambda x, t, h: [d(h**2 * d(h + np.sin(x[0]) / 3))]),
    "liquid and vapour": (1, {"n": ("-div([n * u])", "1 + cos(x) / 5"), "u": ("-u * diff(u, x) - diff(n**3 - n**2 - laplacian(n) / 9, x) + div(n * grad(u)) / n / 9", 0)}, "", lambda x, t, n, u: [-d(n * u), -u * d(u) - d(n**3 - n**2 - lap(n) / 9) + d(n * d(u)) / n / 9]),
    "non-reciprocal Cahn and Hilliard": (1, {"a": ("laplacian(a**3 - a - laplacian(a) / 9 + b)", WAVE), "b": ("laplacian(b - a)", "sin(x)")}, "", lambda x, t, a, b: [lap(a**3 - a - lap(a) / 9 + b), lap(b - a)]),
    "an inhomogeneous wave": (1, {"u": ("v", WAVE), "v": ("div((1 + sin(x) / 2) * grad(u))", 0)}, "", lambda x, t, u, v: [v, d((1 + np.sin(x[0]) / 2) * d(u))]),
    "hyperbolic FitzHugh and Nagumo": (1, {"u": ("p", WAVE), "p": ("5 * (laplacian(u + v / 2) / 9 + u - u**3 - v - p)", 0), "v": ("laplacian(v) + u - v", 0)}, "", lambda x, t, u, p, v: [p, 5 * (lap(u + v / 2) / 9 + u - u**3 - v - p), lap(v) + u - v]),
    "a beam": (1, {"u": ("v", WAVE), "v": ("-laplacian(laplacian(u)) / 9 - v / 9 - 1", 0)}, "", lambda x, t, u, v: [v, -d(u, 4) / 9 - v / 9 - 1]),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", [[], ["solver.method=adi"]], ids=["default", "adi"])
def test_against_scipy(name, method):
    """Finite volumes get three times the cells, so that the centres coincide."""
    axes, laws, tables, rates = MODELS[name]
    text = box(*[64] * axes, edges=TURN) + tables
    text += "".join(species(n, rate=law[0], initial=law[1]) for n, law in laws.items() if law)
    x, start = centres(text, "time.end=1"), solve(text, "time.end=0")[: len(laws)]
    exact = solve_ivp(
        lambda t, u: np.ravel(rates(x, t, *u.reshape(start.shape))),
        (0, 1), start.ravel(), "LSODA" if axes == 1 else "RK45", rtol=1e-7, atol=1e-9,
    ).y[:, -1].reshape(start.shape)  # fmt: skip
    finer = 3 if method else 1
    found = solve(
        text, "time.end=1", *method, *(f"grid.{a}.cells={64 * finer}" for a in "xy"[:axes])
    )
    found = found[: len(laws), *[slice(finer // 2, None, finer)] * axes]
    assert found == pytest.approx(exact, abs=(5e-3 if method else 1e-3) * np.abs(exact).max())


def test_diffusion_with_noise_that_depends_on_position():
    """The variance at x is the integral of b(y)^2 G(x - y, s)^2, over y and over the time."""
    text = "[grid]\nx = { edges = [0, '2 * pi'], cells = 64, periodic = true }\ny = { edges = [0, 4000], cells = 4000 }\n"
    text += "[species.c]\ndiffusivity = { x = 0.1, y = 0 }\nnoise = '1 + cos(x) / 2'"
    x, (c,) = centres(text, "time.end=1")[0][:, 0], solve(text, "time.end=1")
    squares = np.fft.fft((1 + np.cos(x) / 2) ** 2)
    kernels = (np.fft.ifft(np.exp(-0.1 * K**2 * s)).real for s in (np.arange(4000) + 0.5) / 4000)
    exact = np.mean([np.fft.ifft(squares * np.fft.fft(g**2)).real for g in kernels], axis=0) / (
        x[1] - x[0]
    )
    assert np.mean(c**2, axis=1) == pytest.approx(exact, rel=0.08)


def test_kardar_parisi_and_zhang():
    """In 1D the steady slopes are white, with the variance D / (nu dx). They set the mean's speed."""
    text = box(8192, edges="0, 8192") + species(
        "h", diffusivity=1, rate="dot(grad(h), grad(h)) / 2", noise=1
    )
    early, late = (solve(text, f"time.end={end}")[0].mean() for end in (50, 100))
    assert (late - early) / 50 == pytest.approx((1 - 1 / np.sqrt(8 * np.pi * 75)) / 4, rel=0.03)
