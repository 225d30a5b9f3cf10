"""Stiff kinetics, a background that is found, and steps that collapse."""

import tomllib

import numpy as np
import pytest

import mgsim
from mgsim.errors import InputError, RunError
from tests.problems import ROBERTSON
from tests.reference import lines
from tests.support import (
    box,
    cli,
    difference,
    run,
    series,
    shipped,
    snapshot,
    solve,
    summary,
    written,
)

LINE = box(32, periodic=False)


def stop_at(step):
    return {"callback": lambda simulation: simulation.steps == step}


def test_robertsons_kinetics(tmp_path):
    log = cli(written(tmp_path, ROBERTSON), "--output", tmp_path / "out")
    result = summary(tmp_path / "out")
    assert "Using the differences method: by t = 0.2 the reactions are stiff" in log
    assert result["series"]["left"] == pytest.approx(0.18321, rel=1e-4)
    assert (result["steps"] < 600, result["warnings"]) == (True, [])


@pytest.mark.long
def test_the_same_in_a_plane_keeps_its_total(tmp_path):
    plane = "grid.y={ edges = [0, 1], cells = 12, periodic = true }", "grid.x.cells=16"
    result = run(ROBERTSON, tmp_path, *plane, "output.series.total=mean(a + b + c)")
    assert result["series"] == pytest.approx({"left": 0.18321, "total": 1}, rel=1e-4)
    assert np.ptp(series(tmp_path)["total"]) < 1e-11
    assert result["steps"] < 800


