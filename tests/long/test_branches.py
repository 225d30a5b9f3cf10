"""Branches that take minutes, and the soliton's steady state in a box."""

import math

import pytest

from tests.parallel.test_steady import STATES, check
from tests.steady.problems import ADI, branch, bratu, eigenvalues, events, steady
from tests.support import ROOT, box, finish, launch, shipped, summary


def test_every_steady_state_on_two_and_three_ranks(tmp_path):
    check(tmp_path, list(STATES), [2, 3])


def test_snaking(tmp_path):
    found = branch(shipped("snaking"), tmp_path, "r", -0.2, -0.4, points=200)
    assert set(events(found, "type")) == {"fold"}
    expected = [-0.288710, -0.251090, -0.337788, -0.259246, -0.339028, -0.259264]
    assert events(found)[:4] + events(found)[6:8] == pytest.approx(expected, abs=1e-6)


def test_bratu_in_a_cube(tmp_path):
    """The finer grid is solved by multigrid."""
    coarse, fine = (
        events(branch(bratu(n, n, n), tmp_path / str(n), "lam", 9.8, 10, ADI))[0] for n in (16, 32)
    )
    assert (4 * fine - coarse) / 3 == pytest.approx(9.9001385, rel=1e-4)


def test_kolmogorovs_flow(tmp_path):
    """For waves twice as long as the shear's, Meshalkin and Sinai's continued fraction gives the
    onset. Both phases of the wave grow at once.
    """
    from scipy.optimize import brentq

    def fraction(viscosity):
        def term(n):
            square = 1 / 4 + n**2
            return 4 * viscosity * square**2 / (square - 1)

        tail = 0.0
        for n in range(20, 0, -1):
            tail = 1 / (term(n) + tail)
        return term(0) / 2 + tail

    text = """
    parameters.nu = 0.6
    time.end = 1
    flow = { type = "incompressible", viscosity = "nu", force = ["nu * sin(y)", 0] }
    output.series.across = "mean(velocity_y**2)"
    """ + box(24, 24, edges='0, "2 * pi"')
    found = branch(text, tmp_path, "nu", 0.6, 0.4, f"grid.x.edges=[0, {4 * math.pi}]")
    assert events(found) == pytest.approx([brentq(fraction, 0.1, 2)], rel=1e-5)
    assert events(found, "multiplicity") == [2]


def test_a_soliton_in_a_compressible_fluid_stays(tmp_path):
    found = steady(shipped("soliton_in_fluid_2d"), tmp_path, modes=0)
    assert not found["is_uniform"]
    assert found["residual"] < 1e-6


def on_two_ranks(monkeypatch, folder, command, *words):
    monkeypatch.setattr("tests.support.LIMIT", 3600)
    words = command, ROOT / "input/soliton_3d.toml", "--output", folder, *words
    result = finish(launch("-m", "mgsim", *words, ranks=2))
    assert result.returncode == 0, result.stdout + result.stderr
    return summary(folder)


def test_the_five_fold_mode_of_the_soliton_in_a_box(tmp_path, monkeypatch):
    found = on_two_ranks(monkeypatch, tmp_path, "steady")
    assert eigenvalues(found)[:5] == pytest.approx([-0.11294] * 5, rel=0.02)
    assert found["is_stable"]


def test_the_fold_of_the_soliton_in_a_box(tmp_path, monkeypatch):
    words = "--vary", "parameters.B=29:26", "--points", 20
    (fold,) = on_two_ranks(monkeypatch, tmp_path, "branch", *words)["events"]
    assert [fold["value"], fold["series"]["core_X"]] == pytest.approx([26.9752, -11.903], rel=1e-4)
