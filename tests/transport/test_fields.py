"""Fields with no time derivative, variables, and reductions in the equations."""

import numpy as np
import pytest
from scipy.optimize import brentq

from mgsim.errors import InputError, RunError
from tests.support import (
    advance,
    box,
    centres,
    cli,
    final_series,
    orders,
    run,
    series,
    solve,
    species,
    started,
    written,
)

BOTH = pytest.mark.parametrize("method", ["solver.method=exponential", "solver.method=adi"])
TURN = "0, '2 * pi'"


def field(name, equation, **keys):
    return species(name, "field", equation=equation, **keys)


@BOTH
@pytest.mark.parametrize("periodic", [True, False])
def test_a_field_that_only_its_gradient_fixes_has_no_mean(method, periodic):
    text = box(64, 48, edges=TURN, periodic=periodic) + field(
        "V", "-laplacian(V) = u - 3", initial=7
    )
    text += species("u", rate="-5 * V", initial="3 + cos(2 * x) * cos(y)")
    (x, y), (u, v) = centres(text, "time.end=1"), solve(text, "time.end=1", method)
    wave = np.exp(-1) * np.cos(2 * x) * np.cos(y)
    assert u == pytest.approx(3 + wave, abs=2e-3)
    assert v == pytest.approx(wave / 5, abs=3e-4)
    assert abs(v.mean()) < 1e-9


def test_a_field_is_part_of_the_exact_linear_operator():
    """So Cahn and Hilliard's equation takes the same steps when it is written as two."""
    text, found = box(64, edges="0, 40", periodic=False) + "[time]\nend = 30\n", []
    for mu in (
        "[definitions]\nmu = 'c**3 - c - laplacian(c)'\n",
        field("mu", "mu = c**3 - c - laplacian(c)"),
    ):
        with started(
            text + mu + species("c", rate="laplacian(mu)", initial="cos(pi * x / 8) / 9")
        ) as simulation:
            found.append((advance(simulation)[0], simulation.steps, simulation.method.name))
    assert found[1][0] == pytest.approx(found[0][0], abs=1e-9)
    assert found[1][1:] == found[0][1:]


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_poisson_with_values_and_gradients_is_of_second_order(linear):
    errors = []
    for cells in (12, 24):
        text = box(cells, cells, periodic=False) + field(
            "V", "div(exp(x) * grad(V)) = exp(2 * x) * sin(y)"
        )
        text += """
            [boundary]
            held = { side = ["y_min", "y_max"], value.V = "exp(x) * sin(y)" }
            left = { side = "x_min", gradient.V = "sin(y)" }
            right = { side = "x_max", gradient.V = "3 * V - 4 * exp(1) * sin(y)" }
        """
        x, y = centres(text, "time.end=0")
        errors.append(
            np.abs(
                solve(text, "time.end=0", f"solver.linear={linear}")[0] - np.exp(x) * np.sin(y)
            ).max()
        )
    assert orders(errors) == pytest.approx(2, abs=0.25)


