"""Barkley's spiral turns once in 3.41822, by the data of Sandstede and Scheel's spiral-wave codes."""

import numpy as np
import pytest

from tests.support import run, series, shipped


@pytest.mark.parametrize(("method", "tolerance"), [("exponential", 1e-3), ("adi", 1e-2)])
def test_the_period(method, tolerance, tmp_path):
    settings = ["time.step=0.005"] * (method == "adi")
    run(
        shipped("spiral_wave"),
        tmp_path,
        f"solver.method={method}",
        "time.end=45",
        "output.series_every=0.01",
        *settings,
    )
    t, u = (series(tmp_path)[name] for name in ("t", "probe"))
    rises = np.flatnonzero((u[:-1] < 0.5) & (u[1:] >= 0.5))
    times = t[rises] + (0.5 - u[rises]) / (u[rises + 1] - u[rises]) * 0.01
    assert np.diff(times)[-4:].mean() == pytest.approx(3.41822, rel=tolerance)
