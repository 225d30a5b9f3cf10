"""Where steps land, when a run ends, and how it fails."""

from fractions import Fraction

import h5py
import numpy as np
import pytest

from mgsim.errors import RunError
from tests.support import (
    advance,
    box,
    run,
    series,
    snapshot,
    snapshot_times,
    solve,
    started,
    summary,
)

DECAY = (
    box(4)
    + """
    [species.u]
    rate = "-u"
    initial = 1
    [time]
    end = 3
    [output.series]
    level = "mean(u)"
"""
)


@pytest.mark.parametrize(("step", "steps"), [("1/6", 18), (0.3, 12), (0.1, 30), (7, 3)])
def test_fixed_steps_land_on_every_output_time_with_no_sliver(tmp_path, step, steps):
    run(DECAY, tmp_path, f"time.step={step}", "output.every=1")
    assert snapshot_times(tmp_path) == [0, 1, 2, 3]
    assert np.diff(series(tmp_path)["t"]) == pytest.approx([3 / steps] * steps, rel=1e-12)


def test_schedules_that_agree_up_to_rounding_share_their_steps(tmp_path):
    settings = ["time.end=pi", "output.every=pi / 3", "output.series_every=pi / 21"]
    assert run(DECAY, tmp_path, *settings, "time.step=pi / 21")["steps"] == 21
    assert len(snapshot_times(tmp_path)) == 4
    table = series(tmp_path)
    assert table["level"] == pytest.approx(np.exp(-np.pi * np.arange(22) / 21), rel=1e-13)


def test_adaptive_steps_keep_to_their_limit_and_to_the_output_times(tmp_path):
    run(DECAY, tmp_path, "time.max_step=0.3", "output.every=0.7")
    assert snapshot_times(tmp_path) == [0, 0.7, 1.4, 2.1, 2.8, 3]
    lengths = np.diff(series(tmp_path)["t"])
    assert lengths.min() > 9e-4
    assert 0.2 < lengths.max() <= 0.3 + 1e-15


@pytest.mark.parametrize("method", ["exponential", "split"])
@pytest.mark.parametrize(
    ("source", "setting", "total"),
    [
        ("where(700.1 < t < 700.101, 1000, 0)", "time.tolerance=1e-4", 1),
        ("where(abs(t - 700.1) < 0.001, 1000, 0)", "time.step=300", 2),
        ("exp(-((t - 700) / 0.1)**2)", "time.tolerance=1e-6", 0.1 * np.sqrt(np.pi)),
    ],
)
def test_a_short_pulse_is_not_stepped_over(method, source, setting, total):
    settings = ["species.u.rate=0", f"species.u.source={source}", f"solver.method={method}"]
    assert solve(DECAY, *settings, setting, "time.end=1000") == pytest.approx(1 + total, rel=1e-5)


def test_a_run_ends_when_steady_but_not_before_a_late_source(tmp_path):
    settings = ["time.end=1e4", "time.steady=1e-6", "time.max_step=1"]
    result = run(DECAY, tmp_path / "a", *settings)
    assert result["status"] == "steady"
    assert 16.6 < result["time"] < 19  # t exp(-t) = 1e-6 at t = 16.6
    result = run(DECAY, tmp_path / "b", *settings, "species.u.source=where(t > 100, 2, 0)")
    assert result["series"]["level"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["time.step=0.05"], "not finite.* u .*x = 0.875.*time.step"),
        (["time.step=0.05", "solver.method=split"], "not finite.* u .*x = 0.875.*time.step"),
        (["checkpoint.every_steps=200"], "t = 0.533.*u changes fastest.*x = 0.875.*blow up"),
    ],
)
def test_a_blow_up_stops_the_run_and_spoils_no_checkpoint(tmp_path, settings, message):
    blow_up = ["species.u.rate=u**2", "species.u.initial=1 + x", "checkpoint.every_steps=5"]
    with pytest.raises(RunError, match=message):
        run(DECAY, tmp_path, *blow_up, *settings)
    assert summary(tmp_path)["status"] == "failed"
    paths = list(tmp_path.glob("checkpoints/*"))
    assert paths
    for path in paths:
        with h5py.File(path) as file:
            assert all(np.isfinite(data[()]).all() for data in file["state"].values())


def test_series_functions(tmp_path):
    table = {
        "mean(u**2)": 4.25,
        "integral(u)": 8,
        "max(u) + min(u)": 4,
        "mean((u - mean(u))**2)": 0.25,
        "at(u, 0.1, 0.3)": 2 + np.sin(0.1 * np.pi) * np.cos(0.6 * np.pi),
        "at(u**2 + x, 2, 0)": 6,
    }
    settings = [f"output.series.s{n}={text}" for n, text in enumerate(table)]
    text = box(9, 12, edges="0, 2") + '[species.u]\ninitial = "2 + sin(pi * x) * cos(2 * pi * y)"'
    found = run(text, tmp_path, "time.end=0", *settings)["series"]
    assert list(found.values()) == pytest.approx(list(table.values()), rel=1e-14)


