"""Fronts that invade an unstable state, where the error of transforms would grow."""

import functools
import signal
import tomllib

import numpy as np
import pytest

import mgsim
from mgsim.diagnostics.reactions import Reactions
from mgsim.errors import RunError
from mgsim.model.model import model_of
from mgsim.run import signals
from mgsim.run.loop import _Repetition
from tests.problems import FISHER
from tests.reference import lines
from tests.support import (
    box,
    case_of,
    cli,
    difference,
    final_series,
    run,
    series,
    shipped,
    snapshot,
    snapshot_times,
    solve,
    species,
    summary,
    written,
)

WARNING = "flat and unstable"
LINE = box(400, edges="0, 200", periodic=False)


def bump(x):
    return np.exp(-(x**2) / 4)


@functools.cache
def fisher(end):
    return lines(lambda t, x, u: [u * (1 - u)], lambda x: [bump(x)], [1], 400, 200, end)[0]


@pytest.mark.parametrize("settings", [[], ["solver.precision=single"], ["time.step=0.5"]])
def test_the_fisher_front(tmp_path, settings):
    result = run(FISHER, tmp_path, "grid.x.cells=1024", *settings)
    assert (result["method"], result["warnings"]) == ("differences", [])
    assert WARNING in result["method_reason"]
    assert result["series"]["total"] == pytest.approx(94.29, abs=0.01)
    assert np.abs(series(tmp_path)["far"]).max() < 1e-20


def test_the_log_and_check_say_what_was_chosen_and_why(tmp_path):
    path = written(tmp_path, FISHER)
    for words in (["check", path], [path, "--output", tmp_path / "out"]):
        assert "Using the differences method: the state near x = 199 is flat" in cli(*words)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("method", [[], ["solver.method=adi"]], ids=["default", "adi"])
@pytest.mark.long
def test_a_front_into_a_state_that_is_not_zero(tmp_path, precision, method):
    """It is Fisher's front, upside down about a value that no float holds."""
    shifted = [
        "species.u.rate=(u - 7 / 3) * (u - 4 / 3)",
        "species.u.initial=7 / 3 - exp(-x**2 / 4)",
    ]
    settings = [f"solver.precision={precision}", "output.fields=['u', 'phi_u']", *method]
    run(FISHER, tmp_path, *shifted, *settings)
    found = snapshot(tmp_path)
    expected = solve(FISHER, *method)[0] if method else fisher(50)
    assert 7 / 3 - found["u"] == pytest.approx(expected, abs=2e-3)
    assert np.array_equal(found["phi_u"], found["u"])


