"""`converge` and `stability` where they take too long for the short tests."""

import numpy as np
import pytest

from tests.analysis.test_converge import converge, last_words
from tests.analysis.test_converge_with_noise import check_variances, surface
from tests.support import box, species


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
