"""Transport laws against exact and published solutions, by each discretisation that applies."""

import numpy as np
import pytest

from tests.problems import KDV
from tests.support import advance, box, centres, final_series, shipped, solve, species, started

TURN = "0, '2 * pi'"


@pytest.fixture(params=["exponential", "adi"])
def method(request):
    return request.param


def by(method, text, *settings, finer=4):
    """The cells' centres and the fields. Finite volumes get more cells along each axis."""
    if method == "adi":
        cells = centres(text, *settings)[0].shape
        settings += tuple(f"grid.{a}.cells={finer * n}" for a, n in zip("xyz", cells, strict=False))
    return *centres(text, *settings), solve(text, *settings, f"solver.method={method}")


@pytest.mark.parametrize("law", ["-u * diff(u, x)", "-div([u**2 / 2])"])
@pytest.mark.parametrize("flow", [[], ["flow.type=prescribed"]])
def test_burgers(law, flow, method):
    text = box(128, edges=TURN)
    text += species("u", diffusivity=0.1, rate=law, initial="0.2 * sin(x) / (1.1 + cos(x))")
    (x, (u,)), decay = by(method, text, "time.end=2", *flow), np.exp(-0.2)
    assert u == pytest.approx(0.2 * decay * np.sin(x) / (1.1 + decay * np.cos(x)), abs=1e-4)


def test_a_soliton_of_korteweg_and_de_vries(method):
    x, (u,) = by(method, KDV, "time.end=1", finer=8)
    assert u == pytest.approx(2 / np.cosh(x - 4) ** 2, abs=2e-3)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(
    ("law", "growth"),
    [
        ("-laplacian(u + laplacian(u)) - dot(grad(u), grad(u)) / 2", lambda k2: k2 - k2**2),
        (
            "-0.7 * u - 2 * laplacian(u) - laplacian(laplacian(u)) - u**3",
            lambda k2: 0.3 - (1 - k2) ** 2,
        ),
    ],
    ids=["Kuramoto-Sivashinsky", "Swift-Hohenberg"],
)
def test_small_waves_grow_at_their_rate(law, growth, periodic, method):
    """Finite volumes have the rate of their own k^2, which is (2 sin(k h / 2) / h)^2."""
    text = box(16, 12, edges="0, '8 * pi'", periodic=periodic)
    text += species("u", rate=law, initial="1e-9 * cos(x / 2) * cos(3 * y / 4)")
    x, y, (u,) = by(method, text, "time.end=5", "time.tolerance=1e-7", finer=1)
    k, h = np.array([1 / 2, 3 / 4]), 8 * np.pi / np.array([16, 12])
    square = np.sum((2 * np.sin(k * h / 2) / h if method == "adi" else k) ** 2)
    exact = np.exp(5 * growth(square)) * np.cos(x / 2) * np.cos(3 * y / 4)
    assert 1e9 * u == pytest.approx(exact, abs=1e-6 if method == "exponential" else 1e-5)


def test_a_plane_wave_of_ginzburg_and_landau(method):
    text = box(32, edges="0, '8 * pi'") + '[definitions]\nn = "a**2 + b**2"\n'
    text += species(
        "a", rate="a + laplacian(a - b / 2) - n * (a + b / 2)", initial="sqrt(15/16) * cos(x/4)"
    )
    text += species(
        "b", rate="b + laplacian(b + a / 2) - n * (b - a / 2)", initial="sqrt(15/16) * sin(x/4)"
    )
    x, (a, b) = by(method, text, "time.end=5")
    assert a + 1j * b == pytest.approx(np.sqrt(15 / 16) * np.exp(1j * (x / 4 + 35 / 16)), abs=1e-3)


def test_a_kink_of_the_sine_gordon_equation(method):
    text = box(256, edges="-20, 20", periodic=False) + '[definitions]\ns = "x / sqrt(0.75)"\n'
    text += species("u", rate="v", initial="4 * atan(exp(s))")
    text += species("v", rate="laplacian(u) - sin(u)", initial="-sech(s) / sqrt(0.75)")
    x, (u, _) = by(method, text, "time.end=8", finer=8)
    assert u == pytest.approx(4 * np.arctan(np.exp((x - 4) / np.sqrt(0.75))), abs=2e-3)


def test_a_diffusivity_that_varies_with_position():
    text = box(400, edges="-5, 5", periodic=False)
    text += species("c", diffusivity="1.01 + tanh(x)", initial=1)
    text += '[boundary.ends]\nside = ["x_min", "x_max"]\nvalue = { c = 0 }'
    found = final_series(text, "time.end=100", "output.series.total=integral(c)")
    assert found["total"] == pytest.approx(0.86617, rel=3e-4)


def test_the_porous_medium_of_barenblatt(method):
    text = box(200, edges="-10, 10", periodic=False)
    text += species("u", diffusivity="2 * max(u, 0)", initial="max(1 - x**2 / 12, 0)")
    x, (u,) = by(method, text, "time.end=7", finer=1)
    errors = np.abs(u - np.maximum(1 - x**2 / 48, 0) / 2)
    assert errors[np.abs(x) < 6].max() < 2e-4
    assert errors.max() < 5e-3


