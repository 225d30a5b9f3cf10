import numpy as np
import pytest
import scipy.linalg
import sympy

from mgsim.errors import RunError
from tests.support import advance, box, centres, final_series, orders, shipped, solve, started

TWO_PI = '0, "2 * pi"'
GAS = """
    [species.n]
    background = 1
    [flow]
    type = "compressible"
    density = "n"
    viscosity = 0.05
    sound_speed = 1.5
"""


@pytest.mark.parametrize("wave", [(2,), (1, -2), (2, 1, -1)])
def test_oblique_sound_and_shear_waves(wave):
    k, axes, size = np.array(wave), "xyz"[: len(wave)], 1e-9
    phase, length = (
        " + ".join(f"{n} * {x}" for n, x in zip(wave, axes, strict=True)),
        np.linalg.norm(k),
    )
    across = np.array([0.3, 0.5, -0.8][: len(k)])
    across -= k * (across @ k) / length**2
    velocity = [f"{size * a} * sin({phase})" for a in across]
    text = box(*[8] * len(k), edges=TWO_PI) + GAS
    settings = [f"flow.velocity={velocity}", f"species.n.initial=1 + {size} * cos({phase})"]
    found = solve(text, *settings, "time.end=2", "time.tolerance=1e-8") / size

    # The eigenvalues of this matrix are the roots of l^2 + 4/3 nu k^2 l + c^2 k^2.
    sound = np.array([[0, -length], [1.5**2 * length, -4 / 3 * 0.05 * length**2]])
    density, speed = scipy.linalg.expm(2 * sound)[:, 0]
    angle = np.tensordot(k, centres(text, "time.end=1"), 1)
    amplitudes = speed * k / length + across * np.exp(-2 * 0.05 * length**2)
    assert (
        np.abs(
            found - [density * np.cos(angle), *np.multiply.outer(amplitudes, np.sin(angle))]
        ).max()
        < 1e-6
    )


def manufactured(dimensions, density):
    """Every term of both equations, written out here from their definition."""
    t, axes = sympy.Symbol("t"), sympy.symbols("x y z")[:dimensions]
    x, y, z = (axes * 3)[:3]
    species = {"a": 1 + sympy.sin(x + t) * sympy.cos(y) / 9, "b": 2 + sympy.cos(z - t) / 7}
    u = [
        sympy.sin(y + x - t) / 2,
        sympy.cos(x + t) * sympy.sin(y) / 3,
        sympy.sin(z + x) * sympy.cos(t) / 4,
    ][:dimensions]
    log_rho = sympy.log(sympy.sympify(density).subs(species))
    nu, divergence = sympy.Rational(1, 5), sum(v.diff(w) for v, w in zip(u, axes, strict=True))
    force = []
    for ui, xi in zip(u, axes, strict=True):
        total = ui.diff(t) + 4 * log_rho.diff(xi) - nu * divergence.diff(xi) / 3
        for uj, xj in zip(u, axes, strict=True):
            strain = (ui.diff(xj) + uj.diff(xi) - (xi == xj) * 2 * divergence / 3) / 2
            total += uj * ui.diff(xj) - nu * (ui.diff(xj, 2) + 2 * strain * log_rho.diff(xj))
        force.append(str(total))
    text = (
        box(*[20] * dimensions, edges=TWO_PI)
        + f"""
        [flow]
        type = "compressible"
        density = "{density}"
        viscosity = 0.2
        sound_speed = 2
        velocity = {[str(v) for v in u]}
        force = {force}
        [time]
        end = 0.25
    """
    )
    for (name, c), rate, background in zip(
        species.items(), ["b - 2 * a**2", "2 - a * b"], [1, 2], strict=True
    ):
        transport = sum((c * v - c.diff(w) / 10).diff(w) for v, w in zip(u, axes, strict=True))
        source = c.diff(t) + transport - sympy.sympify(rate).subs(species)
        text += f"[species.{name}]\ndiffusivity = 0.1\nbackground = {background}\n"
        text += f'initial = "{c}"\nrate = "{rate}"\nsource = "{source}"\n'
    fields = [species["a"] - 1, species["b"] - 2, *u]
    return text, np.array([sympy.lambdify([*axes, t], f)(*centres(text), 0.25) for f in fields])


@pytest.mark.parametrize(
    ("dimensions", "density", "method", "order"),
    [
        (3, "1 + 2 * a - b / 3", "exponential", 4),
        (2, "a * sqrt(b)", "exponential", 4),
        (2, "a * sqrt(b)", "split", 2),
    ],
)
def test_order_on_a_manufactured_solution(dimensions, density, method, order):
    text, exact = manufactured(dimensions, density)
    errors = [
        np.abs(solve(text, f"solver.method={method}", f"time.step=1/{n}") - exact).max()
        for n in (20, 40)
    ]
    assert orders(errors) == pytest.approx(order, abs=0.15)


