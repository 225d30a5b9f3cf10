"""The answer depends neither on the number of ranks nor on an interruption."""

from fractions import Fraction

import numpy as np
import pytest

from tests.problems import BESIDE_A_TEMPERATURE, FISHER, PROBLEMS, RADICAL, ROBERTSON
from tests.support import (
    difference,
    run,
    run_in_parallel,
    series,
    shipped,
    snapshot,
    started,
    summary,
)

GRIDS = [[2], [3], [4], [6], [1, 2], [1, 3], [2, 2], [3, 2], [2, 3]]
SLOW_TO_SET_UP = "channel", "reservoir by LU", "surfaces"


def splits(problem):
    grids = GRIDS if problem.every_split else [[3], [2, 2]]
    return [g for g in grids if len(g) < problem.dimensions and ranks_of(g) <= problem.most_ranks]


def ranks_of(grid):
    return grid[0] * (grid[1:] or [1])[0]


def jobs_for(problem, folder, *, is_thorough):
    def job(output, ranks, *settings):
        common = {"text": problem.text, "restart": True, "output": folder / output}
        return common | {"ranks": ranks, "settings": settings}

    fixed, half = f"time.step={problem.step}", f"time.end={problem.end / 2}"
    for grid in splits(problem)[0 if is_thorough else -1 :]:
        yield job(str(grid), ranks_of(grid), fixed, f"solver.process_grid={grid}")
    yield from [job("moved", 2, fixed, half), job("moved", 3, fixed)]
    if is_thorough:
        slabs = fixed, "solver.process_grid=[3]"  # another split would round differently
        yield from [job("resumed", 3, *slabs, half), job("resumed", 3, *slabs)]
    if is_thorough or (problem.every_split and folder.name not in SLOW_TO_SET_UP):
        loose = f"time.tolerance={problem.tolerance}"
        yield job("adaptive", 2, loose)
        yield from [job("adaptive resumed", 2, loose, half), job("adaptive resumed", 2, loose)]


def check_every_method(tmp_path, subtests, *, is_thorough):
    jobs = {
        name: list(jobs_for(problem, tmp_path / name, is_thorough=is_thorough))
        for name, problem in PROBLEMS.items()
    }
    every = [job for own in jobs.values() for job in own]
    run_in_parallel([job for job in every if job["ranks"] > 3], tmp_path)
    run_in_parallel([job for job in every if job["ranks"] <= 3], tmp_path)
    for name, problem in PROBLEMS.items():
        folder, made = tmp_path / name, {job["output"].name for job in jobs[name]}
        run(problem.text, alone := folder / "alone", f"time.step={problem.step}")
        with subtests.test(f"{name}: the problem is not trivial"):
            assert difference(snapshot(alone, 0), snapshot(alone)) > 1e-3
        for other in sorted(made & {*map(str, splits(problem)), "moved"}):
            with subtests.test(f"{name}: {other} equals one rank"):
                assert summary(folder / other)["ranks"] > 1
                assert difference(snapshot(alone), snapshot(folder / other)) < problem.agreement
                assert difference(series(alone), series(folder / other)) < problem.agreement
        pairs = [("[3]", "resumed"), ("adaptive", "adaptive resumed")]
        for whole, resumed in (pair for pair in pairs if pair[1] in made):
            with subtests.test(f"{name}: {resumed} is bitwise"):
                assert difference(snapshot(folder / whole), snapshot(folder / resumed)) == 0
                assert difference(series(folder / whole), series(folder / resumed)) == 0


def test_every_method_on_three_splits(tmp_path, subtests):
    """The long tests take every split, restart with fixed steps too, and restart every problem with
    adaptive ones.
    """
    check_every_method(tmp_path, subtests, is_thorough=False)


def check_three_ranks_and_a_restart(text, tmp_path):
    """Against a run on one rank, which is in the folder `alone`."""
    runs = ("whole", []), ("parts", ["time.end=0.3"]), ("parts", [])
    common = {"text": text, "ranks": 3, "restart": True}
    run_in_parallel([common | {"output": tmp_path / n, "settings": s} for n, s in runs], tmp_path)
    assert difference(snapshot(tmp_path / "whole"), snapshot(tmp_path / "parts")) == 0
    assert difference(snapshot(tmp_path / "whole"), snapshot(tmp_path / "alone")) < 1e-12


def test_explicit_spells_are_the_same_on_any_split_and_across_a_restart(tmp_path):
    text = """
    grid = { x = { edges = [0, 1], cells = 47 }, y = { edges = [0, 1], cells = 7 } }
    species.c = { diffusivity = 1e-4, rate = "-div([c**2, c * sin(t) / 9])", initial = "y / 9" }
    boundary.inlet = { side = "x_min", value.c = 1 }
    boundary.others = { side = ["x_max", "y_min", "y_max"], gradient.c = "c / 2" }
    solver.linear = "iterative"
    time.end = 0.6
    output.every = 0.3
    """
    with started(text) as alone:
        while alone.time < Fraction(3, 10):
            alone.step(Fraction(3, 10))
        assert alone.stepper.record()["implicit"]["spells"]["is_on"]
    run(text, tmp_path / "alone")
    check_three_ranks_and_a_restart(text, tmp_path)


