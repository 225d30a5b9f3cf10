"""`converge` and `stability` where they take too long for the short tests."""

import json

import numpy as np
import pytest

from tests.analysis.test_converge import converge, last_words
from tests.analysis.test_converge_with_noise import check_variances, surface
from tests.analysis.test_stability import numbers
from tests.analysis.test_stability_of_transport import ALONG, PLANE, drifting, least_stable, twice
from tests.support import ROOT, box, cli, shipped, snapshot, species, written
from tests.test_docs import follow


def test_a_variance_in_1d_settles_and_a_mean_is_hidden(tmp_path):
    printed, rows = converge(tmp_path, surface(32768), "--only", "grid")
    truth = 2 / np.sqrt(np.pi) - check_variances(printed, 32768)[0]
    assert truth < float(rows["grid", "variance h"]["error"]) < 2 * truth
    assert "at most" in printed
    assert "without bound" not in printed
    assert "not known: the sampling error hides that of mean h" in last_words(printed)


def test_the_error_of_a_noisy_step_is_bounded(tmp_path):
    """dc = -c dt + dW in each cell. Kicks at both ends of a step h give the variance
    h (1 + exp(-2 h)) / 2 times a geometric sum, which is too large by the factor h / tanh(h).
    """
    text = "time = { end = 2, step = 1 }\nsolver.method = 'adi'" + box(40000, edges="0, 40000")
    text += species("c", rate="-c", noise=1) + "[output.series]\nsquare = 'mean(c**2)'"
    printed, rows = converge(tmp_path, text, "--only", "steps")
    truth = -np.expm1(-4) / 2 * (1 / np.tanh(1) - 1)
    assert float(rows["steps", "series square"]["error"]) == pytest.approx(1.2 * truth, rel=0.3)
    assert "not known" in last_words(printed)
    assert converge(tmp_path, text, "--only", "steps", "--restart")[1] == rows


def thresholds(folder, text, *between):
    options = ["--threshold", "r", "--between", *between, "--output", folder]
    return cli("stability", written(folder, text), *options)


def test_the_thresholds_of_a_brusselator_with_a_tilted_tensor(tmp_path):
    """Turing's sets in where the ratio of the diffusivities is largest, here 16."""
    text = "parameters.r = 2\n" + PLANE
    text += species("u", diffusivity=1, rate="2 - (r + 1) * u + u**2 * v", initial=2)
    text += species("v", diffusivity=2, rate=f"r * u - u**2 * v + 14 * {twice(ALONG, 'v')}")
    printed = thresholds(tmp_path, text, 2, 6)
    found = numbers(r"Turing instability for r > #, .* k = # .*along \(# x, # y\)", printed)
    assert found == pytest.approx([(1 + 2 / 4) ** 2, np.sqrt(2 / 4), 0.6, -0.8], rel=1e-5)
    assert numbers("Hopf instability for r > #", printed) == pytest.approx([5])


def test_the_threshold_of_a_drift(tmp_path):
    """With a = 1 - k^2, a wave is neutral at the speed r^2 = (2 - a)^3 / (a k^2)."""
    printed = thresholds(tmp_path, "parameters.r = 3\n" + PLANE + drifting("r"), 3, 4)
    k = np.linspace(0.1, 0.9, 80001)
    speeds = np.sqrt((1 + k**2) ** 3 / ((1 - k**2) * k**2))
    found = numbers(r"wave instability for r > #, .* k = # .*along \(# x, # y\)", printed)
    assert found == pytest.approx([speeds.min(), k[speeds.argmin()], 0.6, -0.8], rel=3e-5)


def test_the_fastest_direction_in_3d():
    """The rate is 1 / 2 - (1 - k^2)^2 - k^2 + (n . k)^2, for n = (2, -3, 6) / 7."""
    slope = "(2 * diff({0}, x) - 3 * diff({0}, y) + 6 * diff({0}, z)) / 7"
    rate = f"-u / 2 - laplacian(u + laplacian(u)) - {twice(slope)}"
    name, _, wave = least_stable("time.end = 1" + box(8, 8, 8) + species("u", rate=rate), [0])
    assert name == "(0.286 x, -0.429 y, 0.857 z)"
    assert wave.fastest[:2] == pytest.approx([1, 0.5])


def test_it_exposes_the_soliton_that_splitting_loses(tmp_path):
    settings = ["solver.method=split", "time.step=0.01", "time.end=30", "grid.x.cells=128"]
    settings += ["grid.x.edges=[-12, 12]"]
    options = [word for setting in settings for word in ("--set", setting)]
    printed, rows = converge(tmp_path, shipped("soliton_1d"), "--only", "steps", *options)
    assert np.abs(snapshot(tmp_path / "out/as_given")["phi_X"]).max() < 1
    assert float(rows["steps", "field phi_X"]["relative"]) > 0.9
    assert "Warning" in printed


def test_the_walk_through_of_a_sensor(tmp_path, monkeypatch):
    """Its data are SciPy's solution of the steady boundary value problem."""
    monkeypatch.chdir(tmp_path)
    follow(ROOT / "docs/sensors.md", shortens=False)
    found = json.loads((tmp_path / "output/glucose_fit/fit.json").read_text())
    assert list(found["values"].values()) == pytest.approx([5, 0.2], rel=2e-3)
