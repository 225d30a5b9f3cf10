"""The cheap linear solves of general finite volumes, and the sparse kernels beneath them."""

import tomllib

import numpy as np
import pytest
from scipy.sparse import csr_matrix, diags, identity
from scipy.sparse.linalg import spsolve

from benchmarks.peers import transport_references
from mgsim.methods.finite_volume.general.sparse import Diagonals
from mgsim.methods.finite_volume.general.sweeps import Splitting, Sweeps
from mgsim.methods.finite_volume.general.turns import Turns
from mgsim.solvers.direct import SparseLU
from mgsim.solvers.incomplete import IncompleteLU
from tests.support import (
    ROOT,
    advance,
    assert_same_run,
    box,
    difference,
    final_series,
    run,
    run_in_parallel,
    snapshot,
    species,
    started,
)

# A blob in a closed box, which a vortex winds up and diffusion then levels. Its band is too wide.
STIRRED = (
    box(26, 26, periodic=False)
    + species("c", diffusivity="(1 + c) / 100", initial="exp(-30 * ((x - 0.3)**2 + (y - 0.5)**2))")
    + """
    [flow]
    type = "prescribed"
    velocity = ["sin(pi * x) * cos(pi * y)", "-cos(pi * x) * sin(pi * y)"]
    [time]
    end = 100
"""
)


def test_a_product_by_diagonals_is_that_of_the_plain_matrix():
    """Its diagonals are random, constant, zero in parts and broken, and pass through blocks."""
    random, i = np.random.default_rng(0), np.arange(2500)
    rows, columns = np.tile(i, 4), np.concatenate([i + 7, i, i + 1, random.permutation(i)])
    values = np.concatenate([random.normal(size=2500), 0 * i + 3, i % 700 > 300, i / 999])
    order = random.permutation(np.flatnonzero((rows < 1200) | (rows > 1900)))
    rows, columns, values, is_kept = rows[order], columns[order], values[order], order % 97 > 0
    vector, found = random.normal(size=2507), np.full(3000, np.nan)
    Diagonals(rows, columns, is_kept).with_values(values, 2.0).multiply(vector, found)
    assert found == pytest.approx(np.bincount(rows, 2 * values * is_kept * vector[columns], 3000))


@pytest.mark.parametrize("width", [1, 4])
def test_a_band_with_an_empty_diagonal_is_solved_by_pivots(width):
    random = np.random.default_rng(width)
    matrix = np.triu(np.tril(random.normal(size=(40, 40)), width), -width) * (1 - np.eye(40))
    places, right_side = np.nonzero(matrix), random.normal(size=40)
    factors = SparseLU(*places)
    assert factors.is_banded
    found = factors.factorise(matrix[places], -1.0, np.zeros(40))(right_side.copy())
    assert found == pytest.approx(np.linalg.solve(matrix, right_side))


def test_an_incomplete_lu_is_elimination_without_fill():
    random = np.random.default_rng(0)
    slopes = random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.2)
    factors, places = np.eye(30) - 0.2 * slopes, np.nonzero(slopes)
    is_kept = factors != 0
    for k in range(30):
        factors[k + 1 :, k] /= factors[k, k]
        factors[k + 1 :, k + 1 :] -= np.outer(factors[k + 1 :, k], factors[k, k + 1 :])
        factors *= is_kept
    vector = random.normal(size=30)
    found = (np.tril(factors, -1) + np.eye(30)) @ np.triu(factors) @ vector
    IncompleteLU(*places, 30).factorise(slopes[places], 0.2)(found)
    assert found == pytest.approx(vector)


def test_rough_solves_are_near_the_exact_ones_and_conserve():
    with started(STIRRED) as simulation:
        equations, fields = simulation.stepper.equations, advance(simulation, 0)
        values, pattern = equations.jacobian(fields, 0.0).values, equations.plan.pattern
        splitting = Splitting(equations.balance.mesh, 1, *pattern)

    def check(found, tau):
        exact = spsolve(identity(fields.size) - tau * csr_matrix((values, pattern)), fields.ravel())
        assert np.abs(found.ravel() - exact).max() < 0.04 * exact.max()
        assert np.abs(fields.ravel() - exact).max() > 0.08 * exact.max()
        assert found.sum() == pytest.approx(fields.sum(), rel=1e-13)

    short, long = Sweeps(splitting, values, 0.025), Sweeps(splitting, values, 1.0)
    for may_end_early in (False, True):
        check(short.by_jacobi(fields.copy(), may_end_early=may_end_early), 0.025)
    assert not long.count
    found = fields.copy()
    assert long.by_incomplete_lu(found, 2) is None
    assert long.by_incomplete_lu(found, 40)
    check(found, 1.0)
    assert not Sweeps(splitting, values, 100.0).is_mild


