"""Steady states and their eigenvalues, against exact ones and against runs in time."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import mgsim
from mgsim.errors import RunError
from tests.steady.problems import (
    ADI,
    BRUSSELATOR,
    NAGUMO,
    PINNING,
    allen_cahn,
    bratu,
    eigenvalues,
    steady,
)
from tests.support import advance, box, centres, final_series, shipped, snapshot, species, started

LINE = box(32, edges='0, "2 * pi"')


def test_the_soliton_on_a_line(tmp_path):
    """The value is that of a dense cosine collocation. Its translation is no instability."""
    found = steady(shipped("soliton_1d"), tmp_path, "grid.x.cells=1024", modes=1)
    assert eigenvalues(found) == pytest.approx([-0.0421755], rel=1e-4)
    assert (found["is_stable"], found["speeds"], found["warnings"]) == (True, {"x": 0}, [])


@pytest.mark.parametrize("method", ["exponential", "differences", "adi"])
def test_a_front_is_found_with_its_speed(tmp_path, method):
    found = steady(NAGUMO, tmp_path, f"solver.method={method}", modes=1)
    assert found["speeds"]["x"] == pytest.approx(0.05, rel=2e-3 if method == "adi" else 1e-6)
    assert found["is_stable"]


def test_a_mode_keeps_its_part_along_a_symmetry(tmp_path):
    """The pulse 1.5 sech^2(x / 2) grows at 5/4, as sech^3(x / 2). A second species trails it, so
    that this mode is not at right angles to a translation.
    """
    text = "time.end = 0" + box(96, edges="-15, 15")
    text += species("u", diffusivity=1, rate="u**2 - u", initial="1.4 / cosh(x / 2)**2")
    text += species("v", rate="u - v - 3 * diff(v, x)")
    found, fields = steady(text, tmp_path, modes=1), snapshot(tmp_path)
    assert eigenvalues(found) == pytest.approx([1.25], rel=1e-5)
    shape = np.cosh(centres(text)[0] / 2) ** -3
    assert fields["mode1_u"] / fields["mode1_u"].max() == pytest.approx(
        shape / shape.max(), abs=1e-4
    )


@pytest.mark.parametrize(
    ("wavenumber", "kind", "speed"), [(1 / 4, "x", -7 / 4), (0, "phase(u, v)", 1 / 2)]
)
def test_ginzburg_landau_turns(tmp_path, wavenumber, kind, speed):
    """A = sqrt(1 - k^2) exp(i (k x + (1/2 - k^2) t))"""
    text = 'time.end = 0\ndefinitions.q = "u**2 + v**2"\noutput.series.q = "mean(q)"'
    text += box(32, edges='0, "8 * pi"')
    for a, b, sign, wave in [("u", "v", -1, "cos"), ("v", "u", 1, "sin")]:
        rate = f"{a} + laplacian({a} + {sign} * {b} / 2) - q * ({a} - {sign} * {b} / 2)"
        text += species(a, rate=rate, initial=f"0.9 * {wave}({wavenumber} * x)")
    found = steady(text, tmp_path, modes=2)
    assert found["speeds"] == pytest.approx({kind: speed})
    assert found["series"]["q"] == pytest.approx(1 - wavenumber**2)
    assert found["is_stable"]


def test_a_level_that_rises_for_ever_gets_a_warning(tmp_path):
    text = "time.end = 0" + LINE + species("h", diffusivity=1, rate="0.3 + cos(x)")
    found = steady(text, tmp_path, modes=2)
    assert found["speeds"] == pytest.approx({"level(h)": 0.3})
    assert "rises by 0.3" in found["warnings"][0]
    assert eigenvalues(found) == pytest.approx([-1, -1])


def test_every_copy_of_an_eigenvalue_is_found(tmp_path):
    found = steady(allen_cahn(box(12, 12, edges='0, "2 * pi"')), tmp_path, modes=9)
    assert eigenvalues(found) == pytest.approx([0.5, *[-0.5] * 4, *[-1.5] * 4])
    assert found["is_stable"] is False


@pytest.mark.parametrize(("method", "dense"), [("exponential", 0), ("adi", 0), ("adi", 999)])
def test_a_fast_oscillation_is_not_hidden_by_slow_decay(tmp_path, monkeypatch, method, dense):
    """Dozens of stable eigenvalues are nearer to zero than the unstable pair, and a crowd
    of stable pairs lies just beside it.
    """
    text = "time.end = 0" + box(64, edges="0, 10", periodic=False)
    text += species("w", diffusivity=1, rate="-w / 10")
    text += species("u", diffusivity=1, rate="u / 100 - 300 * v")
    text += species("v", diffusivity=2, rate="v / 100 + 300 * u")
    monkeypatch.setattr("mgsim.solvers.steady.searches._MOST_DENSE", dense)
    found = steady(text, tmp_path, f"solver.method={method}", modes=2)
    assert eigenvalues(found) == pytest.approx([0.01 + 300j, 0.01 - 300j], abs=1e-4)


@pytest.mark.parametrize("settings", [[], [ADI]])
def test_a_total_is_kept_and_the_state_stays(tmp_path, settings):
    found = steady(PINNING, tmp_path / "steady", *settings, modes=1)
    assert found["conserved"] == ["a + b in total"]
    assert found["series"]["mass"] == pytest.approx(2.268, rel=1e-12)
    assert found["is_stable"]
    start = [f"species.{c}.initial={tmp_path}/steady/fields/000000.h5" for c in "ab"]
    later = final_series(PINNING, *settings, *start, "time.end=500")
    assert later == pytest.approx(found["series"], rel=1e-6)


def test_an_unstable_state_is_left_at_its_rate(tmp_path):
    """Bratu's upper solution is 2 log(cosh(z / 4) / cosh(z (x - 1/2) / 2)), z = sqrt(6) cosh(z / 4)."""
    z = brentq(lambda z: z - math.sqrt(6) * math.cosh(z / 4), 5, 20)
    found = steady(bratu(201), tmp_path, "species.u.initial=2 * sin(pi * x)", modes=1)
    assert found["series"]["peak"] == pytest.approx(2 * math.log(math.cosh(z / 4)), rel=1e-4)
    (rate,), fields = eigenvalues(found).real, snapshot(tmp_path)
    with started(bratu(201), f"time.end={4 / rate}", "time.tolerance=1e-8") as simulation:
        simulation.replace_fields({"u": fields["u"] + 1e-5 * fields["mode1_u"]})
        advance(simulation)
        growth = (simulation.field("u") - fields["u"]).max() / (1e-5 * fields["mode1_u"].max())
    assert math.log(growth) == pytest.approx(4, rel=0.002)