@pytest.mark.parametrize(
    "equations",
    [
        """species.c.rate = "div((1 + c**2) * grad(c)) / 300 - diff(c, x) / 9"
        solver.linear = "iterative\"""",
        """species.c.rate = "laplacian(c / 300) - div(c * ([0, c] - grad(p)))"
        field.p.equation = "div([0, c] - grad(p)) = 0"
        boundary.walls = { side = ["y_min", "y_max"], wall = ["p"] }""",
    ],
    ids=["local", "with a field"],
)
def test_a_large_grid_that_opens_explicitly_on_any_split_and_across_a_restart(tmp_path, equations):
    text = f"""
    grid = {{ x = {{ edges = [0, 1], cells = 67 }}, y = {{ edges = [0, 1], cells = 62 }} }}
    {equations}
    species.c.initial = "cos(3 * x) * y"
    solver.method = "adi"
    time.end = 0.6
    output.every = 0.3
    """
    is_on = []
    run(
        text,
        tmp_path / "alone",
        callback=lambda s: (
            s.steps and is_on.append(s.stepper.record()["implicit"]["spells"]["is_on"])
        ),
    )
    assert all(is_on)
    check_three_ranks_and_a_restart(text, tmp_path)


def test_the_choice_of_method_is_the_same_on_any_split(tmp_path):
    """Some blocks are thinner than the stencil, and the walls' mirror images lie on other ranks."""
    across = "grid.y={ edges = [0, 9], cells = 7 }", "output.series.far=at(u, 190, 1)"
    front = FISHER, [*across, "time.end=30", "species.u.initial=x + y < 10"]
    stiff = ROBERTSON, ["grid.x.cells=8", "grid.y={ edges = [0, 1], cells = 5 }", "time.end=5"]
    cases = {"front": front, "stiff": stiff}
    jobs = [
        {"text": text, "ranks": 3, "output": tmp_path / name, "settings": settings}
        for name, (text, settings) in cases.items()
    ]
    run_in_parallel(jobs, tmp_path)
    for name, (text, settings) in cases.items():
        alone, found = (
            run(text, tmp_path / "alone", *settings, overwrite=True),
            summary(tmp_path / name),
        )
        assert (found["method"], found["ranks"]) == ("differences", 3)
        assert found["steps"] == pytest.approx(alone["steps"], rel=0.05)
        assert difference(snapshot(tmp_path / "alone"), snapshot(tmp_path / name)) < 1e-6


def test_surplus_ranks_and_a_serial_h5py(tmp_path):
    text, fixed = PROBLEMS["exponential"].text, "time.step=0.01"
    tiny = ["grid.x.cells=2", "grid.y.cells=2", "grid.z.cells=1"]
    jobs = [
        {"text": text, "ranks": 3, "output": tmp_path / "three", "settings": [fixed]},
        {"text": text, "ranks": 3, "output": tmp_path / "tiny", "settings": [fixed, *tiny]},
    ]
    result = run_in_parallel(jobs, tmp_path, environment={"TEST_SERIAL_H5PY": "1"})
    assert "can use 2 of the 3 ranks" in result.stdout
    for name, settings in [("three", []), ("tiny", tiny)]:
        run(text, alone := tmp_path / f"{name} alone", fixed, *settings)
        assert difference(snapshot(alone), snapshot(tmp_path / name)) == pytest.approx(0, abs=1e-12)


def test_a_study_and_an_s_curve_on_three_ranks_and_resumed(tmp_path):
    study = shipped("cmc_study_strain"), ["cmc.eta.cells=20", "time.end=1", "output.every=0.5"]
    curve = shipped("cmc_s_curve"), ["cmc.eta.cells=100", "output.every=0.5", "time.tolerance=1e-3"]
    jobs = []
    for name, (text, settings) in {"study": study, "curve": curve}.items():
        common = {"text": text, "ranks": 3, "restart": True, "output": tmp_path / name}
        jobs += [
            common | {"settings": [*settings, "time.end=0.5"]},
            common | {"settings": settings},
        ]
        run(text, tmp_path / f"{name} alone", *settings)
    run_in_parallel(jobs, tmp_path)
    tables = [
        np.genfromtxt(tmp_path / f / "study.csv", delimiter=",")[1:, 1:]
        for f in ("study", "study alone")
    ]
    assert tables[0] == pytest.approx(tables[1], rel=1e-6, abs=1e-9)
    (found,), (expected,) = (
        summary(tmp_path / f)["turning_points"] for f in ("curve", "curve alone")
    )
    assert found == pytest.approx(expected, rel=1e-7)


def test_newtons_method_converges_for_a_trace_species_on_three_ranks(tmp_path):
    ways = {"steady": ["cmc.scheme=steady"], "marched": ["time.end=1", "time.step=0.1"]}
    common = {"text": BESIDE_A_TEMPERATURE + RADICAL, "ranks": 3}
    jobs = [
        common | {"output": tmp_path / name, "settings": ["cmc.eta.cells=100", *settings]}
        for name, settings in ways.items()
    ]
    run_in_parallel(jobs, tmp_path)
    for name in ways:
        found = summary(tmp_path / name)
        assert found["ranks"] == 3
        assert found["series"]["R"] == pytest.approx(np.sqrt(1e-6 / 1e12), rel=1e-4, abs=0)