SYSTEMS = {
    "the Oregonator, through a spike": (
        'a = { diffusivity = 1e-3, rate = "77.27 * (b + a * (1 - 8.375e-6 * a - b))", initial = "1 + cos(pi * x) / 10" }\n'
        'b = { diffusivity = 1e-3, rate = "(c - (1 + a) * b) / 77.27", initial = 2 }\n'
        'c = { diffusivity = 1e-3, rate = "0.161 * (a - c)", initial = 3 }',
        lambda t, x, a, b, c: [
            77.27 * (b + a * (1 - 8.375e-6 * a - b)),
            (c - (1 + a) * b) / 77.27,
            0.161 * (a - c),
        ],
        lambda x: [1 + np.cos(np.pi * x) / 10, 2, 3],
        [1e-3] * 3,
    ),
    "an equilibrium that sets in late": (
        'a = { diffusivity = 1e-3, rate = "-1e6 * (1 + tanh(t - 50)) * (a**2 - b) - a / 100", initial = "1 + cos(pi * x) / 3" }\n'
        'b = { diffusivity = 1e-3, rate = "5e5 * (1 + tanh(t - 50)) * (a**2 - b)", initial = 0.1 }',
        lambda t, x, a, b: [
            -1e6 * (1 + np.tanh(t - 50)) * (a**2 - b) - a / 100,
            5e5 * (1 + np.tanh(t - 50)) * (a**2 - b),
        ],
        lambda x: [1 + np.cos(np.pi * x) / 3, 0.1],
        [1e-3] * 2,
    ),
    "an enzyme whose substrate runs out": (
        'S = { diffusivity = 1e-3, rate = "0.1 - S / (1e-4 + abs(S))", initial = "1 + cos(pi * x) / 50" }',
        lambda t, x, s: [0.1 - s / (1e-4 + np.abs(s))],
        lambda x: [1 + np.cos(np.pi * x) / 50],
        [1e-3],
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_other_stiff_systems(tmp_path, name):
    species, *problem = SYSTEMS[name]
    result = run(f"{LINE}[species]\n{species}", tmp_path, "time.end=200")
    found = [snapshot(tmp_path)[key] for key in tomllib.loads(species)]
    assert found == pytest.approx(lines(*problem, 32, 1, 200, "BDF"), rel=1e-3)
    assert result["steps"] < 1500


@pytest.mark.long
def test_a_switch_to_a_reaction_of_a_picosecond():
    species = """
        [species]
        a = { rate = "-2e12 * (t > 50) * (a**2 - b)", initial = 3 }
        b = { rate = "1e12 * (t > 50) * (a**2 - b)" }
    """
    assert solve(LINE + species, "time.end=100") == pytest.approx(1, rel=1e-6)


def test_a_smooth_stiff_problem_keeps_its_accuracy_in_space():
    """With a + b = 1 + exp(-pi^2 t) cos(pi x) / 2, second order would be 1e-3 off."""
    species = """
        [species]
        a = { diffusivity = 1, rate = "-1e7 * (a**2 - b)", initial = "1 + cos(pi * x) / 2" }
        b = { diffusivity = 1, rate = "1e7 * (a**2 - b)" }
    """
    total = solve(box(12, periodic=False) + species, "time.end=0.1").sum(axis=0)
    wave = np.exp(-(np.pi**2) / 10) * np.cos(np.pi * (np.arange(12) + 0.5) / 12) / 2
    assert total == pytest.approx(1 + wave, abs=2e-6)


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_a_named_method_warns_early_and_the_remedy_continues_it(tmp_path, method):
    (warning,) = run(ROBERTSON, tmp_path, f"solver.method={method}", **stop_at(400))["warnings"]
    assert "stiff" in warning
    assert 'solver.method = "differences"' in warning
    result = run(ROBERTSON, tmp_path, "solver.method=differences", restart=True)
    assert result["series"]["left"] == pytest.approx(0.18321, rel=1e-4)
    with pytest.raises(InputError, match="is of the differences method"):
        run(ROBERTSON, tmp_path, f"solver.method={method}", restart=True)


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_a_fixed_step_that_chatters_warns(tmp_path, method):
    text = LINE + '[species.S]\nrate = "0.1 - S / (1e-3 + abs(S))"\ninitial = "1 + cos(pi * x) / 3"'
    settings = f"solver.method={method}", "time.end=5"
    (warning,) = run(text, tmp_path / "a", *settings, "time.step=0.05")["warnings"]
    assert "time.step is too long" in warning
    assert not run(text, tmp_path / "b", *settings, "time.step=0.001", "time.end=2")["warnings"]


def test_splitting_a_stiff_balance_warns(tmp_path):
    settings = "solver.method=split", "time.step=0.01", "time.end=0.1"
    (warning,) = run(shipped("soliton_1d"), tmp_path, *settings)["warnings"]
    assert "may upset its balance with diffusion" in warning


def test_a_restart_changes_method_at_the_same_step(tmp_path):
    whole = run(ROBERTSON, tmp_path / "whole")
    for step in (100, 224, 256, 300, None):
        cut = run(ROBERTSON, tmp_path / "cut", restart=True, **stop_at(step))
    assert cut["steps"] == whole["steps"]
    assert difference(snapshot(tmp_path / "whole"), snapshot(tmp_path / "cut")) == 0


def test_steps_that_collapse_stop_the_run(tmp_path):
    """A rate that jumps where its species runs out makes a spectral method chatter about 0."""
    text = (
        box(8, periodic=False)
        + '[species.c]\nrate = "1 - 2 * (c > 0)"\ninitial = "0.1 + (x > 0.5)"'
    )
    with pytest.raises(RunError, match=r"steps have collapsed.*x = .*rate that jumps"):
        run(text, tmp_path, "time.end=1e6", "output.series.c=mean(c)", "solver.method=exponential")
    assert summary(tmp_path)["steps"] < 4000


def without_backgrounds(initial):
    """The 1D soliton, as a user would type it from the paper."""
    tables = mgsim.Case(tomllib.loads(shipped("soliton_1d"))).tables
    for species in tables["species"].values():
        species["initial"] = initial.format(species.pop("background"))
    tables["output"]["fields"] = ["X", "phi_X"]
    return tables


def test_a_background_is_found_and_every_output_keeps_its_meaning(tmp_path):
    declared = run(shipped("soliton_1d"), tmp_path / "declared")
    found = mgsim.solve(mgsim.Case(without_backgrounds("{}")), tmp_path / "found", quiet=True)
    assert found["steps"] < 1.2 * declared["steps"]
    assert found["series"]["core_X"] == pytest.approx(14 / 0.9 - 8.369, abs=0.005)
    fields = snapshot(tmp_path / "found")
    assert np.array_equal(fields["phi_X"], fields["X"])
    assert fields["X"].max() > 14 / 0.9


@pytest.mark.long
def test_it_is_found_from_rounded_values_and_after_a_distant_start(tmp_path):
    for number, initial in enumerate(["{} * 1.001", "{} / 2"]):
        case = mgsim.Case(without_backgrounds(initial), {"time.end": 300})
        result = mgsim.solve(case, tmp_path / str(number), quiet=True)
        assert (result["method"], result["steps"] < 1000) == ("exponential", True)


def test_phi_in_a_rate_and_in_a_program_counts_from_the_declared_background():
    tables = tomllib.loads(
        box(8) + '[species.u]\nrate = "4 - phi_u**2"\ninitial = 2\n[time]\nend = 1'
    )
    with mgsim.Simulation(mgsim.Case(tables)) as simulation:
        simulation.set_fields({"phi_u": 2.2})
        simulation.advance()
        assert simulation.field("phi_u") == pytest.approx(2 / np.tanh(2 + np.arctanh(1 / 1.1)))


def test_a_species_that_is_used_up_keeps_its_digits():
    species = """
        [species]
        S = { rate = "-S * I", initial = 1 }
        I = { diffusivity = 1, rate = "S * I", initial = "1e-3 * (1 + cos(pi * x))**20 / 2**20" }
    """
    found = solve(LINE + species, "time.end=40", "species.S.diffusivity=1")[0]
    expected = lines(
        lambda t, x, s, i: [-s * i, s * i],
        lambda x: [1, 1e-3 * (1 + np.cos(np.pi * x)) ** 20 / 2**20],
        *([1, 1], 32, 1, 40, "BDF", 1e-25),
    )
    assert found == pytest.approx(expected[0], rel=0.01, abs=0)


@pytest.mark.parametrize("settings", [[], ["solver.method=adi"]])
def test_prey_that_crashes_in_one_place_regrows_from_its_trace(settings):
    """It falls to 1e-29 there, so the reference follows its logarithm."""
    species = """
        [species]
        u = { rate = "u * (1 - u - v)", initial = 1 }
        v = { rate = "(u / 10 - 0.05) * v", initial = "6 * (x < 0.25)" }
    """
    found = solve(LINE + species, "time.end=130", *settings)[0]

    def rates(t, x, log_u, v):
        return [1 - np.exp(log_u) - v, (np.exp(log_u) / 10 - 0.05) * v]

    expected = np.exp(lines(rates, lambda x: [0, 6 * (x < 0.25)], [0, 0], 32, 1, 130)[0])
    assert found == pytest.approx(expected, abs=0.005)


FILM = """
time.end = 9
grid.x = { edges = [0, 4], cells = 100 }
species.h.rate = "-div(max(h, 0) * grad(laplacian(h)))"
species.h.initial = "max(4 - x**2, 0)**2 / 120 + 1e-6"
output.series.top = "at(h, 0)"
"""


def test_a_coefficient_far_above_that_of_the_background(tmp_path):
    """Smyth and Hill's drop, whose height falls as (1 + t)^(-1/5)."""
    result = run(FILM, tmp_path)
    assert "is far above its value at the background" in result["method_reason"]
    assert result["series"]["top"] == pytest.approx(16 / 120 / 10**0.2, rel=1e-3)
    assert (result["method"], result["steps"] < 1500) == ("adi", True)


def test_diffusion_that_depends_on_a_slope(tmp_path):
    """In flow by curvature, the square of a circle's radius falls at the rate 2."""
    text = (
        box(40, 40, periodic=False)
        + """
    [definitions]
    g = "sqrt(dot(grad(f), grad(f)) + 1e-4)"
    [species.f]
    rate = "g * div(grad(f) / g)"
    initial = "sqrt(x**2 + y**2) - 0.6"
    """
    )
    result = run(text, tmp_path, "time.end=0.1", "output.series.level=at(f, 0.4, 0)")
    assert "depends on a slope" in result["method_reason"]
    assert result["series"]["level"] == pytest.approx(0, abs=1e-3)
