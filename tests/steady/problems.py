"""Inputs with known steady states, and ways to solve them."""

import tomllib

import numpy as np

import mgsim
from tests.support import box, case_of, species

ADI = "solver.method=adi"


def steady(text, folder, *settings, **options):
    case = mgsim.Case(case_of(text, *settings).document)
    return mgsim.steady(case, folder, overwrite=True, quiet=True, **options)


def branch(text, folder, key, first, last, *settings, **options):
    case = mgsim.Case(case_of(text, *settings).document if settings else tomllib.loads(text))
    return mgsim.branch(case, f"parameters.{key}", first, last, folder, quiet=True, **options)


def eigenvalues(summary):
    return np.array([complex(*pair) for pair in summary["eigenvalues"]])


def events(summary, key="value"):
    return [event[key] for event in summary["events"]]


def bratu(*cells):
    sides = [f"{axis}_{end}" for axis in "xyz"[: len(cells)] for end in ("min", "max")]
    return f"""
    parameters.lam = 3
    time.end = 0
    boundary.all = {{ side = {sides}, value = {{ u = 0 }} }}
    species.u = {{ diffusivity = 1, rate = "lam * exp(u)" }}
    output.series.peak = "max(u)"
    """ + box(*cells, periodic=False)


BRUSSELATOR = """
parameters = { A = 2, B = 5.45, l = 0.45 }
time.end = 0
grid.x = { edges = [0, 1], cells = 32 }
boundary.ends = { side = ["x_min", "x_max"], value = { X = "A", Y = "B / A" } }
species.X = { diffusivity = "0.008 / l**2", background = "A", rate = "A - (B + 1) * X + X**2 * Y" }
species.Y = { diffusivity = "0.004 / l**2", background = "B / A", rate = "B * X - X**2 * Y" }
"""

# Its front travels at sqrt(2 D k) (1/2 - a) = 0.05 m/s.
NAGUMO = """
time.end = 0.1
grid.x = { edges = [0, 0.06], cells = 300 }
species.u = { diffusivity = 1e-4, rate = "200 * u * (1 - u) * (u - 0.25)", initial = "x < 0.025" }
"""

# Mori, Jilkine and Edelstein-Keshet's wave pinning. Only the total of a + b holds its front still.
PINNING = """
parameters.total = 2.268
definitions.f = "b * (0.067 + a**2 / (1 + a**2)) - a"
time.end = 50
grid.x = { edges = [0, 10], cells = 64 }
species.a = { diffusivity = 0.1, rate = "f", initial = "0.268 + cos(pi * x / 20)**8" }
species.b = { diffusivity = 10, rate = "-f", initial = "total - 0.268 - 35 / 128" }
output.series = { contrast = "max(a) - min(a)", mass = "mean(a + b)" }
"""

# A porous square that is heated from below. It convects from Ra = 4 pi^2.
DARCY = """
parameters.Ra = 35
time.end = 0
field.psi.equation = "laplacian(psi) = -Ra * diff(T, x)"
species.T = { diffusivity = 1, initial = "1 - y", rate = "-div(T * [diff(psi, y), -diff(psi, x)])" }
boundary.bottom = { side = "y_min", value = { T = 1, psi = 0 } }
boundary.top = { side = "y_max", value = { T = 0, psi = 0 } }
boundary.sides = { side = ["x_min", "x_max"], value = { psi = 0 } }
output.series.Nu = "outflow(T, top)"
""" + box(19, 17, periodic=False)


def allen_cahn(grid, initial="0"):
    """The uniform state u = 0 has the eigenvalues r - k^2."""
    head = 'parameters.r = 0.5\ntime.end = 0\noutput.series.square = "mean(u**2)"\n'
    return head + grid + species("u", diffusivity=1, rate="r * u - u**3", initial=initial)
