"""Measured orders in space and in time, against exact solutions."""

import numpy as np
import pytest
import scipy.special
import sympy

from mgsim.stepping.trbdf2 import TrBdf2
from tests.support import box, centres, final_series, orders, shipped, solve

t = sympy.Symbol("t")


def manufactured(coordinates, exact, edges, cells, grading=1):
    """A nonlinear problem with the given solution, held at that solution on its outer sides."""
    exact = sympy.sympify(exact)
    power = {"cartesian": 0, "cylindrical": 1, "spherical": 2}[coordinates]
    text, laplacian = f'grid.coordinates = "{coordinates}"\n', 0
    for x in map(sympy.Symbol, edges):
        weight = x**power if x.name == "r" else 1
        laplacian += sympy.expand((weight * exact.diff(x)).diff(x) / weight)
        text += f"grid.{x} = {{ edges = [0, 1], cells = {cells}, grading = {grading} }}\n"
    sides = [f"{x}_{end}" for x in edges for end in ("min", "max") if (x, end) != ("r", "min")]
    point = ", ".join(["0"] + ["0.37"] * (len(edges) - 1))
    return (
        text
        + f"""
        boundary.all = {{ side = {sides}, value = {{ c = "{exact}" }} }}
        time = {{ end = 0.5, step = {2 / cells} }}
        [species.c]
        diffusivity = 0.5
        initial = "{exact}"
        rate = "-c**2"
        source = "{exact.diff(t) - laplacian / 2 + exact**2}"
        [output.series]
        largest = "max(abs(c - ({exact})))"
        root_mean_square = "sqrt(mean((c - ({exact}))**2))"
        probed = "abs(at(c - ({exact}), {point}))"
    """
    )


@pytest.mark.parametrize(
    ("coordinates", "exact", "axes", "grading"),
    [
        ("cartesian", "2 + sin(2 * x + t)", "x", 5),
        ("spherical", "2 + exp(-r**2) * cos(t)", "r", 1),
        ("cylindrical", "2 + exp(-r**2) * cos(t)", "r", 0.3),
        ("cylindrical", "2 + exp(-r**2) * sin(2 * z + t)", "rz", 3),
        ("cartesian", "2 + sin(x + t) * cos(y) * exp(z / 2)", "xyz", 2),
    ],
)
def test_second_order_in_space_and_time_together(coordinates, exact, axes, grading):
    sizes = (20, 40) if len(axes) == 3 else (32, 64)
    texts = [manufactured(coordinates, exact, axes, cells, grading) for cells in sizes]
    errors = np.array([list(final_series(text).values()) for text in texts])
    assert orders(errors.T[:2]) == pytest.approx(2, abs=0.2)
    assert (errors[:, 2] < 2 * errors[:, 0]).all()


def test_second_order_across_a_300_fold_jump():
    """c = exp(-t) (1 + f), where f = sin(x) / D makes the flux D f' continuous at x = 0."""
    shape = "where(x < 0, 300, 1) * sin(x)"
    text = f"""
        grid.x = {{ edges = [-0.01, 0, 1], cells = [4, 4] }}
        grid.y = {{ edges = [0, 1], cells = 2, periodic = true }}
        region.slow = {{ where = "x < 0", diffusivity = {{ c = "1 / 300" }} }}
        boundary.ends = {{ side = ["x_min", "x_max"], value = {{ c = "exp(-t) * (4 + {shape})" }} }}
        species.c = {{ diffusivity = 1, initial = "4 + {shape}", source = "exp(-t) * (sin(x) - 4 - {shape})" }}
        output.series.error = "max(abs(c - exp(-t) * (4 + {shape})))"
        output.series.interface = "abs(at(c, 0, 0.3) - 4 * exp(-t))"
        time.end = 1
    """
    found = [
        final_series(text, f"grid.x.cells=[{n}, {n}]", f"time.step={1 / n}") for n in (32, 64, 128)
    ]
    assert orders(np.array([list(errors.values()) for errors in found]).T) == pytest.approx(
        2, abs=0.15
    )