def test_shock_tube():
    text = (
        box(1024, edges="-2, 2")
        + GAS
        + """
        [output.series]
        density = "at(density, 1.35)"
        speed = "at(velocity_x, 1.35)"
        shock = "1.35 + integral(where(x > 1.35, n - 0.1, 0)) / (0.306928 - 0.1)"
    """
    )
    settings = [
        "species.n.initial=0.1 + 0.45 * (1 - tanh((abs(x) - 1) / 0.01))",
        "flow.sound_speed=1",
    ]
    settings += ["flow.viscosity=0.002", "grid.x.cells=2048", "time.tolerance=1e-3"]
    early, late = (final_series(text, *settings, f"time.end={end}") for end in (0.35, 0.5))
    assert (late["density"], late["speed"]) == pytest.approx((0.306928, 1.181141), rel=0.01)
    assert (late["shock"] - early["shock"]) / 0.15 == pytest.approx(1.751937, rel=0.01)


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_each_total_is_conserved(method):
    text = (
        box(15, 12, edges=TWO_PI)
        + GAS
        + """
        [species.dye]
        diffusivity = 0.01
        initial = "1 + noise() / 5"
        [output.series]
        gas = "integral(n)"
        dye = "integral(dye)"
    """
    )
    settings = [
        "flow.velocity=['sin(x + y) / 3', 'noise() / 20']",
        f"solver.method={method}",
        "time.step=0.02",
    ]
    before, after = (final_series(text, *settings, f"time.end={end}") for end in (0, 2))
    assert after == pytest.approx(before, rel=1e-12, abs=0)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_checkerboard_has_no_gradient_but_feels_viscosity(axis):
    board = f"sin(4 * {'xyz'[axis]})"
    text = box(8, 8, 8, edges=TWO_PI) + GAS + "[time]\nend = 1"
    pattern = np.sin(4 * centres(text)[axis])
    still = solve(text, f"species.n.initial=1 + {board} / 2")
    assert np.abs(still[0] - pattern / 2).max() + np.abs(still[1:]).max() < 1e-13
    moving = solve(text, f"flow.velocity={[board] * 3}")
    rates = 0.05 * 16 * (1 + (np.arange(3) == axis) / 3)
    assert np.abs(moving[1:] - np.multiply.outer(np.exp(-rates), pattern)).max() < 1e-13


def test_the_soliton_in_a_fluid():
    assert final_series(shipped("soliton_in_fluid_2d"))["core_X"] == pytest.approx(-2.487, rel=1e-3)


@pytest.mark.parametrize("settings", [[], ["time.step=0.01"], ["solver.method=split"]])
def test_a_density_that_reaches_zero_stops_the_run(settings):
    sink = [
        "species.n.source=-1.5 * exp(-4 * (x - 2)**2)",
        "flow.sound_speed=0",
        "flow.viscosity=0",
    ]
    with pytest.raises(
        RunError, match=r"t = 0\.66.*density reaches zero at x = 2\.01.*Most likely"
    ):
        solve(box(64, edges=TWO_PI) + GAS, *sink, "time.end=1", *settings)


def test_steps_keep_to_the_speed_of_sound_even_when_there_is_no_error_to_see():
    with started(box(64, edges=TWO_PI) + GAS, "time.end=10") as simulation:
        advance(simulation)
        assert 2 < 10 / simulation.steps * 1.5 * 31 < 2.83


def test_a_steepening_wave_warns_once_and_names_its_axis():
    settings = ["flow.velocity=[0, 'sin(y) / 2']", "flow.viscosity=0.003", "time.end=4"]
    with started(box(16, 32, edges=TWO_PI) + GAS, *settings) as simulation:
        advance(simulation)
        (warning,) = simulation.stepper.warnings
    assert "under-resolved" in warning
    assert warning.endswith("more cells to grid.y.")


def test_a_brief_change_of_density_is_not_stepped_over():
    density = "flow.density=exp(cos(x) / 1000 * (5 < t < 5.02))"
    text = box(8, edges=TWO_PI) + GAS + "[time]\nend = 9"
    exact = 1.5**2 * 0.02 / 1000 * np.sin(centres(text)[0])
    assert solve(text, density, "flow.viscosity=0")[1] == pytest.approx(exact, rel=1e-3)