def test_what_each_cell_keeps_and_a_variable(tmp_path):
    """A bound enzyme in a bath that is fed. At the root, E S = C and 1 - bath = mean(C) / 2."""
    text = """
    time.end = 0
    grid.x = { edges = [0, 1], cells = 16 }
    variable.bath.rate = "1 - bath - mean(bath - S)"
    species.S = { diffusivity = 1, rate = "bath - S - E * S + C / 2" }
    species.E = { rate = "C - E * S", initial = 2 }
    species.C = { rate = "E * S - C" }
    output.series = { S = "mean(S)", bath = "bath" }
    """
    value = brentq(lambda s: 1 - s - 2 * s / (1 + s), 0, 1)
    for settings in ([], [ADI]):
        found = steady(text, tmp_path, *settings, modes=1)
        assert found["conserved"] == ["E + C in each cell"]
        assert found["series"] == pytest.approx({"S": value, "bath": 1 - value / (1 + value)})
        assert found["is_stable"]


def test_a_field_is_eliminated(tmp_path):
    """Keller and Segel's model with a fast signal: a wave grows at k^2 (3 / (1 + k^2) - 1)."""
    text = 'time.end = 0\nfield.v.equation = "laplacian(v) = v - u"\noutput.series.v = "mean(v)"'
    text += LINE + species("u", diffusivity=1, rate="-div(3 * u * grad(v))", initial=1)
    found = steady(text, tmp_path, modes=4)
    assert eigenvalues(found) == pytest.approx([0.5, 0.5, -1.6, -1.6])
    assert found["series"]["v"] == pytest.approx(1)


def test_a_dead_core(tmp_path):
    """With the rate 48 sqrt(c), c = (1 - 2 x)^4 up to x = 1/2."""
    text = """
    time.end = 0
    grid.x = { edges = [0, 1], cells = 200 }
    species.c = { diffusivity = 1, rate = "-48 * sqrt(c)", initial = 1 }
    boundary.skin = { side = "x_min", value = { c = 1 } }
    output.series = { uptake = "-outflow(c, skin)", least = "min(c)" }
    """
    found = steady(text, tmp_path, modes=0)
    assert found["series"] == pytest.approx({"uptake": 8, "least": 0}, rel=1e-3, abs=1e-12)


def test_a_closure_has_the_state_of_its_own_scheme(tmp_path):
    found = steady(shipped("cmc_counterflow"), tmp_path, modes=1)
    own = final_series(shipped("cmc_counterflow"), "cmc.scheme=steady")
    assert found["series"] == pytest.approx(own, rel=1e-7, abs=1e-12)
    assert found["is_stable"]


def test_a_pattern_that_is_lost_gets_a_warning(tmp_path):
    found = steady(allen_cahn(LINE, "cos(x)"), tmp_path, "parameters.r=-1", modes=1)
    assert found["is_uniform"]
    assert "pattern was lost" in found["warnings"][0]


def test_a_bifurcation_is_not_called_stable(tmp_path):
    found = steady(allen_cahn(LINE), tmp_path, "parameters.r=0", modes=1)
    assert found["is_stable"] is None
    assert "not known" in found["warnings"][0]