@pytest.mark.parametrize("shape", [(12,), (12, 10), (8, 9, 10)])
@pytest.mark.parametrize("factorised", [True, False])
def test_second_order_in_time_with_reactions(shape, factorised, monkeypatch):
    bump = " * ".join(f"cos(2 * pi * {x})" for x in "xyz"[: len(shape)])
    text = 'model = "brusselator"' + box(*shape)
    settings = [f"species.X.initial=A + {bump}", "species.Y.source=sin(3 * t)", "time.end=0.5"]
    settings += ["parameters.D_X=0.01", "parameters.D_Y=0.03", "solver.method=adi"]
    exact = solve(text, *settings, "time.tolerance=1e-7")
    if factorised and len(shape) > 1:
        monkeypatch.delattr(TrBdf2, "fixed_step")
    else:
        monkeypatch.setattr("mgsim.methods.finite_volume.douglas.Douglas.step", lambda *_: False)
    errors = [np.abs(solve(text, *settings, f"time.step=1/{n}") - exact).max() for n in (80, 160)]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_the_decaying_sine_has_the_amplification_of_peaceman_and_rachford():
    text = shipped("decaying_sine")
    half = 0.001 / 2 * (2 * 64 * np.sin(np.pi / 64)) ** 2
    x, y = centres(text)
    expected = ((1 - half) / (1 + half)) ** 40 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)
    assert solve(text)[0] == pytest.approx(expected, abs=1e-13)
    fine = ["grid.x.cells=128", "grid.y.cells=128", "time.step=5e-4"]
    errors = [final_series(text)["error"], final_series(text, *fine)["error"]]
    assert errors[1] < 1e-3 * np.exp(-8 * np.pi**2 * 0.02)
    assert orders(errors) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("spectral", ["exponential", "split"])
@pytest.mark.parametrize(
    ("sides", "wave", "periodic"),
    [
        ([], "cos(pi * x)", "false"),
        (["x_min", "x_max"], "sin(pi * x)", "true"),
        (["x_min"], "sin(pi * x / 2)", "false"),
        (["x_max"], "cos(pi * x / 2)", "true"),
    ],
)
def test_adi_converges_to_the_spectral_result_in_a_closed_box(spectral, sides, wave, periodic):
    text = (
        box(1, 1, periodic=False)
        + f"""
        [species]
        a = {{ diffusivity = 0.05, background = 1, initial = "1 + {wave}", rate = "phi_a * (1 - b**2)" }}
        b = {{ diffusivity = 0.02, initial = "{wave} * cos(2 * pi * y)", rate = "-phi_a**3" }}
        [time]
        end = 0.5
    """
    )
    if sides:
        text += f"[boundary.held]\nside = {sides}\nvalue = {{ a = 1, b = 0 }}"
    errors = []
    for n in (16, 32):
        settings = [
            f"grid.x.cells={n}",
            f"grid.y.cells={n}",
            f"grid.y.periodic={periodic}",
            f"time.step={0.5 / n}",
        ]
        results = [
            solve(text, *settings, f"solver.method={method}") for method in ("adi", spectral)
        ]
        errors.append(np.abs(results[0] - results[1]).max())
    assert orders(errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("plane", [False, True])
def test_a_surface_reaction_is_second_order(plane):
    """Steady c'' = 4 c with c(1) = 1, and at x = 0 a flux -3 c^2 into each half."""
    level = (-2 / np.tanh(2) + np.sqrt(4 / np.tanh(2) ** 2 + 24 / np.sinh(2))) / 6
    text = f"""
        grid.x = {{ edges = [{-int(plane)}, 1] }}
        species.c = {{ diffusivity = 1, rate = "-4 * c" }}
        species.bound = {{ rate = "-bound" }}
        boundary.outer = {{ side = {["x_max", "x_min"][: 1 + plane]}, value = {{ c = 1 }} }}
        time = {{ end = 100, tolerance = 0.01 }}
        [boundary.catalyst]
        side = "x = 0"
        flux = {{ c = "-{3 + 3 * plane} * c**2", bound = "c**2" }}
        [output.series]
        level = "at(c, 0)"
        rate = "outflow(c, catalyst) / area(catalyst) / {3 + 3 * plane}"
        bound = "integral(bound)"
    """
    found = np.array([list(final_series(text, f"grid.x.cells={n}").values()) for n in (40, 80)])
    assert orders(np.abs(found - [level, level**2, level**2]).T) == pytest.approx(2, abs=0.1)


@pytest.mark.long
def test_a_bessel_mode_in_single_precision():
    text = """
        grid = { coordinates = "cylindrical", r = { edges = [0, 1], cells = 80 }, z = { edges = [0, 1], cells = 3 } }
        species.c = { diffusivity = { r = 1, z = 7 }, initial = 1 }
        boundary.rim = { side = "r_max", value = { c = 0 } }
        solver.precision = "single"
        output.series.level = "mean(c)"
        time.end = 0.2
    """
    roots = scipy.special.jn_zeros(0, 9)
    exact = (4 / roots**2) @ np.exp(-0.2 * roots**2)
    for setting in ["time.tolerance=1e-4", "time.step=0.002"]:
        assert final_series(text, setting)["level"] == pytest.approx(exact, rel=1e-3)
