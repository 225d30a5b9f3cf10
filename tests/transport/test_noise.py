"""Noise in time. Each row of cells that nothing joins to the next is one more sample."""

import numpy as np
import pytest
from scipy.integrate import quad

from mgsim.errors import InputError
from tests.support import advance, box, solve, species, started

BOTH = pytest.mark.parametrize("method", ["solver.method=exponential", "solver.method=adi"])


def cells(count):
    """Of unit volume."""
    return box(count, edges=f"0, {count}")


@BOTH
def test_the_spectrum_of_edwards_and_wilkinson(method):
    """Mode k has D (1 - exp(-2 nu k^2 t)) / (nu k^2 L). Finite volumes have a k^2 of their own."""
    text = "[grid]\nx = { edges = [0, 1500], cells = 1500 }\ny = { edges = [0, 8], cells = 16, periodic = true }\n"
    text += "[species.h]\ndiffusivity = { x = 0, y = 0.5 }\nnoise = 'sqrt(2 * 3)'"
    found = np.mean(np.abs(np.fft.rfft(solve(text, "time.end=1", method)[0]) / 16) ** 2, axis=0)
    k = 2 * np.pi / 8 * np.arange(1, 9)
    square = (4 * np.sin(k / 4)) ** 2 if "adi" in method else k**2
    ratios = found / (3 / 8 * np.array([2, *(-np.expm1(-square) / (0.5 * square))]))
    assert ratios == pytest.approx(1, abs=0.12)  # a sample's own scatter is 3%
    assert ratios.mean() == pytest.approx(1, abs=0.04)


@BOTH
@pytest.mark.long
def test_a_double_well_has_the_distribution_of_boltzmann(method):
    (c,) = solve(cells(20000) + species("c", rate="c - c**3", noise=1), "time.end=5", method)
    moments = [quad(lambda x, n=n: x**n * np.exp(x**2 - x**4 / 2), -9, 9)[0] for n in (0, 2)]
    assert np.mean(c**2) == pytest.approx(moments[1] / moments[0], rel=0.02)


@BOTH
def test_noise_is_in_the_sense_of_ito(method):
    """Stratonovich's would raise the mean to 1.13."""
    (c,) = solve(cells(20000) + species("c", noise="c / 2", initial=1), "time.end=1", method)
    assert (c.mean(), np.mean(c**2)) == pytest.approx((1, np.exp(0.25)), rel=0.02)


def test_noise_that_is_passed_on_and_that_changes_in_time():
    text = (
        cells(20000)
        + species("v", noise=1)
        + species("p", rate="v")
        + species("q", noise="exp(4 * t) * (t > 0.5)")
    )
    variances = np.mean(solve(text, "time.end=1") ** 2, axis=1)
    assert variances == pytest.approx([1, 1 / 3, (np.exp(8) - np.exp(4)) / 8], rel=0.03)


def test_a_cell_s_variance_is_inverse_to_its_volume():
    text = "[grid]\ncoordinates = 'cylindrical'\nr = { edges = [0, 2], cells = 2 }\n"
    text += "z = { edges = [0, 9000], cells = 9000 }\n" + species("c", noise=1)
    assert np.mean(solve(text, "time.end=1")[0] ** 2, axis=1) == pytest.approx(
        [1 / np.pi, 1 / (3 * np.pi)], rel=0.05
    )


def test_the_seed_fixes_the_noise_and_each_species_has_its_own():
    text = cells(999) + species("a", noise=1) + species("b", noise=1)
    first, again, other = (solve(text, "time.end=1", f"seed={seed}") for seed in (1, 1, 2))
    assert (first == again).all()
    assert np.abs(np.corrcoef([*first, *other]) - np.eye(4)).max() < 0.12


def test_a_fixed_step_that_would_spoil_the_variance_gets_a_warning():
    with started(
        cells(16) + species("c", diffusivity=9, noise=1),
        "time.end=1",
        "time.step=0.5",
        "solver.method=adi",
    ) as simulation:
        advance(simulation)
        assert "too long for the noise" in simulation.stepper.warnings[0]


def test_what_noise_rules_out_is_refused():
    text = "time.end = 1" + cells(8) + species("c", noise="sqrt(c)", initial=0.01)
    with pytest.raises(InputError, match="never becomes steady"):
        solve(text, "time.steady=1e-6")
    with pytest.raises(InputError, match="noise: is not finite"):
        solve(text)


def test_a_short_pulse_of_noise_is_not_passed_over():
    (c,) = solve(cells(9000) + species("c", noise="exp(-((t - 1) / 0.01)**2)"), "time.end=2")
    assert np.mean(c**2) == pytest.approx(0.01 * np.sqrt(np.pi / 2), rel=0.05)