def test_the_flux_of_a_field_runs_down_its_gradient_whatever_the_sign_of_its_equation():
    text = (
        box(8, periodic=False)
        + "[boundary]\na = { side = 'x_min', value.V = 1 }\nb = { side = 'x_max', value.V = 0 }\n"
    )
    for equation in ("div(3 * grad(V)) = 0", "0 = div(3 * grad(V))"):
        found = final_series(
            text + field("V", equation), "time.end=0", "output.series.i=outflow(V, b)"
        )
        assert found["i"] == pytest.approx(3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_a_field_with_given_fluxes_is_of_second_order(linear, sign):
    """V = exp(x) sin(y), in a medium that conducts obliquely, and with a part that is no gradient."""
    flux = "-[2 * diff(V, x) + diff(V, y) / 2 + y, diff(V, x) / 2 + diff(V, y)]"
    sources = "exp(x) * (sin(y) + cos(y))"
    errors = []
    for cells in (16, 32):
        text = box(cells, cells, periodic=False)
        text += field("V", f"{sign} * div({flux}) = {-sign} * {sources}")
        text += """
            [boundary]
            top = { side = "y_max", value.V = "exp(x) * sin(y)" }
            left = { side = "x_min", flux.V = "-2 * V - cos(y) / 2 - y" }
            right = { side = "x_max", flux.V = "exp(1) * (2 * sin(y) + cos(y) / 2) + y" }
            bottom = { side = "y_min", flux.V = "-exp(x)" }
        """
        x, y = centres(text, "time.end=0")
        found = solve(text, "time.end=0", f"solver.linear={linear}")[0]
        errors.append(np.abs(found - np.exp(x) * np.sin(y)).mean())
    assert orders(errors) == pytest.approx(2, abs=0.25)


def test_one_side_may_give_a_field_both_a_flux_and_a_gradient():
    text = box(4, 4, periodic=False) + field("V", "div(3 * grad(V)) = 0")
    text += """
        [boundary]
        held = { side = "x_max", value.V = 0 }
        lower = { side = "x_min", flux.V = 6 }
        upper = { side = "x_min", where = "y > 0.5", gradient.V = -2 }
    """
    x, y = centres(text, "time.end=0")
    found = final_series(text, "time.end=0", "output.series.v=at(V, 0, 0.5)")
    assert solve(text, "time.end=0")[0] == pytest.approx(2 * (1 - x) + 0 * y)
    assert found["v"] == pytest.approx(2)


def test_a_flux_on_a_plane_inside_is_a_sheet_of_charge():
    text = box(10, periodic=False) + field("V", "div((1 + 2 * (x > 0.4)) * grad(V)) = 0")
    text += """
        [boundary]
        plates = { side = ["x_min", "x_max"], value.V = 0 }
        sheet = { side = "x = 0.4", flux.V = 3 }
    """
    (x,) = centres(text, "time.end=0")
    peak = 3 / (1 / 0.4 + 3 / 0.6)
    assert solve(text, "time.end=0")[0] == pytest.approx(np.interp(x, [0, 0.4, 1], [0, peak, 0]))


@pytest.mark.parametrize(
    ("equation", "conditions", "message"),
    [
        ("V = laplacian(c)", "flux.V = 1", "no way is inward"),
        ("laplacian(V) = V", "flux.V = 1, gradient.V = 1", "rules out a flux"),
        ("laplacian(V) = 0", "flux.V = 1", "has no solution"),
    ],
)
def test_a_flux_that_a_field_cannot_take_is_refused(equation, conditions, message):
    text = box(8, periodic=False) + species("c", rate="V") + field("V", equation)
    with pytest.raises(InputError, match=message):
        solve(text, "time.end=1", f"boundary.a={{ side = 'x_min', {conditions} }}")


def test_a_field_follows_a_jump_of_its_boundary_at_once():
    text = box(8, periodic=False) + field("V", "laplacian(V) = 0") + species("c", rate="V")
    text += "[boundary.a]\nside = 'x_min'\nvalue.V = 't > 0.3'"
    for steps in ("time.tolerance=1e-4", "time.step=0.25"):
        assert solve(text, "time.end=1", steps)[0] == pytest.approx(0.7, rel=1e-9)


def test_newtons_method_finds_a_junction_from_a_poor_guess():
    """Far from it, n = N: so the potential there is log(N)."""
    text = box(400, edges="-0.05, 0.05", periodic=False) + field(
        "V", "laplacian(V) = 2 * sinh(V) - 1e6 * sign(x)"
    )
    assert solve(text, "time.end=0")[0, [0, -1]] == pytest.approx([-np.log(1e6), np.log(1e6)])


@BOTH
def test_a_field_with_no_solution_is_named(method):
    text = box(16) + field("V", "laplacian(V) = c") + species("c", initial="sin(2 * pi * x)")
    with pytest.raises(InputError, match=r"field.V.equation: has no solution: the mean of -c must"):
        solve(text, "time.end=1", "species.c.initial=1 + x", method)
    with pytest.raises(RunError, match="has no solution"):
        solve(text, "time.end=1", "species.c.rate=1", method)


def test_a_nonlinear_field_with_no_solution_is_named():
    """Bratu's problem has none above 3.51."""
    text = box(32, periodic=False) + field("V", "laplacian(V) + 4 * exp(V) = 0")
    with pytest.raises(InputError, match="equation: has no solution"):
        solve(text + "[boundary.a]\nside = ['x_min', 'x_max']\nvalue.V = 0", "time.end=0")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (field("V", "laplacian(V)"), "exactly one ="),
        (field("V", "c = 1"), "does not hold V"),
        (field("c", "c = 1"), "already means a species"),
        ("[field.V]", 'Add equation = "laplacian'),
        (species("g", "variable", rate="c"), "a variable is one number"),
        (species("g", "variable", rate="x"), "a variable is one number"),
    ],
)
def test_a_table_that_makes_no_sense_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        solve(box(8) + species("c") + table, "time.end=1")


