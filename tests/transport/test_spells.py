"""Explicit steps stand in for implicit ones while a front keeps those short."""

import numpy as np
import pytest
from scipy.special import erfc, lambertw

from mgsim.methods.finite_volume.general.slopes import Slopes
from mgsim.stepping.explicit import Explicit
from tests.support import advance, box, centres, solve, species, started

FEED = """
[boundary]
inlet = { side = "x_min", value.c = 1 }
outlet = { side = "x_max", open = "c" }
"""


@pytest.fixture
def times(monkeypatch):
    """Those at which an explicit step was tried."""
    found, advance = [], Explicit.advance

    def noted(self, fields, time, *rest):
        found.append(time)
        return advance(self, fields, time, *rest)

    monkeypatch.setattr(Explicit, "advance", noted)
    return found


def test_a_shock_keeps_its_speed_and_bounds_and_the_spell_ends_when_it_has_left(times):
    text = box(200, periodic=False) + species("c", rate="-div([c**2])") + FEED
    found, (x,) = solve(text, "time.end=0.6")[0], centres(text, "time.end=0")
    assert np.abs(found - (x < 0.6)).mean() < 0.003
    assert 0 <= found.min() < found.max() < 1 + 1e-4
    assert len(times) > 100
    assert solve(text, "time.end=1000")[0] == pytest.approx(1, abs=1e-9)
    assert max(times) < 1.2


def test_a_spell_ends_where_the_equation_turns_stiff(times):
    """The front then spreads with the integral of its diffusivity."""
    keys = {"diffusivity": "1e-3 * exp(200 * (t - 0.3))", "rate": "-div([c])"}
    text = box(400, periodic=False) + species("c", initial="erfc((x - 0.2) / 0.01) / 2", **keys)
    found, (x,) = solve(text + FEED, "time.end=0.33")[0], centres(text, "time.end=0")
    width = np.sqrt(1e-4 + 4e-3 * np.exp(6) / 200)
    assert found == pytest.approx(erfc((x - 0.53) / width) / 2, abs=0.002)
    assert 0.29 < max(times) < 0.325


PLANE = box(64, 64, periodic=False)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_the_radius_of_coupled_species_in_any_units(unit):
    """On a chequerboard the Laplacian is -8 / h^2, and the matrix of diffusivities has 1 and 3."""
    a = species("a", rate=f"laplacian(2 * a + b / {unit})", initial="1 + x")
    b = species("b", rate=f"laplacian({unit} * a + 2 * b)", initial=f"{unit} * y")
    with started(PLANE + a + b, "time.end=1", "solver.method=adi") as simulation:
        fields = np.array([simulation.field(name) for name in "ab"])
        radius = simulation.stepper.integrator.linear.evolution.radius(fields, 0.0)
    assert radius == pytest.approx(3 * 8 * 64**2, rel=1e-6)


def test_a_short_run_on_a_large_grid_needs_no_jacobian(monkeypatch):
    monkeypatch.delattr(Slopes, "_chain")
    rate = "div((1 + y) * [diff(c, x), 0])"
    text = PLANE + species("c", rate=rate, initial="cos(pi * x)")
    settings = "time.end=0.01", "solver.method=adi"
    x, y = centres(text, *settings)
    exact = np.cos(np.pi * x) * np.exp(-(1 + y) * np.pi**2 * 0.01)
    assert solve(text, *settings)[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("screening", [0, 5], ids=["floating", "screened"])
def test_explicit_steps_solve_for_a_linear_field(times, screening):
    """A wave of c makes one of p that is 1 / (k^2 + screening) times as high."""
    c = species("c", rate="laplacian(c / 100 + 2 * p)", initial="cos(pi * x) * cos(pi * y)")
    p = species("p", "field", equation=f"laplacian(p) - {screening} * p = -c")
    settings = "time.end=0.5", "solver.method=adi"
    found, (x, y) = solve(PLANE + c + p, *settings), centres(PLANE + c + p, *settings)
    square = 2 * (128 * np.sin(np.pi / 128)) ** 2
    share = 1 / (square + screening)
    wave = np.cos(np.pi * x) * np.cos(np.pi * y) * np.exp(-0.5 * square * (0.01 + 2 * share))
    assert found[0] == pytest.approx(wave, abs=1e-5)
    assert found[1] == pytest.approx(share * found[0], abs=1e-12)
    assert max(times) > 0.4


@pytest.mark.parametrize("flux", ["(1 + c**2) * grad(p)", "(1 + t) * grad(p)", "exp(p) * grad(p)"])
def test_any_other_field_keeps_the_steps_implicit(times, flux):
    c = species("c", rate="-p", initial="cos(pi * x)")
    solve(PLANE + c + species("p", "field", equation=f"div({flux}) - p = -c"), "time.end=0.01")
    assert not times


def test_stiffness_that_only_long_waves_of_a_field_have_ends_a_spell(times):
    """c follows its source closely, with the lag 1 / rate."""
    c = species("c", rate="cos(pi * x) * sin(t) - 1e5 * p")
    text = PLANE + c + species("p", "field", equation="laplacian(p) - p = -c")
    with started(text, "time.end=3", "solver.method=adi") as simulation:
        found = advance(simulation)[0]
        assert simulation.steps < 1500
    rate = 1e5 / (1 + np.pi**2)
    assert found.max() == pytest.approx((np.sin(3) - np.cos(3) / rate) / rate, rel=1e-3)
    assert times


@pytest.mark.parametrize(("constant", "is_explicit"), [(1, True), (1e-9, False)])
def test_a_saturating_sink_is_explicit_only_if_it_is_mild_where_it_ends(
    times, constant, is_explicit
):
    text = PLANE + species("c", rate=f"1e-6 * laplacian(c**2) - c / (c + {constant})", initial=0.5)
    found = solve(text, "time.end=1", "solver.method=adi")[0]
    exact = lambertw(0.5 * np.exp(-0.5)).real if is_explicit else 0
    assert found == pytest.approx(exact, abs=2e-5)
    assert any(0.1 < time < 0.4 for time in times) == is_explicit


def test_a_trace_comes_back_in_time_after_explicit_steps(times):
    """The half that crashes falls to exp(-20) of the other."""
    rate = "1e-30 * laplacian(c**2) + c * (1 - c) * where(y < 0.5, 0, 20 * (t - sqrt(2)))"
    text = PLANE + species("c", rate=rate, initial=0.5)
    found = solve(text, "time.end=2 * sqrt(2)", "solver.method=adi")[0]
    assert found == pytest.approx(0.5, abs=0.02)
    assert max(times) > 0.5