def test_noise_is_standard_normal_independent_and_fixed_by_the_seed():
    text = box(200, 200) + '[species]\na.initial = "noise()"\nb.initial = "noise() - noise()"'
    (a, b), other = solve(text, "time.end=0"), solve(text, "time.end=0", "seed=1")[0]
    moments = [a.mean(), a.var(), (a**4).mean() / 3, b.var() / 2]
    assert moments == pytest.approx([0, 1, 1, 1], abs=0.04)
    for rival in (b, other, np.roll(a, 1, 0), np.roll(a, 1, 1)):
        assert abs((a * rival).mean()) < 0.02


def test_steadiness_waits_for_a_distant_pulse_a_later_end_and_a_trace_species(tmp_path):
    steady = ["time.steady=1e-4", "species.u.rate=where(t < 200, 1, 5) - u", "species.u.initial=0"]
    assert run(DECAY, tmp_path / "a", *steady, "time.end=100")["status"] == "steady"
    later = run(DECAY, tmp_path / "a", *steady, "time.end=400", restart=True)
    assert later["series"]["level"] == pytest.approx(5, rel=1e-4)

    common = ["time.steady=1e-4", "time.end=1e6", "output.series.late=mean(v)"]
    pulse = run(DECAY, tmp_path / "b", *common, "species.v.source=exp(-(t - 100)**2)")
    assert pulse["series"]["late"] == pytest.approx(np.sqrt(np.pi), rel=1e-4)
    trace = run(DECAY, tmp_path / "c", *common, "species.v.rate=(1e-9 - v) / 1e3")
    assert trace["series"]["late"] == pytest.approx(1e-9, rel=1e-3, abs=0)


def test_a_half_time_after_a_spike(tmp_path):
    spike = "output.series.level=1 - mean(u) - 1e4 * exp(-100 * t)"
    result = run(DECAY, tmp_path, spike, "time.end=99", "time.steady=1e-6", "time.max_step=0.05")
    assert result["half_times"]["level"] == pytest.approx(np.log(2), rel=1e-3)


METHODS = ["exponential", "split", "adi"]
# With a kick of 1 to a, b is t exp(-t), and c gains the integral of its square, 1/4.
CASCADE = (
    box(4)
    + """
    [parameters]
    k = 1
    supply = 0
    [species]
    a = { rate = "-k * a" }
    b = { rate = "k * (a - b)" }
    c = { rate = "k * b**2", initial = 1 }
    [time]
    end = 200
"""
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "settings",
    [
        ["species.a.initial=1", "parameters.k=1e6", "time.end=1e-4"],
        ["species.a.source=where(t > 100, -1, 0)", "species.b.source=where(t > 100, 1, 0)"],
    ],
    ids=["fast", "switched"],
)
def test_a_transient_is_not_stepped_over(method, settings):
    found = solve(CASCADE, *settings, f"solver.method={method}", "output.every=100")
    assert found[2] == pytest.approx(1.25, rel=1e-3)


def test_nor_is_one_after_fields_are_set_or_a_restart_changes_the_equations(tmp_path):
    with started(CASCADE) as simulation:
        advance(simulation, 100)
        simulation.replace_fields({"a": 1})
        assert advance(simulation)[2] == pytest.approx(1.25, rel=1e-3)
    sources = "species.a.source=-supply", "species.b.source=supply"
    run(CASCADE, tmp_path, *sources, "time.end=100")
    run(CASCADE, tmp_path, *sources, "parameters.supply=1", restart=True)
    assert snapshot(tmp_path)["c"] == pytest.approx(1.25, rel=1e-3)


def test_fields_that_are_set_at_every_step_do_not_hold_the_steps_back():
    with started(CASCADE, "species.a.rate=1", "species.b.rate=0") as simulation:
        for _ in range(10):
            simulation.step(Fraction(200))
            simulation.replace_fields({"a": 0})
        assert simulation.time > 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("a", "b", "c", "gain"),
    [("b", "-a", "max(a, 0)", 10), ("1", "0", "exp(-(a - 10)**2)", np.sqrt(np.pi))],
)
def test_a_threshold_or_a_window_in_a_rate_is_not_stepped_over(method, a, b, c, gain):
    rates = [f'species.{name}.rate="{rate}"' for name, rate in zip("abc", (a, b, c), strict=True)]
    found = solve(CASCADE, *rates, "species.b.initial=1", "time.end=30", f"solver.method={method}")
    assert found[2] == pytest.approx(1 + gain, rel=3e-3)


