"""Edwards and Wilkinson's equation, dh = laplacian(h) / 2 dt + sqrt(2) dW, from h = 0.

`exponential` gives each wave its exact variance in a single step, which keeps these runs short.
"""

import re

import numpy as np
import pytest

from mgsim.analysis import ensembles
from tests.analysis.test_converge import converge, last_words
from tests.support import box, run, species, summary


def surface(*cells):
    text = "time = { end = 1, step = 1 }" + box(*cells, edges=f"0, {cells[0]}")
    return text + species("h", diffusivity=0.5, noise="sqrt(2)")


def check_variances(printed, *cells):
    """Each is the sum over the modes but k = 0 of 2 (1 - exp(-k^2)) / (k^2 V). Returns those."""
    exact = []
    for factor in (1, 2, 4):
        k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n * factor, 1 / factor) for n in cells))
        squares = np.sum(np.square(k), axis=0).ravel()[1:]
        exact.append(np.sum(-2 * np.expm1(-squares) / squares) / np.prod(cells))
    (line,) = (line for line in printed.splitlines() if line.startswith("  variance h"))
    means, errors = np.array(re.findall(r"(\S+) \+- (\S+)", line), float).T
    assert (np.abs(means - exact) < 4 * errors).all()
    return exact


def test_a_variance_in_2d_has_no_limit(tmp_path):
    text = surface(32, 32) + species("q", initial="1 / 3") + "[output.series]\nw = 'mean(h**2)'"
    printed, rows = converge(tmp_path, text, "--only", "grid", "--set", "seed=5")
    check_variances(printed, 32, 32)
    assert "not known: variance h may grow without bound" in last_words(printed)
    assert rows["grid", "variance h"]["converges"] == "False"
    assert float(rows["grid", "variance q"]["error"]) == 0
    alone = run(text, tmp_path / "alone", "seed=5")
    assert summary(tmp_path / "out/as_given")["series"]["w"] == alone["series"]["w"]


@pytest.mark.parametrize("scatter", [1e-3, 0.03, 0.3])
def test_bounds_hold_whatever_the_scatter(scatter):
    """Means of 1 + h^2, whose error is 1; and of 1 - log(h), which has no limit."""
    random, spacings = np.random.default_rng(0), np.array([1, 0.5, 0.25])

    def estimates(exact):
        samples = exact[:, None] + scatter * random.normal(size=(100, 3, ensembles.SEEDS))
        return [ensembles.estimate_mean("", ensembles.Means(s), spacings, 0, 0) for s in samples]

    found = estimates(1 + spacings**2)
    assert sum(e.error < 1 if e.converges else e.error > 1 for e in found) <= 2
    assert scatter > 0.1 or all(e.converges for e in found)
    assert not any(e.converges for e in estimates(1 - np.log(spacings)))
    assert sum(map(ensembles.is_hidden, estimates(np.ones(3)))) >= 94