SYSTEMS = {
    "an epidemic, whose hosts stay put": (
        'S = { rate = "-S * I", initial = 2 }\nE = { rate = "S * I - 3 * E" }\n'
        'I = { diffusivity = 1, rate = "3 * E - I / 2", initial = "exp(-x**2 / 4)" }',
        lambda t, x, s, e, i: [-s * i, s * i - 3 * e, 3 * e - i / 2],
        lambda x: [2, 0, bump(x)],
        [0, 0, 1],
    ),
    "Ginzburg-Landau waves": (
        'a = { diffusivity = 1, rate = "a - b - (a**2 + b**2) * a", initial = "exp(-x**2 / 4)" }\n'
        'b = { diffusivity = 1, rate = "b + a - (a**2 + b**2) * b" }',
        lambda t, x, a, b: [a - b - (a**2 + b**2) * a, b + a - (a**2 + b**2) * b],
        lambda x: [bump(x), 0],
        [1, 1],
    ),
    "an invader of a limit cycle": (
        'X = { diffusivity = 1, rate = "1 - 4 * X + X**2 * Y", initial = 1.5 }\n'
        'Y = { diffusivity = 1, rate = "3 * X - X**2 * Y", initial = 2 }\n'
        'w = { diffusivity = 1, rate = "w * (X - w)", initial = "exp(-x**2 / 4)" }',
        lambda t, x, a, b, w: [1 - 4 * a + a**2 * b, 3 * a - a**2 * b, w * (a - w)],
        lambda x: [1.5, 2, bump(x)],
        [1, 1, 1],
    ),
    "a state that turns unstable later": (
        'u = { diffusivity = 1, rate = "u * (2 * tanh(t - 20) + 0.5 - u)", initial = "exp(-x**2 / 4)" }',
        lambda t, x, u: [u * (2 * np.tanh(t - 20) + 0.5 - u)],
        lambda x: [bump(x)],
        [1],
    ),
    "a seed from a source": (
        'u = { diffusivity = 1, rate = "u * (1 - u) + exp(-x**2 / 4 - (t - 1)**2)" }',
        lambda t, x, u: [u * (1 - u) + bump(x) * np.exp(-((t - 1) ** 2))],
        lambda x: [0],
        [1],
    ),
    "a habitat far away": (
        'u = { diffusivity = 1, rate = "u * (2 * tanh(x / 3 - 15) - u)", initial = "exp(-(x - 10)**2 / 4)" }',
        lambda t, x, u: [u * (2 * np.tanh(x / 3 - 15) - u)],
        lambda x: [bump(x - 10)],
        [1],
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_other_fronts(tmp_path, name):
    species, *problem = SYSTEMS[name]
    result = run(f"{LINE}[species]\n{species}", tmp_path, "time.end=50")
    expected = lines(*problem, 400, 200, 50, atol=1e-10 if "limit cycle" in name else 1e-30)
    found = [snapshot(tmp_path)[key] for key in tomllib.loads(species)]
    assert (result["method"], result["warnings"]) == ("differences", [])
    assert np.abs(found - expected).max() < 5e-3 * np.abs(expected).max()


def test_a_stiff_front():
    """The fast species follows the slow one, so the two together are Fisher's front."""
    stiff = ["species.u.rate=w * (1 - u)", "species.w.rate=1e7 * (u - w)"]
    assert solve(FISHER, *stiff)[0] == pytest.approx(fisher(50), abs=3e-3)


def test_a_front_from_a_step_is_not_seeded_by_its_ringing():
    found = solve(FISHER, "species.u.initial=x < 10", "time.end=18")[0]
    expected = lines(lambda t, x, u: [u.clip(0) * (1 - u)], lambda x: [x < 10], [1], 400, 200, 18)
    assert found == pytest.approx(expected[0], abs=2e-3)


@pytest.mark.parametrize(
    ("method", "enough", "too_few"), [("differences", 150, 100), ("adi", 800, 300)]
)
def test_cells_that_are_too_wide_for_a_front_get_a_warning(tmp_path, method, enough, too_few):
    for cells in (enough, too_few):
        result = run(
            FISHER, tmp_path / str(cells), f"grid.x.cells={cells}", f"solver.method={method}"
        )
        is_off = abs(result["series"]["total"] / 94.29 - 1) > 0.01
        assert is_off == (cells == too_few) == any("leading edge" in w for w in result["warnings"])


def test_a_round_front_is_the_radial_one():
    common = """
        [species.u]
        diffusivity = 1
        rate = "u * (1 - u)"
        initial = "exp(-RADIUS / 4)"
        [time]
        end = 40
        [output.series]
        area = "integral(u)"
    """
    quarter = box(120, 120, edges="0, 100", periodic=False) + common.replace(
        "RADIUS", "(x**2 + y**2)"
    )
    disc = '[grid]\ncoordinates = "cylindrical"\nr = { edges = [0, 100], cells = 3000 }'
    expected = final_series(disc + common.replace("RADIUS", "r**2"), "time.tolerance=1e-5")
    assert 4 * final_series(quarter)["area"] == pytest.approx(expected["area"], rel=2e-3)


def test_a_front_drifts_with_a_flow():
    ring = ["grid.x={ edges = [-200, 200], cells = 800, periodic = true }"]
    found = solve(FISHER, *ring, "flow={ type = 'prescribed', velocity = [0.5] }")[0]
    assert found[450:] == pytest.approx(fisher(50)[:350], abs=2e-3)


OSCILLATING = (
    LINE
    + """
    [species]
    X = { diffusivity = 1, rate = "2 - 6.6 * X + X**2 * Y", initial = 2.6 }
    Y = { diffusivity = 4, rate = "5.6 * X - X**2 * Y", initial = 2.5 }
    [time]
    end = 70
"""
)


@pytest.mark.long
def test_an_oscillation_that_is_unstable_to_waves_stays_uniform(tmp_path):
    assert not np.ptp(solve(OSCILLATING, "grid.x.cells=401"), axis=1).any()
    (warning,) = run(OSCILLATING, tmp_path, "solver.method=adi", "time.tolerance=1e-2")["warnings"]
    assert "rounding error of implicit steps" in warning


@pytest.mark.parametrize(
    "settings",
    [
        ["solver.method=exponential"],
        ["solver.method=split", "time.step=0.1"],
        ["solver.method=exponential", "solver.precision=single"],
        ["solver.method=exponential", "species.u.rate=max(u, 0) * (1 + sin(x) / 9 - u)"],
        ["solver.method=exponential", "species.u.initial=x < 10", "time.end=18"],
        ["solver.dealias=0.9"],
    ],
)
def test_a_method_that_is_named_warns_before_the_answer_is_spoilt(settings, capsys):
    case = mgsim.Case(tomllib.loads(FISHER), dict(s.split("=") for s in settings))
    with mgsim.Simulation(case) as simulation:
        while WARNING not in (printed := capsys.readouterr().out):
            simulation.step()
        assert np.abs(simulation.field("u")[-40:]).max() < 1e-3
    assert ("differences" if len(settings) > 1 or "method" in settings[0] else "noise") in printed


def test_a_run_that_rounding_blows_up_stops_with_that_cause(tmp_path):
    with pytest.raises(RunError, match=f"step shrank.*likely cause.*{WARNING}.*differences"):
        run(FISHER, tmp_path, "species.u.rate=u * (1 - u)", "solver.method=exponential")
    assert len(series(tmp_path)["t"]) < 1000


@pytest.mark.parametrize(
    "settings",
    [
        ["time.end=12", "grid.x.cells=1024"],
        ["grid.x.edges=[0, 20]", "grid.x.cells=64", "time.end=200", "output.series.far=0"],
        ["species.u.initial=0.5 + cos(pi * x / 200) / 9"],
        ["species.u.initial=1e-12 * abs(noise())"],
        ["species.u.initial=1e-12"],
        ["species.u.rate=u * (1 - u) * (u - 0.1)"],
        ["species.u.rate=-u", "species.unseeded={ rate = 'unseeded', diffusivity = 1 }"],
    ],
    ids=["short", "small", "smooth", "noise", "uniform", "bistable", "unseeded"],
)
@pytest.mark.parametrize("named", [[], ["solver.method=exponential"]], ids=["default", "named"])
def test_where_rounding_is_harmless_the_method_stays_spectral(tmp_path, settings, named):
    result = run(FISHER, tmp_path, *settings, *named)
    assert result["method"] == "exponential"
    assert not any(WARNING in warning for warning in result["warnings"])


def test_an_activator_that_is_flat_before_its_inhibitor_is_no_danger(tmp_path):
    """Far from Model G's seed, X would be unstable if Y, which spreads faster, did not hold it."""
    result = run(shipped("soliton_2d"), tmp_path, "time.step=0.1", callback=lambda s: s.steps == 40)
    assert (result["method"], result["warnings"]) == ("exponential", [])


def test_a_short_run_that_is_extended_is_taken_again(tmp_path):
    assert run(FISHER, tmp_path, "time.end=5")["method"] == "exponential"
    assert run(FISHER, tmp_path, restart=True)["method"] == "differences"
    assert snapshot(tmp_path)["u"] == pytest.approx(fisher(50), abs=2e-3)


def test_a_run_can_stop_while_its_steps_are_taken_again(tmp_path, monkeypatch):
    rows = "output.series_every=1", "output.every=1", "time.steady=1e-9"
    run(FISHER, tmp_path, "time.end=5", *rows)
    heed = _Repetition.heed

    def signalled(self, time, *rest):
        monkeypatch.setattr(signals, "received", [signal.SIGTERM] * (time > 2))
        return heed(self, time, *rest)

    monkeypatch.setattr(_Repetition, "heed", signalled)
    stopped = run(FISHER, tmp_path, *rows, restart=True)
    monkeypatch.undo()
    assert (stopped["status"], stopped["method"]) == ("stopped", "differences")
    assert 2 < stopped["time"] < 5
    assert stopped["series"]["total"] == pytest.approx(fisher(stopped["time"]).sum() / 2, rel=1e-3)
    run(FISHER, tmp_path, *rows, restart=True)
    assert list(series(tmp_path)["t"]) == list(snapshot_times(tmp_path)) == list(range(51))
    assert snapshot(tmp_path)["u"] == pytest.approx(fisher(50), abs=2e-3)


STRIPES = species(
    "u", rate="-0.7 * u - laplacian(2 * u + laplacian(u)) - u**3", initial="exp(-x**2 / 8)"
)


def test_a_pattern_keeps_the_spectral_method_while_its_error_is_harmless(tmp_path):
    """Swift and Hohenberg's front. Differences of second order are 13% off on these cells."""
    text = STRIPES + '[output.series]\nsquare = "mean(u**2)"'
    coarse, fine = (box(cells, edges="-128, 128") + text for cells in (256, 1024))
    result = run(coarse, tmp_path, "time.end=40")
    assert (result["method"], result["warnings"]) == ("exponential", [])
    assert result["series"] == pytest.approx(final_series(fine, "time.end=40"), rel=1e-3)


@pytest.mark.parametrize(("cells", "is_coarse"), [(1024, True), (4096, False)])
def test_a_change_to_second_order_warns_of_cells_that_are_too_wide(tmp_path, cells, is_coarse):
    """The stripes have k = 1, so the error is about h^2 / 12. Their front moves at 2.3."""
    result = run(box(cells, edges="-512, 512") + STRIPES, tmp_path, "time.end=130")
    assert result["method"] == "adi"
    assert np.abs(snapshot(tmp_path)["u"][: cells // 16]).max() < 1e-4
    warnings = [warning for warning in result["warnings"] if "second order" in warning]
    assert ["8% off. Give grid.x 3 times" in warning for warning in warnings] == [True] * is_coarse


def test_only_the_flat_species_count_for_growth_with_any_transport():
    """As in PFHub's Ostwald ripening: b is held down in a patch where a crosses its ridge."""
    rate = "-5 * {0} * (1 - {0}) * (1 - 2 * {0}) - 100 * {0} * {1}**2 + laplacian({0}**3) / 1e9"
    text = box(64) + "".join(species(a, rate=rate.format(a, b)) for a, b in ("ab", "ba"))
    reactions = Reactions(model_of(case_of(text, "time.end=1")))
    state, members = np.array([[0.5, 0.5], [0.0, 0.0]]), np.array([[False, True], [True, True]])
    alone, both = reactions.growth_rates(state, {}, members)
    assert alone == pytest.approx(-5 - 100 / 4)
    assert both == pytest.approx(2.5, rel=1e-6)


def test_one_that_cannot_be_taken_again_warns(tmp_path):
    run(FISHER, tmp_path, "species.u.rate=0", "time.end=1")
    assert WARNING in run(FISHER, tmp_path, restart=True)["warnings"][-1]


@pytest.mark.parametrize("moment", [0, 10])
def test_a_seed_that_a_program_sets(moment):
    changes = {"species.u.initial": 0, "time.end": 50 + moment}
    with mgsim.Simulation(mgsim.Case(tomllib.loads(FISHER), changes)) as simulation:
        simulation.advance(moment)
        simulation.set_fields({"u": bump(simulation.coordinates["x"])})
        simulation.advance()
        assert simulation.field("u") == pytest.approx(fisher(50), abs=2e-3)


@pytest.mark.parametrize("cells", [400, 800])
@pytest.mark.long
def test_a_front_goes_on_from_a_snapshot_unless_transforms_made_that(tmp_path, cells):
    def continued(method):
        run(FISHER, tmp_path / method, "time.end=10", f"solver.method={method}")
        start = f"species.u.initial={tmp_path / method / 'fields/000001.h5'}"
        result = run(
            FISHER, tmp_path / "on", start, "time.end=40", f"grid.x.cells={cells}", overwrite=True
        )
        return result["series"]["total"], [text for text in result["warnings"] if WARNING in text]

    assert continued("differences") == (pytest.approx(94.29, abs=0.02), [])
    assert "held that error before" in continued("exponential")[1][0]


def test_a_habitat_that_is_smaller_than_a_patch_stays_empty():
    text = box(160, 160, edges="0, 160", periodic=False)
    text += """
        [species.u]
        diffusivity = 1
        rate = "(3 * exp(-((x - 120)**2 + (y - 120)**2) / 12) - 0.5) * u - u**3"
        initial = "exp(-(x**2 + y**2) / 25)"
    """
    assert np.abs(solve(text, "time.end=30")[0, 100:, 100:]).max() < 1e-30


def test_a_restart_at_any_step_is_exact(tmp_path):
    text = f"{LINE}[species]\n{SYSTEMS['a seed from a source'][0]}\n[time]\nend = 40"
    run(text, tmp_path / "whole")
    for stop in (0, 1, 40, None):
        run(text, tmp_path / "cut", restart=True, callback=lambda s, stop=stop: s.steps == stop)
    assert summary(tmp_path / "cut")["method"] == "differences"
    assert difference(snapshot(tmp_path / "whole"), snapshot(tmp_path / "cut")) == 0
