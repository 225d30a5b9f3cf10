import numpy as np
import pytest

from tests.problems import DECAY
from tests.support import centres, cli, series, shipped, snapshot, summary, table, written


def converge(folder, text, *options):
    printed = cli("converge", written(folder, text), "--output", folder / "out", *options)
    return printed, {
        (r["refined"], r["quantity"]): r for r in table(folder / "out/convergence.csv")
    }


def test_the_estimates_are_the_true_errors(tmp_path):
    """On sin(2 pi x) sin(2 pi y), the errors of the grid and of the steps are each known."""
    text, cells = shipped("decaying_sine"), ["grid.x.cells=16", "grid.y.cells=16"]
    _, rows = converge(tmp_path, text, "--set", cells[0], "--set", cells[1])
    x, y = centres(text, *cells)
    shape, rate = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y), 2 * (32 * np.sin(np.pi / 16)) ** 2
    exact_in_time, exact = np.exp(-0.02 * rate), np.exp(-0.02 * 8 * np.pi**2)
    truths = {
        "steps": np.abs(snapshot(tmp_path / "out/as_given")["c"] - exact_in_time * shape).max(),
        "grid": abs(exact_in_time - exact) * shape.max(),
    }
    for refined, truth in truths.items():
        assert float(rows[refined, "field c"]["error"]) == pytest.approx(truth, rel=0.1)
        assert float(rows[refined, "field c"]["order"]) == pytest.approx(2, abs=0.1)


def test_steps_that_the_output_cuts_short_are_refined_too(tmp_path):
    text = DECAY.replace("step = 0.125", "tolerance = 0.01") + '[solver]\nmethod = "adi"'
    _, rows = converge(
        tmp_path, text, "--only", "steps", "--set", "time.end=0.02", "--set", "output.every=0.001"
    )
    truth = abs(series(tmp_path / "out/as_given")["level"][-1] - np.exp(-0.02))
    assert float(rows["steps", "series level"]["error"]) == pytest.approx(truth, rel=0.3)


@pytest.mark.long
def test_the_first_run_takes_the_steps_of_the_input(tmp_path):
    options = ["--set", "output.every=0.1", "--set", "output.series_every=0.5"]
    converge(tmp_path, DECAY, "--only", "grid", *options)
    assert summary(tmp_path / "out/as_given")["steps"] == 10


@pytest.mark.parametrize(("edge", "settled"), [(0.5, "True"), (0.51, "False")])
def test_grids_that_all_misplace_a_jump_prove_nothing(tmp_path, edge, settled):
    settings = ["solver.method=adi", "grid.x.cells=10", f"species.c.initial=where(x<{edge},1,0)"]
    options = [
        word for setting in [*settings, "species.c.rate=0 * a"] for word in ("--set", setting)
    ]
    printed, rows = converge(tmp_path, DECAY, "--only", "grid", *options)
    assert rows["grid", "series level"]["converges"] == settled
    assert ("jumps at x = 0.51" in printed) == (settled == "False")


def test_a_restart_reports_nothing_stale(tmp_path):
    text, only = DECAY.replace("step = 0.125", "tolerance = 1e-4"), ("--only", "steps")
    converge(tmp_path, text, *only)
    changes = ["--set", "output.series.level=7 * mean(c)", "--set", "output.series.new=mean(c)"]
    for end in (1, 2):
        _, rows = converge(tmp_path, text, *only, "--restart", *changes, "--set", f"time.end={end}")
        sizes = [float(rows["steps", f"series {name}"]["size"]) for name in ("level", "new")]
        assert sizes == pytest.approx([7 * np.exp(-end), np.exp(-end)])
    options = ["--output", tmp_path / "out", "--overwrite", "--set", "parameters.a=-1e6"]
    cli("converge", written(tmp_path, DECAY), *options, status=1)
    assert not (tmp_path / "out/convergence.csv").exists()


def last_words(printed):
    return printed.splitlines()[-2]


@pytest.mark.long
def test_a_front_that_rounding_error_overtakes_gets_no_figure(tmp_path):
    """By t = 50, u is 1 everywhere on every grid, though the true front is only half way."""
    text = """
    grid.x = { edges = [0, 200], cells = 256 }
    species.u = { diffusivity = 1, rate = "max(u, 0) * (1 - u)", initial = "exp(-x**2 / 4)" }
    solver.method = "exponential"
    time.end = 50
    output.series.total = "integral(u)"
    """
    printed, _ = converge(tmp_path, text)
    assert last_words(printed).startswith(("The error is not known", "The error may be larger"))


def test_the_last_figure_is_the_worst_of_fields_and_series(tmp_path):
    settings = ["solver.method=adi", "output.series.gap=mean(c) - 0.36"]
    printed, rows = converge(tmp_path, DECAY, *(word for s in settings for word in ("--set", s)))
    worst = float(rows["steps", "series gap"]["relative"])
    assert worst > 10 * float(rows["steps", "field c"]["relative"])
    assert last_words(printed).startswith(f"The largest relative error of a series is {worst:.2g}")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["output.series.root=sqrt(-mean(c))"], "is not known: series root"),
        (["solver.method=adi", "species.c.initial=b + noise() / 9"], "the grid could not be"),
        (["seed=1"], "may be larger: the runs gave 1 warning"),
    ],
)
def test_a_doubt_has_the_last_word(tmp_path, settings, words):
    printed, _ = converge(tmp_path, DECAY, *(word for s in settings for word in ("--set", s)))
    assert words in last_words(printed)
    assert ("largest relative error" in printed) == ("may be larger" in words)


def test_the_warnings_of_reruns_count_but_not_those_that_refining_causes(tmp_path):
    """Only a finer grid has a centre below x = 0.05."""
    options = ["--only", "grid", "--set", "seed=1", "--set", "species.c.initial=b + noise() / 1e9"]
    printed, _ = converge(tmp_path, DECAY, *options)
    assert "Warning" not in printed
    assert "steps was not examined" in last_words(printed)
    printed, _ = converge(
        tmp_path, DECAY, "--overwrite", "--set", "output.series.s=max(sqrt(x - 0.05))"
    )
    assert "Warning: in the run grid_1" in printed


def test_the_moment_of_a_stop_has_its_own_error(tmp_path):
    options = "--only", "steps", "--set", "time.stop=mean(c) < 0.5", "--set", "solver.method=adi"
    _, rows = converge(tmp_path, DECAY, *options)
    truth = abs(summary(tmp_path / "out/as_given")["stop_time"] - np.log(2))
    assert float(rows["steps", "series stop_time"]["error"]) == pytest.approx(truth, rel=0.3)