def test_where_there_is_no_steady_state(tmp_path):
    with pytest.raises(mgsim.RunError, match=r"No steady state.*residual is .* rate of u at x"):
        steady(bratu(16), tmp_path, "parameters.lam=4", ADI)
    assert not list(tmp_path.glob("fields/*"))


def test_a_complex_mode_has_both_parts(tmp_path):
    """J v = lambda v in every cell, for the matrix of the first sine."""
    found, fields = steady(BRUSSELATOR, tmp_path, modes=1), snapshot(tmp_path)
    mode = np.array([fields[f"mode1_{c}"] + 1j * fields[f"mode2_{c}"] for c in "XY"])
    matrix = np.array([[4.45, 4], [-5.45, -4]]) - np.diag([0.008, 0.004]) * (np.pi / 0.45) ** 2
    assert np.abs(mode).max() > 0
    assert matrix @ mode == pytest.approx(
        eigenvalues(found)[0] * mode, abs=1e-5 * np.abs(mode).max()
    )


def test_a_variable_beside_a_solid(tmp_path):
    text = """
    time.end = 0
    region.grain = { where = "x + y < 0.7", solid = true }
    species.c = { diffusivity = 1, rate = "bath - 2 * c" }
    variable.bath = { initial = 1, rate = "3 - bath - mean(c)" }
    output.series = { bath = "bath", c = "mean(c)" }
    """
    found = steady(text + box(8, 7, periodic=False), tmp_path, modes=2)
    assert found["series"] == pytest.approx({"bath": 2, "c": 1})
    assert eigenvalues(found) == pytest.approx(-1.5 + np.array([1j, -1j]) * 0.75**0.5, rel=1e-4)


def test_a_field_whose_sources_have_all_died_away(tmp_path):
    text = """
    time.end = 0.02
    field.V.equation = "-laplacian(V) = u - mean(u)"
    species.u = { diffusivity = "1 + x", rate = "-u", background = 1, initial = "1 + x" }
    output.series.u = "max(u)"
    """
    found = steady(text + box(8, 7, periodic=False), tmp_path, ADI, modes=0)
    assert (found["series"]["u"], found["warnings"][1:]) == (pytest.approx(0, abs=1e-9), [])


def test_a_floating_field_adds_no_eigenvalue(tmp_path):
    """It only follows u, as -laplacian(V) = u - mean(u). In a unit ball, tan k = k."""
    text = """
    time.end = 0
    grid = { coordinates = "spherical", r = { edges = [0, 1], cells = 30 } }
    field.V.equation = "-laplacian(V) = u - mean(u)"
    species.u = { diffusivity = 1, rate = "2 - 3 * u + mean(v) + cos(2 * pi * r)", initial = 1 }
    species.v = { diffusivity = 1, rate = "u - v", initial = 1 }
    """
    found, square = steady(text, tmp_path, modes=4), 4.493409**2
    expected = [-2 + 2**0.5, -2 - 2**0.5, -1 - square, -3 - square]
    assert eigenvalues(found) == pytest.approx(expected, rel=3e-3)
    assert eigenvalues(found)[:2] == pytest.approx(expected[:2], rel=1e-6)


RUNAWAY = """
time.end = 0
grid = { coordinates = "spherical", r = { edges = [0, 1], cells = 8 } }
species.u = { diffusivity = 2, rate = "2 - 2 * u - u**2 / 2 + 2 * w + mean(v)", initial = 1 }
species.v = { diffusivity = 1, rate = "u - v", initial = 1 }
variable.w = { rate = "mean(v * u) - w", initial = 1 }
"""


@pytest.mark.parametrize("settings", [[], ["species.u.diffusivity=1 + u**2"]])
def test_a_state_that_runs_away_is_not_taken_for_steady(tmp_path, settings):
    """A uniform one would need 3 u^2 / 2 - u + 2 = 0."""
    with pytest.raises(RunError, match="No steady state was found"):
        steady(RUNAWAY, tmp_path, *settings, modes=0)


@pytest.mark.parametrize("method", ["exponential", "adi"])
def test_a_ground_state_keeps_its_norm(tmp_path, method):
    """A harmonic oscillator has the levels n + 1/2."""
    text = """
    time.end = 0
    grid.x = { edges = [-7, 7], cells = 280 }
    definitions.H = "(x**2 * u - laplacian(u)) / 2"
    species.u = { rate = "u * integral(u * H) / integral(u**2) - H", initial = "exp(-(x - 1)**2)" }
    output.series = { norm = "integral(u**2)", level = "integral(u * H) / integral(u**2)" }
    """
    summary = steady(text, tmp_path, f"solver.method={method}", modes=3)
    assert summary["conserved"] == ["u**2 in total"]
    assert summary["series"]["norm"] == pytest.approx(np.sqrt(np.pi / 2), 1e-9)
    assert summary["series"]["level"] == pytest.approx(0.5, 1e-3)
    assert eigenvalues(summary) == pytest.approx([-1, -2, -3], 1e-3)