@pytest.mark.parametrize(
    ("grid", "square"),
    [
        ("grid = { coordinates = 'cylindrical', r = { edges = [0, 8], cells = 160 } }\n", "r**2"),
        (box(48, 48, edges="0, 8", periodic=False), "(x**2 + y**2)"),
    ],
    ids=["radial", "flat"],
)
def test_a_porous_medium_keeps_its_front_by_default(grid, square):
    text = grid + species("u", rate="laplacian(u**2)", initial=f"max(1 - {square} / 16, 0)")
    (u,), squares = solve(text, "time.end=3"), sum(x**2 for x in centres(text, "time.end=3"))
    errors = np.abs(u - np.maximum(1 - squares / 32, 0) / 2)
    assert errors[squares < 25].max() < 5e-4
    assert errors.max() < 1e-2
    assert u.min() >= 0
    assert u[squares > 6.5**2].max() < 1e-12


def test_a_jump_in_conductivity():
    text = box(51, periodic=False) + species("T", diffusivity="where(T > 273, 1, 2)", initial=273)
    text += """
        [boundary]
        hot = { side = "x_min", value = { T = 283 } }
        cold = { side = "x_max", value = { T = 263 } }
        [output.series]
        middle = "at(T, 0.5)"
        flux = "outflow(T, cold)"
    """
    assert final_series(text, "time.end=5") == pytest.approx(
        {"middle": 270.5, "flux": 30}, rel=1e-6
    )


def test_the_growth_rate_of_keller_and_segel(method):
    text = (
        box(16, edges="0, '2 * pi'", periodic=False)
        + "[output.series]\nu = 'mean(u * cos(x / 2))'\n"
    )
    law = "u * (1 - u) - div(4 * u / (1 + u**2) * grad(v))"
    text += species("u", diffusivity=1, rate=law, background=1, initial="1 + 1e-7 * cos(x / 2)")
    text += species("v", diffusivity=1, rate="u - v / 10", background=10)
    settings = (
        "time.end=30",
        f"solver.method={method}",
        f"grid.x.cells={200 if method == 'adi' else 16}",
    )
    with started(text, *settings, "time.tolerance=1e-6") as simulation:
        early, late = (advance(simulation, end)[0, 0] for end in (20, 30))
    assert np.log(late / early) / 10 == pytest.approx(0.0381527, rel=1e-4)


def test_chemotaxis(method):
    """The value at the middle comes from an independent calculation."""
    text = box(400, edges="-6, 6", periodic=False)
    text += species("n", diffusivity=2, rate="-div(0.2 * n * grad(a))", initial="exp(-x**2)")
    text += species("a", diffusivity=5.5, rate="(n - a) / 2", initial="cos(pi * x)")
    series = "output.series={ middle = 'at(n, 0)', total = 'integral(n)' }"
    assert final_series(text, "time.end=0.1", series, f"solver.method={method}") == {
        "middle": pytest.approx(0.75196, rel=1e-4),
        "total": pytest.approx(np.sqrt(np.pi), rel=1e-13),
    }


def test_the_double_layer_of_gouy_and_chapman():
    text = box(200, edges="0, 14", periodic=False) + species(
        "V", "field", equation="laplacian(V) = sinh(V)"
    )
    text += "[boundary.wall]\nside = 'x_min'\nvalue = { V = 4 }"
    x, (found,) = by("adi", text, "time.end=0", "grid.x.grading=50", finer=1)
    assert found == pytest.approx(4 * np.arctanh(np.tanh(1) * np.exp(-x)), abs=3e-4)


def test_ions_settle_into_that_double_layer():
    """Grahame's equation gives the charge: 2 sinh(V / 2) in these units."""
    found = final_series(shipped("double_layer"))
    assert found["charge"] == pytest.approx(found["grahame"], rel=1e-3)


def test_a_mean_in_a_rate(method):
    text = box(32, edges=TURN) + species(
        "u", diffusivity=1, rate="u * (1 - mean(u))", initial="(1 + cos(x) / 2) / 2"
    )
    x, (u,) = by(method, text, "time.end=2")
    assert u == pytest.approx((1 + np.exp(-2) * np.cos(x) / 2) / (1 + np.exp(-2)), abs=1e-4)


def test_feedback_from_a_probe():
    text = box(50, edges="0, 10", periodic=False) + species("c", diffusivity=1)
    text += "[boundary.inlet]\nside = 'x_min'\nvalue = { c = '1 - at(c, 10) / 2' }"
    assert solve(text, "time.end=1000")[0] == pytest.approx(2 / 3, rel=1e-6)


def test_a_tubular_reactor_has_the_outlet_of_danckwerts():
    text = box(200, edges="0, 0.1", periodic=False) + species(
        "c", diffusivity=2.2e-4, rate="-0.12 * c"
    )
    text += """
        [flow]
        type = "prescribed"
        velocity = [0.1]
        [boundary]
        inlet = { side = "x_min", flux = { c = 0.2 } }
        outlet = { side = "x_max", open = ["c"] }
    """
    peclet = 0.1 * 0.1 / 2.2e-4
    q = np.sqrt(1 + 4 * 0.12 / peclet)
    exact = (
        8
        * q
        * np.exp(peclet / 2)
        / ((1 + q) ** 2 * np.exp(q * peclet / 2) - (1 - q) ** 2 * np.exp(-q * peclet / 2))
    )
    found = final_series(text, "time.end=20", "output.series.c=outflow(c, outlet) / 0.1")
    assert found["c"] == pytest.approx(exact, rel=1e-6)


def test_a_flat_porous_medium_by_spectra():
    text = box(48, 48, edges="0, 8", periodic=False)
    text += species("u", diffusivity="2 * max(u, 0)", initial="max(1 - (x**2 + y**2) / 16, 0)")
    x, y, (u,) = by("exponential", text, "time.end=3")
    errors = np.abs(u - np.maximum(1 - (x**2 + y**2) / 32, 0) / 2)
    assert errors[x**2 + y**2 < 25].max() < 5e-4