RING = box(64, edges=TURN) + species("u", diffusivity=1, rate="g", initial="1 + cos(x)")
RING += species("g", "variable", rate="-integral(u) / (2 * pi)") + "[output.series]\ng = 'g'\n"


@pytest.mark.parametrize(("method", "order"), [("exponential", 4), ("adi", 2)])
def test_a_variable_and_a_mean_keep_the_order_of_the_steps(method, order):
    found = (
        final_series(RING, "time.end=2", f"time.step={h}", f"solver.method={method}")
        for h in (0.1, 0.05)
    )
    assert orders([abs(each["g"] + np.sin(2)) for each in found]) == pytest.approx(order, abs=0.2)


@BOTH
def test_a_fast_variable_takes_few_steps(method):
    with started(RING, "time.end=2", "variable.g.rate=-1e7 * (g + mean(u))", method) as simulation:
        assert advance(simulation)[0].mean() == pytest.approx(np.exp(-2), rel=1e-3)
        assert simulation.steps < 300


@BOTH
def test_a_probe_in_a_rate(method):
    """With u = a + b cos(x), the probe at 1 gives a' = -a - b cos(1), and b' = -b."""
    text = box(64, edges=TURN) + species("u", diffusivity=1, rate="-at(u, 1)", initial="cos(x)")
    assert solve(text, "time.end=1", method)[0].mean() == pytest.approx(-np.cos(1) / np.e, rel=2e-3)


def test_a_sheet_takes_up_a_limited_bath(tmp_path):
    """Crank, The Mathematics of Diffusion (1975), equation 4.37, for a bath of twice the sheet."""
    text = box(100, periodic=False) + species("c", diffusivity=1)
    text += species("bath", "variable", rate="outflow(c, face) / 2", initial=1)
    text += "[boundary.face]\nside = 'x_max'\nvalue.c = 'bath'\n[output.series]\nheld = 'integral(c)'\nbath = 'bath'"
    run(text, tmp_path, "time.end=0.2")
    q = np.array(
        [
            brentq(lambda q: np.tan(q) + 2 * q, (n + 0.5001) * np.pi, (n + 1) * np.pi)
            for n in range(9)
        ]
    )
    exact, found = 2 / 3 * (1 - np.sum(12 / (3 + 4 * q**2) * np.exp(-0.2 * q**2))), series(tmp_path)
    assert found["held"][-1] == pytest.approx(exact, rel=2e-4)
    assert found["held"] + 2 * found["bath"] == pytest.approx(2, rel=1e-12)


def test_a_boundary_may_depend_on_its_own_outflow():
    """A resistance of 3 in series with the layer's 1."""
    text = box(10, periodic=False) + species("c", diffusivity=1)
    text += "[boundary]\na = { side = 'x_min', value.c = '1 + 3 * outflow(c, a)' }\nb = { side = 'x_max', value.c = 0 }"
    assert final_series(text, "time.end=20", "output.series.q=outflow(c, b)")["q"] == pytest.approx(
        0.25
    )