WINDOW = box(4) + "[time]\nend = 2\n[species.c]\n[species.b]\nrate = -1\ninitial = 1\n"
RISING = "s.rate=1", "s.initial=-1"


@pytest.mark.parametrize(
    ("kind", "method", "rate", "gain"),
    [
        ("variable", "exponential", "1 * (abs(s - 0.5) < 0.01)", 0.02),
        ("variable", "adi", "(s > -0.5001) * (s < -0.4999)", 2e-4),
        ("variable", "exponential", "max(0, 0.01 - abs(s - 0.3))", 1e-4),
        ("species", "split", "exp(-(s / 1e-3)**2)", 1e-3 * np.sqrt(np.pi)),
        ("species", "differences", "(s < b + 0.51) * (s > b + 0.49)", 0.01),
        ("species", "exponential", "1 * (abs(mean(s) - 0.5) < 0.01)", 0.02),
        ("species", "adi", "1 * (mod(s + 0.3, 1) < 0.005)", 0.01),
    ],
)
def test_a_narrow_window_that_creates_a_species_is_not_stepped_over(kind, method, rate, gain):
    settings = f'species.c.rate="{rate}"', f"solver.method={method}"
    found = solve(WINDOW, *settings, *(f"{kind}.{setting}" for setting in RISING))
    assert found[0] == pytest.approx(gain, rel=2e-3)


def test_a_fixed_step_across_a_window_gets_a_warning(tmp_path):
    settings = 'species.c.rate="1 * (abs(b - 0.25) < 0.01)"', "time.step=0.5"
    run(WINDOW, tmp_path, *settings)
    assert any("took b across a narrow range" in text for text in summary(tmp_path)["warnings"])


@pytest.mark.parametrize("method", ["exponential", "split", "adi"])
def test_a_trace_species_is_as_accurate_as_a_large_one(method):
    text = """
    species.T = { diffusivity = 1e-9, initial = "1000 + 700 * sin(2 * pi * x)" }
    species.R = { diffusivity = 1e-9, rate = "R * (1 - R / 1e-4)", initial = 1e-8 }
    time.end = 10
    """
    found = solve(text + box(8), f"solver.method={method}")[1]
    assert found == pytest.approx(1e-4 / (1 + 9999 * np.exp(-10)), rel=1e-3)


@pytest.mark.parametrize("is_opened", [True, False])
def test_a_restart_may_turn_a_wall_into_a_fixed_end_and_back(tmp_path, is_opened):
    """Far from the ends, the Gaussian spreads as it would in either case."""
    text = box(64, edges="-1, 1", periodic=False)
    text += '[species.c]\ndiffusivity = 0.002\ninitial = "exp(-(x - 0.1)**2 / 0.02)"'
    held = ["boundary.ends={ side = ['x_min', 'x_max'], value = { c = 0 } }"]
    first, second = ([], held) if is_opened else (held, [])
    run(text, tmp_path, "time.end=1", *first)
    run(text, tmp_path, "time.end=2", *second, restart=True)
    x = (np.arange(64) + 0.5) / 32 - 1
    exact = np.sqrt(0.02 / 0.036) * np.exp(-((x - 0.1) ** 2) / 0.036)
    assert snapshot(tmp_path)["c"] == pytest.approx(exact, abs=1e-8)


VORTEX = "flow.velocity=['sin(pi * x) * cos(pi * y)', '-cos(pi * x) * sin(pi * y)']"


@pytest.mark.parametrize(
    ("periodic", "settings"),
    [
        (False, ["flow.type=prescribed"]),
        (False, ["flow.type=prescribed", "solver.precision=single"]),
        (False, ["flow.type=prescribed", "species.T.diffusivity=T / 1e5"]),
        (True, ["flow.type=prescribed"]),
        (True, ["flow.type=prescribed", "species.T.diffusivity=T / 1e5"]),
        (True, ["flow.type=incompressible", "flow.viscosity=0.01"]),
    ],
)
def test_steps_do_not_follow_the_rounding_of_a_background_in_a_flow(periodic, settings):
    text = box(16, 16, edges="0, 2", periodic=periodic)
    text += "[species.T]\ndiffusivity = 1e-3\nbackground = 300\n"
    with started(text, "time.end=1", VORTEX, *settings) as simulation:
        for _ in range(40):
            if simulation.time < 1:
                simulation.step(Fraction(1))
        assert simulation.time == 1
        assert np.abs(advance(simulation)[0]).max() < 1e-9
