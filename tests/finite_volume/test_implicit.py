"""Implicit steps: their Jacobian, their linear solvers, their orders and their cost in solves."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from mgsim.methods.finite_volume import method
from mgsim.methods.finite_volume.jacobian import Assembly
from mgsim.model.model import model_of
from mgsim.solvers.direct import SparseLU
from mgsim.stepping.bdf import Past
from tests.problems import CATALYST, DIFFERENCES, DYE, LAYERS, PRESCRIBED, SPATIAL
from tests.support import (
    advance,
    assert_same_run,
    box,
    case_of,
    orders,
    run,
    series,
    shipped,
    solve,
    started,
)

KINDS = {
    "regions and a catalyst": (LAYERS + CATALYST, []),
    "a large grid": (LAYERS + CATALYST, ["grid.x.cells=[40, 45]"]),
    "a closure": (SPATIAL, []),
    "a wide stencil in a flow": (DYE + PRESCRIBED + DIFFERENCES, []),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_jacobian_is_the_derivative_of_the_residual(kind):
    text, settings = KINDS[kind]
    with started(text, "time.end=1", *settings) as simulation:
        equations = simulation.stepper.equations
        shape, rates = equations.zeros().shape, []
        state, change = np.random.default_rng(0).uniform(0.5, 1, (2, *shape))
        for sign in (1, -1):
            rates.append(equations.zeros())
            equations.rates(state + sign * 1e-5 * change, 0.3, 1.0, rates[-1])
        expected = (rates[0] - rates[1]) / 2e-5
        assembly, jacobian = Assembly(equations), equations.jacobian(state, 0.3)
        values, assembled = assembly.values(jacobian), np.zeros((shape[0], state[0].size))
        np.add.at(
            assembled,
            tuple(assembly.rows),
            values * change.reshape(assembled.shape)[*assembly.columns],
        )
        assert not values[assembly.is_void].any()
        for found in (jacobian(change), assembled.reshape(shape)):
            assert np.abs(found - expected).max() < 1e-8 * np.abs(expected).max()


@pytest.mark.parametrize("size", [1, 30, 300])
@pytest.mark.parametrize("reach", [2, 300])
def test_a_factorisation_solves_its_system(size, reach):
    """Entries repeat, some are left out, and the odd unknowns have none."""
    random = np.random.default_rng(size)
    rows = random.integers(size, size=5 * size)
    columns = (rows + random.integers(-reach, reach + 1, size=len(rows))) % size
    values, is_kept = random.uniform(-1, 1, len(rows)), random.random(len(rows)) < 0.9
    matrix = np.eye(2 * size)
    np.add.at(matrix, (2 * rows[is_kept], 2 * columns[is_kept]), -0.1 * values[is_kept])
    factors, right_side = (
        SparseLU(np.where(is_kept, 2 * rows, -1), 2 * columns),
        random.normal(size=2 * size),
    )
    assert factors.is_banded == (size * reach < 9e4)
    assert matrix @ factors.factorise(values, 0.1)(right_side.copy()) == pytest.approx(
        right_side, abs=1e-12
    )


def test_a_factorisation_that_must_leave_the_diagonal():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(90, 90)) * (random.random((90, 90)) < 0.1) * (1 - np.eye(90))
    factors, given = SparseLU(*matrix.nonzero(), least_pivot=0.01), random.normal(size=90)
    assert not factors.is_banded
    found = factors.factorise(matrix[matrix.nonzero()], -1, np.zeros(90))(given.copy())
    assert found == pytest.approx(np.linalg.solve(matrix, given), rel=1e-8)


def test_direct_and_iterative_solvers_agree():
    settings = "time.end=0.02", "time.step=0.01"
    direct, iterative = (
        solve(LAYERS + CATALYST, *settings, f"solver.linear={k}") for k in ("direct", "iterative")
    )
    assert direct == pytest.approx(iterative, abs=1e-9)


def test_the_solver_suits_the_grid():
    def is_direct(text, *settings):
        return method.suits_a_direct_solver(model_of(case_of(text, "time.end=1", *settings)))

    model = 'model = "gray-scott"'
    assert [is_direct(model + box(*s)) for s in [(10**6,), (64, 64), (4, 10**4), (10,) * 3]] == [
        True
    ] * 4
    assert [is_direct(model + box(*s)) for s in [(256, 256), (32,) * 3]] == [False] * 2
    assert is_direct(
        shipped("mediator_sensor"), "grid.r.cells=[30, 50]", "grid.z.cells=[30, 60, 80, 80]"
    )


CHAIN = (
    box(4)
    + '[species]\na = { rate = "-a", initial = 1 }\nb.rate = "a - 3 * b"\n[solver]\nmethod = "adi"'
)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_each_order_of_bdf_on_uneven_steps(order):
    """The first steps are exact."""

    def exact(t):
        return np.repeat(scipy.linalg.expm(t * np.array([[-1, 0], [1, -3]]))[:, :1], 4, axis=1)

    errors = []
    for count in (40, 80):
        lengths = [1 / count, 0.7 / count, 1.3 / count] * (count // 2)
        with started(CHAIN, "time.end=9") as simulation:
            bdf, fields = simulation.stepper.integrator._bdf, exact(0)
            for n, (time, length) in enumerate(
                zip(itertools.accumulate([0, *lengths]), lengths, strict=False)
            ):
                bdf.past = Past(bdf.past.lengths, order)
                new = (
                    exact(time + length) if n < order else bdf.step(fields, time, length)[0].fields
                )
                bdf.remember(fields, new, length)
                fields = new
        errors.append(np.abs(fields - exact(sum(lengths))).max())
    assert orders(errors) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-8])
def test_the_error_follows_the_tolerance_across_a_switch(tolerance):
    found = solve(
        CHAIN, "species.b.source=2 * (t > 1)", "time.end=2", f"time.tolerance={tolerance}"
    )
    expected = np.exp(-2), (np.exp(-2) - np.exp(-6)) / 2 + 2 * (1 - np.exp(-3)) / 3
    assert found[:, 0] == pytest.approx(expected, abs=2 * tolerance)


def test_the_mediator_sensor_reuses_its_factorisations(tmp_path, monkeypatch):
    """The currents are those of SciPy's BDF on the same cells, which takes 56 factorisations."""
    calls, factorise = [], SparseLU.factorise
    monkeypatch.setattr(SparseLU, "factorise", lambda *a: (calls.append(1), factorise(*a))[1])
    result, table = run(shipped("mediator_sensor"), tmp_path), series(tmp_path)
    assert table["current"][[1, 5, 40]] == pytest.approx([0.413386, 1.021713, 1.043568], rel=5e-5)
    assert table["enzyme"] == pytest.approx(table["enzyme"][0], rel=1e-12, abs=0)
    assert len(calls) < 80 < result["steps"] / 2


def test_a_restart_takes_up_the_old_factorisation(tmp_path):
    run(shipped("mediator_sensor"), tmp_path / "whole", "time.end=20", "output.every=10")
    for end in (10, 20):
        run(
            shipped("mediator_sensor"),
            tmp_path / "cut",
            f"time.end={end}",
            "output.every=10",
            restart=True,
        )
    assert_same_run(tmp_path / "whole", tmp_path / "cut")


def test_an_old_jacobian_does_not_freeze_a_species_that_is_set_free():
    """b's sink of 1e9 fades with a, after which b follows its source."""
    settings = "species.a.rate=-40 * a", "species.b.rate=1 - 1e9 * a * b", "time.end=2"
    s = np.linspace(0, 2, 400001)
    expected = scipy.integrate.trapezoid(np.exp(-1e9 / 40 * (np.exp(-40 * s) - np.exp(-80))), s)
    with started(CHAIN, *settings) as simulation:
        assert advance(simulation)[1, 0] == pytest.approx(expected, rel=1e-3)