@pytest.mark.long
def test_stability_eliminates_a_field(tmp_path):
    """Keller and Segel with a fast attractant: the rate is -1 - k^2 + c k^2 / (1 + k^2)."""
    text = (
        "parameters.c = 9\ntime.end = 1"
        + box(64, edges="0, 50")
        + field("v", "laplacian(v) = v - u")
    )
    text += species("u", diffusivity=1, rate="u * (1 - u) - c * div(u * grad(v))", initial=1)
    path = written(tmp_path, text)
    printed = cli("stability", path, "--threshold", "c", "--between", 2, 10, "--output", tmp_path)
    assert "largest growth rate 3, at k = 1.41421" in printed
    assert "Turing instability for c > 4, setting in at k = 1 " in printed
    assert "0 = u - v + laplacian(v)" in cli("check", path, "--output", tmp_path / "run")


def test_stability_keeps_a_mean_fixed_under_a_wave(tmp_path):
    """At u = 1 a uniform change decays at 1, but the longest wave grows at 1 - 1 / 4."""
    text = "time.end = 1" + box(32, edges="0, '4 * pi'")
    text += species("u", diffusivity=1, rate="u * (1 + u - 2 * mean(u))", initial=1)
    printed = cli("stability", written(tmp_path, text), "--output", tmp_path)
    assert "largest growth rate 0.75, at k = 0.5 " in printed
    assert "growth rate -1 at k = 0" in printed


def test_converge_refines_a_field(tmp_path):
    text = "time.end = 0\noutput.series.middle = 'at(V, 0.5)'" + box(16, periodic=False)
    text += field("V", "laplacian(V) = V") + "[boundary.a]\nside = 'x_min'\nvalue.V = 1"
    printed = cli("converge", written(tmp_path, text), "--output", tmp_path / "out")
    (row,) = (line.split() for line in printed.splitlines() if "series middle" in line)
    error = final_series(text)["middle"] - np.cosh(0.5) / np.cosh(1)
    assert float(row[3]) == pytest.approx(abs(error), rel=0.1)


LINE = box(40, periodic=False) + "[time]\nend = 0\n[output.series]\nV = 'at(V, 1)'\n"
START = "[boundary]\nstart = { side = 'x_min', value.V = 1 }\n"


@pytest.mark.parametrize(
    ("tables", "exact"),
    [
        (field("V", "diff(V, x) = -V / 9") + START, np.exp(-1 / 9)),
        (field("V", "-V / 9 = div([V])") + START, np.exp(-1 / 9)),
        (field("V", "-laplacian(V) = n") + field("n", "n = 2 - V"), 2),
        (field("V", "integral(x * V) - laplacian(V) = 1"), 2),
        (
            field("V", "laplacian(V) = V - W")
            + field("W", "laplacian(W) = W - V - 6 * cos(pi * x)"),
            -6 / np.pi**2 / (2 + np.pi**2),
        ),
        (
            field("V", "laplacian(V) = 0")
            + START
            + "end = { side = 'x_max', gradient.V = '9e3 * V**4' }",
            0.1,
        ),
        (
            field("V", "laplacian(V) = 0")
            + field("W", "laplacian(W) = 0")
            + START.replace("V = 1", "V = 1, value.W = 0")
            + "end = { side = 'x_max', gradient = { V = '1e3 * (V - W)', W = '1e3 * (W - V)' } }",
            1001 / 2001,
        ),
    ],
    ids=[
        "first order",
        "reversed",
        "through a field",
        "through an integral",
        "together",
        "radiation",
        "contact",
    ],
)
def test_what_fixes_a_field(tables, exact):
    assert final_series(LINE + tables)["V"] == pytest.approx(exact, rel=2e-3)


def test_a_field_that_holds_only_rounding_error():
    text = "grid = { coordinates = 'spherical', r = { edges = [0, 1], cells = 20 } }\n"
    text += species("c", diffusivity=1, initial=1) + field("V", "-laplacian(V) = c - mean(c)")
    assert np.abs(solve(text, "time.end=1")[1]).max() < 1e-14


def test_a_nonlinear_field_holds_at_the_end_of_a_long_step():
    text = box(4) + field("V", "-laplacian(V) = cos(t) - V**3", initial=1)
    assert solve(text, "time.end=10") == pytest.approx(np.cbrt(np.cos(10)), rel=1e-5)