# The blob's own charge drives it apart.
CHARGED = 'field.V.equation = "V - laplacian(V) = c"\n' + STIRRED.replace(
    "[species.c]\n", '[species.c]\nrate = "div(c * grad(V))"\n'
)


def test_turns_with_a_field_are_near_the_exact_solve_and_conserve():
    with started(CHARGED) as simulation:
        equations, given = simulation.stepper.equations, advance(simulation, 0).copy()
        values, pattern = equations.jacobian(given, 0.0).values, equations.plan.pattern
    turns = Turns(*pattern, moves := np.arange(given.size) < given[0].size)
    exact = spsolve(diags(1.0 * moves) - 0.5 * csr_matrix((values, pattern)), given.ravel())
    found, attempt = given.copy(), turns.attempt(values, 0.5)
    assert attempt(found, 1) is None
    assert np.array_equal(found, given)
    assert attempt(found, 40)
    for row, expected in zip(found, exact.reshape(given.shape), strict=True):
        assert np.abs(row - expected).max() < 0.04 * np.abs(expected).max()
    assert found[0].sum() == pytest.approx(given[0].sum(), rel=1e-13)
    assert not turns.is_mild(values, 100.0)


@pytest.mark.parametrize("text", [STIRRED, CHARGED], ids=["alone", "with a field"])
def test_a_restart_goes_on_with_the_same_kind_of_solve(tmp_path, text):
    """It is cut once while an incomplete LU has credit, and once when that has run out."""
    credits = {}

    def note(simulation):
        if simulation.steps:
            credits[simulation.steps] = simulation.stepper.integrator.linear.credit
        return False

    run(text, whole := tmp_path / "whole", callback=note)
    stake = max(credits.values())
    cuts = [
        next(n for n, c in credits.items() if low < c <= high)
        for low, high in [(0, 0.99 * stake), (-1, 0)]
    ]
    for cut in [*sorted(cuts), None]:
        run(text, tmp_path / "cut", restart=True, callback=lambda s, cut=cut: s.steps == cut)
    assert difference(snapshot(whole), snapshot(tmp_path / "cut")) == 0
    assert snapshot(whole)["c"] == pytest.approx(snapshot(whole, 0)["c"].mean(), rel=1e-5)
    assert snapshot(whole)["c"].sum() == pytest.approx(snapshot(whole, 0)["c"].sum(), rel=1e-12)


def outside_problem(name):
    return (ROOT / f"benchmarks/peers/{name}.toml").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "accuracy"),
    [("rotating_flow", 5e-4), ("porous_medium", 5e-4), ("infiltration", 2e-3), ("melting", 1e-3)],
)
def test_problems_from_outside(name, accuracy):
    found, *_ = final_series(text := outside_problem(name)).values()
    expected = getattr(transport_references, name)(tomllib.loads(text))
    assert found == pytest.approx(expected, rel=accuracy)


@pytest.mark.long
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_rough_solves_on_several_ranks_and_resumed(tmp_path, linear):
    """These steps are too short for PETSc, whose preconditioner depends on the ranks."""
    end = 100 if linear == "direct" else 0.2
    settings = [f"solver.linear={linear}", f"time.end={end}"]
    settings += [f"output.{key}={end / 2}" for key in ("every", "series_every")]
    job = {"text": STIRRED, "restart": True, "settings": settings}
    jobs = [job | {"ranks": n, "output": tmp_path / str(n)} for n in (2, 3, 4)]
    cut = job | {"ranks": 3, "output": tmp_path / "cut"}
    run_in_parallel([*jobs, cut | {"settings": [*settings, f"time.end={end / 2}"]}, cut], tmp_path)
    run(STIRRED, tmp_path / "1", *settings)
    for ranks in "234":
        assert difference(snapshot(tmp_path / "1"), snapshot(tmp_path / ranks)) < 1e-12
    assert_same_run(tmp_path / "3", tmp_path / "cut")
