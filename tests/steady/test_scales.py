"""Rates and species of very different sizes, and symmetries and totals that only nearly hold."""

import math

import pytest

from tests.steady.problems import ADI, branch, eigenvalues, events, steady
from tests.support import box, species, table

# A cell of a micron, in SI units. Diffusion is a hundred million times faster than the reactions.
CELL = "time.end = 0" + box(8, edges="0, 1e-6", periodic=False)
SWITCH = "parameters.p = 0.3\n" + CELL
SWITCH += species("u", diffusivity=1e-9, rate="(p + (u - 2) - (u - 2)**3) / 1e4", initial=1.2)


@pytest.mark.parametrize("settings", [[], pytest.param([ADI], marks=pytest.mark.long)])
def test_fast_diffusion_does_not_hide_a_slow_instability(tmp_path, settings):
    middle = "parameters.p=0", "species.u.initial=2.01"
    found = steady(SWITCH, tmp_path / "steady", *settings, *middle, modes=2)
    assert eigenvalues(found)[0] == pytest.approx(1e-4, rel=1e-4)
    assert found["is_stable"] is False
    found = branch(SWITCH, tmp_path / "branch", "p", 0.3, 0.4, *settings)
    assert (events(found, "type"), events(found)) == (["fold"], pytest.approx([2 / 27**0.5]))
    assert table(tmp_path / "branch/branch.csv")[-1]["branch.unstable"] == "1"


def test_equal_diffusivities_make_no_phase(tmp_path):
    text = CELL + '[output.series]\nu = "mean(u)"\n'
    text += species("u", diffusivity=1e-9, rate="(0.1 - u + u**2 * v) / 100", initial=1)
    text += species("v", diffusivity=1e-9, rate="(1 - u**2 * v) / 100", initial=1)
    found = steady(text, tmp_path, modes=2)
    assert (found["series"]["u"], found["is_stable"]) == (pytest.approx(1.1), True)


def test_a_slight_loss_at_a_wall_fixes_a_level(tmp_path):
    text = """
    time.end = 0
    grid.x = { edges = [0, 1], cells = 20 }
    species.T = { diffusivity = 1, rate = 1e-3 }
    boundary.skin = { side = "x_max", flux = { T = "-T / 1e4" } }
    output.series.T = "at(T, 1)"
    """
    found = steady(text, tmp_path, modes=1)
    assert (found["series"]["T"], found["speeds"]) == (pytest.approx(10), {})


def test_a_slight_slope_pins_a_front(tmp_path):
    """The force g x moves tanh(x / sqrt 2) at 3 g x / sqrt 2."""
    text = "time.end = 0" + box(128, edges="-15, 15", periodic=False)
    text += species("u", diffusivity=1, rate="u - u**3 - x / 1e4", initial="tanh(x / sqrt(2))")
    assert eigenvalues(steady(text, tmp_path, modes=1)) == pytest.approx(
        [3e-4 / math.sqrt(2)], rel=0.01
    )


def test_a_trace_beside_water(tmp_path):
    text = CELL + species("W", initial=5e4, rate="5e4 - W")
    text += (
        species("R", initial=1e-11, rate="1e-11 - 4e11 * R**2") + '[output.series]\nR = "mean(R)"'
    )
    assert steady(text, tmp_path, modes=0)["series"]["R"] == pytest.approx(5e-12, rel=1e-8, abs=0)


def test_a_bound_enzyme_in_one_layer(tmp_path):
    """Far above K_M = 1e-6, all of it works, and all of the product leaves through the film."""
    text = """
    time.end = 0
    grid.x = { edges = [0, 1e-5, 3e-5], cells = [8, 8] }
    species = { S.diffusivity = 3e-10, P.diffusivity = 7e-10, E.initial = 1e-3, ES = {} }
    region.film = { where = "x > 1e-5", absent = ["E", "ES"] }
    reaction.binding = { equation = "S + E -> ES", rate_constant = 1e7 }
    reaction.turnover = { equation = "ES -> E + P", rate_constant = 10 }
    boundary.sample = { side = "x_max", value = { S = 1, P = 0 } }
    output.series.flux = "outflow(P, sample)"
    """
    found = steady(text, tmp_path, modes=1)
    assert found["conserved"] == ["E + ES in each cell"]
    assert found["series"]["flux"] == pytest.approx(1e-7, rel=1e-5, abs=0)


