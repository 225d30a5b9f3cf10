"""Folds, Hopf points and branch points, against published and exact values."""

import math

import numpy as np
import pytest

from tests.steady.problems import (
    ADI,
    BRUSSELATOR,
    DARCY,
    PINNING,
    allen_cahn,
    branch,
    bratu,
    events,
    steady,
)
from tests.support import box, shipped, table


def column(folder, name):
    return [row[name] for row in table(folder / "branch.csv")]


@pytest.mark.parametrize("settings", [[], pytest.param([ADI], marks=pytest.mark.long)])
def test_bratu_on_a_line(tmp_path, settings):
    found = branch(bratu(200), tmp_path, "lam", 3, 4, *settings)
    assert events(found, "type") == ["fold"]
    assert events(found) == pytest.approx([3.5138307], rel=1e-4)
    counts, place = (
        column(tmp_path, "branch.unstable"),
        column(tmp_path, "branch.event").index("fold"),
    )
    assert (set(counts[:place]), set(counts[place + 1 :])) == ({"0"}, {"1"})
    assert column(tmp_path, "parameters.lam")[-1] == "3.0"
    assert (tmp_path / "branch.png").stat().st_size


@pytest.mark.long
def test_bratu_on_a_square_by_multigrid_and_by_lu(tmp_path):
    """Both have second order, so the two extrapolate."""
    coarse, fine = (
        events(branch(bratu(n, n), tmp_path / kind, "lam", 6.7, 7, ADI, f"solver.linear={kind}"))[0]
        for n, kind in [(20, "iterative"), (40, "direct")]
    )
    assert (4 * fine - coarse) / 3 == pytest.approx(6.8081244, rel=1e-5)


def test_the_brusselators_hopf_points(tmp_path):
    found = branch(BRUSSELATOR, tmp_path, "l", 0.45, 1.1)
    assert events(found, "type") == ["hopf", "hopf"]
    assert events(found) == pytest.approx([0.5130199, 1.0260398], rel=1e-6)
    assert events(found, "frequency") == pytest.approx([2.139509] * 2, rel=1e-6)


def test_the_fold_of_the_soliton_on_a_line(tmp_path):
    (fold,) = branch(shipped("soliton_1d"), tmp_path, "B", 29, 28, "grid.x.cells=768")["events"]
    assert fold["value"] == pytest.approx(28.9952, abs=1e-4)
    assert fold["series"]["core_X"] == pytest.approx(-8.116, rel=1e-4)


def test_the_first_folds_of_snaking(tmp_path):
    """The long tests go on. This starts on the stable part, and goes each way."""
    start = "time.end=100", "species.u.initial=1.3 * cos(x) / cosh(x / 2.5)"
    for last, fold in [(-0.4, -0.288710), (-0.2, -0.251090)]:
        first = -0.286 if last < fold else -0.254
        found = branch(shipped("snaking"), tmp_path / str(last), "r", first, last, *start)
        assert events(found) == pytest.approx([fold], abs=1e-6)


def test_eigenvalues_that_cross_together_and_the_branch_beyond(tmp_path):
    """On the square [0, pi]^2, cos x and cos y grow from r = 1. Their sum has the mean square
    4 (r - 1) / 9 at first, where either alone would have 2 (r - 1) / 3.
    """
    grid = box(12, 12, edges='0, "pi"', periodic=False)
    found = branch(allen_cahn(grid), tmp_path, "r", 0.9, 1.01, switch=1)
    assert events(found, "type")[:1] == ["branch-point"]
    assert (events(found)[0], events(found, "multiplicity")[0]) == (pytest.approx(1), 2)
    assert float(column(tmp_path, "square")[-1]) == pytest.approx(0.04 / 9, rel=0.01)


def test_a_pitchfork_is_no_fold_from_its_side(tmp_path):
    """The key sizes the box here. The pattern ends where pi / L = 1."""
    text = allen_cahn(box(16, edges='0, "L"', periodic=False), "0.4 * cos(pi * x / L)")
    found = branch(text.replace("r = 0.5", "r = 1\nparameters.L = 3.3"), tmp_path, "L", 3.3, 3)
    assert events(found, "type") == ["branch-point"]
    assert events(found) == pytest.approx([math.pi], rel=1e-5)
    assert "uniform state" in found["warnings"][0]


