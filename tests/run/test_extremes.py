"""The summary's extremes, and `time.stop`."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

from mgsim.diagnostics.extremes import Extremes
from mgsim.errors import InputError
from mgsim.pictures.curves import draw_against
from mgsim.pictures.results import Results
from tests.problems import PROBLEMS
from tests.support import box, case_of, cli, run, series, started, summary

# B = t exp(-t), which peaks at t = 1.
CHAIN = (
    box(8)
    + """
    [species]
    A = { diffusivity = 1, initial = 1, rate = "-A" }
    B = { diffusivity = 1, rate = "A - B" }
    [time]
    end = 8
    [output.series]
    a = "mean(A)"
    b = "at(B, 0.5)"
"""
)


def test_extremes_come_from_every_step_and_survive_a_restart(tmp_path):
    settings = "time.step=0.125", "output.series_every=4"
    found = run(CHAIN, tmp_path / "whole", *settings)["extremes"]
    peak = {"min": 0, "min_time": 0, "max": 1 / math.e, "max_time": 1}
    assert found["b"] == pytest.approx(peak, abs=1e-12)
    assert found["a"]["min_time"] == 8

    run(CHAIN, folder := tmp_path / "resumed", *settings, callback=lambda s: s.steps == 11)
    assert run(CHAIN, folder, *settings, restart=True)["extremes"] == found
    later = run(CHAIN, folder, *settings, "time.end=9", "output.series.a=2 * mean(A)", restart=True)
    assert later["extremes"]["b"] == found["b"]
    assert later["extremes"]["a"]["since"] == later["extremes"]["a"]["max_time"] == 8

    curve = draw_against(Results(tmp_path / "whole"), "a").axes[0].lines[0].get_xydata()
    t = np.array([0, 4, 8])
    assert curve == pytest.approx(np.column_stack([np.exp(-t), t * np.exp(-t)]))
    assert "Did you mean 'b'" in cli("plot", folder, "--against", "B", status=2)


def test_a_large_grid_sees_a_kink_and_restarts_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr("mgsim.run.recorder._MANY_CELLS", 1)
    settings = "time.step=0.0625", "output.series_every=8", "species.A.rate=where(t < 3.3, 1, -1)"
    found = run(CHAIN, tmp_path / "whole", *settings)["extremes"]
    assert (found["a"]["max"], found["a"]["max_time"]) == pytest.approx((4.3, 3.3))
    run(CHAIN, folder := tmp_path / "resumed", *settings, callback=lambda s: s.steps == 41)
    assert run(CHAIN, folder, *settings, restart=True)["extremes"] == found


@pytest.mark.parametrize(
    ("curve", "peak"),
    [(math.sin, 1), (lambda t: 1 - abs(t - 1.5), 1), (lambda t: min(t, 1.5 - t / 1e9), 1.5)],
)
def test_only_a_smooth_peak_is_interpolated(curve, peak):
    extremes = Extremes(1e-4, are_smooth=True)
    for step in range(20):
        extremes.note(step / 6, step, 1 / 6, {"f": curve(step / 6)}, is_kink=False)
    assert extremes.report()["f"]["max"] == pytest.approx(peak, abs=3e-5)


def paced(curve, times):
    """As on a large grid, with a restart at every step. Also returns the share of steps seen."""
    extremes, seen = Extremes(1e-4, are_smooth=False), 0
    for step, time in enumerate(times):
        if extremes.is_due(time, step) or time == times[-1]:
            extremes.note(time, step, times[1], {"f": curve(time)}, is_kink=False)
            seen += 1
        extremes.record = json.loads(json.dumps(extremes.record))
    return extremes, seen / len(times)


def test_a_large_grid_gets_the_same_extremes_from_fewer_steps_or_a_warning():
    times = np.linspace(0, 20, 1001).tolist()
    extremes, share = paced(curve := lambda t: t * math.sin(t) * math.exp(-t / 9), times)
    found, values = extremes.report()["f"], list(map(curve, times))
    assert (found["min"], found["max"]) == (min(values), max(values))
    assert share < 0.1
    assert not list(extremes.warnings())
    assert "max of f" in next(paced(lambda t: -abs(t - 7.1), times)[0].warnings())


def rising_through(level):
    return brentq(lambda t: t * math.exp(-t) - level, 0, 1)


@pytest.mark.parametrize("method", ["exponential", "split", "differences", "adi"])
@pytest.mark.parametrize("steps", ["time.tolerance=1e-6", "time.step=0.02"])
def test_the_run_finishes_at_the_moment(method, steps, tmp_path):
    settings = f"solver.method={method}", steps, "output.series_every=4", "time.stop=max(B) > 0.3"
    found = run(CHAIN, tmp_path, *settings)
    assert found["status"] == "finished"
    assert found["time"] == found["stop_time"] == series(tmp_path)["t"][-1]
    assert found["time"] == pytest.approx(rising_through(0.3), rel=1e-5 if "tol" in steps else 2e-4)
    assert 0 < found["series"]["b"] - 0.3 + 1e-15 < 1e-6
    assert found["extremes"]["b"]["max"] == found["series"]["b"]


@pytest.mark.parametrize(
    ("test", "moment"),
    [
        ("max(B) > 0.3678", rising_through(0.3678)),  # true for 2% of the time so far
        ("0.2 < mean(B) < 0.200001", rising_through(0.2)),
        ("t > 2 and not mean(B) > 0.1", brentq(lambda t: t * math.exp(-t) - 0.1, 2, 8)),
        ("t >= 0.7 or mean(A) < 0", 0.7),
    ],
)
def test_long_exact_steps_pass_over_no_crossing(test, moment, tmp_path):
    assert run(CHAIN, tmp_path, f"time.stop={test}")["stop_time"] == pytest.approx(moment, rel=1e-5)


def test_a_stop_and_a_restart(tmp_path):
    settings = "solver.method=adi", "time.stop=max(B) > 0.3"
    whole = run(CHAIN, tmp_path / "whole", *settings)
    run(CHAIN, folder := tmp_path / "resumed", *settings, callback=lambda s: s.steps == 7)
    for _ in range(2):
        assert run(CHAIN, folder, *settings, restart=True)["stop_time"] == whole["stop_time"]
    assert summary(folder)["extremes"] == whole["extremes"]
    later = run(CHAIN, folder, settings[0], "time.stop=max(B) > 0.35", restart=True)
    assert later["stop_time"] == pytest.approx(rising_through(0.35), rel=1e-3)

    never = run(CHAIN, tmp_path / "never", "time.stop=max(B) > 0.368")
    assert (never["time"], never["stop_time"]) == (8, None)
    assert "had not come true" in never["warnings"][0]
    at_once = run(CHAIN, tmp_path / "at once", "time.stop=max(B) < 1")
    assert at_once["time"] == 0
    assert "already true" in at_once["warnings"][0]


@pytest.mark.parametrize("name", ["closure beside"])
def test_a_step_that_is_taken_again_is_one_that_ends_there(name):
    problem = PROBLEMS[name]
    step, moment, found = f"time.step={problem.step}", 1.5 * problem.step, []
    for ending in (f"time.stop=t > {moment}", f"time.end={moment}"):
        with started(problem.text, step, ending) as simulation:
            end = simulation.time + type(simulation.time)(problem.step)
            simulation.step(end)
            simulation.step(end * 3 / 2 if "end" in ending else end * 2)
            assert float(simulation.time) == pytest.approx(moment, rel=1e-6)
            found.append(simulation.measure().series(simulation.case.output.series))
    assert found[0] == pytest.approx(found[1], rel=1e-5, abs=1e-12)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("B > 1", "varies in space"),
        ("max(B)", "must compare"),
        ("1 > 0", "must compare"),
        ("max(B) == 1", "exact value"),
        ("at(B, 7) > 1", "outside the grid"),
    ],
)
def test_a_wrong_test(test, message):
    with pytest.raises(InputError, match=f"time.stop: .*{message}"):
        case_of(CHAIN, f"time.stop={test}")