def test_the_key_may_weigh_a_total(tmp_path):
    text = """
    parameters.V = 1
    time.end = 10
    grid.x = { edges = [0, 1], cells = 8 }
    species.n.diffusivity = 1
    variable.bath = { initial = 1, rate = "outflow(n, skin) / V" }
    boundary.skin = { side = "x_max", value = { n = "bath" } }
    output.series.bath = "bath"
    """
    branch(text, tmp_path, "V", 1, 1.5)
    assert float(table(tmp_path / "branch.csv")[-1]["bath"]) == pytest.approx(1.5 / 2.5)


@pytest.mark.parametrize("table", ["species", "field"])
def test_multigrid_does_not_mind_the_pace_of_a_row(tmp_path, table):
    """A factor on a whole equation leaves its steady state as it is."""
    text = "time.end = 0\nparameters.pace = 1" + box(12, 12, 12, periodic=False)
    text += species("a", diffusivity=1, rate="-20 * a * b", initial=1)
    text += {
        "species": species("b", diffusivity="pace", rate="-pace * 10 * a * b", initial=1),
        "field": species("b", "field", equation="div(pace * grad(b)) = pace * 10 * a * b"),
    }[table]
    text += """
    [boundary]
    feed = { side = "z_min", where = "x < 0.5", value = { a = 1, b = 2 } }
    [output.series]
    a = "mean(a)"
    """
    plain, *others = (
        steady(text, tmp_path / pace, "solver.linear=iterative", f"parameters.pace={pace}", modes=0)
        for pace in ("1", "1e-8", "1e12")
    )
    for found in others:
        assert found["series"] == pytest.approx(plain["series"])
        assert found["krylov_iterations"] < 1.5 * plain["krylov_iterations"]


@pytest.mark.parametrize(("rate", "warnings"), [("-(1 + x) * u", 0), ("(u > 1 + x) - u", 1)])
def test_only_a_nonlinear_problem_has_a_pattern_to_lose(tmp_path, rate, warnings):
    text = "time.end = 0" + box(8, periodic=False) + species("u", diffusivity=1, rate=rate)
    found = steady(text, tmp_path, ADI, modes=0)
    assert (found["is_uniform"], len(found["warnings"])) == (True, warnings)


def test_a_key_that_moves_the_state_only_by_rounding_error(tmp_path):
    """Chemotaxis. The wave k = pi / 2 grows from chi = 4 (k^2 / 4 + r) (k^2 + 1) / k^2."""
    text = """
    parameters.chi = 11
    time.end = 0
    grid.x = { edges = [0, 1], cells = 8 }
    grid.y = { edges = [0, 4], cells = 48 }
    """
    rate = "-chi * div(u * grad(v)) + 1.52 * u * (1 - u)"
    text += species("u", diffusivity=0.25, rate=rate, initial=1)
    text += species("v", diffusivity=1, rate="u / (1 + u) - v", initial=0.5)
    square = math.pi**2 / 4
    found = branch(text, tmp_path, "chi", 11, 13)
    assert events(found) == pytest.approx([(square + 6.08) * (square + 1) / square], rel=1e-6)


def test_no_copy_of_a_slow_eigenvalue_is_lost(tmp_path):
    """An immobile species decays at the same rate in every cell."""
    text = "time.end = 0.01" + box(16)
    rate = "2 - u - u**2 / 2 + dot(grad(u), grad(v)) / 9 - div([u**2]) - div([u])"
    text += species("u", diffusivity=2, rate=rate, background=1)
    text += species("v", rate="u - v", initial=1)
    assert eigenvalues(steady(text, tmp_path, modes=4)) == pytest.approx([-1] * 4)
