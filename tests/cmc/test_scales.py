"""Closures whose species, times or coefficients have very different scales."""

import numpy as np
import pytest
from scipy.integrate import quad

from mgsim.errors import InputError
from tests.problems import BESIDE_A_TEMPERATURE, RADICAL
from tests.support import final_series, run, shipped

COUNTERFLOW = """
cmc.eta = { edges = [0, 1], cells = 20 }
cmc.dissipation = { model = "counterflow", diffusivity = 1e-5, strain = 1, thickness = 10 }
species.c.rate = "1000 * (eta * (1 - eta) - c)"
output.series.N = "at(dissipation, 0.5)"
"""


def test_a_trace_species_is_followed_in_time():
    text = BESIDE_A_TEMPERATURE + 'species.R = { rate = "R * (1 - R / 1e-4)", initial = 1e-8 }'
    found = final_series(text, "time.end=10")["R"]
    assert found == pytest.approx(1e-4 / (1 + 9999 * np.exp(-10)), rel=2e-3)


@pytest.mark.parametrize(
    "settings",
    [
        ["cmc.scheme=steady"],
        ["cmc.scheme=steady", "species.R.initial=0"],
        ["cmc.scheme=steady", "cmc.continuation=[1, 2]", "time.end=1e-3"],
        ["time.end=1", "time.step=0.1"],
        ["time.end=1"],
    ],
)
def test_newtons_method_converges_for_a_trace_species(settings):
    found = final_series(BESIDE_A_TEMPERATURE + RADICAL, *settings)["R"]
    assert found == pytest.approx(np.sqrt(1e-6 / 1e12), rel=1e-4, abs=0)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_variance_sees_a_pulse_in_any_unit_of_time(unit):
    text = f"""
    cmc.eta = {{ edges = [0, 1], cells = 20 }}
    cmc.dissipation = {{ model = "uniform", mean = "exp(-(25 * (t / {unit} - 0.5))**2) / {unit}" }}
    cmc.density = {{ mean = 0.5, variance = 0.2 }}
    species.c.initial = "eta"
    time.end = {unit}
    output.series.left = "variance"
    """
    assert final_series(text)["left"] == pytest.approx(0.2 - 2 * np.sqrt(np.pi) / 25, rel=1e-6)


def test_the_variance_sees_a_burst_at_a_high_strain():
    text = """
    cmc.eta = { edges = [0, 1], cells = 20 }
    cmc.density = { mean = 0.5, variance = 0.2 }
    species.c.initial = "eta"
    output.series.left = "variance"
    [cmc.dissipation]
    model = "peaked-counterflow"
    thickness = 1e6
    """

    def left(strain):
        own = f"cmc.dissipation.strain={strain}", f"cmc.dissipation.diffusivity={strain}"
        return final_series(text, *own, f"time.end={20 / strain}")["left"]

    most = 2 * quad(lambda t: 1 / np.pi / (1e12 * np.exp(-2 * t) + 4 * t), 0, 20)[0]
    assert 0.2 - most < left(1) < 0.2 - most / 10
    assert left(1e9) == pytest.approx(left(1), rel=1e-6)


def test_a_run_is_not_steady_while_the_layer_thins():
    found = final_series(COUNTERFLOW, "time.end=50", "time.steady=1e-3")
    assert found["N"] == pytest.approx(1 / (2 * np.pi), rel=2e-3)


def test_a_branch_is_followed_from_a_cold_start_or_said_to_be_cut_off(tmp_path):
    settings = ["parameters.alpha=0.65", "cmc.eta.cells=30", "time.tolerance=1e-3"]
    cold = [*settings, "species.theta.initial=0", "cmc.continuation=[10, 1e-5]"]
    up = run(shipped("cmc_s_curve"), tmp_path / "up", *cold)
    down = run(shipped("cmc_s_curve"), tmp_path / "down", *settings, "cmc.continuation=[1e-3, 10]")
    folds = [sorted(turn["scale"] for turn in each["turning_points"]) for each in (up, down)]
    assert len(folds[0]) == 2
    assert folds[0] == pytest.approx(folds[1], rel=1e-6)
    assert not up["warnings"]
    short = run(shipped("cmc_s_curve"), tmp_path / "short", *cold, "time.end=1")
    assert "cut off" in short["warnings"][0]


def test_a_restart_takes_new_values_at_the_ends(tmp_path):
    text = """
    parameters.hot = 400
    cmc = { eta = { edges = [0, 1], cells = 20 }, dissipation = 1, scheme = "steady" }
    species.T.initial = "300 + (hot - 300) * eta"
    output.series.T = "at(T, 0.5)"
    """
    assert run(text, tmp_path)["series"]["T"] == pytest.approx(350)
    found = run(text, tmp_path, "parameters.hot=800", restart=True)
    assert found["series"]["T"] == pytest.approx(550)


def test_a_branch_is_not_continued_with_other_equations(tmp_path):
    run(shipped("cmc_s_curve"), tmp_path, "time.end=0.1")
    with pytest.raises(InputError, match=r"parameters\.A.*one set of equations"):
        run(shipped("cmc_s_curve"), tmp_path, "parameters.A=1e5", restart=True)


def test_a_table_that_has_changed_or_has_decimal_commas_is_named(tmp_path):
    table, output = tmp_path / "table.csv", tmp_path / "output"
    text = f"""
    cmc.eta = {{ edges = [0, 1], cells = 8 }}
    cmc.dissipation = {{ model = "table", file = "{table}" }}
    species.c.initial = "eta"
    """
    table.write_text("t,eta,N\n0,0,1\n0,1,1\n")
    run(text, output, "time.end=1")
    assert not run(text, output, "time.end=2", restart=True)["warnings"]
    table.write_text("t,eta,N\n0,0,1\n0,1,2\n")
    assert "has changed" in run(text, output, "time.end=3", restart=True)["warnings"][0]
    table.write_text("t,eta,N\n0,0,1\n0,1,2,5\n")
    with pytest.raises(InputError, match="decimal comma"):
        run(text, output, "time.end=4", restart=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            [
                "grid.x={ edges = [0, 1], cells = 4 }",
                "cmc.turbulent_diffusivity=eta",
                "output.series.N=1",
            ],
            "same for all",
        ),
        (["cmc.dissipation.strain=1 + t", "cmc.study={ truncation = 0.1, strain = 2 }"], "replace"),
    ],
)
def test_what_would_be_misread_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        final_series(
            COUNTERFLOW, "time.end=1", "cmc.density={ mean = 0.5, variance = 0.2 }", *settings
        )