@pytest.mark.long
def test_convection_sets_in(tmp_path):
    """Near the onset, Nu = 1 + 2 (1 - Ra_c / Ra)."""
    found = branch(DARCY, tmp_path, "Ra", 38, 41, switch=1)
    (onset,) = events(found)
    # On the cells, 4 pi^2 becomes k^4 / k_x^2 for the differences and means that each term takes.
    square = sum((2 * n * math.sin(math.pi / (2 * n))) ** 2 for n in (19, 17))
    along = 19 * math.sin(math.pi / 19) * math.cos(math.pi / 34)
    assert onset == pytest.approx((square / along) ** 2, rel=1e-6)
    assert float(column(tmp_path, "Nu")[-1]) - 1 == pytest.approx(2 * (1 - onset / 41), rel=0.05)
    assert column(tmp_path, "branch.unstable")[-1] == "0"


@pytest.mark.long
def test_a_conserved_total_follows_the_key(tmp_path):
    found = branch(PINNING, tmp_path / "branch", "total", 2.3, 2.33)
    values = np.array(column(tmp_path / "branch", "parameters.total"), float)
    assert np.array(column(tmp_path / "branch", "mass"), float) == pytest.approx(values, rel=1e-9)
    last = steady(PINNING, tmp_path / "steady", "parameters.total=2.33", modes=0)["series"]
    assert float(column(tmp_path / "branch", "contrast")[-1]) == pytest.approx(last["contrast"])
    assert (found["ending"], found["events"]) == ("range", [])


def test_a_pattern_leaves_a_uniform_state_whose_feed_is_the_key(tmp_path):
    """Schnakenberg's kinetics, in a box that fits their critical wave."""
    text = """
    parameters.feed = 3.25
    time.end = 0
    grid.x = { edges = [0, "pi / sqrt(sqrt(2) - 1)"], cells = 64 }
    species.u = { diffusivity = 1, rate = "u**2 * v - u", initial = "feed" }
    species.v = { diffusivity = 60, rate = "feed - u**2 * v", initial = "1 / feed" }
    output.series.contrast = "max(u) - min(u)"
    """
    summary = branch(text, tmp_path, "feed", 3.25, 3.1, switch=1)
    assert events(summary) == pytest.approx([np.sqrt(60) * (np.sqrt(2) - 1)], 1e-6)
    assert float(table(tmp_path / "branch.csv")[-1]["contrast"]) > 1


def test_a_pattern_leaves_a_uniform_state_that_the_key_does_not_move(tmp_path):
    """Shigesada, Kawasaki and Teramoto's competitors. The tangent holds only rounding error."""
    text = """
    parameters.d = 0.034
    time.end = 0
    grid.x = { edges = [0, 1], cells = 26 }
    species.u = { rate = "laplacian((d + 3 * v) * u) + (5 - 3 * u - v) * u", initial = 1.625 }
    species.v = { diffusivity = "d", rate = "(2 - u - 3 * v) * v", initial = 0.125 }
    output.series.contrast = "max(v) - min(v)"
    """
    summary = branch(text, tmp_path, "d", 0.034, 0.031, switch=1)
    reactions, k2 = np.array([[-4.875, -1.625], [-0.125, -0.375]]), np.pi**2
    onset = np.linalg.eigvals(reactions / k2 - [[0.375, 4.875], [0, 0]]).max()
    assert events(summary) == pytest.approx([onset], 1e-6)
    assert float(table(tmp_path / "branch.csv")[-1]["contrast"]) > 0.05


def test_a_hopf_point_is_found_in_a_range_so_narrow_that_the_pair_barely_moves(tmp_path):
    text = """
    parameters.B = 2
    time.end = 0
    grid.x = { edges = [0, 1], cells = 16 }
    species.u = { diffusivity = 1, rate = "1 - (B + 1) * u + u**2 * v", initial = 1 }
    species.v = { diffusivity = 2, rate = "B * u - u**2 * v", initial = "B" }
    """
    summary = branch(text, tmp_path, "B", 1.9985, 2.0021)
    assert events(summary, "type") == ["hopf"]
    assert events(summary) == pytest.approx([2], 1e-6)