@BOTH
def test_variables_and_species_do_not_share_their_units(method):
    text = (
        box(8)
        + species("c", diffusivity=1, initial=1e20)
        + species("p", "variable", rate="q", initial=1)
    )
    text += species("q", "variable", rate="-p") + species("idle", "variable", rate="mean(c) - 1e20")
    assert solve(text, "time.end=20", method)[1] == pytest.approx(np.cos(20), abs=2e-3)
    text = (
        box(8)
        + species("c", rate="-c**2", initial=1)
        + species("n", "variable", rate="1e25 * mean(c)")
    )
    assert solve(text, "time.end=9", method)[0] == pytest.approx(0.1, rel=1e-3)


def test_stability_sees_no_pattern_in_rounding_error(tmp_path):
    text = (
        "time.end = 1"
        + box(32, edges="0, 10", periodic=False)
        + species("p", "variable", rate="mean(c) - p", initial=3)
    )
    text += species("c", diffusivity=1, rate="3 * c - p * c", initial=3)
    first = cli("stability", written(tmp_path, text), "--output", tmp_path).split("State ")[1]
    assert "  stable\n  largest growth rate -0.098696," in first


def test_a_restart_that_would_leave_old_fields_in_the_output_is_refused(tmp_path):
    text = LINE + field("V", "laplacian(V) = V") + START
    run(text, tmp_path)
    with pytest.raises(InputError, match="Use --overwrite"):
        run(text, tmp_path, "boundary.start.value.V=2", restart=True)


WIRE = """
grid.x = { edges = [0, 1], cells = 10 }
species.T.initial = 300
variable.ambient = { initial = 300, rate = 0 }
boundary.plus = { side = "x_min", value = { V = 1 } }
boundary.minus = { side = "x_max", value = { V = 0 } }
time.end = 0
output.series.current = "outflow(V, minus)"
"""


@pytest.mark.parametrize("sign", "+-")
@pytest.mark.parametrize("warmth", ["T", "ambient", "integral(T)", "at(T, 0.5)"])
def test_a_current_keeps_its_sign_though_the_law_is_negative_at_zero_kelvin(sign, warmth):
    text = WIRE + field("V", f"{sign}div(grad(V) / (1 + ({warmth} - 200) / 100)) = 0")
    assert final_series(text)["current"] == pytest.approx(0.5)


def test_a_sign_that_only_a_file_decides_is_asked_for(tmp_path):
    np.save(tmp_path / "T.npy", np.full(10, 300.0))
    text = WIRE.replace("T.initial = 300", f'T.initial = {{ file = "{tmp_path}/T.npy" }}')
    text += field("V", "div(grad(V) / (1 + (T - 200) / 100)) = 0")
    with pytest.raises(InputError, match="typical `background`"):
        final_series(text)
    assert final_series(text, "species.T.background=300")["current"] == pytest.approx(0.5)


@pytest.mark.parametrize("drift", [0, 3])
def test_the_flow_of_a_stream_function_keeps_a_uniform_state(drift):
    """It has no divergence, even beside the sides that it runs along or crosses."""
    text = f"""
    time.end = 0.1
    field.psi.equation = "laplacian(psi) = 40 * exp(x - y)"
    species.c.diffusivity = 0.01
    species.c.rate = "-div(c * [diff(psi, y), -diff(psi, x)])"
    species.c.initial = 1
    boundary.all.side = ["x_min", "x_max", "y_min", "y_max"]
    boundary.all.value = {{ c = 1, psi = "{drift} * (x + 2 * y)" }}
    output.series = {{ low = "min(c)", high = "max(c)" }}
    """
    found = final_series(text + box(9, 12, periodic=False))
    assert found == pytest.approx({"low": 1, "high": 1}, abs=1e-9)


def test_a_field_that_integrates_along_an_axis_must_balance_on_each_line():
    """As in the equation of Kadomtsev and Petviashvili."""
    text = box(8, 8) + field("w", "diff(w, x) = c") + species("c", initial="sin(2 * pi * y)")
    with pytest.raises(InputError, match=r"the mean along x of .* Start from values that balance"):
        solve(text, "time.end=1")
