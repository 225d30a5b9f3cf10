import tomllib

import numpy as np
import pytest

import mgsim
from tests.problems import DECAY, PROBLEMS
from tests.support import assert_same_run, snapshot, summary, written

TABLES = tomllib.loads(DECAY)
WAVE = 1 + 0.04 * np.pi**2


def test_only_these_names_are_public():
    public = [
        "Case",
        "InputError",
        "RunError",
        "Simulation",
        "branch",
        "fit",
        "open_output",
        "solve",
        "steady",
    ]
    assert [name for name in dir(mgsim) if not name.startswith("_")] == public


def test_a_case_from_a_file_or_from_tables(tmp_path):
    overrides = {"parameters.a": np.float64(2), "grid.x.edges": (0, 2), "species.c.rate": "-a * c"}
    case = mgsim.Case(written(tmp_path, DECAY), overrides)
    assert case.tables == mgsim.Case(TABLES, overrides).tables == mgsim.Case(case.tables).tables
    assert (case.tables["parameters"]["a"], TABLES["parameters"]["a"]) == (2, 1)
    with pytest.raises(mgsim.InputError, match="Did you mean 'end'"):
        mgsim.Case(TABLES, {"time.edn": 1})
    with pytest.raises(mgsim.InputError, match=r"time\.end: is None"):
        mgsim.Case(TABLES, {"time.end": None})


def test_stepping_by_hand():
    with mgsim.Simulation(mgsim.Case(TABLES)) as simulation:
        wave = np.sin(2 * np.pi * simulation.coordinates["x"]) + np.zeros((9, 7))
        simulation.step()
        assert (simulation.time, simulation.steps, simulation.done) == (0.125, 1, False)
        simulation.advance(0.3)
        assert simulation.field("c") == pytest.approx(np.exp(-0.3) + wave * np.exp(-0.3 * WAVE))
        simulation.set_fields({"c": 5 * wave})
        for wrong in [{"C": 1}, {"c": np.nan}, {"c": np.ones(7)}, {"c": 1j}]:
            with pytest.raises(mgsim.InputError):
                simulation.set_fields(wrong)
        simulation.advance()
        assert simulation.field("c") == pytest.approx(5 * wave * np.exp(-0.7 * WAVE))
        assert simulation.series() == pytest.approx({"level": 0})
        with pytest.raises(mgsim.RunError, match="is done"):
            simulation.step()
    with pytest.raises(mgsim.RunError, match="closed"):
        simulation.field("c")


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "beside" not in name])
def test_no_method_remembers_fields_that_were_replaced(name):
    """Two simulations with different pasts have the same future, once their fields are equal."""
    problem, results = PROBLEMS[name], []
    case = mgsim.Case(tomllib.loads(problem.text), {"time.step": problem.step})
    names = list(map(str, case._case.unknowns))
    with mgsim.Simulation(case) as first, mgsim.Simulation(case) as second:
        second.set_fields({name: 0.5 * second.field(name) for name in names})
        first.step(), second.step()
        fields = {name: first.field(name) for name in names}
        for simulation in (second, first):
            simulation.set_fields(fields)
            simulation.step()
            results.append(np.array([simulation.field(name) for name in names]))
    assert results[0] == pytest.approx(results[1], abs=1e-7)


def test_a_callback_changes_and_stops_a_run(tmp_path):
    def double_once(simulation):
        if simulation.time == 0.5:
            simulation.set_fields({"c": 2 * simulation.field("c")})
        return simulation.time == 0.75

    case, options = mgsim.Case(TABLES), {"callback": double_once, "quiet": True}
    assert mgsim.solve(case, tmp_path, **options)["status"] == "stopped"
    assert mgsim.solve(case, tmp_path, restart=True, **options)["status"] == "finished"
    level = mgsim.open_output(tmp_path, "series")["level"]
    assert level.values == pytest.approx(np.exp(-level.t.values) * np.where(level.t < 0.5, 1, 2))


def test_a_callback_that_raises_loses_nothing(tmp_path):
    case = mgsim.Case(TABLES, {"checkpoint.every_steps": 1})
    with pytest.raises(ZeroDivisionError):
        mgsim.solve(case, tmp_path / "a", callback=lambda s: 1 / (s.steps - 3), quiet=True)
    assert summary(tmp_path / "a")["status"] == "failed"
    mgsim.solve(case, tmp_path / "a", restart=True, quiet=True)
    mgsim.solve(case, tmp_path / "b", quiet=True)
    assert_same_run(tmp_path / "a", tmp_path / "b")


def test_output_opens_lazily(tmp_path):
    with pytest.raises(mgsim.InputError, match="holds no run"):
        mgsim.open_output(tmp_path)
    mgsim.solve(mgsim.Case(TABLES), tmp_path, quiet=True)
    field, last = mgsim.open_output(tmp_path)["c"], snapshot(tmp_path)["c"]
    exact = np.exp(-field.t) + np.exp(-WAVE * field.t) * np.sin(2 * np.pi * field.x)
    assert field.dims == ("t", "x", "y")
    assert abs(field - exact).max() < 1e-12
    field = mgsim.open_output(tmp_path)["c"]
    (tmp_path / "fields/000000.h5").unlink()
    assert np.array_equal(field[-1, ::-2, [4, 1]], last[::-2, [4, 1]])
    with pytest.raises(mgsim.InputError, match="has changed"):
        field[0].load()
    mgsim.solve(mgsim.Case(TABLES), tmp_path, quiet=True, overwrite=True)
    with pytest.raises(mgsim.InputError, match="has changed"):
        field[1].load()


def test_a_steady_state_that_is_replaced_is_no_longer_steady():
    changes = {"species.c.rate": "a * c * (1 - c)", "species.c.initial": "b / 10"}
    changes |= {"time.end": 100, "time.steady": 1e-4}
    with mgsim.Simulation(mgsim.Case(TABLES, changes)) as simulation:
        simulation.advance()
        simulation.set_fields({"c": 1e-7})
        simulation.advance()
        assert simulation.time < 100
        assert simulation.field("c") == pytest.approx(1, abs=1e-4)


def test_a_closure_beside_starts_from_the_fields_that_were_set():
    tables = tomllib.loads(PROBLEMS["closure beside"].text)
    with mgsim.Simulation(mgsim.Case(tables)) as simulation:
        simulation.set_fields({"P": 0.25})
        assert simulation.series()["modelled"] == pytest.approx(0.25)
