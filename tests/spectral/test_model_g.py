"""Model G against linear theory and against the solitons of Pulver and LaViolette (2013)."""

import numpy as np
import pytest
import scipy.linalg

from tests.support import advance, box, centres, final_series, shipped, solve, started

MODEL = 'model = "model-g"\n'


@pytest.mark.parametrize(
    ("name", "settings", "core"),
    [
        ("soliton_1d", [], [-0.1611, -8.369, 0.9305]),
        ("soliton_2d", [], [-0.3083, -13.595, 1.5045]),
        ("soliton_3d", ["time.step=0.25"], [-0.4100, -14.630, 1.6975]),
    ],
)
def test_soliton(name, settings, core):
    assert list(final_series(shipped(name), *settings).values()) == pytest.approx(core, rel=1e-3)


@pytest.mark.parametrize("method", ["exponential", "split"])
def test_the_background_stays_exactly_steady(method):
    reversible = [f"parameters.{name}=0.3" for name in ["km1", "km3", "km4", "km5", "Z", "Omega"]]
    settings = [*reversible, f"solver.method={method}", "time.end=0.1", "time.step=0.001"]
    assert not solve(MODEL + box(8, 6), *settings).any()


@pytest.mark.parametrize(
    ("settings", "accuracy"),
    [
        (["time.step=0.25"], 1e-11),
        (["time.tolerance=1e-4"], 1e-11),
        (["time.step=1e-4", "solver.method=split"], 1e-3),
    ],
)
def test_a_perturbation_of_1e_minus_14_follows_linear_theory(settings, accuracy):
    text = MODEL + box(8, edges='0, "pi"') + '[species.X]\ninitial = "X0 + 1e-14 * cos(2 * x)"'
    x0, b = 14 / 0.9, 29
    jacobian = np.array([[-1, 0.1, 0], [1, b - 1, x0**2], [0, -b, -(x0**2)]])
    amplitudes = scipy.linalg.expm(0.5 * (jacobian - 4 * np.diag([1, 1, 12])))[:, 1] * 1e-14
    exact = np.outer(amplitudes, np.cos(2 * centres(text, "time.end=1")[0]))
    assert solve(text, "time.end=0.5", *settings) == pytest.approx(exact, rel=accuracy, abs=0)


@pytest.mark.long
def test_a_turing_pattern_stays_real_and_bounded_for_many_growth_times():
    text = 'model = "brusselator"' + box(24, 24, edges="0, 12")
    settings = ["species.X.initial=A + noise() / 100", "time.end=150", "time.step=0.05"]
    assert 1 < np.abs(solve(text, *settings)).max() < 10


def test_a_probe_is_better_than_interpolation_on_a_coarse_grid():
    settings = ["grid.x.edges=[-10, 10]", "time.end=30", "time.step=0.05"]
    points = np.linspace(0, 2, 23)

    def probed(cells):
        with started(shipped("soliton_1d"), *settings, f"grid.x.cells={cells}") as simulation:
            field, stepper = advance(simulation)[1], simulation.stepper
            plain = [stepper.bases[0].interpolation_weights(x) @ field for x in points]
            return np.array([plain, [stepper.probe([x], 30, stepper.field)(1) for x in points]])

    (exact, corrected), coarse = probed(256), probed(63)
    assert corrected == pytest.approx(exact, abs=1e-11)
    # Differences remove the error of the values on the grid, which both share.
    plain_error, corrected_error = np.abs(np.diff(coarse - exact, 2)).max(axis=1)
    assert corrected_error < plain_error / 2
