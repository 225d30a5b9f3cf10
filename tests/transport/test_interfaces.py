"""Coefficients that jump with position, wherever a law has them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.support import box, centres, final_series, orders, solve, species
from tests.transport.test_darcy import breakthrough

K = "(1 + 99 * (x > 0.3))"
GRADED = "grid.x = { edges = [0, 0.3, 1], cells = [4, 5], grading = [1, 2] }\n"
HELD = "[boundary]\na = { side = 'x_min', value.c = 1 }\nb = { side = 'x_max', value.c = 0 }\n"
FED = "[boundary]\na = { side = 'x_min', value.c = %s }\nb = { side = 'x_max', open = 'c' }\n"


def in_series(x):
    return np.interp(x, [0, 0.3, 1], [1, 0.007 / 0.307, 0])


@pytest.mark.parametrize("test", ["x > 0.3", "x >= 0.3"])
@pytest.mark.parametrize(
    ("rate", "power"),
    [
        ("div({K} * grad(c)) / (1 + (x > 0.3))", 1),
        ("div({K} * grad(c)) / (2 + c)", 1),
        ("diff({K} * diff(c, x), x)", 1),
        ("div({K} * grad(c * abs(c)))", 2),
    ],
)
def test_layers_conduct_in_series_however_the_law_is_written(rate, power, test):
    text = GRADED + species("c", rate=rate.format(K=f"(1 + 99 * ({test}))"), initial=0.5) + HELD
    (x,) = centres(text, "time.end=0")
    assert solve(text, "time.end=20")[0] ** power == pytest.approx(in_series(x), abs=1e-5)


def test_a_tensor_refracts_at_a_layer():
    rate = f"div({K} * [diff(c, x) + diff(c, y) / 2, diff(c, x) / 2 + diff(c, y)])"
    exact = "y + (x - 0.3) * where(x > 0.3, -0.49, 0.5)"
    text = box(20, 10, periodic=False) + species("c", rate=rate)
    text += f"[boundary.all]\nside = ['x_min', 'x_max', 'y_min', 'y_max']\nvalue.c = '{exact}'"
    x, y = centres(text, "time.end=0")
    expected = y + (x - 0.3) * np.where(x > 0.3, -0.49, 0.5)
    assert solve(text, "time.end=5")[0] == pytest.approx(expected, abs=1e-4)


def test_a_jump_in_mobility_leaves_boltzmanns_distribution_of_second_order():
    errors = []
    for cells in (40, 80):
        text = box(cells, periodic=False)
        text += species("c", initial=1, rate=f"div({K} * (grad(c) + [5 * c]))")
        (x,) = centres(text, "time.end=0")
        exact = 5 * np.exp(-5 * x) / (1 - np.exp(-5))
        errors.append(np.abs(solve(text, "time.end=9")[0] - exact).max())
    assert orders(errors) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("test", ["x > 0.3", "x >= 0.3"])
@pytest.mark.parametrize("ratio", [0.5, 2])
def test_a_stream_thins_where_its_speed_jumps_and_not_before(ratio, test):
    rate = f"-div([c * where({test}, {ratio}, 1)])"
    text = box(40, periodic=False) + species("c", rate=rate) + FED % 1
    (x,) = centres(text, "time.end=0")
    assert solve(text, "time.end=6")[0] == pytest.approx(np.where(x > 0.3, 1 / ratio, 1), abs=1e-4)


def test_a_branch_may_be_undefined_beyond_its_test():
    rate = "-div([c * where(x > 0.31, 2 + sqrt(x - 0.31), 1)])"
    text = box(40, periodic=False) + species("c", rate=rate) + FED % 1
    (x,) = centres(text, "time.end=0")
    speed = np.where(x > 0.31, 2 + np.sqrt(np.abs(x - 0.31)), 1)
    assert solve(text, "time.end=3")[0] * speed == pytest.approx(1, abs=0.06)


def test_a_queue_forms_behind_a_bottleneck_that_runs_at_its_capacity():
    """The wide road's flux 2 c (1 - c) is then the narrow one's largest, 1 / 4."""
    rate = "-div([c * (1 - c) * (2 - (x > 0.5))])"
    text = box(100, periodic=False) + species("c", rate=rate, initial=0.4) + FED % 0.4
    found = solve(text, "time.end=0.5")[0]
    assert found[:20] == pytest.approx(0.4, abs=1e-4)
    assert found[30:47] == pytest.approx((1 + 0.5**0.5) / 2, abs=1e-3)


@pytest.mark.parametrize(
    ("law", "flux", "fall"),
    [
        ("H**5 * dot(grad(s), grad(s))", 1e-3, lambda depth: (1e-3 / depth**5) ** (1 / 3)),
        ("H**2 / (dot(grad(s), grad(s)) + 1e-12)**0.25", 0.3, lambda depth: 0.09 / depth**4),
    ],
)
def test_ice_and_water_cross_a_rough_bed_with_the_slope_that_their_flux_needs(law, flux, fall):
    text = box(80, periodic=False) + "[definitions]\ns = 'H + 0.3 * sin(6 * pi * x)'\n"
    text += species(
        "H", rate=f"div({law} * grad(s))", initial="1.1 - 0.3 * sin(6 * pi * x) - x / 9"
    )
    text += f"[boundary]\na = {{ side = 'x_min', flux.H = {flux} }}\n"
    text += "b = { side = 'x_max', value.H = 1 }"
    (x,) = centres(text, "time.end=0")

    def bed(x):
        return 0.3 * np.sin(6 * np.pi * x)

    exact = solve_ivp(lambda x, s: -fall(s - bed(x)), (1, 0), [1], t_eval=x[::-1], rtol=1e-9).y
    assert solve(text, "time.end=300")[0] + bed(x) == pytest.approx(exact[0, ::-1], abs=2e-3)


@pytest.mark.parametrize("capacity", ["(2 + 3 * (x > 0.3))", "(1 + c**2)"])
def test_a_capacity_divides_what_boundaries_give_and_outflow_reads(capacity):
    """A heat flux of 2 crosses the layers."""
    text = box(80, periodic=False) + species("c", rate=f"div({K} * grad(c)) / {capacity}")
    text += HELD.replace("value.c = 1", f"flux.c = '2 / {capacity}'")
    found = final_series(
        text, "time.end=20", "output.series={ hot = 'at(c, 0)', out = 'outflow(c, b)' }"
    )
    assert found == pytest.approx({"hot": 0.614, "out": 2 if "c" in capacity else 0.4}, rel=2e-4)


def test_a_wall_keeps_what_drifts_through_a_varying_porosity():
    text = box(30, periodic=False)
    text += species("c", initial=1, rate="div(grad(c) / 9 + [c]) / (1 + x + (x > 0.3))")
    held = "output.series.held=integral((1 + x + (x > 0.3)) * c)"
    assert final_series(text, "time.end=3", held)["held"] == pytest.approx(2.2, rel=1e-9)


def test_peltiers_heat_is_released_at_the_junctions():
    """A leg of 2 mm between copper, at 1 A/mm2, with one end insulated."""
    text = box(40, edges="0, 4e-3", periodic=False)
    text += """
        [definitions]
        leg = "(x > 1e-3) * (x < 3e-3)"
        seebeck = "where(leg, 2e-4, 0)"
        j = "-where(leg, 1e5, 5.9e7) * (grad(V) + seebeck * grad(T))"
        heat = "seebeck * T * j - where(leg, 1.5, 400) * grad(T)"
        [species.T]
        initial = 300
        rate = "(-div(heat) - dot(j, grad(V))) / where(leg, 1.2e6, 3.4e6)"
        [field.V]
        equation = "div(j) = 0"
        [boundary]
        cold = { side = "x_min", flux = { V = 1e6 } }
        hot = { side = "x_max", value = { T = 300, V = 0 } }
    """
    # Conduction and Joule's heat against Peltier's, below a hot junction 0.077 K above the sink.
    cold = (750 * 300.077 + 1e4 + 17) / (750 + 200)
    assert 300 - solve(text, "time.end=200")[0, 0] == pytest.approx(300 - cold, rel=0.01)


@pytest.mark.parametrize("unit", [1e-4, 1, 4e6])
def test_a_drift_beside_a_capacity_does_not_depend_on_its_units(unit):
    """The capacity cancels ahead of the jump, and leaves Ogata and Banks's front (1961)."""
    capacity = f"({unit} * (1 + (x > 0.9)))"
    rate = f"div({capacity} * grad(c)) / (500 * {capacity}) - diff(c, x)"
    text = box(200, periodic=False) + species("c", rate=rate) + FED % 1
    found, (x,) = solve(text, "time.end=0.5")[0], centres(text, "time.end=0")
    assert found == pytest.approx(breakthrough(x, 0.5, 2e-3), abs=0.01)
